"""Coalitions as they form, bid and share. Every chart follows the scene that is shown."""

from collections.abc import Mapping
from typing import Any

import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html

from dermarket.agents.mechanisms.coalitions.markups import MOST_VALUED
from dermarket.grid.errors import listing
from dermarket.market.games.rules import BY_VALUES
from dermarket.market.games.sharing import MOST_EXACT, SHARING_RULES
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.cheats import SOLD, cheats_figure, punishment_in_words
from dermarket.runs.dashboard.course import Scene, membership, scenes_of
from dermarket.runs.dashboard.course_figures import course_figure, with_members, with_shares
from dermarket.runs.dashboard.maps import bare_map
from dermarket.runs.dashboard.parts import FOCUS, Focus, in_browser, looking_at, stage
from dermarket.runs.dashboard.periods import playable
from dermarket.runs.dashboard.tabs.playback import lane_view
from dermarket.runs.result import Result
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import (
    group_colours,
    in_period,
    payouts_figure,
    payouts_note,
    payouts_table,
    profit_curve_figure,
    results_table,
)
from dermarket.runs.views.theme import BLACK, figure, name_currency

TITLE = "Coalitions"
_COURSES = {
    "move": ("Move by move", "The price that each move was expected to bring, and the members."),
    "offer": ("Rivals' offers by turn", "Each coalition in turn answers the others' quantities."),
    "cheat": ("Who keeps to its quota", "Each member decides for itself whether to sell more."),
    "share": ("Shares by round", "What the best paid members hold after each round of messages."),
    "": ("", ""),
}
_OFF_THE_PEAK = {
    "plan": " They follow a plan for the day, which may miss this period's peak.",
    "learning": " They do not know this curve, and feel their way along it.",
    "first_peak": " They stop at the first peak that they find.",
}
_NOBODY = "No DER is in a coalition at this point."
_UNKNOWN = (
    "Not known for these members: that depends on earlier periods, or their price never settles."
)


def applies(result: Result) -> bool:
    """Return whether coalitions lead this market."""
    return playable(result) and result.scenario.spec.market.mechanism == "coalition"


def panel() -> html.Div:
    """Return the tab without its figures."""
    cards = {
        "moves": [html.H3("Who is in which coalition"), html.P(id="moves-note")],
        "course": [html.H3(id="course-title"), html.P(id="course-note")],
        "curve": [html.H3("Profit against price"), html.P(id="curve-note")],
    }
    every = html.Button("Compare every rule", id="every-rule", hidden=True)
    bar = html.Div([html.H3("Payouts in this period"), every], className="bar")
    cards["payouts"] = [bar, html.P(id="payouts-note")]
    moves, course, curve, payouts = (
        html.Section([*head, stage(name)], id=f"{name}-card", className="card fill")
        for name, head in cards.items()
    )
    stores = [dcc.Store(id="rules"), dcc.Store(id="scene")]
    grid = html.Div([moves, course, lane_view(), curve, payouts])
    return html.Div([grid, *stores], id="coalition-tab", className="watch")


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the map for the period, and the charts for each scene that the player reaches."""
    wires = Input("every-rule", "n_clicks"), State("rules", "data"), State("focus", "data")
    in_browser(app, "shell.everyRule", *wires, prevent_initial_call=True)

    @app.callback(
        Output("moves", "figure"),
        Output("moves-note", "children"),
        Output("rules", "data"),
        Output("every-rule", "hidden"),
        FOCUS,
        prevent_initial_call=True,
    )
    def draw_map(focus: Focus) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "coalitions") as run:
            result, rules = run.result, _possible_rules(run.result)
            shown = result.scenario.spec.coalitions.rules_to_report
            known = set(rules) <= set(shown) or payouts_table(result) not in result.tables
            return bare_map(run, focus), _moves_note(result, focus["period"]), rules, known

    @app.callback(
        *(Output(name, "figure") for name in ("course", "curve", "payouts")),
        *(Output(f"{name}-note", "children") for name in ("course", "curve", "payouts")),
        Output("course-title", "children"),
        FOCUS,
        Input("scene", "data"),
        prevent_initial_call=True,
    )
    def draw(focus: Focus, at: Mapping[str, Any] | None) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "coalitions") as run:
            result, period = run.result, focus["period"]
            scenes = scenes_of(run, period)
            shown = at["scene"] if at and at["serial"] == focus["serial"] else None
            shown = shown if shown in range(1, len(scenes) + 1) else None
            kind = scenes[shown - 1].kind if shown else _key_kind(scenes)
            if kind == "cheat":
                audited = not shown or scenes[shown - 1].number != SOLD
                course = cheats_figure(result, period, audited)
            else:
                course = course_figure(result, period, scenes, kind) if kind else _nothing()
            curve, payouts, *notes = _stakes(run, period, scenes, shown)
            title, note = _COURSES[kind]
            course, curve, payouts = (_fitted(one, result) for one in (course, curve, payouts))
            course.update_layout(meta={"focus": focus, "kind": kind, "scene": shown})
            return course, curve, payouts, note, *notes, title


def _key_kind(scenes: list[Scene]) -> str:
    """Return the kind of scene whose chart stands once all have been played."""
    kinds = {scene.kind for scene in scenes}
    return next((kind for kind in ("move", "cheat", "offer", "share") if kind in kinds), "")


def _stakes(
    run: ShownRun, period: int, scenes: list[Scene], shown: int | None
) -> tuple[go.Figure, go.Figure, str, str]:
    """Return the profit curve and the payouts after `shown` scenes, and a note on each."""
    result, scene = run.result, scenes[shown - 1] if shown else None
    record: RunRecord | None = result
    lead = ""
    if shown and scene and scene.kind == "move" and "expel" not in set(scene.rows.action):
        members = membership(result, period, scenes, shown)
        formed = sum(one.kind == "move" and "expel" not in set(one.rows.action) for one in scenes)
        if not members:
            return _nothing(), _nothing(), _NOBODY, _NOBODY
        if shown < formed or any(one.kind == "cheat" for one in scenes):
            record = with_members(run, period, frozenset(members.items()))
            answer = ", once the rivals had answered each other" * (len({*members.values()}) > 1)
            lead = f"Suppose that trade took place now{answer}. "
    if record is None:
        return _nothing(), _nothing(), _UNKNOWN, _UNKNOWN
    colours = group_colours(result)
    curve = profit_curve_figure(record, period, colours)
    payouts, paid = payouts_figure(record, period, colours), lead + payouts_note(record, period)
    if scene and scene.kind == "offer":
        point = {"x": scene.rows.price_per_kwh.tolist(), "y": scene.rows.profit.tolist()}
        marker = {"symbol": "x", "size": 13, "color": BLACK}
        curve.add_scatter(**point, name="This offer", mode="markers", marker=marker)
        lead, paid = (
            "The curves are those of the last turn. ",
            f"These follow the last turn. {paid}",
        )
    elif scene and scene.kind == "share":
        payouts = payouts_figure(with_shares(result, period, scene), period, colours)
        paid = f"The shares after round {scene.number}, before they are scaled to the profit."
    return curve, payouts, lead + _curve_note(record, period), paid


def _nothing() -> go.Figure:
    return figure("", "", xaxis_visible=False, yaxis_visible=False)


def _fitted(drawing: go.Figure, result: Result) -> go.Figure:
    drawing = drawing if drawing.data else _nothing()  # or its axes would show made-up ranges
    name_currency(drawing, result.summary.get("currency", ""))
    return drawing.update_layout(height=None, margin={"t": 10, "r": 10}, legend_font_size=11)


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


def _curve_note(result: RunRecord, period: int) -> str:
    rows = in_period(result, results_table(result), period)
    if rows.empty:
        return "No coalition traded in this period."
    profit, open_profit = rows[["profit", "open_profit"]].sum().round(10)
    members = rows.members.sum()
    quotas = " on the quotas alone" * bool(len(in_period(result, "cheating", period)))
    return (
        f"{members:,} {'member earns' if members == 1 else 'members earn'} "
        f"{profit:z,.5g}{quotas}, against {open_profit:z,.5g} in the open market."
    ) + _OFF_THE_PEAK.get(result.scenario.spec.coalitions.pricing, "")


def _moves_note(result: Result, period: int) -> str:
    periods = in_period(result, "coalitions", None).period.unique().tolist()
    if punishment := punishment_in_words(result, period):
        return punishment
    if period in periods:
        return "Lines tie members to their coalition. A black ring marks who moves."
    if len(in_period(result, "cheating", period)):
        return "A red ring marks who sells above its quota, and a cross who is found out."
    if periods:
        others = listing([str(one) for one in periods]).replace("'", "")
        return f"Nobody moved in this period. Periods with moves: {others}."
    if result.scenario.setup.flow:
        return "Under flow losses the members are fixed."
    if result.scenario.spec.coalitions.formation == "fixed":
        return "The members are fixed. Choose another formation rule to let them move."
    return "Nobody gains by moving."
