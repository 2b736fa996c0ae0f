"""Who is in which coalition or cluster: over time, move by move, and on the grid."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.power_findings import first_and_last
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.welfare import traded_kw
from dermarket.runs.views.coalitions import (
    GROUP_COLOURS,
    SECTION,
    cheats_in,
    group_colours,
    in_period,
    over_periods,
    series_name,
)
from dermarket.runs.views.day import steps
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.network import MOST_DERS, grid_figure, marker_mode, marker_sizes
from dermarket.runs.views.places import Places, find_places
from dermarket.runs.views.theme import BLACK, FAULT, GREY, View, figure, plain, plain_all, stacked

_SYMBOLS = ("circle", "diamond", "triangle-up", "cross", "star")
_MOST_GROUPS = len(GROUP_COLOURS) * len(_SYMBOLS)
_MOST_MOVES = 3000
_MOST_NAMED = 10  # moves
_ACTIONS = {
    "found": "star",
    "join": "triangle-up",
    "merge": "diamond",
    "leave": "triangle-down-open",
    "split": "diamond-open",
    "expel": "x",
}
_ENDINGS = {
    "stable": "In each period they went on until nobody wanted another.",
    "stable_if_rivals_hold": "In the end no move paid while the rivals kept their sales.",
    "cycling": "In at least one period they kept coming round again.",
    "out_of_budget": "In at least one period they were cut short.",
}


@FIGURES.add("moves")
def _moves_view(result: RunRecord) -> View | None:
    if not len(in_period(result, "coalitions", None)):
        return None
    note = "Each point is a move. Hover over it for the payoffs that caused it. "
    note += _ENDINGS.get(result.summary["formation"], "")
    if len(result["coalitions"]) > _MOST_MOVES:
        note += f" It shows the first {_MOST_MOVES:,} rows of coalitions.csv."
    return View(SECTION, "Moves", note, moves_figure(result))


@FIGURES.add("membership")
def _membership_view(result: RunRecord) -> View | None:
    if "coalition_results" not in result.tables or result.scenario.setup.periods == 1:
        return None
    note = "The members that traded in each period, and their share of all sales."
    note += " All sales include imports and exports." * (result.scenario.setup.upstream is not None)
    return View(SECTION, "Membership over time", note, membership_figure(result))


@FIGURES.add("cluster_map")
def _cluster_map_view(result: RunRecord) -> View | None:
    if "clusters" not in result.tables:
        return None
    return _map(result, "clusters", "Clusters", "Clusters on the grid")


@FIGURES.add("coalition_map")
def _coalition_map_view(result: RunRecord) -> View | None:
    if "coalition_results" not in result.tables:
        return None
    return _map(result, "coalition_results", SECTION, "Coalitions on the grid")


def _map(result: RunRecord, table: str, section: str, title: str) -> View:
    setup, periods = result.scenario.setup, result[table].period
    places, most = find_places(setup), max(min(24, 12_000 // len(setup.ders)), 1)
    note = "A marker's area is what the DER sold in the period."
    if len(setup.ders) > MOST_DERS:
        note += f" It shows the {MOST_DERS:,} that sold most."
    note += " The scenario has no grid, so the layout is only a sketch." * (setup.grid is None)
    rows, first = result[table], periods.iloc[0]
    if table == "coalition_results":  # then start where coalitions matter most
        first = rows.groupby("period").sold_kw.sum().idxmax()
    drawing = over_periods(lambda p: _groups(result, p, places), periods, first, most)
    drawing.update_layout(showlegend=True)
    background = grid_figure(setup, places)
    drawing.add_traces(background.data)
    for step in drawing.layout.sliders[0].steps if drawing.layout.sliders else ():
        step.args = ["visible", [*step.args[1], *[True] * len(background.data)]]
    return View(section, title, note, drawing)


def _groups(result: RunRecord, period: int, places: Places) -> go.Figure:
    """Return the DERs of `period` on the grid's axes, without its lines."""
    setup = result.scenario.setup
    drawing = grid_figure(setup, places)
    drawing.data = []
    rows = in_period(result, "dispatch", period)
    if len(setup.buyers) > 1:  # a DER may have a row for each
        sums = {"delivered_kw": "sum", "coalition": "first"}
        rows = rows.groupby("der", sort=False, as_index=False).agg(sums)
    rows["number"] = pd.Index(setup.ders.ids).get_indexer(rows.der)
    rows = rows.take(np.argsort(-rows.delivered_kw.to_numpy(), kind="stable")[:MOST_DERS])
    rows["size"] = marker_sizes(rows.delivered_kw.to_numpy())
    column, colours = (
        "cluster" if "clusters" in result.tables else "coalition",
        group_colours(result),
    )
    names = list(colours)[:_MOST_GROUPS]
    rows["group"] = pd.Index(names).get_indexer(rows.coalition)
    for group, members in rows.groupby("group"):
        others = "Others" if members.coalition.ne("").any() else f"In no {column}"
        drawing.add_scatter(
            x=places.ders[members.number, 0],
            y=places.ders[members.number, 1],
            name=others if group < 0 else plain(names[group]),
            **marker_mode(setup),
            marker={
                "size": members["size"].to_numpy(),
                "color": GREY if group < 0 else colours[names[group]],
                "symbol": _SYMBOLS[max(group, 0) // len(GROUP_COLOURS)],
                "line": {"width": 0.5, "color": "white"},
            },
            text=plain_all(members.der),
            customdata=members.delivered_kw.to_numpy(),
            hovertemplate="%{text}: %{customdata:,.1f} kW",
            zorder=1,
        )
    if len(cheats := rows[rows.der.isin(cheats_in(result, period))]):
        drawing.add_scatter(
            x=places.ders[cheats.number, 0],
            y=places.ders[cheats.number, 1],
            name="Sells above its quota",
            mode="markers",
            marker={"size": cheats["size"].to_numpy() + 7, "symbol": "circle-open", "color": FAULT},
            marker_line_width=2,
            hoverinfo="skip",
            zorder=1,
        )
    return drawing


def membership_figure(result: RunRecord) -> go.Figure:
    """Return each coalition's members above, and its share of sales below, over time."""
    setup, drawing = result.scenario.setup, stacked("Time (h)", "Members", "Share of sales (%)")
    rows = in_period(result, "coalition_results", None)
    groups = () if rows.empty else rows.groupby(["utility", "coalition"], sort=False)
    colours = group_colours(result)
    for (utility, name), own in groups:
        prices = result.prices[result.prices.utility == utility].set_index("period")
        own = own.set_index("period")[["members", "sold_kw"]].reindex(prices.index, fill_value=0)
        own = own.where(prices.converged, axis=0)
        label, line = series_name(result, utility, name), colours[name]
        for row, values in enumerate((own.members, 100 * own.sold_kw / traded_kw(prices)), 1):
            trace = steps(values, setup.hours, label, line)
            drawing.add_trace(trace.update(legendgroup=label, showlegend=row == 1), row=row, col=1)
    return drawing.update_layout(height=420).update_yaxes(rangemode="tozero")


def moves_figure(result: RunRecord, period: int | None = None) -> go.Figure:
    """Return the number of DERs in coalitions after each move of `period`, or of the run."""
    drawing = figure("Move", "DERs in coalitions", height=380, yaxis_rangemode="tozero")
    rows = in_period(result, "coalitions", period).head(_MOST_MOVES)
    if rows.empty:
        return drawing
    rows = rows.assign(x=rows.groupby(["period", "utility", "move"], sort=False).ngroup() + 1)
    for _, own in rows.groupby("utility"):
        drawing.add_scatter(
            x=[own.x.iloc[0] - 1, *own.x],
            y=[first_and_last(own)[0], *own.insiders],
            mode="lines",
            line={"color": GREY, "shape": "hv", "width": 1},
            hoverinfo="skip",
            showlegend=False,
        )
    colours, names = group_colours(result), rows.coalition.where(rows.coalition != "", rows.left)
    for name, own in rows.groupby(names, sort=False) if 1 < names.nunique() <= 10 else ():
        halo = {"mode": "markers", "marker": {"color": colours[name], "size": 20}}
        drawing.add_scatter(x=own.x, y=own.insiders, name=plain(name), hoverinfo="skip", **halo)
    if len(rows) == rows.x.max() <= _MOST_NAMED:
        label = {"mode": "text", "textposition": "bottom center", "showlegend": False}
        texts = [f"<br>{der}" for der in plain_all(rows.der)]
        drawing.add_scatter(x=rows.x, y=rows.insiders, text=texts, hoverinfo="skip", **label)
    for action, own in rows.groupby("action"):
        payoffs = [
            "" if np.isnan(before) else f"<br>Payoff from {before:,.6g} to {after:,.6g}"
            for before, after in zip(own.payoff_before, own.payoff_after, strict=True)
        ]
        drawing.add_scatter(
            x=own.x.tolist(),
            y=own.insiders.tolist(),
            name="Found a coalition" if action == "found" else action.capitalize(),
            mode="markers",
            marker={"color": BLACK, "symbol": _ACTIONS[action], "size": 10},
            text=[
                f"{plain(der)}, period {when}{payoff}"
                for der, when, payoff in zip(own.der, own.period, payoffs, strict=True)
            ],
            hovertemplate="%{text}",
            showlegend=True,
        )
    return drawing.update_xaxes(dtick=1) if rows.x.max() <= 20 else drawing
