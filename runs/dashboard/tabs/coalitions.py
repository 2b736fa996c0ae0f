"""A coalition's choice of price, its joins and leaves, and its payouts under each rule."""

from typing import Any

import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html
from dash.exceptions import PreventUpdate

from dermarket.agents.mechanisms.coalitions.markups import MOST_VALUED
from dermarket.grid.errors import listing
from dermarket.market.games.rules import BY_VALUES
from dermarket.market.games.sharing import MOST_EXACT, SHARING_RULES
from dermarket.runs.dashboard.browser_sessions import BrowserSessions
from dermarket.runs.dashboard.maps import map_figure
from dermarket.runs.dashboard.parts import FOCUS, Focus, card, in_browser, looking_at, stage
from dermarket.runs.dashboard.periods import playable
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import (
    SECTION,
    in_period,
    payouts_figure,
    payouts_note,
    payouts_table,
    profit_curve_figure,
    results_table,
)

TITLE = "Coalitions"


def applies(result: Result) -> bool:
    """Return whether coalitions lead this market."""
    return playable(result) and result.scenario.spec.market.mechanism == "coalition"


def panel() -> html.Div:
    """Return the tab without its figures."""
    curve = [html.H3("Profit against price"), html.P(id="curve-note"), stage("curve")]
    moves = [html.H3("Joins and leaves"), html.P(id="moves-note"), stage("moves")]
    bar = [
        html.H3("Payouts in this period"),
        html.Button("Compare every rule", id="every-rule", hidden=True),
    ]
    payouts = [html.Div(bar, className="bar"), html.P(id="payouts-note"), stage("payouts")]
    return html.Div(
        [
            html.Div(
                [html.Section(p, className="card fill") for p in (curve, moves)], className="pair"
            ),
            html.Section(payouts, className="card fill"),
            html.Div(id="coalition-figures", className="stack"),
            dcc.Store(id="rules"),
            dcc.Store(id="drawn-run"),
        ],
        id="coalition-tab",
        className="scroll",
    )


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the period's figures, and under them the report's for the whole run."""

    wires = Input("every-rule", "n_clicks"), State("rules", "data"), State("focus", "data")
    in_browser(app, "shell.everyRule", *wires, prevent_initial_call=True)

    @app.callback(
        *(Output(name, "figure") for name in ("curve", "moves", "payouts")),
        *(Output(f"{name}-note", "children") for name in ("curve", "moves", "payouts")),
        Output("rules", "data"),
        Output("every-rule", "hidden"),
        FOCUS,
        prevent_initial_call=True,
    )
    def draw(focus: Focus) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "coalitions") as run:
            result, period = run.result, focus["period"]
            rules = _possible_rules(result)
            shown = result.scenario.spec.coalitions.rules_to_report
            return (
                _fitted(profit_curve_figure(result, period)),
                _bare(map_figure(run, focus)),
                _fitted(payouts_figure(result, period)),
                _curve_note(result, period),
                _moves_note(result, period),
                payouts_note(result, period),
                rules,
                set(rules) <= set(shown) or payouts_table(result) not in result.tables,
            )

    @app.callback(
        Output("coalition-figures", "children"),
        Output("drawn-run", "data"),
        FOCUS,
        State("drawn-run", "data"),
        prevent_initial_call=True,
    )
    def draw_whole_run(focus: Focus, drawn: int | None) -> tuple[list[Any], int]:
        with looking_at(sessions, focus, "coalitions") as run:
            if run.number == drawn:
                raise PreventUpdate
            above = ("Profit against price", "Coalitions on the grid")
            views = [v for v in run.views if v.section == SECTION and v.title not in above]
            return [card(view) for view in views], run.number


def _fitted(drawing: go.Figure) -> go.Figure:
    return drawing.update_layout(height=None, margin_t=10)


def _bare(drawing: go.Figure) -> go.Figure:
    hidden = {"visible": False}
    return drawing.update_layout(xaxis=hidden, yaxis=hidden, margin={"l": 0, "r": 0, "b": 0})


def _possible_rules(result: Result) -> list[str]:
    """Return the sharing rules that this run's coalitions can be shared by."""
    rules = result.scenario.spec.coalitions
    sizes = in_period(result, results_table(result), None).get("members", [])
    most = max(sizes, default=0) if rules.formation == "fixed" else len(result.scenario.setup.ders)
    barred = {"nucleolus", "bargaining"} if most > MOST_EXACT else set()
    unknown = rules.pricing == "learning" or rules.information == "probes"
    if unknown or (result.scenario.setup.flow and most > MOST_VALUED):
        barred = BY_VALUES
    return [name for name in SHARING_RULES if name not in barred]


def _curve_note(result: Result, period: int) -> str:
    rows = in_period(result, results_table(result), period)
    if rows.empty:
        return "No coalition traded in this period."
    profit, open_profit = rows[["profit", "open_profit"]].sum().round(10)
    return (
        f"{'Their' if len(rows) > 1 else 'Its'} {rows.members.sum():,} members earn "
        f"{profit:z,.5g}, against {open_profit:z,.5g} in the open market."
    )


def _moves_note(result: Result, period: int) -> str:
    periods = in_period(result, "coalitions", None).period.unique().tolist()
    if period in periods:
        return "Press Play to see who moved, and for what gain."
    if periods:
        others = listing([str(one) for one in periods]).replace("'", "")
        return f"Nobody moved in this period. Periods with moves: {others}."
    if result.scenario.setup.flow:
        return "Under flow losses the members are fixed."
    if result.scenario.spec.coalitions.formation == "fixed":
        return "The members are fixed. Choose another formation rule to let them move."
    return "Nobody gains by moving."
