"""The price and the gap by round, the supply curve, and other price rules laid over them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html, no_update
from dash.exceptions import PreventUpdate

from dermarket.grid.errors import InputError
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.runs.dashboard.agreement import agreement_figure
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.form import Form, parse_number
from dermarket.runs.dashboard.maps import bare_map, map_note
from dermarket.runs.dashboard.offers import SupplyCurve
from dermarket.runs.dashboard.parts import FOCUS, Focus, in_browser, looking_at, stage
from dermarket.runs.dashboard.periods import has_offers, playable
from dermarket.runs.dashboard.replay import NO_REPLAY, Player
from dermarket.runs.dashboard.suggestions import suggest_step
from dermarket.runs.dashboard.tabs.playback import lane_view, offers_of, settled
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import group_colours, in_period
from dermarket.runs.views.convergence import (
    convergence_figure,
    period_figure,
    phases_note,
    round_traces,
)
from dermarket.runs.views.named_price import is_led
from dermarket.runs.views.theme import BLACK, BLUE, GREY, colour, figure, plain

TITLE = "Convergence"
RIVAL_ROUNDS = 40
_MOST_STEPS = 4
applies = playable


def panel() -> html.Div:
    """Return the tab without its figures."""
    steps = dcc.Input(id="rival-steps", value="", type="text", debounce=True, autoComplete="off")
    rivals = [
        dcc.Checklist({"on": "Lay the other price rules over it"}, [], id="rivals"),
        html.Label(["with steps φ", steps]),
    ]
    rounds = [
        html.H3("Price by round", id="rounds-title"),
        html.P(id="rounds-note"),
        stage("rounds"),
        html.Div(rivals, id="rival-bar", className="bar"),
    ]
    views = [
        html.Div([html.P(id=f"{name}-note"), stage(name)], id=f"{name}-view")
        for name in ("traffic", "supply")
    ]
    side = [dcc.RadioItems([], "traffic", id="side-view"), html.Div(views, className="views")]
    cards = [html.Section(part, className="card fill") for part in (rounds, side)]
    return html.Div(html.Div([*cards, lane_view()]), id="convergence-tab", className="watch")


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the rounds at once, and the supply curve when the period has been replayed."""
    classes = Output("traffic-view", "className"), Output("supply-view", "className")
    in_browser(app, "player.choose", *classes, Input("side-view", "value"))
    wires = Output("side-view", "value"), Input("rivals", "value"), Input("side-view", "options")
    in_browser(app, "player.offer", *wires, prevent_initial_call=True)

    @app.callback(
        Output("traffic", "figure"),
        Output("traffic-note", "children"),
        Output("side-view", "options"),
        FOCUS,
        State("side-view", "options"),
        prevent_initial_call=True,
    )
    def draw_map(focus: Focus, before: Any) -> tuple[go.Figure, str, Any]:
        with looking_at(sessions, focus, "convergence") as run:
            views = {"traffic": "Map"}
            if "plan_prices" in run.result.tables:
                views = {"supply": "The day's prices"} | views
            elif has_offers(run.result):
                views["supply"] = "Supply curve"
            options = [{"label": label, "value": name} for name, label in views.items()]
            note = f"{map_note(run.result)} Dots are messages, and lost ones are red."
            return bare_map(run, focus), note, no_update if options == before else options

    @app.callback(
        Output("rounds", "figure"),
        Output("rounds-note", "children"),
        Output("rounds-note", "className"),
        Output("rival-steps", "placeholder"),
        Output("rival-bar", "hidden"),
        Output("rounds-title", "children"),
        FOCUS,
        Input("rivals", "value"),
        Input("rival-steps", "value"),
        prevent_initial_call=True,
    )
    def draw_rounds(focus: Focus, rivals: list[str], text: str | None) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "convergence") as run:
            scenario, period = run.result.scenario, focus["period"]
            if agreeing := agreement_figure(run.result, period):
                return *agreeing, "", "", True, "Agreement by round"
            has_rules = "market.price_rule" in Form(scenario).offered({})
            step = suggest_step(scenario, period)
            suggested = f"{step / 10:.2g} {step * 2.2:.2g}"
            rounds, drawing = in_period(run.result, "rounds", period), None
            note, style = _rounds_note(run.result, period), ""
            if rivals and has_rules:
                note = f"The others are simulated with at most {RIVAL_ROUNDS} rounds a search."
                if is_led(run.result):
                    rounds = rounds[rounds.phase == "open"]
                    note += " This is the search for the open price."
                try:
                    others = rival_rounds(run, period, _steps(text or suggested))
                    drawing = rounds_figure({scenario.spec.market.price_rule: rounds} | others)
                except InputError as error:
                    note, style = f"φ: {error}", "problem"
            drawing = drawing or period_figure(run.result, period)
            drawing.update_layout(yaxis2_title_text="Gap (kW)", margin_r=5, legend_font_size=11)
            return drawing, note, style, suggested, not has_rules, "Price and supply gap by round"

    @app.callback(
        Output("supply", "figure"),
        Output("supply-note", "children"),
        FOCUS,
        prevent_initial_call=True,
    )
    def draw_supply(focus: Focus) -> tuple[go.Figure, str]:
        with looking_at(sessions, focus, "convergence") as run:
            if "plan_prices" in run.result.tables:
                note = "The price of each period of the plan, kept for rounds 1, 2, 4 and so on."
                return plan_figure(run.result, focus), note
            if not has_offers(run.result):
                raise PreventUpdate
            offers = offers_of(run, focus["period"])
            curves = offers.curves() if offers else []
            note = "Each round reveals one point on a curve."
            note += (
                " A coalition's price lies above the supply curve if members hold back."
                * is_led(run.result)
            )
            if not curves:
                note = "No single curve gives the supply here. Each point is a round's answer."
            demand_kw = offers.sides.demand_kw if offers and curves else None
            drawing = supply_figure(run.result, focus["period"], curves, demand_kw)
            return drawing.update_layout(meta={"focus": focus}), note if offers else NO_REPLAY


def _rounds_note(result: Result, period: int) -> str:
    rounds, plans = in_period(result, "rounds", period), in_period(result, "plans", None).period
    if len(made := plans[plans <= period]):
        if made.max() < period:
            return f"This period delivers the plan of period {made.max()}. Choose that to watch it."
        open_gap = " The gap need not close, since the grid above takes it."
        return "These are means over the whole plan." + open_gap * bool(
            result.scenario.setup.upstream
        )
    if rounds.empty:
        return "No price was announced in this period."
    if (rounds.phase == "bound").any():
        return "In the first search DERs may split their supply. It only bounds the cost."
    if (rounds.phase == "nodal").all():
        whose = "each utility's" if result.scenario.setup.buyers[0].id else "the substation's"
        note = f"Each bus has a price of its own. This is {whose}, and the Grid tab has all."
        confirmed = (
            rounds["round"].max() == 1 and in_period(result, "prices", period).converged.all()
        )
        return (
            note
            + " The DERs' answers confirmed the first prices, so one round was enough."
            * bool(confirmed)
        )
    note = "The gap is supply less demand at the price of the round."
    if (rounds.phase == "balancing").any():
        note += " Balancing is a second market, for what DERs cannot deliver."
    elif _jumps(rounds):
        note += (
            " It jumps past 0 between the last price and a hair below it, so those who bid that "
            "price share the rest."
        )
    return phases_note(result) or note


def _jumps(rounds: pd.DataFrame) -> bool:
    """Return whether one buyer's search ends with both too much and too little at one price."""
    near = rounds[np.isclose(rounds.price_per_kwh, rounds.price_per_kwh.iloc[-1], 1e-7, 0)]
    gap_kw = near.supply_kw - near.demand_kw
    both = min(gap_kw.max(), -gap_kw.min()) > 1e-3 * near.demand_kw.max()
    return bool(both) and rounds.utility.nunique() == 1


def rival_rounds(run: ShownRun, period: int, steps: Sequence[float]) -> dict[str, pd.DataFrame]:
    """Simulate up to `period` under each other price rule, and return that period's first phase."""
    scenario, lines = run.result.scenario, {}
    for name, rule, step in _rivals(scenario.spec.market.price_rule, steps):
        changes = {"price_rule": rule, "step": step, "max_rounds": RIVAL_ROUNDS}
        rival = scenario.changed({f"market.{key}": value for key, value in changes.items()})
        player = Player(rival.setup, run.replayer.unwanted)
        try:
            rounds = pd.DataFrame(player.play(period).rounds, columns=run.result.rounds.columns)
        finally:
            player.model.close()
        lines[name] = rounds[rounds.phase.isin(rounds.phase[:1])]
    return lines


def _rivals(own: str, steps: Sequence[float]) -> Iterator[tuple[str, str, float | None]]:
    for rule in PRICE_RULES:
        if rule == "fixed_step":
            yield from ((f"{rule}, φ = {step:g}", rule, step) for step in steps)
        elif rule != own:
            yield rule, rule, None


def _steps(text: str) -> list[float]:
    steps = [parse_number(word.rstrip(",")) for word in text.split()]
    if len(steps) > _MOST_STEPS or not all(0 < step <= 1 for step in steps):
        raise InputError(f"give up to {_MOST_STEPS} numbers between 0 and 1, with spaces between.")
    return steps


def rounds_figure(lines: dict[str, pd.DataFrame]) -> go.Figure:
    """Return the report's convergence figure for one period, with the rounds of each rule."""
    drawing = convergence_figure(
        max(len(rounds) and rounds["round"].max() for rounds in lines.values())
    )
    for number, (name, rounds) in enumerate(lines.items()):
        traces = round_traces(rounds, name, first_colour=len(drawing.data) // 2)
        drawing.add_traces([trace | {"meta": "rival" if number else None} for trace in traces])
    return drawing.update_layout(margin_t=10)


def supply_figure(
    result: Result,
    period: int,
    curves: Sequence[SupplyCurve],
    demand_kw: Callable[[int, float], float] | None = None,
) -> go.Figure:
    """Return the supply curves and the demands, on which the player draws the price.

    Demand that answers the price is drawn from `demand_kw`, by buyer and price, or else as points.
    """
    setup = result.scenario.setup
    drawing = figure(
        "Power (kW)", "Price λ (per kWh)", margin_t=10, showlegend=True, legend_font_size=11
    )
    rounds, prices = (in_period(result, table, period) for table in ("rounds", "prices"))
    prices = settled(prices)
    exports = [setup.upstream.export_price_per_kwh[period]] if setup.upstream else []
    seen = [*rounds.price_per_kwh, *prices.price_per_kwh.dropna()]
    numbers, phases = pd.factorize(rounds.phase)  # with one utility, these colour the rounds too
    colours = group_colours(result) | {"outsiders": GREY}
    for number, curve in enumerate(curves):
        kw, phase = curve.supply_kw, numbers[curve.first_row]
        shade = colours.get(phases[phase], colour(phase)) if len(prices) == 1 else colour(number)
        seen += curve.price_per_kwh[(kw > 0) & (kw < 0.999 * kw.max())].tolist()
        drawing.add_scatter(
            x=kw,
            y=curve.price_per_kwh,
            name=plain(curve.name),
            mode="lines",
            line={"color": shade, "width": 2.5},
            hovertemplate="%{x:,.1f} kW at %{y:.5f}",
        )
    low, high = min(seen, default=0.0), max(seen, default=1.0)
    room = 0.08 * ((high - low) or abs(high) or 1.0)
    span = [low - room if low < 0 else max(low - room, 0.0), high + room]
    for number, row in enumerate(prices.itertuples()):
        name = "Demand" if len(prices) == 1 else f"Demand of {plain(row.utility)}"
        line = {
            "color": BLACK if len(prices) == 1 else colour(number),
            "dash": "dash",
            "width": 1.5,
        }
        if not setup.has_demand_orders:
            drawing.add_scatter(x=[row.demand_kw] * 2, y=span, name=name, mode="lines", line=line)
        elif demand_kw:
            near = np.array([row.price_per_kwh, *rounds.price_per_kwh[-20:], *exports])
            y = np.concatenate([np.linspace(span[0], span[1], 100), near - 1e-9, near + 1e-9])
            y = np.unique(y[y >= max(setup.settings.market.price_floor, span[0])])
            x = [demand_kw(number, price) for price in y.tolist()]
            drawing.add_scatter(x=x, y=y, name=name, mode="lines", line=line)
        else:
            own = pd.concat([rounds[rounds.utility == row.utility][:500], prices[number:][:1]])
            marker = {"symbol": "x-thin-open", "size": 10, "color": line["color"]}
            drawing.add_scatter(
                x=own.demand_kw, y=own.price_per_kwh, name=name, mode="markers", marker=marker
            )
    drawing.add_scatter(
        x=rounds.supply_kw[:500],
        y=rounds.price_per_kwh[:500],
        customdata=rounds["round"][:500],
        name="Rounds",
        mode="markers",
        marker={"symbol": "circle-open", "size": 7, "color": BLUE},
        hovertemplate="Round %{customdata}: %{x:,.2f} kW at %{y:.8~g}<extra></extra>",
    )
    return drawing.update_yaxes(range=span).update_xaxes(rangemode="tozero")


def plan_figure(result: Result, focus: Focus) -> go.Figure:
    """Return the agreed prices of the plan in `focus`. The player draws those of earlier rounds."""
    drawing = figure("Time since the start (h)", "Price (per kWh)", margin={"t": 10, "r": 5})
    table = result["plan_prices"]
    table = table[table.period == table.period[table.period <= focus["period"]].max()]
    if table.empty:
        return drawing
    curves = [
        {"round": number, "prices": rows.price_per_kwh.tolist()}
        for number, rows in table.groupby("round")
    ]
    periods, agreed = table.for_period.unique(), curves[-1]["prices"]
    hours = (np.append(periods, periods[-1] + 1) * result.scenario.setup.hours).tolist()
    line = {"color": BLACK, "width": 2.5, "shape": "hv"}
    drawing.add_scatter(
        x=hours, y=agreed + agreed[-1:], name="Agreed", mode="lines", line=line, showlegend=True
    )
    low, high = table.price_per_kwh.agg(["min", "max"])
    room = 0.12 * ((high - low) or 1.0)
    plan = {"hours": hours, "curves": curves, "colour": BLUE}
    return drawing.update_layout(
        meta={"focus": focus, "plan": plan}, yaxis_range=[low - room, high + room]
    )
