"""The matplotlib parts that the studies' figures share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

from dermarket.runs.views.theme import PALETTE, YELLOW

_COLOURS = [colour for colour in PALETTE if colour != YELLOW]  # too pale for a line
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>"
AS_PRINTED = '"As printed" is the paper\'s method on our synthetic data.'
_BAND = "Shaded: 95% interval of the mean"


def panels(count: int = 1, columns: int = 3, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels. `shared` may be `sharex` and `sharey`."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(4.4 * columns, 7.5), 3.4 * rows + 1.0), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    for panel in grid[:count]:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
    return figure, grid[:count]


def shade(number: int) -> str:
    """Return the colour of the series `number`."""
    return _COLOURS[number % len(_COLOURS)]


def lines(
    panel: Axes,
    data: pd.DataFrame,
    x: str,
    series: str,
    y: str = "mean",
    order: Sequence[Any] = (),
    **style: Any,
) -> None:
    """Draw a line for each value of `series`, with a band if there are `ci_low` and `ci_high`.

    Give several panels the same `order` of the series, and each keeps its look in all of them.
    """
    for number, name in enumerate(order or data[series].unique()):
        rows = data[data[series] == name].sort_values(x)
        if rows.empty:
            continue
        look: dict[str, Any] = {
            "color": shade(number),
            "linestyle": _DASHES[number % len(_DASHES)],
            "marker": _MARKERS[number % len(_MARKERS)] if len(rows) <= 30 else "",
            "markersize": 3.5,
            "linewidth": 1.4,
        } | style
        panel.plot(rows[x], rows[y], label=str(name), **look)
        if y == "mean" and "ci_low" in rows and rows.ci_low.notna().any():
            band = rows[x], rows.ci_low, rows.ci_high
            panel.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0, gid=_BAND)


def bars(panel: Axes, data: pd.DataFrame, x: str, series: str, y: str = "mean") -> None:
    """Draw a group of bars for each value of `x`, with whiskers if there is a `ci_high`."""
    places, names = pd.factorize(data[x])
    kinds = data[series].unique()
    width = 0.8 / len(kinds)
    for number, kind in enumerate(kinds):
        chosen = (data[series] == kind).to_numpy()
        rows = data[chosen]
        known = y == "mean" and "ci_high" in rows and rows.ci_high.notna().any()
        margin = (rows.ci_high - rows[y]).fillna(0) if known else None
        at = places[chosen] - 0.4 + width * (number + 0.5)
        panel.bar(at, rows[y], width, yerr=margin, capsize=2, color=shade(number), label=str(kind))
    panel.set_xticks(np.arange(len(names)), [str(name).replace(" ", "\n") for name in names])
    panel.grid(False, axis="x")


def log_scale(panel: Axes, values: pd.Series) -> None:
    """Make the y axis logarithmic, if `values` are all positive and far enough apart to need it."""
    if values.min() > 0 and values.max() > 10 * values.min():
        panel.set(yscale="log", ylim=(values.min() / 1.6, values.max() * 1.6))
        if label := panel.get_ylabel():
            panel.set_ylabel(f"{label} (log scale)")
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_formatter("")


def legend(
    figure: Figure,
    columns: int = 4,
    title: str | None = None,
    names: Mapping[str, str] | None = None,
) -> None:
    """Put one legend under the figure. It has each label once, and explains bands and whiskers.

    `names` gives plain words for the labels that need them.
    """
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault((names or {}).get(label, label[0].upper() + label[1:]), handle)
    if any(drawn.get_gid() == _BAND for panel in figure.axes for drawn in panel.collections):
        entries[_BAND] = Patch(color="black", alpha=0.18, linewidth=0)
    if any(isinstance(c, ErrorbarContainer) for panel in figure.axes for c in panel.containers):
        whisker = Line2D([], [], color="black", marker="|", markersize=12, linestyle="")
        entries["Whisker: 95% interval of the mean"] = whisker
    if any("as printed" in text.lower() for text in (*entries, *map(Axes.get_title, figure.axes))):
        title = "\n".join(filter(None, (title, AS_PRINTED)))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        title=title,
        frameon=False,
    )
