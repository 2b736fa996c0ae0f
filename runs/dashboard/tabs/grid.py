"""The map, on which the player draws each round's offers, and the details of one DER."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from dash import Dash, Input, Output, dcc, html

from dermarket.runs.dashboard.desk import Desks, Run
from dermarket.runs.dashboard.parts import FOCUS, Focus, looking_at, number, stage, table
from dermarket.runs.dashboard.tabs.playback import NO_REPLAY, sales, trades
from dermarket.runs.views.network import MOST_DERS, grid_figure, marker_sizes
from dermarket.runs.views.places import Places, find_places
from dermarket.runs.views.theme import BLUE, GREEN, ORANGE, PURPLE, SKY, YELLOW, plain

TITLE = "Grid"
applies = trades

_COALITION_COLOURS = (ORANGE, GREEN, PURPLE, SKY, YELLOW)  # red is the utilities'
_MOST_MESSAGES = 300


def panel() -> list[Any]:
    """Return the tab without its map."""
    heading = html.H3("Offers and sales on the grid")
    the_map = [html.Div([heading], className="bar"), html.P(id="map-note"), stage("map")]
    return [
        html.Section(the_map, className="card fill wide"),
        html.Section(id="der", className="card scroll"),
        dcc.Store(id="clicked"),
    ]


def register(app: Dash, desks: Desks) -> None:
    """Draw the map for the period, and describe the DER that was clicked."""

    @app.callback(
        Output("map", "figure"), Output("map-note", "children"), FOCUS, prevent_initial_call=True
    )
    def draw_map(focus: Focus) -> tuple[go.Figure, str]:
        with looking_at(desks, focus, "grid") as run:
            note = "A disc's area is the DER's offer in the round shown, and at the end its sale."
            if len(run.result.scenario.setup.ders) > MOST_DERS:
                note += f" The map has the first {MOST_DERS:,} DERs."
            return map_figure(run, focus["period"], focus), note

    @app.callback(
        Output("der", "children"), FOCUS, Input("clicked", "data"), prevent_initial_call=True
    )
    def describe(focus: Focus, clicked: dict[str, Any] | None) -> list[Any]:
        with looking_at(desks, focus, "grid") as run:
            ders = range(len(run.result.scenario.setup.ders))
            if not clicked or clicked["source"] != run.source or clicked["der"] not in ders:
                return [html.H3("One DER"), html.P("Click a DER for its costs, messages and pay.")]
            der, period = clicked["der"], focus["period"]
            return [*_facts(run, der, period), *_messages(run, der, period)]


def map_figure(run: Run, period: int, focus: Focus) -> go.Figure:
    """Return the report's map. The DERs are in its `meta`, for overlay.js to draw.

    Thousands of plotly markers take too long to redraw in every round.
    """
    setup, places = run.result.scenario.setup, places_of(run)
    rows = sales(run.result, period)[:MOST_DERS]
    drawing = grid_figure(setup, places)
    names = ["", *sorted(set(run.result.dispatch.coalition.unique()) - {""})]
    colours = [BLUE, *(_COALITION_COLOURS[n % 5] for n in range(len(names) - 1))]
    for name, shade in list(zip(names, colours, strict=True))[:9]:
        label = plain(name) or ("DER" if len(names) == 1 else "No coalition")
        drawing.add_scatter(x=[None], y=[None], name=label, mode="markers", marker_color=shade)
    x, y = places.ders[:MOST_DERS].T
    corners = {"x": [x.min(), x.max()], "y": [y.min(), y.max()], "marker_size": 24}
    drawing.add_scatter(**corners, mode="markers", opacity=0, showlegend=False, hoverinfo="skip")
    largest_kw = float(setup.ders.capacity_kw.max()) or 1.0
    ders = {
        "focus": focus,
        "count": len(setup.ders),
        "ids": setup.ders.ids[:MOST_DERS].tolist(),
        "x": x.tolist(),
        "y": y.tolist(),
        "colours": colours,
        "group": pd.Index(names).get_indexer(rows.coalition).tolist(),
        "sold_kw": rows.delivered_kw.fillna(0).round(4).tolist(),
        "radius": 0.6 * marker_sizes(np.ones(len(rows)))[0] / largest_kw**0.5,
    }
    return drawing.update_layout(
        meta=ders, height=None, margin_t=10, uirevision=run.source, legend_itemclick=False
    )


@lru_cache(maxsize=2)
def places_of(run: Run) -> Places:
    """Return where to draw a run's buses and DERs."""
    return find_places(run.result.scenario.setup)


def _facts(run: Run, der: int, period: int) -> list[Any]:
    result = run.result
    ders, hours = result.scenario.setup.ders, result.scenario.setup.hours
    whole = result.dispatch[result.dispatch.der == ders.ids[der]]
    now = whole[whole.period == period]
    coalition = next(iter(now.coalition), "")
    plant = [
        f"Capacity {number(ders.capacity_kw[der])} kW",
        f"{number(ders.available_kw(period)[der])} kW expected in this period",
        f"cost {number(ders.cost_per_kwh[der])} per kWh",
    ]
    if ders.quadratic_cost[der]:
        plant.append(f"quadratic cost {number(ders.quadratic_cost[der])}")
    if ders.transformer_loss[der]:
        plant.append(f"transformer loss {number(100 * ders.transformer_loss[der])} %")
    lines = [
        ("Sold (kWh)", "delivered_kw", hours),
        ("Lost (kWh)", "loss_kw", hours),
        ("Revenue", "revenue", 1),
        ("Cost", "cost", 1),
        ("Profit", "profit", 1),
        ("Payout", "payout", 1),
    ]
    rows = [
        (label, *(number(part[column].sum() * factor) for part in (now, whole)))
        for label, column, factor in lines
    ]
    return [
        html.H3(ders.ids[der]),
        html.P(", ".join(plant) + "." + f" Member of {coalition}." * bool(coalition)),
        table(("", f"Period {period}", "Whole run"), rows),
    ]


def _messages(run: Run, der: int, period: int) -> list[Any]:
    replay = run.replayer.period(period)
    if replay is None:
        return [html.P(NO_REPLAY)]
    messages, name = replay.messages_of(der), run.result.scenario.setup.ders.ids[der]
    items = []
    for row in messages[:_MOST_MESSAGES].itertuples():
        sent = row.sender == name
        fate = " (lost)" if row.lost else f" (+{row.delay_rounds} late)" * bool(row.delay_rounds)
        party = f" to {row.recipient}" if sent else f" from {row.sender}"
        parts: list[Any] = [
            html.B(row.kind),
            party + fate,
            html.Br(),
            html.Small(_rounded(row.content)),
        ]
        step: dict[str, Any] = {"data-step": row.step}
        items.append(html.Li(parts, className="sent" if sent else "got", **step))
    note = "A DER is not asked a price to which its answer is already known."
    if len(messages) > len(items) or not replay.whole:
        note += f" These are its first {len(items)} messages."
    return [html.H3("Its messages in this period"), html.P(note), html.Ol(items, id="messages")]


def _rounded(content: str) -> str:
    """Shorten the numbers in a message's fields."""
    fields = []
    for field in filter(None, content.split("; ")):
        name, _, value = field.partition("=")
        try:
            fields.append(f"{name} {float(value):.8g}")
        except ValueError:
            fields.append(f"{name} {value}")
    return ", ".join(fields)
