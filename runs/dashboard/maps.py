"""The report's map, with the DERs in its `meta` for plot-map.js to draw.

Thousands of plotly markers would take too long to redraw in every round.
"""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.dashboard.agreement import colour_buses
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.cheats import mark_cheats
from dermarket.runs.dashboard.parts import Focus
from dermarket.runs.dashboard.periods import has_offers, sales
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import GROUP_COLOURS, group_colours, in_period
from dermarket.runs.views.flows import flow_traces
from dermarket.runs.views.network import grid_figure, marker_sizes
from dermarket.runs.views.theme import BLACK, BLUE, GREY, PALETTE, plain

MOST_DERS = 20_000
_MOST_NAMED = 12  # utilities
_MOST_LISTED = 3  # coalitions in the legend of a small map


def map_figure(run: ShownRun, focus: Focus, flows: bool = False) -> go.Figure:
    """Return the map of the period in `focus`, on request with its loading and bus prices."""
    setup, places = run.result.scenario.setup, run.places
    rows = sales(run.result, focus["period"])[:MOST_DERS]
    names = list(dict.fromkeys(["", *group_colours(run.result), *rows.coalition.unique()]))
    groups, nobody, palette = rows.coalition, "On its own", list(GROUP_COLOURS)
    assigned = rows.utility[rows.delivered_kw > 0].ne("").all()  # at bus prices, sales are pooled
    if len(names) == 1 and len(setup.buyers) > 1 and assigned:
        names, nobody = ["", *(f"To {buyer.id}" for buyer in setup.buyers)], "To nobody"
        groups = ("To " + rows.utility.astype(str)).where(rows.delivered_kw > 0, "")
        palette = list(PALETTE)
    colours = [GREY if names[1:] else BLUE]
    if "estimates" in run.result.tables:  # colour is for the buses' prices
        colours = [BLACK]
    colours += [palette[number % len(palette)] for number in range(len(names) - 1)]
    traces = flow_traces(run.result, places, focus["period"]) if flows else []
    drawing = grid_figure(setup, places, lines=not traces).add_traces(traces)
    # Buses are hollow, so that they are not taken for DERs.
    drawing.update_traces(
        selector={"name": "Bus"}, marker_symbol="square-open", marker_line_width=3
    )
    if nobody == "To nobody":  # or all utilities would have the colour of one's suppliers
        drawing.update_traces(selector={"name": "Utility"}, marker_color=BLACK)
    moves = in_period(run.result, "coalitions", focus["period"])
    present = {*groups.unique(), *moves.get("left", ()), *moves.get("coalition", ())}
    listed = [pair for pair in zip(names, colours, strict=True) if pair[0] in present]
    for name, shade in listed[: 1 + len(palette)]:
        label = plain(name) or (nobody if names[1:] else "DER")
        marker = {"color": shade, "size": 11}
        drawing.add_scatter(x=[None], y=[None], name=label, mode="markers", marker=marker)
    x, y = places.ders[:MOST_DERS].T
    corners = {"x": [x.min(), x.max()], "y": [y.min(), y.max()], "marker_size": 24}
    drawing.add_scatter(**corners, mode="markers", opacity=0, showlegend=False, hoverinfo="none")
    # Agents that are not on the grid are drawn above it.
    east, north = np.vstack([places.ders[:MOST_DERS], places.buses]).T
    above = north.max() + 0.16 * (max(np.ptp(north), 0.5 * np.ptp(east)) or 1.0)
    drawing.add_scatter(x=[x.mean()], y=[above], opacity=0, showlegend=False, hoverinfo="none")
    largest_kw = float(run.result.dispatch.delivered_kw.max() or setup.ders.capacity_kw.max() or 1)
    ders = {
        "focus": focus,
        "count": len(setup.ders),
        "ids": setup.ders.ids[:MOST_DERS].tolist(),
        "x": x.tolist(),
        "y": y.tolist(),
        "bus_x": places.buses[:, 0].tolist(),
        "bus_y": places.buses[:, 1].tolist(),
        "prices": colour_buses(drawing, run.result, focus["period"]) or None,
        "cheats": mark_cheats(drawing, run.result, focus["period"]),
        "utilities": [buyer.id for buyer in setup.buyers] * (1 < len(setup.buyers) <= _MOST_NAMED),
        "names": names,
        "colours": colours,
        "group": pd.Index(names).get_indexer(groups).tolist(),
        "sold_kw": rows.delivered_kw.fillna(0).round(4).tolist(),
        "radius": 0.42 * marker_sizes(np.ones(len(rows)))[0] / largest_kw**0.5,
    }
    legend = {"itemclick": False, "itemdoubleclick": False}
    return drawing.update_layout(
        meta=ders, height=None, margin_t=10, uirevision=run.source, legend=legend, showlegend=True
    )


def bare_map(run: ShownRun, focus: Focus) -> go.Figure:
    """Return the map without axes, for a small card."""
    hidden, legend = {"visible": False}, {"font_size": 11, "y": 0, "yanchor": "top"}
    margin = {"l": 0, "r": 0, "b": 0, "t": 0}
    drawing = map_figure(run, focus).update_traces(selector={"name": "Line"}, showlegend=False)
    if len(group_colours(run.result)) > _MOST_LISTED:  # their names stand above the grid anyway
        drawing.update_layout(showlegend=False)
    return drawing.update_layout(xaxis=hidden, yaxis=hidden, margin=margin, legend=legend)


def map_note(result: Result) -> str:
    """Return what the discs of a map show."""
    if "estimates" in result.tables and result.scenario.setup.grid:
        return (
            "A bus's colour is its price, on a scale that magnifies differences near the final "
            "price. One colour is agreement."
        )
    if not has_offers(result):
        return "A disc's area is what the DER sold in the end. Hollow means none."
    return "A disc's area is the DER's latest offer, or its final sale. Hollow means none."
