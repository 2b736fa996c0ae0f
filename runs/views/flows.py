"""The lines' loading and the buses' prices, and the AC check beside them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.grid.network import Grid
from dermarket.runs.notebook import count
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import in_period, over_periods
from dermarket.runs.views.places import Places, segments
from dermarket.runs.views.theme import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SCALE,
    View,
    plain,
    plain_all,
    scatter,
    with_layout,
)

_MOST_POINTS = 30_000  # lines times periods
_MOST_PERIODS = 48
# The name, the lowest loading, the colour and the width of each class of line.
_BANDS = (
    ("Under 50%, or no limit", 0.0, GREY, 1.5),
    ("50 to 80%", 0.5, BLUE, 2.5),
    ("Over 80%", 0.8, ORANGE, 3.5),
    ("At or over the limit", 0.9999, RED, 5),
)


def loading_view(result: RunRecord, base: go.Figure, places: Places) -> View:
    """Draw loading and bus prices on the map `base`, with a slider over the periods."""
    grid, flows = result.scenario.setup.grid, result["flows"]
    assert grid is not None
    prices = result["bus_prices"] if result.scenario.setup.flow else None
    peaks = flows.loading.fillna(0).groupby(flows.period).max().round(4)
    if prices is not None and (
        peaks.max() >= 1 or result.scenario.setup.ac
    ):  # then show the widest spread of prices first
        by_period = prices.groupby("period").price_per_kwh
        peaks += by_period.max() - by_period.min()
    most = int(np.clip(_MOST_POINTS // len(grid.r_ohm), 1, _MOST_PERIODS))

    def draw(period: int) -> go.Figure:
        return with_layout(base.layout).add_traces(
            [*base.data, *flow_traces(result, places, period)]
        )

    drawing = over_periods(draw, peaks.index, int(peaks.idxmax()), most)
    note = "A line's colour is its flow as a share of its limit. Hover over its middle for figures."
    note += fullest_lines(result)
    if prices is None:
        note += " These are the flows that the sales add up to. The prices ignore lines' limits."
    if most < len(peaks):
        note += " The slider offers some of the periods; the flows table has all."
    return View("Grid", "Line loading" + " and bus prices" * (prices is not None), note, drawing)


def fullest_lines(result: RunRecord) -> str:
    """Return a sentence on the lines that were full, or else on the one that came nearest."""
    rows = result["flows"].dropna(subset="loading")
    if rows.empty:
        return ""
    full = rows[rows.loading >= _BANDS[-1][1]].groupby(["line", "from_bus", "to_bus"]).size()
    if full.empty:
        top = rows.loc[rows.loading.idxmax()]
        return f" The fullest line, '{top.from_bus}' to '{top.to_bus}', reached {top.loading:.0%}."
    most = full.nlargest(3).items()
    lines = ", ".join(f"'{a}' to '{b}' in {count(times, 'period')}" for (_, a, b), times in most)
    return f" {'Most often full' if len(full) > 3 else 'Full lines'}: {lines}."


def flow_traces(result: RunRecord, places: Places, period: int) -> list[go.Scatter]:
    """Return the lines by loading and any bus prices, or nothing if `period` has no flows."""
    setup, flows = result.scenario.setup, in_period(result, "flows", period)
    if setup.grid is None or flows.empty:
        return []
    prices = in_period(result, "bus_prices", period)
    buses = [] if prices.empty else [_bus_trace(places, prices, result.scenario.spec.currency)]
    return _line_traces(setup.grid, places, flows) + buses


def _line_traces(grid: Grid, places: Places, rows: pd.DataFrame) -> list[go.Scatter]:
    starts, ends = places.buses[grid.from_bus], places.buses[grid.to_bus]
    band = np.digitize(rows.loading.fillna(0), [lowest for _, lowest, _, _ in _BANDS]) - 1
    traces = []
    for number, (name, _, colour, width) in enumerate(_BANDS):
        x, y = segments(starts[band == number], ends[band == number])
        line = {"color": colour, "width": width}
        traces.append(scatter(x=x, y=y, name=name, mode="lines", line=line, hoverinfo="skip"))
    loadings = [f"{share:.0%} of its limit" if share >= 0 else "no limit" for share in rows.loading]
    labels = zip(plain_all(rows.from_bus), plain_all(rows.to_bus), loadings, strict=True)
    middles = scatter(
        x=(starts + ends)[:, 0] / 2,
        y=(starts + ends)[:, 1] / 2,
        mode="markers",
        marker={"opacity": 0, "color": GREY},
        showlegend=False,
        text=[f"{start} to {end}: {loading}" for start, end, loading in labels],
        customdata=rows[["flow_kw", "loss_kw"]].to_numpy(np.float32),
        hovertemplate="%{text}<br>Flow %{customdata[0]:,.1f} kW<br>Loss %{customdata[1]:,.3f} kW"
        "<extra></extra>",
    )
    return [*traces, middles]


def _bus_trace(places: Places, rows: pd.DataFrame, currency: str) -> go.Scatter:
    unit = f"{plain(currency)} per kWh".lstrip()
    parts = ["price_per_kwh", "energy_per_kwh", "loss_per_kwh", "congestion_per_kwh"]
    of_ac = ["voltage_per_kwh", "voltage_pu"] if "voltage_pu" in rows else []
    return scatter(
        x=places.buses[:, 0],
        y=places.buses[:, 1],
        name="Bus",
        mode="markers",
        showlegend=False,
        marker={
            "size": float(np.clip(90 / np.sqrt(len(rows)), 4, 24)),
            "color": rows.price_per_kwh.to_numpy(),
            "colorscale": SCALE,
            "colorbar": {
                "title": {"text": f"Bus price ({unit})", "side": "right"},
                "thickness": 14,
            },
        },
        text=plain_all(rows.bus),
        customdata=rows[parts + of_ac].to_numpy(np.float32),
        hovertemplate="Bus %{text}: %{customdata[0]:.5f} per kWh<br>Energy %{customdata[1]:.5f}"
        "<br>Loss %{customdata[2]:.5f}<br>Congestion %{customdata[3]:.5f}"
        + "<br>Voltage %{customdata[4]:.5f}, at %{customdata[5]:.4f} pu" * bool(of_ac)
        + "<extra></extra>",
    )
