"""The look that all figures share."""

import html
from collections.abc import Iterable
from typing import Any, NamedTuple

import plotly.graph_objects as go
from plotly.subplots import make_subplots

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

_AXIS = {
    "gridcolor": "#E8EBEE",
    "zerolinecolor": "#B8C0C7",
    "automargin": True,
    "title_standoff": 8,
    "title_font_size": 13,
}
TEMPLATE = go.layout.Template(
    layout={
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
)


class View(NamedTuple):
    """A figure with its heading and a line on how to read it, both as plain text."""

    section: str
    title: str
    note: str
    figure: go.Figure


def figure(x_title: str, y_title: str, **layout: Any) -> go.Figure:
    """Return an empty figure. Axis titles carry the units."""
    return go.Figure(
        layout={"template": TEMPLATE, "xaxis_title": x_title, "yaxis_title": y_title} | layout
    )


def stacked(x_title: str, *y_titles: str) -> go.Figure:
    """Return an empty figure with one row for each of `y_titles`, over a shared x axis."""
    result = make_subplots(len(y_titles), 1, shared_xaxes=True, vertical_spacing=0.06)
    for row, title in enumerate(y_titles, 1):
        result.update_yaxes(title_text=title, row=row, col=1)
    result.update_xaxes(title_text=x_title, row=len(y_titles), col=1)
    return result.update_layout(template=TEMPLATE)


def colour(number: int) -> str:
    """Return the colour of the series with that number."""
    return PALETTE[number % len(PALETTE)]


def plain(text: object) -> str:
    """Return a user's text in a form that plotly shows as typed, and not as markup."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def plain_all(texts: Iterable[object]) -> list[str]:
    """Return `plain` of each text."""
    return [plain(text) for text in texts]
