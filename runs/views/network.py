"""The grid, with each DER's sales and losses."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.flows import loading_view
from dermarket.runs.views.places import Places, find_places, segments
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    SCALE,
    View,
    figure,
    plain_all,
)
from dermarket.runs.views.totals import der_totals

MOST_DERS = 10_000
_MOST_LINES = 20_000


@FIGURES.add("sales_map")
def _sales_map_view(result: RunRecord) -> View | None:
    if result.scenario.setup.response and not result.scenario.setup.grid:
        return None
    return _sales_view(result, find_places(result.scenario.setup))


@FIGURES.add("line_loading")
def _line_loading_view(result: RunRecord) -> View | None:
    setup = result.scenario.setup
    needed = {"flows", "bus_prices"} if setup.flow else {"flows"}
    if not (
        needed <= set(result.tables) and setup.grid and 0 < len(setup.grid.r_ohm) <= _MOST_LINES
    ):
        return None
    places = find_places(setup)
    return loading_view(result, grid_figure(setup, places, lines=False), places)


def _sales_view(result: RunRecord, places: Places) -> View:
    setup, totals = result.scenario.setup, der_totals(result)
    note = "A marker's area is the energy that the DER sold. Hover over it for its figures."
    note += " The scenario has no grid, so the layout is only a sketch." * (setup.grid is None)
    if len(totals) > MOST_DERS:
        totals = totals.nlargest(MOST_DERS, "sold_kwh")
        note += f" It shows the {MOST_DERS:,} that sold most."
    drawing, sums = grid_figure(setup, places), result.der_totals.loc[totals.index]
    bought_kwh = sums.get("bought_kwh", 0 * sums.sold_kwh)
    largest = max(totals.sold_kwh.max(), bought_kwh.max())
    sizes = marker_sizes(totals.sold_kwh.to_numpy(), largest)
    totals = totals.assign(size=sizes, lost=100 * totals.loss_kwh / totals.sold_kwh)
    lossy = not setup.flow and totals.loss_kwh.any()  # at bus prices, losses are no one DER's
    if (buys := (bought_kwh > 0).to_numpy()).any():
        note += " A ring's area is the energy that its load bought."
        rings = marker_sizes(bought_kwh.to_numpy(), largest)[buys]
        drawing.add_scatter(
            x=places.ders[totals.index[buys], 0],
            y=places.ders[totals.index[buys], 1],
            name="Load",
            mode="markers",
            marker={"size": rings, "color": ORANGE, "symbol": "circle-open", "line_width": 2},
            text=plain_all(totals.der[buys]),
            customdata=bought_kwh[buys],
            hovertemplate="%{text}<br>Bought %{customdata:,.1f} kWh<extra></extra>",
            zorder=1,
        )
    for name, rows in (
        ("DER that sold nothing", totals[(totals.sold_kwh == 0) & ~buys]),
        ("DER", totals[totals.sold_kwh > 0].sort_values("size", ascending=False)),
    ):
        marker = {"size": rows["size"], "color": GREY, "line": {"width": 0.5, "color": "white"}}
        if name == "DER" and not lossy:
            marker["color"] = BLUE
        elif name == "DER":
            bar = {"title": {"text": "Loss (% of sales)", "side": "right"}, "thickness": 14}
            marker |= {"color": rows.lost, "colorscale": SCALE, "colorbar": bar}
            marker |= {"cmin": 0, "cmax": rows.lost.max()}
        drawing.add_scatter(
            x=places.ders[rows.index, 0],
            y=places.ders[rows.index, 1],
            name=name,
            **marker_mode(setup),
            marker=marker,
            text=plain_all(rows.der),
            customdata=rows[["sold_kwh", "loss_kwh", "payout"]],
            hovertemplate="%{text}<br>Sold %{customdata[0]:,.1f} kWh<br>Lost %{customdata[1]:,.3f}"
            " kWh<br>Payout %{customdata[2]:,.2f}<extra></extra>",
        )
    return View("Grid", f"Sales{' and losses' * bool(lossy)} on the grid", note, drawing)


def grid_figure(setup: Setup, places: Places, lines: bool = True) -> go.Figure:
    """Return a map with the lines and the utilities, on which to draw the DERs."""
    drawing = figure("x (km)", "y (km)", height=600, yaxis_scaleanchor="x")
    drawing.update_layout(legend_itemsizing="constant")
    drawing.update_xaxes(visible=places.to_scale, zeroline=False)
    drawing.update_yaxes(visible=places.to_scale, zeroline=False)
    grid = setup.grid
    if grid is None:
        return drawing
    if lines and len(grid.r_ohm) <= (200 if grid.dedicated else _MOST_LINES):
        x, y = segments(places.buses[grid.from_bus], places.buses[grid.to_bus])
        line = {"color": GREY, "width": 1}
        drawing.add_scatter(x=x, y=y, mode="lines", line=line, name="Line", hoverinfo="skip")
    if setup.upstream:
        x, y = places.buses[[setup.upstream.bus or 0]].T
        marker = {"symbol": "diamond-open", "size": 22, "color": BLACK, "line_width": 2}
        drawing.add_scatter(
            x=x, y=y, name="Upstream grid", mode="markers", marker=marker, hoverinfo="name"
        )
    if not (setup.buyers[0].id or setup.response):
        return drawing
    return drawing.add_scatter(
        x=places.utilities[:, 0],
        y=places.utilities[:, 1],
        name="Utility",
        mode="markers",
        marker={
            "symbol": "square",
            "size": 12,
            "color": RED,
            "line_width": 1,
            "line_color": "white",
        },
        text=plain_all(buyer.id for buyer in setup.buyers),
        hovertemplate="%{text}<extra></extra>",
        zorder=1,
    )


def marker_mode(setup: Setup) -> dict[str, str]:
    """Return how to draw DERs: with their names if they are few, and have no place to go by."""
    named = setup.grid is None and len(setup.ders) <= 20
    return {"mode": "markers+text" if named else "markers", "textposition": "top center"}


def marker_sizes(amounts: Floats, largest: float | None = None) -> Floats:
    """Return diameters in pixels whose areas grow with `amounts`, smaller in a crowd."""
    widest = float(np.clip(420 / np.sqrt(len(amounts)), 5, 34))
    smallest = min(5.0, widest / 3)
    scaled = widest * np.sqrt(amounts / ((largest or amounts.max()) or 1.0))
    return np.asarray(np.maximum(scaled, smallest))
