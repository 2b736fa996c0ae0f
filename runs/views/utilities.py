"""Who supplies whom, each utility's price, and the trade between aggregators."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.allocation import market_price
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.welfare import traded_kw
from dermarket.runs.views.day import block_length, steps
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.network import MOST_DERS, grid_figure, marker_sizes
from dermarket.runs.views.places import Places, find_places, segments
from dermarket.runs.views.theme import BLACK, GREY, View, colour, figure, plain, stacked

_SECTION = "Utilities"
_MOST_LINKS = 600
_LINK_SHARE = 0.2


@FIGURES.add("utility_prices")
def _utility_prices_view(result: RunRecord) -> View | None:
    if len(result.scenario.setup.buyers) < 2:
        return None
    note = "Each utility pays its own price. The market price is the highest of them in a period."
    return View(_SECTION, "Each utility's price", note, _price_figure(result))


@FIGURES.add("exchanges")
def _exchanges_view(result: RunRecord) -> View | None:
    if len(result.scenario.setup.buyers) < 2 or "exchanges" not in result.tables:
        return None
    note = (
        "What its utilities get from neighbours' DERs, less what its DERs deliver to theirs. "
        "Below 0 it sells on balance."
    )
    return View(_SECTION, "Net purchases of each aggregator", note, _exchange_figure(result))


@FIGURES.add("supply_map")
def _supply_map_view(result: RunRecord) -> View | None:
    if len(result.scenario.setup.buyers) < 2 or result.scenario.setup.flow:  # DERs sell to a pool
        return None
    note = (
        "A DER has the colour of the utility that bought most from it, and its area is the energy "
        f"that it sold. Lines join it to buyers of over {_LINK_SHARE:.0%} of that, for the "
        f"{_MOST_LINKS} largest such sales. Hover over a DER for all its buyers."
    )
    if result.scenario.setup.has_demand_orders:
        note += " A utility stands for its whole market here, with any loads and exports."
    return View(_SECTION, "Who supplies whom", note, _supply_figure(result))


def _price_figure(result: RunRecord) -> go.Figure:
    setup, block = result.scenario.setup, block_length(result)
    prices = result.prices.pivot(index="period", columns="utility", values="price_per_kwh")
    wanted = result.prices.assign(kw=traded_kw(result.prices, "demand_kw"))
    demand_kw = wanted.pivot(index="period", columns="utility", values="kw")
    highest = market_price(setup, result.prices)
    drawing = stacked("Time (h)", "Price (per kWh)", "Below the market price (%)")
    for number, buyer in enumerate(setup.buyers):
        price, name = prices[buyer.id].where(demand_kw[buyer.id] > 0), plain(buyer.id)
        for row, values in enumerate((price, 100 * (highest - price) / highest.abs()), 1):
            line = steps(values, setup.hours, name, colour(number), block)
            drawing.add_trace(line.update(legendgroup=name, showlegend=row == 1), row=row, col=1)
    line = steps(highest, setup.hours, "Market price", BLACK, block).update(line_dash="dot")
    return drawing.add_trace(line, row=1, col=1).update_layout(height=480, hovermode="x unified")


def _exchange_figure(result: RunRecord) -> go.Figure:
    setup, rows = result.scenario.setup, result["exchanges"]
    drawing = figure("Time (h)", "Net purchase (kW)", hovermode="x unified")
    for number, area in enumerate(setup.settings.aggregators):
        sign = (rows.buyer == area.id).astype(float) - (rows.seller == area.id)
        net_kw = (sign * rows.delivered_kw).groupby(rows.period).sum()
        line = steps(net_kw, setup.hours, plain(area.id), colour(number), block_length(result))
        drawing.add_trace(line)
    return drawing


def _supply_figure(result: RunRecord) -> go.Figure:
    setup = result.scenario.setup
    utilities = [buyer.id for buyer in setup.buyers]
    sold = result.dispatch.groupby(["der", "utility"]).delivered_kw.sum().unstack()
    sold = sold.reindex(index=setup.ders.ids, columns=utilities).fillna(0.0) * setup.hours
    sold = sold.reset_index(drop=True)
    sold = sold.loc[sold.sum(axis=1).nlargest(MOST_DERS).index]
    places = find_places(setup)
    drawing = grid_figure(setup, places).update_traces(visible=False, selector={"name": "Utility"})
    total_kwh = sold.sum(axis=1)
    sizes = pd.Series(0.6 * marker_sizes(total_kwh.to_numpy()), sold.index).clip(lower=4)
    main = sold.idxmax(axis=1).where(total_kwh > 0)
    links = sold.where(sold.gt(_LINK_SHARE * total_kwh, axis=0), 0.0)
    least_kwh = np.sort(links.to_numpy(), axis=None)[-_MOST_LINKS - 1 :][0]

    def add_ders(rows: pd.Index, name: str, shade: str) -> None:
        drawing.add_scatter(
            x=places.ders[rows, 0],
            y=places.ders[rows, 1],
            name=name,
            legendgroup=name,
            mode="markers",
            marker={"size": sizes[rows], "color": shade, "line": {"width": 0.5, "color": "white"}},
            text=[_buyers_of(setup.ders.ids[row], sold.loc[row]) for row in rows],
            hovertemplate="%{text}<extra></extra>",
        )

    add_ders(sold.index[main.isna()], "Sold nothing", GREY)
    for number, utility in enumerate(utilities):
        if len(places.utilities):
            _add_utility(drawing, places, number, utility, sold.index[links[utility] > least_kwh])
        add_ders(sold.index[main == utility], plain(utility), colour(number))
    return drawing


def _add_utility(
    drawing: go.Figure, places: Places, number: int, utility: str, sellers: pd.Index
) -> None:
    place, name, starts = places.utilities[number], plain(utility), places.ders[sellers]
    x, y = segments(starts, np.broadcast_to(place, starts.shape))
    shared = {"legendgroup": name, "showlegend": False, "hoverinfo": "skip"}
    line = {"color": colour(number), "width": 1}
    drawing.add_scatter(x=x, y=y, mode="lines", line=line, opacity=0.35, **shared)
    drawing.add_scatter(
        x=place[:1],
        y=place[1:],
        mode="markers+text",
        text=[f"<b>{name}</b>"],
        textposition="top center",
        marker={"symbol": "square", "size": 16, "color": colour(number), "line_width": 2},
        zorder=1,
        **shared,
    )


def _buyers_of(der: str, sold_kwh: pd.Series) -> str:
    sales = (f"{plain(utility)}: {kwh:,.1f} kWh" for utility, kwh in sold_kwh.items() if kwh > 0)
    return "<br>".join([plain(der), *sales])
