"""From the rows of a sweep to a finding: intervals and paired comparisons.

The rows have a `repeat`, a `case`, and a `method`: PRINTED, DEFAULT, or BOTH where these agree.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from dermarket.runs.scenarios.scenario import Scenario
from dermarket.runs.studies.study import Study
from dermarket.runs.sweeps.plan import Measure

PRINTED, DEFAULT, BOTH = "as printed", "our default", "both"
_ROUNDING = 1e-9
_NO_CASE = "a case that never came up on our inputs"


class Estimate(NamedTuple):
    """A mean over the repeats, and its 95% interval, which is NaN with fewer than two."""

    mean: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        mean, low, high = (format(value, spec or ".4g") for value in self)
        return mean if low == high else f"{mean} ({low} to {high})"


class Finding(NamedTuple):
    """What we found, and whether that bears a claim out. None if the repeats leave it open."""

    ours: str
    holds: bool | None
    turns_on: str = ""  # a choice of ours that decides it


def gather(
    study: Study[Any],
    cases: Iterable[tuple[Mapping[str, Any], Mapping[str, Any]]],
    overrides: Mapping[str, Any],
    measure: Measure,
    repeats: int,
    scenario: Scenario | str = "square-1000",
) -> pd.DataFrame:
    """Sweep `scenario` over `cases`, each its labels and its keys, and return labelled rows."""
    labels, settings = zip(*cases, strict=True)
    sweep = study.sweep(scenario, settings, overrides, measure=measure, repeats=repeats)
    unwanted = [*sweep.settings, "seed", "converged", "error", "warnings"]
    rows = sweep.runs[sweep.runs.converged].drop(columns=unwanted)
    if "period" in rows:  # a run that was dropped had none, which made the column float
        rows = rows.astype({"period": int})
    return pd.DataFrame(labels).join(rows.set_index("setting"), how="inner").reset_index(drop=True)


def of_method(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    """Return the rows that make up one method's results."""
    return rows[rows.method.isin([method, BOTH])]


def by_repeat(rows: pd.DataFrame, measure: str, across: str = "case") -> pd.DataFrame:
    """Return the mean of `measure` with a row for each repeat, and a column for each `across`."""
    means = rows.groupby(["repeat", across], sort=False)[measure].mean()
    return means.unstack()


def estimate(values: pd.Series) -> Estimate:
    """Return the mean of one value for each repeat, with Student's 95% interval."""
    values = values[np.isfinite(values)]
    margin = stdtrit(len(values) - 1, 0.975) * values.sem() if len(values) > 1 else np.nan
    return Estimate(values.mean(), values.mean() - margin, values.mean() + margin)


def means(rows: pd.DataFrame, keys: Sequence[str], measure: str) -> pd.DataFrame:
    """Return the data of a figure: the mean of `measure` and its interval for each of `keys`."""
    runs = rows.groupby([*keys, "repeat"], sort=False)[measure].mean()
    table = runs.groupby(list(keys), sort=False).agg(n="count", mean="mean", error="sem")
    margin = stdtrit(table.n.clip(lower=2) - 1, 0.975) * table.pop("error")
    table = table.assign(ci_low=table["mean"] - margin, ci_high=table["mean"] + margin)
    table.insert(0, "measure", measure)
    return table.reset_index()


def within(
    what: str, values: pd.Series, low: float = -np.inf, high: float = np.inf, spec: str = ""
) -> Finding:
    """Find whether the mean of `values` lies strictly between `low` and `high`."""
    if values.isna().all():
        return Finding(f"{what} not known", None, _NO_CASE)
    found = estimate(values)
    inside, outside = low < found.low and found.high < high, found.high <= low or high <= found.low
    return Finding(f"{what} {found:{spec}}", True if inside else False if outside else None)


def ordered(table: pd.DataFrame, pairs: Iterable[tuple[Any, Any]]) -> Finding:
    """Find whether in each pair of columns the first exceeds the second, repeat by repeat.

    Report the means, and the paired difference that speaks least for it.
    """
    pairs = list(pairs)
    names = {name for pair in pairs for name in pair}
    table = table.reindex(columns=[*(n for n in table if n in names), *names.difference(table)])
    found = []
    for more, less in pairs:
        gaps = table[more] - table[less]
        gaps = gaps.mask(gaps.abs() <= _ROUNDING * table[more].abs(), 0.0)
        finding = within(f"{more} less {less} is", gaps, low=0)
        found.append(([False, None, True].index(finding.holds), estimate(gaps).low, finding))
    *_, weakest = min(found, key=lambda entry: entry[:2], default=(0, 0, Finding("no data", None)))
    levels = ", ".join(f"{name}: {mean:.4g}" for name, mean in table.mean().items())
    return weakest._replace(ours=f"{levels}; {weakest.ours}")


def exceeds(table: pd.DataFrame, more: Any, less: Any) -> Finding:
    """Find whether one column of `by_repeat` exceeds another."""
    return ordered(table, [(more, less)])


def rises(table: pd.DataFrame, order: Sequence[Any] = ()) -> Finding:
    """Find whether each column of `order`, or else of the table, exceeds the one before."""
    return ordered(table, ((after, before) for before, after in pairwise(order or table)))


def highest(table: pd.DataFrame, name: Any) -> Finding:
    """Find whether the column `name` exceeds every other."""
    return ordered(table, ((name, other) for other in table if other != name))


def lowest(table: pd.DataFrame, name: Any) -> Finding:
    """Find whether every other column exceeds the column `name`."""
    return ordered(table, ((other, name) for other in table if other != name))


def never(what: str, happened: pd.Series, of: str = "periods") -> Finding:
    """Find whether something never happened. One counterexample is enough."""
    count = int((happened > 0).sum())
    return Finding(
        f"{what} in {count} of {len(happened)} {of}", not count if len(happened) else None
    )


def reproduces(found: Any, stated: Sequence[float]) -> Finding:
    """Find whether a worked example comes out as stated."""
    return Finding(str(np.round(found, 8).tolist()), bool(np.allclose(found, stated, 1e-7, 1e-9)))


def all_of(*findings: Finding) -> Finding:
    """Combine findings. One that fails is enough, and otherwise one that is open leaves it open."""
    verdicts = [finding.holds for finding in findings]
    holds = False if False in verdicts else None if None in verdicts or not verdicts else True
    return Finding("; ".join(finding.ours for finding in findings), holds)


def vague(direction: Finding, word: str) -> Finding:
    """Return the finding for a claim of size in words. Only its direction can be refuted."""
    threshold = f'a threshold for "{word}", which the paper does not give'
    return direction if direction.holds is False else direction._replace(turns_on=threshold)
