"""The map, on which the player draws each round's offers and the user selects a coalition."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from dash import Dash, Input, Output, State, ctx, dcc, html, set_props

from dermarket.grid.errors import suggest
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.details import describe_der
from dermarket.runs.dashboard.maps import MOST_DERS, map_figure, map_note
from dermarket.runs.dashboard.parts import FOCUS, Focus, change, looking_at, number, stage, table
from dermarket.runs.dashboard.periods import playable, sales
from dermarket.runs.result import Result

TITLE = "Grid"
applies = playable


def panel() -> list[Any]:
    """Return the tab without its map. plot-map.js works the buttons."""
    bar = [
        html.H3("The market on the grid"),
        html.Button("Make a coalition", id="unite"),
        html.Button("Dissolve it", id="dissolve", hidden=True),
    ]
    ids = dcc.Input(id="der-ids", value="", debounce=True, autoComplete="off")
    by_id = html.Div(
        [
            html.Label([html.P("Or type a DER's id, or several with commas between."), ids]),
            html.P(id="ids-problem", className="problem", role="alert"),
            html.Button("Have these sell together", id="unite-ids"),
        ],
        id="by-id",
    )
    the_map = [html.Div(bar, className="bar"), html.P(id="map-note"), stage("map", tools=True)]
    return [
        html.Section(the_map, className="card fill wide"),
        html.Section([html.Div(id="der", className="stack"), by_id], className="card scroll"),
        dcc.Store(id="clicked"),
    ]


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the map for the period, and describe the DER that was clicked."""

    @app.callback(
        Output("map", "figure"),
        Output("map-note", "children"),
        Output("dissolve", "hidden"),
        FOCUS,
        prevent_initial_call=True,
    )
    def draw_map(focus: Focus) -> tuple[go.Figure, str, bool]:
        with looking_at(sessions, focus, "grid") as run:
            note = f"{map_note(run.result)} Dots are messages, and lost ones are red."
            if not (sales(run.result, focus["period"]).delivered_kw > 0).any():
                note = f"No DER sells in this period. The bar below has the others. {note}"
            if len(run.result.scenario.setup.ders) > MOST_DERS:
                note += f" The map has the first {MOST_DERS:,} DERs."
            if not run.places.to_scale:
                note += " The places are schematic."
            if flows := run.result.scenario.setup.flow:
                note += " Squares are buses. Their prices and the lines' loading are as settled."
            drawing = map_figure(run, focus, flows)
            # The map has room to spare at its sides, and none above it. One axis gives the scale.
            legend = {"orientation": "v", "x": 0, "xanchor": "right", "y": 1, "yanchor": "top"}
            drawing.update_layout(legend=legend, yaxis_visible=False, xaxis_showgrid=False)
            drawing.update_layout(
                dragmode="lasso", modebar_orientation="v", margin={"r": 35, "t": 0}
            )
            return drawing, note, not run.plan.members

    @app.callback(
        Output("der", "children"), FOCUS, Input("clicked", "data"), prevent_initial_call=True
    )
    def describe(focus: Focus, clicked: dict[str, Any] | None) -> list[Any]:
        with looking_at(sessions, focus, "grid") as run:
            ders = range(len(run.result.scenario.setup.ders))
            if clicked and clicked["source"] == run.source and clicked["der"] in ders:
                return describe_der(run, clicked["der"], focus["period"])
            return [
                *_effect(run),
                html.H3("One DER"),
                html.P("Click a DER for its costs, its messages and its payout."),
                html.H3("A coalition of your own"),
                html.P(
                    "Draw a loop around some DERs, then press “Make a coalition”. Hold Shift to "
                    "add another loop, or to click single DERs in and out."
                ),
            ]

    @app.callback(
        Output("ids-problem", "children"),
        Input("der-ids", "value"),
        Input("unite-ids", "n_clicks"),
        State("focus", "data"),
        prevent_initial_call=True,
    )
    def select_by_id(text: str | None, clicks: int | None, focus: Focus) -> str:
        """Do by keyboard what a click and a loop do."""
        with looking_at(sessions, focus, "grid") as run:
            numbers = {name: n for n, name in enumerate(run.result.scenario.setup.ders.ids)}
            names = [name for part in (text or "").split(",") if (name := part.strip())]
            for name in names:
                if name not in numbers:
                    return f"There is no DER '{name[:60]}'. {suggest(name, numbers)}"
            ders, unites = (
                [numbers[name] for name in names],
                "unite-ids" in ctx.triggered_prop_ids.values(),
            )
            clicked = {"source": run.source, "der": ders[0]} if len(ders) == 1 else None
            set_props("clicked", {"data": None if unites else clicked})
            if unites and ders:
                set_props("members", {"data": {"source": run.source, "ders": ders}})
                set_props(
                    {"control": "market.mechanism", "source": run.source}, {"value": "coalition"}
                )
            return "Type their ids first." if unites and not ders else ""


def _effect(run: ShownRun) -> list[Any]:
    """Return what selecting the coalition changed, if that is how `run` came about."""
    if run.before is None or len(run.before.der_totals) != len(run.result.der_totals):
        return []
    if not (run.before.converged and run.result.converged):
        return [html.P("One of the runs did not converge, so their totals cannot be compared.")]
    before, after = (_stakes(result, run.plan.members) for result in (run.before, run.result))
    rows = [(k, number(before[k]), number(after[k]), change(before[k], after[k])) for k in before]
    return [html.H3("What your coalition changes"), table(("", "Before", "Now", ""), rows)]


def _stakes(result: Result, members: Sequence[int]) -> dict[str, float]:
    payout, summary = result.der_totals.payout.to_numpy(), result.summary
    price = summary["mean_price_per_kwh"]
    return {
        "Mean price": np.nan if price is None else price,
        "Buyers paid": summary["buyer_cost"],
        "Their payout": float(payout[list(members)].sum()),
        "Others' payout": float(np.delete(payout, members).sum()),
    }
