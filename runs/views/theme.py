"""The look that all figures share."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import plotly.graph_objects as go

from dermarket.runs.views.sketch import SKETCHING, Properties, Sketch

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, BLACK = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#222222",
)
GREY = "#9AA3AB"
SCALE = "Viridis"
# A thing has one colour in every figure, and on the dashboard.
PRICE_PAID, OPEN_MARKET, IMPORT, EXPORT, FAULT = BLACK, BLUE, PURPLE, GREEN, RED
CONGESTION, LOSSES, VOLTAGE = ORANGE, GREEN, PURPLE  # the parts of a bus's price
_ROW_GAP = 0.06

_AXIS = {
    "gridcolor": "#E8EBEE",
    "zerolinecolor": "#B8C0C7",
    "automargin": True,
    "title": {"standoff": 8, "font": {"size": 13}},
}
TEMPLATE = {
    "layout": {
        "colorway": PALETTE,
        "font": {
            "family": "Segoe UI, Helvetica Neue, Arial, sans-serif",
            "size": 13,
            "color": BLACK,
        },
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 60, "r": 20, "t": 40, "b": 45},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "tracegroupgap": 0},
        "hoverlabel": {"align": "left"},
        "xaxis": _AXIS,
        "yaxis": _AXIS | {"exponentformat": "power", "minexponent": 6},
    }
}


class View(NamedTuple):
    """A figure with its heading and a line on how to read it, both as plain text."""

    section: str
    title: str
    note: str
    figure: go.Figure


def figure(x_title: str, y_title: str, **layout: Any) -> go.Figure:
    """Return an empty figure. Axis titles carry the units."""
    return with_layout(
        {"template": TEMPLATE, "xaxis_title": x_title, "yaxis_title": y_title} | layout
    )


def stacked(x_title: str, *y_titles: str) -> go.Figure:
    """Return an empty figure with one row for each of `y_titles`, over a shared x axis."""
    result, rows = with_layout({"template": TEMPLATE}), len(y_titles)
    if SKETCHING.get():
        pitch = (1 + _ROW_GAP) / rows
        for row in range(rows):
            number, top = str(row + 1) * bool(row), 1 - row * pitch
            x: dict[str, Any] = {"anchor": f"y{number}", "domain": [0, 1]}
            x |= {"matches": f"x{rows}", "showticklabels": False} if row < rows - 1 else {}
            y = {"anchor": f"x{number}", "domain": [max(top - pitch + _ROW_GAP, 0), top]}
            result.update_layout({f"xaxis{number}": x, f"yaxis{number}": y})
    else:
        result.set_subplots(rows, 1, shared_xaxes=True, vertical_spacing=_ROW_GAP)
    for row, title in enumerate(y_titles, 1):
        result.update_yaxes(title_text=title, row=row, col=1)
    return result.update_xaxes(title_text=x_title, row=rows, col=1)


def with_layout(layout: Any) -> go.Figure:
    """Return a figure with a copy of `layout` and no traces: a sketch, if it is for the report."""
    return (Sketch if SKETCHING.get() else go.Figure)(layout=layout)


def scatter(**properties: Any) -> go.Scatter:
    """Return a trace of lines or markers."""
    if SKETCHING.get():
        return Properties(type="scatter").update(properties)
    return go.Scatter(**properties)


def name_currency(drawing: go.Figure, currency: str) -> None:
    """Put the scenario's currency, if it has one, into the units in the titles of the axes."""
    for axis in (name for name in drawing.layout if name[1:5] == "axis" and currency):
        if (title := drawing.layout[axis].title) and title.text:
            text = re.sub(r"^(Money[^(]*)$", r"\1 (money)", title.text)
            text = text.replace("(money", f"({plain(currency)}")
            title.text = text.replace("(per kWh", f"({plain(currency)} per kWh")


def named_ticks(places: Iterable[float], names: Iterable[object]) -> dict[str, Any]:
    """Return an x axis with names, which slant if they could touch in a narrow window."""
    texts = [str(name) for name in names]
    crowded = len(texts) * (max(map(len, texts), default=0) + 1) > 70 and len(texts) <= 20
    ticks = {"tickvals": list(places), "ticktext": plain_all(texts)}
    return ticks | ({"tickangle": 45} if crowded else {})


def price_colour(number: int, buyers: int) -> str:
    """Return the colour of the price that a buyer pays."""
    return PRICE_PAID if buyers == 1 else colour(number)


def colour(number: int) -> str:
    """Return the colour of the series with that number."""
    return PALETTE[number % len(PALETTE)]


def plain(text: object) -> str:
    """Return a user's text in a form that plotly shows as typed, and not as markup."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def plain_all(texts: Iterable[object]) -> list[str]:
    """Return `plain` of each text."""
    return [plain(text) for text in texts]
