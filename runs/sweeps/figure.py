"""The figure of a sweep: a panel for each measure, against the first key that varies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dermarket.runs.views.theme import colour

_INPUTS = ["ders", "periods", "demand_kwh"]
_MOST_PANELS = 9
_MOST_LINES = 16
_MOST_LABELS = 24


def draw(name: str, means: pd.DataFrame, keys: Sequence[str], by: Sequence[str]) -> Figure:
    """Return the means with their intervals, and a line for each combination of the other keys."""
    axes = [key for key in (*keys, *by) if means[key].nunique(dropna=False) > 1] or ["setting"]
    x, others = axes[0], axes[1:]
    if len(means[others].drop_duplicates()) > _MOST_LINES and others:
        x, others = "setting", []
    spread = means.groupby("measure", sort=False)["mean"].agg(["min", "max"]).dropna()
    spread = spread.drop(_INPUTS, errors="ignore")
    varies = spread["max"] - spread["min"] > 1e-12 * spread["max"].abs()
    measures = list(spread.index[varies] if varies.any() else spread.index)[:_MOST_PANELS]
    columns = min(max(len(measures), 1), 3)
    rows = max(math.ceil(len(measures) / columns), 1)
    with rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure(figsize=(max(3.8 * columns, 6), 2.8 * rows + 0.9), layout="constrained")
        note = "means over the repeats, with 95% intervals" if means.n.max() > 1 else "one repeat"
        figure.suptitle(f"{name}: {note if measures else 'no run gave a number'}")
        for number, measure in enumerate(measures, 1):
            panel = figure.add_subplot(rows, columns, number, xlabel=x, ylabel=measure)
            _draw_panel(panel, means[means.measure == measure], x, others)
        if others and measures:
            lines: Any = figure.axes[0].containers
            labels = [str(line.get_label()) for line in lines]
            title = ", ".join(others)
            figure.legend(lines, labels, title=title, loc="outside lower center", ncols=4)
    return figure


def _draw_panel(panel: Axes, means: pd.DataFrame, x: str, others: Sequence[str]) -> None:
    numeric = pd.api.types.is_numeric_dtype(means[x]) and means[x].notna().all()
    places, names = pd.factorize(means[x], use_na_sentinel=False)
    means = means.assign(_place=means[x] if numeric else places)
    values = [means[key].map(_label) for key in others]
    lines = list(means.groupby(values, sort=False)) if others else [((), means)]
    joined = numeric and x != "setting"
    for number, (labels, rows) in enumerate(lines):
        rows = rows.sort_values("_place")
        shift = 0 if numeric else 0.5 * ((number + 0.5) / len(lines) - 0.5)
        panel.errorbar(
            rows["_place"] + shift,
            rows["mean"],
            (rows.ci_high - rows["mean"]).fillna(0),
            color=colour(number),
            marker="os"[number // 8],
            markersize=4 if len(rows) < 100 else 1.5,
            linestyle="-" if joined else "",
            linewidth=1.2,
            capsize=3 if len(rows) < 100 else 0,
            label=", ".join(labels),
        )
    if not numeric and len(names) <= _MOST_LABELS:
        labels = [_label(name)[:24] for name in names]
        slant = sum(map(len, labels)) > 36
        panel.set_xticks(np.arange(len(names)), labels, rotation=30 * slant)
        panel.set_xlim(-0.5, len(names) - 0.5)
    elif joined and means[x].min() > 0 and means[x].max() >= 100 * means[x].min():
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3)


def _label(value: object) -> str:
    return "none" if pd.isna(value) else str(value)
