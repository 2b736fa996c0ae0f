"""Each bus price's parts, and under `grid.losses: ac` the voltages along the grid and on a map."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import in_period, over_periods
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.network import grid_figure
from dermarket.runs.views.places import find_places, segments
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    CONGESTION,
    GREY,
    LOSSES,
    RED,
    SCALE,
    VOLTAGE,
    View,
    figure,
    plain_all,
    stacked,
)

_MOST_POINTS = 20_000  # buses times periods
_MOST_BARS = 60
_PARTS = {
    "loss": ("Losses", LOSSES),
    "congestion": ("Congestion", CONGESTION),
    "voltage": ("Voltage", VOLTAGE),
}
_HOVER = "Bus %{text}: %{customdata[0]:.4f} pu, %{customdata[1]:.5f} per kWh<extra></extra>"


@FIGURES.add("price_parts")
def _price_parts_view(result: RunRecord) -> View | None:
    if not _drawable(result, "price_per_kwh"):
        return None
    order = _distances(result.scenario.setup).argsort(kind="stable")
    note = (
        "A bus's price is the price of energy plus its bars. The farthest buses are on the right."
    )
    if len(order) > _MOST_BARS:
        order = order[np.linspace(0, len(order) - 1, _MOST_BARS).astype(int)]
        note += f" It shows {_MOST_BARS} of them."

    def draw(rows: pd.DataFrame) -> go.Figure:
        drawing = stacked("Bus", "Price (per kWh)", "Added to energy (per kWh)")
        rows = rows.iloc[order]
        bus, energy = plain_all(rows.bus), rows.energy_per_kwh.to_numpy()
        line = {"color": GREY, "dash": "dash"}
        drawing.add_scatter(x=bus, y=energy, name="Energy", mode="lines", line=line)
        price = rows.price_per_kwh.to_numpy()
        drawing.add_scatter(x=bus, y=price, name="Bus price", mode="markers", marker_color=BLACK)
        for part, (name, colour) in _PARTS.items():
            if (column := f"{part}_per_kwh") in rows:
                y = rows[column].to_numpy()
                drawing.add_bar(x=bus, y=y, name=name, marker_color=colour, row=2, col=1)
        return drawing.update_xaxes(type="category").update_layout(barmode="relative", height=520)

    return View("Grid", "The parts of each bus's price", note, _by_period(result, draw))


@FIGURES.add("voltage_profile")
def _voltage_profile_view(result: RunRecord) -> View | None:
    if not _drawable(result, "voltage_pu"):
        return None
    setup = result.scenario.setup
    grid, distance = setup.grid, _distances(setup)
    assert grid is not None and grid.ac is not None
    order, of_buses = distance.argsort(kind="stable"), grid.ac.buses
    order = order[order != setup.slack]

    def draw(rows: pd.DataFrame) -> go.Figure:
        drawing = figure(
            "Electrical distance from the substation (Ω)",
            "Voltage (pu)",
            height=460,
        )
        points = np.column_stack([distance, rows.voltage_pu])
        _add_buses(drawing, points, setup, rows, {"color": BLUE, "size": 7})
        for name, pu in (("Upper", of_buses.max_voltage_pu), ("Lower", of_buses.min_voltage_pu)):
            if np.isfinite(pu).any():
                line = {"color": RED, "dash": "dash" if name == "Upper" else "dot", "width": 1.5}
                drawing.add_scatter(
                    x=distance[order], y=pu[order], name=f"{name} limit", mode="lines", line=line
                )
        return drawing

    note = "Voltage falls along a line towards load, and rises towards generation."
    return View("Grid", "Voltage along the feeders", note, _by_period(result, draw))


@FIGURES.add("voltage_map")
def _voltage_map_view(result: RunRecord) -> View | None:
    if not _drawable(result, "voltage_pu"):
        return None
    setup, voltage_pu = result.scenario.setup, result["bus_prices"].voltage_pu
    places = find_places(setup)
    marker = {
        "size": float(np.clip(90 / np.sqrt(len(places.buses)), 4, 20)),
        "colorscale": SCALE,
        "cmin": voltage_pu.min(),
        "cmax": voltage_pu.max(),
        "colorbar": {"title": {"text": "Voltage (pu)", "side": "right"}, "thickness": 14},
    }

    def draw(rows: pd.DataFrame) -> go.Figure:
        drawing, colours = grid_figure(setup, places, lines=False), rows.voltage_pu.to_numpy()
        _add_buses(drawing, places.buses, setup, rows, marker | {"color": colours})
        return drawing

    note = "A bus's colour is its voltage. Hover over it for its price."
    return View("Grid", "Voltage on the map", note, _by_period(result, draw))


def _drawable(result: RunRecord, column: str) -> bool:
    grid = result.scenario.setup.grid
    if "bus_prices" not in result.tables or not (grid and 1 < len(grid.buses) <= _MOST_POINTS):
        return False
    return column in result["bus_prices"] and bool(result["bus_prices"][column].notna().any())


def _by_period(result: RunRecord, draw: Callable[[pd.DataFrame], go.Figure]) -> go.Figure:
    """Return `draw` of each period's buses, starting with the widest spread of prices."""
    prices = result["bus_prices"].groupby("period").price_per_kwh
    spread = prices.max() - prices.min()
    most = int(np.clip(_MOST_POINTS // prices.size().max(), 1, 24))
    return over_periods(
        lambda period: draw(in_period(result, "bus_prices", period)),
        spread.index,
        int(spread.idxmax()),
        most,
    )


def _add_buses(
    drawing: go.Figure, points: Floats, setup: Setup, rows: pd.DataFrame, marker: dict[str, object]
) -> None:
    """Draw the buses at `points`, joined by the grid's lines."""
    assert setup.grid is not None
    x, y = segments(points[setup.grid.from_bus], points[setup.grid.to_bus])
    line = {"color": GREY, "width": 1.5}
    drawing.add_scatter(x=x, y=y, mode="lines", line=line, name="Line", hoverinfo="skip")
    drawing.add_scatter(
        x=points[:, 0],
        y=points[:, 1],
        name="Bus",
        mode="markers",
        marker=marker,
        text=plain_all(rows.bus),
        customdata=rows[["voltage_pu", "price_per_kwh"]].to_numpy(np.float32),
        hovertemplate=_HOVER,
    )


def _distances(setup: Setup) -> Floats:
    """Return the least impedance from the substation to each bus, at the lowest voltage level."""
    grid = setup.grid
    assert grid is not None
    ohm = np.hypot(grid.r_ohm, np.nan_to_num(grid.x_ohm))
    ohm *= (grid.voltage_kv.min() / grid.voltage_kv) ** 2
    ends = np.sort([grid.from_bus, grid.to_bus], axis=0)
    siemens = sparse.csr_matrix((1 / (ohm + 1e-12), tuple(ends)), (len(grid.buses),) * 2)
    return np.asarray(dijkstra(siemens.power(-1), directed=False, indices=setup.slack))
