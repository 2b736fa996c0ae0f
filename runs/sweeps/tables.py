"""The tidy table of a sweep, and its means with confidence intervals."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dermarket.runs.sweeps.plan import Setting, SweepPlan
from dermarket.runs.sweeps.work import Done

_OWN = ("setting", "repeat", "seed", "converged", "error", "warnings")


def settings_table(settings: Sequence[Setting]) -> pd.DataFrame:
    """Return a row for each setting and a column for each key, with numbers as numbers."""
    keys = dict.fromkeys(key for setting in settings for key in setting)
    return pd.DataFrame(
        {key: _column([setting.get(key) for setting in settings]) for key in keys},
        index=pd.RangeIndex(len(settings), name="setting"),
    )


def runs_table(
    plan: SweepPlan, ends: Mapping[tuple[int, int], Done]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows of every run, by setting and repeat, and the names of the measures."""
    settings = settings_table(plan.settings)
    runs = sorted(plan.runs, key=lambda run: run[:2])
    done = [ends[run.setting, run.repeat] for run in runs]
    sizes = [max([1, *map(len, one.measures.values())]) for one in done]
    own = pd.DataFrame([one[:5] for one in done], columns=Done._fields[:5])
    own = own.assign(seed=[run.seed for run in runs]).join(settings, on="setting")
    own = own.iloc[np.repeat(np.arange(len(own)), sizes)].reset_index(drop=True)
    measures = {
        f"measured_{name}" if name in own else name: [
            value
            for one, size in zip(done, sizes, strict=True)
            for value in one.measures.get(name) or [math.nan] * size
        ]
        for name in dict.fromkeys(name for one in done for name in one.measures)
    }
    parts = own[[*_OWN[:3], *settings, _OWN[3]]], pd.DataFrame(measures), own[list(_OWN[4:])]
    return pd.concat(parts, axis=1), list(measures)


def means_table(
    runs: pd.DataFrame, settings: pd.DataFrame, measures: Sequence[str], by: Sequence[str]
) -> pd.DataFrame:
    """Return each measure's mean over the repeats that converged, with Student's 95% interval.

    A run counts once, however many rows it has. `difference` is from the first setting, seed by
    seed, which takes out the noise that the two share.
    """
    good = runs[runs.converged]
    values = good[list(measures)].astype(float).rename_axis(columns="measure")
    keys = [good[key] for key in ("setting", *by, "repeat")]
    by_run = values.groupby(keys, sort=False, dropna=False).mean()
    long = by_run.melt(ignore_index=False).reset_index()
    pair = [*by, "repeat", "measure"]
    first = long.loc[long.setting == 0, [*pair, "value"]].rename(columns={"value": "first"})
    long = long.merge(first, on=pair, how="left")
    long["difference"] = long["value"] - long["first"]
    groups = long.groupby(["setting", *by, "measure"], sort=False, dropna=False)
    n, mean, std, margin = _interval(groups["value"])
    _, difference, _, paired_margin = _interval(groups["difference"])
    means = pd.DataFrame(
        {
            "n": n,
            "mean": mean,
            "std": std,
            "ci_low": mean - margin,
            "ci_high": mean + margin,
            "difference": difference,
            "difference_low": difference - paired_margin,
            "difference_high": difference + paired_margin,
        }
    ).reset_index()
    return settings.reset_index().merge(means, on="setting")


def _interval(groups: Any) -> tuple[pd.Series, pd.Series, pd.Series, pd.Series]:
    n, std = groups.count(), groups.std()
    return n, groups.mean(), std, stdtrit(n.clip(lower=2) - 1, 0.975) * std / np.sqrt(n)


def _column(values: list[Any]) -> list[Any]:
    """The command line gives numbers as text. An id such as 007 stays text."""
    given = [value for value in values if value is not None]
    numbers = {str(value): _number(value) for value in given}
    if given and None not in numbers.values():
        return [math.nan if value is None else numbers[str(value)] for value in values]
    return [_text(value) for value in values]


def _number(value: Any) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    if isinstance(value, str) and value[:1] == "0" and value[1:2].isdigit():
        return None
    for kind in (int, float):
        with suppress(ValueError):
            return kind(str(value))
    return None


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    return "" if value is None else str(value)
