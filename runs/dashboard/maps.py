"""The report's map, with the DERs in its `meta` for plot-map.js to draw.

Thousands of plotly markers would take too long to redraw in every round.
"""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.parts import Focus
from dermarket.runs.dashboard.periods import sales
from dermarket.runs.result import Result
from dermarket.runs.views.flows import flow_traces
from dermarket.runs.views.network import grid_figure, marker_sizes
from dermarket.runs.views.theme import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, YELLOW, plain

MOST_DERS = 20_000
_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, YELLOW)  # red is the utilities'
_NAMED_IN = {
    "coalition_results": "coalition",
    "markups": "coalition",
    "clusters": "cluster",
    "coalitions": "coalition",
}


def map_figure(run: ShownRun, focus: Focus, flows: bool = False) -> go.Figure:
    """Return the map of the period in `focus`, on request with its loading and bus prices."""
    setup, places = run.result.scenario.setup, run.places
    rows = sales(run.result, focus["period"])[:MOST_DERS]
    names, groups, nobody = _group_names(run.result, rows), rows.coalition, "On its own"
    assigned = rows.utility[rows.delivered_kw > 0].ne("").all()  # at bus prices, sales are pooled
    if len(names) == 1 and len(setup.buyers) > 1 and assigned:
        names, nobody = ["", *(f"To {buyer.id}" for buyer in setup.buyers)], "To nobody"
        groups = ("To " + rows.utility.astype(str)).where(rows.delivered_kw > 0, "")
    colours = [GREY if names[1:] else BLUE]
    colours += [_COLOURS[number % len(_COLOURS)] for number in range(len(names) - 1)]
    traces = flow_traces(run.result, places, focus["period"]) if flows else []
    drawing = grid_figure(setup, places, lines=not traces).add_traces(traces)
    # Buses are hollow, so that they are not taken for DERs.
    drawing.update_traces(
        selector={"name": "Bus"}, marker_symbol="square-open", marker_line_width=3
    )
    for name, shade in list(zip(names, colours, strict=True))[: 1 + len(_COLOURS)]:
        label = plain(name) or (nobody if names[1:] else "DER")
        marker = {"color": shade, "size": 11}
        drawing.add_scatter(x=[None], y=[None], name=label, mode="markers", marker=marker)
    x, y = places.ders[:MOST_DERS].T
    corners = {"x": [x.min(), x.max()], "y": [y.min(), y.max()], "marker_size": 24}
    drawing.add_scatter(**corners, mode="markers", opacity=0, showlegend=False, hoverinfo="none")
    largest_kw = float(run.result.dispatch.delivered_kw.max() or setup.ders.capacity_kw.max() or 1)
    ders = {
        "focus": focus,
        "count": len(setup.ders),
        "ids": setup.ders.ids[:MOST_DERS].tolist(),
        "x": x.tolist(),
        "y": y.tolist(),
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


def _group_names(result: Result, rows: pd.DataFrame) -> list[str]:
    """Return "" and then the run's coalitions or clusters, so that each keeps its colour."""
    named = [
        name
        for table, column in _NAMED_IN.items()
        if table in result.tables
        for name in result[table][column].unique()
    ]
    return list(dict.fromkeys(["", *named, *rows.coalition.unique()]))
