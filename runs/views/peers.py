"""Who trades with whom, how the peers came to agree, and the messages on each line."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.agents.mechanisms.peer.partners import peer_buses
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import UPSTREAM
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import over_periods
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.network import grid_figure, marker_sizes
from dermarket.runs.views.places import find_places, segments
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    View,
    figure,
    plain_all,
)

_MOST_PAIRS, _MOST_PEERS, _MOST_LINES = 600, 60, 20_000
_WIDTHS = (1.0, 2.5, 4.5, 8.0)


@FIGURES.add("trades")
def _trades_view(result: RunRecord) -> View | None:
    if "trades" not in result.tables or result["trades"].empty:
        return None
    trades = result["trades"].assign(kwh=result["trades"].kw * result.scenario.setup.hours)
    pairs = trades.assign(paid=trades.kwh * trades.price_per_kwh).groupby(["seller", "buyer"])
    pairs = pairs[["kwh", "paid"]].sum().reset_index()
    pairs["price"] = pairs.paid / pairs.kwh
    draw = _trades_map if result.scenario.setup.grid else _trades_matrix
    return View("Trades", "Who trades with whom", *draw(result, pairs))


def _trades_map(result: RunRecord, pairs: pd.DataFrame) -> tuple[str, go.Figure]:
    setup = result.scenario.setup
    places = find_places(setup)
    others = [buyer.id for buyer in setup.buyers] + [UPSTREAM] * bool(setup.upstream)
    points = np.vstack([places.ders, places.buses[peer_buses(setup)[len(setup.ders) :]]])
    peers = pd.DataFrame(points, index=[*setup.ders.ids, *others], columns=["x", "y"])
    peers = peers[~peers.index.duplicated()]
    net_kwh = pairs.groupby("seller").kwh.sum().sub(pairs.groupby("buyer").kwh.sum(), fill_value=0)
    peers = peers.loc[net_kwh.index].assign(kwh=net_kwh, size=marker_sizes(abs(net_kwh).to_numpy()))
    note = "A link's width is the energy traded in the run, and a marker's area its peer's balance."
    if len(pairs) > _MOST_PAIRS:
        pairs = pairs.nlargest(_MOST_PAIRS, "kwh")
        note += f" It shows the {_MOST_PAIRS} largest of the pairs."
    starts, ends = (peers.loc[pairs[side], ["x", "y"]].to_numpy() for side in ("seller", "buyer"))
    texts = [
        f"{seller} to {buyer}<br>{kwh:,.1f} kWh at {price:.4f}"
        for seller, buyer, kwh, price in zip(
            plain_all(pairs.seller), plain_all(pairs.buyer), pairs.kwh, pairs.price, strict=True
        )
    ]
    drawing = _map(result)
    drawing.add_traces(list(_links(starts, ends, pairs.kwh.to_numpy(), texts, "kWh", GREEN)))
    for name, sells, colour in (("Sells more", True, ORANGE), ("Buys more", False, BLUE)):
        own = peers[(peers.kwh > 0) == sells]
        drawing.add_scatter(
            x=own.x,
            y=own.y,
            name=name,
            mode="markers",
            marker={"size": own["size"], "color": colour, "line_width": 0.5, "line_color": "white"},
            text=plain_all(own.index),
            customdata=abs(own.kwh),
            hovertemplate="%{text}<br>%{customdata:,.1f} kWh on balance<extra></extra>",
        )
    return note, drawing


def _trades_matrix(result: RunRecord, pairs: pd.DataFrame) -> tuple[str, go.Figure]:
    kwh = pairs.pivot_table(index="seller", columns="buyer", values="kwh")
    note = "Each cell is the energy that a seller sold to a buyer in the run."
    if max(kwh.shape) > _MOST_PEERS:
        note += f" It shows the {_MOST_PEERS} largest on each side."
    kwh = kwh.loc[
        kwh.sum(axis=1).nlargest(_MOST_PEERS).index, kwh.sum().nlargest(_MOST_PEERS).index
    ]
    drawing = figure("Buyer", "Seller", height=600, xaxis_type="category", yaxis_type="category")
    drawing.add_heatmap(
        x=plain_all(kwh.columns),
        y=plain_all(kwh.index),
        z=kwh.to_numpy(),
        zmin=0,
        colorscale="Blues",
        colorbar_title="kWh",
        hoverongaps=False,
        hovertemplate="%{y} to %{x}<br>%{z:,.2f} kWh<extra></extra>",
    )
    return note, drawing.update_yaxes(autorange="reversed")


@FIGURES.add("negotiation")
def _negotiation_view(result: RunRecord) -> View | None:
    if "negotiation" not in result.tables:
        return None
    rows = result["negotiation"]

    def draw(period: int) -> go.Figure:
        own = rows[rows.period == period]
        own = own[own.group == own.group[own.traded_kw.idxmax()]]
        drawing = figure("Round", "Power (kW)", height=420, yaxis_type="log")
        for column, name, colour in (
            ("traded_kw", "Traded", BLUE),
            ("mismatch_kw", "Mismatch", RED),
        ):
            drawing.add_scatter(x=own["round"], y=own[column], name=name, line_color=colour)
        return drawing

    note = (
        "What the partners' offers came to, and by how much they differed, each time that the "
        "peers added them up. Of separate groups of peers it shows the one that trades most."
    )
    drawing = over_periods(draw, rows.period.unique(), int(rows.period.min()))
    return View("Convergence", "How the peers came to agree", note, drawing)


@FIGURES.add("traffic")
def _traffic_view(result: RunRecord) -> View | None:
    grid = result.scenario.setup.grid
    if "traffic" not in result.tables or not grid or not 0 < len(grid.r_ohm) <= _MOST_LINES:
        return None
    lines = result["traffic"].groupby("line")[["messages", "lost", "cut"]].sum()
    buses = find_places(result.scenario.setup).buses
    starts, ends = buses[grid.from_bus], buses[grid.to_bus]
    names = plain_all(map(grid.line_name, lines.index))
    texts = [
        f"{name}<br>{messages:,} messages, {lost:,} lost"
        for name, messages, lost in zip(names, lines.messages, lines.lost, strict=True)
    ]
    drawing = _map(result)
    drawing.add_traces(
        list(_links(starts, ends, lines.messages.to_numpy(), texts, "messages", BLUE))
    )
    if (cut := lines.cut.to_numpy() > 0).any():
        x, y = ((starts + ends) / 2)[cut].T
        marker = {"symbol": "x", "size": 11, "color": BLACK}
        drawing.add_scatter(x=x, y=y, mode="markers", marker=marker, name="Cut", hoverinfo="skip")
    note = (
        "A line's width is the messages that it carried in the run. Hover over its middle for them."
    )
    return View("Grid", "Messages on each line", note, drawing)


def _map(result: RunRecord) -> go.Figure:
    setup = result.scenario.setup
    return grid_figure(setup, find_places(setup)).update_layout(legend_itemsizing="trace")


def _links(
    starts: Floats, ends: Floats, amounts: Floats, texts: Sequence[str], unit: str, colour: str
) -> Iterator[go.Scatter]:
    """Yield links in classes of width, each up to three times the last, and their hover points."""
    tops = amounts.max() / 3.0 ** np.arange(len(_WIDTHS))[::-1]
    band = np.where(amounts > 0, tops.searchsorted(amounts), -1)
    for number, (top, width) in enumerate(zip(tops, _WIDTHS, strict=True)):
        if (own := band == number).any():
            x, y = segments(starts[own], ends[own])
            name = f"Up to {top:,.0f} {unit}" if top >= 100 else f"Up to {top:.3g} {unit}"
            line = {"color": colour, "width": width}
            yield go.Scatter(
                x=x, y=y, mode="lines", line=line, opacity=0.7, name=name, hoverinfo="skip"
            )
    x, y = ((starts + ends) / 2).T
    marker = {"size": 6, "color": GREY, "opacity": 0}
    hover = {"text": texts, "hovertemplate": "%{text}<extra></extra>"}
    yield go.Scatter(x=x, y=y, mode="markers", marker=marker, showlegend=False, **hover)
