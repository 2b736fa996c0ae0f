"""How the buses' prices come together under `consensus`."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import BLACK, GREY, SCALE, View, plain, stacked

_MOST_BUSES = 120
_MOST_ROUNDS = 500
_MOST_PERIODS = 6
_BANDS = 4  # of distance from the root


@FIGURES.add("estimates")
def _estimates_view(result: RunRecord) -> View | None:
    if "estimates" not in result.tables or result["estimates"].empty:
        return None
    periods = result["estimates"].groupby("period")
    shown = list(periods.groups)[:_MOST_PERIODS]
    figure = stacked("Round", "Bus price (per kWh)", "Largest gap (per kWh)")
    for period in shown:
        prices = periods.get_group(period).pivot(index="round", columns="bus").price_per_kwh
        prices = prices.iloc[np.unique(np.linspace(0, len(prices) - 1, _MOST_ROUNDS).astype(int))]
        first = period == shown[0]
        if first:
            roots = result["parts"].root[result["parts"].period == period]
            _add_buses(figure, prices, _lines_from(result, set(roots)))
        gap = (prices - prices.ffill().iloc[-1]).abs().max(axis=1)
        figure.add_scatter(
            x=prices.index,
            y=gap.where(gap > 0),
            xaxis="x2",
            yaxis="y2",
            mode="lines",
            line={"color": BLACK if first else GREY, "width": 2 if first else 1},
            name=f"Period {period}" if first else "Later periods",
            legendgroup=str(first),
            showlegend=period in shown[:2],
            hovertemplate=f"Period {period}" + ", round %{x}: %{y:.3~g}<extra></extra>",
        )
    figure.update_layout(height=500, yaxis2={"type": "log", "exponentformat": "power"})
    note = (
        f"Above, a line for each bus (at most {_MOST_BUSES}) in period {shown[0]}, coloured by its "
        "distance from the bus that was elected to lead. Below, how far the furthest bus is from "
        f"its last price, in up to {_MOST_PERIODS} periods. estimates.csv has every bus and round."
    )
    return View("Convergence", "The buses' prices by round", note, figure)


def _lines_from(result: RunRecord, roots: set[str]) -> dict[str, int]:
    """Return how many lines lie between each bus and the nearest of `roots`."""
    grid = result.scenario.setup.grid
    layers = nx.bfs_layers(grid.graph, list(roots)) if grid else [roots]
    return {bus: lines for lines, layer in enumerate(layers) for bus in layer}


def _add_buses(figure: go.Figure, prices: pd.DataFrame, lines: dict[str, int]) -> None:
    buses = sorted(prices.columns, key=lines.__getitem__)
    width = lines[buses[-1]] // _BANDS + 1
    colours, named = sample_colorscale(SCALE, np.linspace(0, 0.85, _BANDS)), set()
    for place in np.unique(np.linspace(0, len(buses) - 1, _MOST_BUSES).astype(int)):
        band = lines[bus := buses[place]] // width
        span = f"{band * width} to {(band + 1) * width - 1}" if width > 1 else band
        figure.add_scatter(
            x=prices.index.to_numpy(np.int32),
            y=prices[bus].to_numpy(),
            mode="lines",
            line={"color": colours[band], "width": 0.8},
            name=f"{span} lines away",
            legendgroup=str(band),
            showlegend=band not in named,
            hovertemplate=f"Bus {plain(bus)}" + ", round %{x}: %{y:.6~g}<extra></extra>",
        )
        named.add(band)
