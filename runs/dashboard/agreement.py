"""The rounds of a market with no aggregator: how buses or peers come to agree."""

import base64
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from dermarket.grid.arrays import Floats
from dermarket.runs.dashboard.parts import number
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import in_period
from dermarket.runs.views.theme import BLACK, BLUE, FAULT, SCALE, stacked

_MOST_LINES, _MOST_POINTS = 60, 400  # of the chart
_MOST_CELLS = 2_000_000  # buses times rounds that go to the map
_SHADES = 65
_NEAR = 0.002  # of the price: within this the scale of colours is linear, and beyond it logarithmic


def bus_prices(result: Result, period: int) -> pd.DataFrame:
    """Return each bus's λ as a column, by round. It is empty unless buses find the price."""
    rows = in_period(result, "estimates", period)
    if rows.empty:
        return pd.DataFrame()
    return rows.pivot(index="round", columns="bus").price_per_kwh.ffill()


def last_round(result: Result, period: int) -> int:
    """Return how many rounds a period had. rounds.csv lacks those of gossip and of peers."""
    counted = in_period(result, "prices", period).rounds.max()
    if result.scenario.spec.market.mechanism in ("consensus", "peer"):
        return int(counted)
    return int(max(in_period(result, "rounds", period)["round"], default=0))


def readouts(result: Result, period: int) -> list[str] | None:
    """Return a line for each round of buses or peers, or None if an aggregator calls the rounds."""
    last = last_round(result, period)
    if len(prices := bus_prices(result, period)):
        prices = prices.reindex(range(1, last + 1))
        return [
            f"every bus is at {number(low)} per kWh"
            if number(low) == number(high)
            else f"the buses' prices run from {number(low)} to {number(high)} per kWh"
            for low, high in zip(prices.min(axis=1), prices.max(axis=1), strict=True)
        ]
    if result.scenario.spec.market.mechanism != "peer":
        return None
    texts = ["the peers exchange offers"] * last
    for row in _negotiation(result, period).itertuples():
        text = f"by round {row.round}, {row.traded_kw:,.1f} kW offered and {row.mismatch_kw:.3g} kW"
        texts[row.round - 1 :] = [f"{text} unmatched"] * (last - row.round + 1)
    return texts


def agreement_figure(result: Result, period: int) -> tuple[go.Figure, str] | None:
    """Return how buses or peers agree by round, and how to read it."""
    if len(prices := bus_prices(result, period)):
        note = "Each bus has a price of its own, and hears only its neighbours."
        if len(prices.columns) > _MOST_LINES:
            note += f" {_MOST_LINES} of the {len(prices.columns):,} buses are drawn."
        return _buses_figure(prices), note
    if result.scenario.spec.market.mechanism != "peer":
        return None
    rows, drawing = _negotiation(result, period), _axes("Offered (kW)", "Unmatched (kW)")
    for row, (column, shade) in enumerate((("traded_kw", BLUE), ("mismatch_kw", FAULT)), 1):
        x, y = rows["round"].tolist(), rows[column].tolist()
        drawing.add_scatter(x=x, y=y, name="", line_color=shade, row=row, col=1)
    note = "Each pair haggles by itself. Now and then the peers add up how far their offers differ."
    return drawing.update_xaxes(rangemode="tozero"), note


def colour_buses(drawing: go.Figure, result: Result, period: int) -> dict[str, Any]:
    """Add the scale of the buses' prices to a map. Return what plot-map.js colours them by."""
    prices, grid = bus_prices(result, period), result.scenario.setup.grid
    if prices.empty or grid is None:
        return {}
    centre = float(prices.iloc[-1].median())
    unit = _NEAR * (abs(centre) or 1.0)

    def shade(price: Floats) -> Floats:
        return np.asarray((0.5 + np.arcsinh((price - centre) / unit) / 13).clip(0, 1))

    prices = _thinned(prices.reindex(columns=grid.buses), max(_MOST_CELLS // len(grid.buses), 2))
    shades = np.nan_to_num(shade(prices.to_numpy()) * (_SHADES - 1), nan=_SHADES).round()
    ticks = centre + unit / _NEAR * np.array([-0.5, -0.03, 0, 0.03, 0.5])
    bar = {"tickvals": shade(ticks), "ticktext": [f"{tick:.3g}" for tick in ticks]}
    title = {"text": "Price (per kWh), uneven scale", "side": "right", "font": {"size": 12}}
    bar |= {"title": title, "thickness": 10}
    marker = {"color": [0], "cmin": 0, "cmax": 1, "colorscale": SCALE, "colorbar": bar}
    drawing.add_scatter(x=[None], y=[None], mode="markers", marker=marker, showlegend=False)
    return {
        "rounds": prices.index.tolist(),
        "shades": base64.b64encode(shades.astype(np.uint8).tobytes()).decode(),
        "palette": sample_colorscale(SCALE, _SHADES),
    }


def _buses_figure(prices: pd.DataFrame) -> go.Figure:
    drawing, prices = _axes("Each bus's λ (per kWh)", "Spread"), _thinned(prices, _MOST_POINTS)
    some, rounds = _thinned(prices.T, _MOST_LINES).to_numpy(), prices.index.to_numpy(float)
    x, y = (np.pad(v, ((0, 0), (0, 1)), constant_values=np.nan) for v in (0 * some + rounds, some))
    line = {"color": BLUE, "width": 0.7}
    drawing.add_scatter(
        x=x.ravel(), y=y.ravel(), mode="lines", line=line, meta="level", hoverinfo="skip"
    )
    spread = prices.max(axis=1) - prices.min(axis=1)
    return drawing.add_scatter(
        x=prices.index.tolist(),
        y=spread.where(spread > 0).tolist(),
        line_color=BLACK,
        hovertemplate="Round %{x}: highest less lowest is %{y:.3~g}<extra></extra>",
        row=2,
        col=1,
    )


def _axes(*titles: str) -> go.Figure:
    below = {"type": "log", "exponentformat": "power", "minexponent": 3}
    return stacked("Round", *titles).update_layout(yaxis2=below, showlegend=False, margin_t=10)


def _negotiation(result: Result, period: int) -> pd.DataFrame:
    """Return the sums of the group of peers that trades most."""
    rows = in_period(result, "negotiation", period)
    if rows.empty:
        return pd.DataFrame(columns=["round", "traded_kw", "mismatch_kw"])
    return rows[rows.group == rows.group[rows.traded_kw.idxmax()]].sort_values("round")


def _thinned(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, most).astype(int))]
