"""The matplotlib parts that the studies' figures share."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from dermarket.runs.views.theme import PALETTE, YELLOW

_COLOURS = [colour for colour in PALETTE if colour != YELLOW]  # too pale for a line
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>"
_TERMS = {  # each is explained under any figure that uses it
    "as printed": '"As printed" is the paper\'s method on our synthetic data.',
    "our default": '"Our default" is dermarket\'s own method on that data.',
    "7.273 kv": "The paper's 230 V act like 7.273 kV if its loss formula is fed kW for W.",
    "m.u.": "Money is in the paper's monetary units (m.u.).",
}
_HIDDEN = "Some curves lie on top of each other."
_CUT = "An interval that meets the edge goes on beyond it."
_LETTERS_PER_INCH, _LINE_INCHES = 12.5, 0.17
_BAND = "Shaded: 95% interval of the mean"


def panels(count: int = 1, columns: int = 3, **shared: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels. `shared` may be `sharex` and `sharey`."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(4.4 * columns, 7.5), 3.4 * rows + 1.0), layout="constrained")
    gaps = {"hspace": 0.06, "wspace": 0.04}  # or a label seems to belong to the next panel
    grid = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=gaps, **shared).flat)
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
            "markersize": max(7 - number, 3) * (1 if len(rows) <= 12 else 0.7),
            "markerfacecolor": "none",  # so that a line under another still shows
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


def _overlap(panel: Axes) -> bool:
    """Return whether two of the panel's lines cannot be told apart at most of their points."""
    heights = [
        panel.yaxis.get_transform().transform(np.asarray(line.get_ydata(), float))
        for line in panel.lines
        if line.get_transform() is panel.transData and line.get_linestyle() != "None"
    ]
    if len(heights) < 2:
        return False
    near = 0.01 * np.ptp(panel.yaxis.get_transform().transform(panel.get_ylim()))
    pairs = combinations(heights, 2)
    return any(len(a) == len(b) and (abs(a - b) < near).mean() > 0.5 for a, b in pairs)


def _cut_off(panel: Axes) -> bool:
    """Return whether a band or a whisker reaches beyond the panel."""
    whiskers = [c.lines[2] for c in panel.containers if isinstance(c, ErrorbarContainer)]
    bands = [drawn for drawn in panel.collections if drawn.get_gid() == _BAND]
    paths = [path for drawn in chain(bands, *whiskers) for path in drawn.get_paths()]
    low, high = panel.get_ylim()
    heights = np.concatenate([[low], *(np.asarray(path.vertices)[:, 1] for path in paths)])
    return bool((abs(heights - heights.clip(low, high)) > 1e-6 * (high - low)).any())


def _explain(figure: Figure, key: str, labels: Sequence[str] = ()) -> str:
    """Return `key` and the terms that the figure uses, wrapped, and make room for them."""
    cells = [c for p in figure.axes for table in p.tables for c in table.get_celld().values()]
    texts = [*figure.findobj(Text), *(cell.get_text() for cell in cells)]
    words = " ".join([key, *labels, *(text.get_text() for text in texts)]).lower()
    terms = [meaning for term, meaning in _TERMS.items() if term in words]
    width = int(_LETTERS_PER_INCH * figure.get_figwidth())
    rows = textwrap.wrap(" ".join([key, *terms]).strip(), width)
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * len(rows))
    return "\n".join(rows)


def footnote(figure: Figure, key: str) -> None:
    """Put `key` under a figure that has no common legend, and explain the figure's terms."""
    figure.supxlabel(_explain(figure, key), fontsize="medium", parse_math=False)


def legend(
    figure: Figure,
    columns: int = 4,
    key: str = "",
    names: Mapping[str, str] | None = None,
) -> None:
    """Put one legend under the figure. It has each label once, and explains bands and whiskers.

    `key` says in sentences how to read the figure. `names` gives plain words for labels.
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
    if any(map(_overlap, figure.axes)):
        key = f"{key} {_HIDDEN}".lstrip()
    if any(map(_cut_off, figure.axes)):
        key = f"{key} {_CUT}".lstrip()
    box = figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=columns,
        title=_explain(figure, key, list(entries)),
        frameon=False,
    )
    box.get_title().set_multialignment("center")
