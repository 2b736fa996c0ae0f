"""The price and the gap by round, the supply curve, and other price rules laid over them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from dash import Dash, Input, Output, dcc, html

from dermarket.grid.errors import InputError
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.controls import suggest_step
from dermarket.runs.dashboard.form import Form, parse_number
from dermarket.runs.dashboard.offers import SupplyCurve
from dermarket.runs.dashboard.parts import FOCUS, Focus, looking_at, stage
from dermarket.runs.dashboard.periods import playable
from dermarket.runs.dashboard.replay import NO_REPLAY, Player
from dermarket.runs.dashboard.tabs.playback import offers_of, settled
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import in_period
from dermarket.runs.views.convergence import add_rounds, convergence_figure, phases_note
from dermarket.runs.views.theme import BLACK, BLUE, colour, figure, plain

TITLE = "Convergence"
RIVAL_ROUNDS = 40
_MOST_STEPS = 4
applies = playable


def panel() -> list[Any]:
    """Return the tab without its figures."""
    steps = dcc.Input(id="rival-steps", value="", type="text", debounce=True, autoComplete="off")
    rivals = [
        dcc.Checklist({"on": "Lay the other price rules over it"}, [], id="rivals"),
        html.Label(["with steps φ", steps]),
    ]
    rounds = [
        html.H3("Price and supply gap by round"),
        html.Div(rivals, id="rival-bar", className="bar"),
        html.P(id="rounds-note"),
        stage("rounds"),
    ]
    supply = [html.H3("The price on the supply curve"), html.P(id="supply-note"), stage("supply")]
    return [html.Section(part, className="card fill") for part in (rounds, supply)]


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the rounds at once, and the supply curve when the period has been replayed."""

    @app.callback(
        Output("rounds", "figure"),
        Output("rounds-note", "children"),
        Output("rounds-note", "className"),
        Output("rival-steps", "placeholder"),
        Output("rival-bar", "hidden"),
        FOCUS,
        Input("rivals", "value"),
        Input("rival-steps", "value"),
        prevent_initial_call=True,
    )
    def draw_rounds(focus: Focus, rivals: list[str], text: str | None) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "convergence") as run:
            scenario, period = run.result.scenario, focus["period"]
            has_rules = "market.price_rule" in Form(scenario).offered({})
            step = suggest_step(scenario, period)
            suggested = f"{step / 10:.2g} {step * 2.2:.2g}"
            rounds = in_period(run.result, "rounds", period)
            lines = {scenario.spec.market.price_rule: rounds}
            note, style = phases_note(rounds), ""
            if rivals and has_rules:
                note = f"The others are simulated with at most {RIVAL_ROUNDS} rounds a search."
                try:
                    lines |= rival_rounds(run, period, _steps(text or suggested))
                except InputError as error:
                    note, style = f"φ: {error}", "problem"
            elif rounds.empty:
                note = "No price was announced in this period."
            return rounds_figure(lines), note, style, suggested, not has_rules

    @app.callback(
        Output("supply", "figure"),
        Output("supply-note", "children"),
        FOCUS,
        prevent_initial_call=True,
    )
    def draw_supply(focus: Focus) -> tuple[go.Figure, str]:
        with looking_at(sessions, focus, "convergence") as run:
            offers = offers_of(run, focus["period"])
            curves = offers.curves() if offers else []
            note = "No agent is told this curve. Each round reveals one point on it."
            if not curves:
                note = "No single curve gives the supply here. Each point is a round's answer."
            demand_kw = offers.sides.demand_kw if offers and curves else None
            drawing = supply_figure(run.result, focus["period"], curves, demand_kw)
            return drawing.update_layout(meta={"focus": focus}), note if offers else NO_REPLAY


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
        drawn = len(drawing.data)
        add_rounds(drawing, rounds, name=name * (len(lines) > 1), first_colour=drawn // 2)
        for trace in drawing.data[drawn:] if number else ():
            trace.meta = "rival"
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
    drawing = figure("Power (kW)", "Price λ (per kWh)", margin_t=10, showlegend=True)
    rounds, prices = (in_period(result, table, period) for table in ("rounds", "prices"))
    prices = settled(prices)
    exports = [setup.upstream.export_price_per_kwh[period]] if setup.upstream else []
    seen = [*rounds.price_per_kwh, *prices.price_per_kwh.dropna()]
    phases = pd.factorize(rounds.phase)[0]  # with one utility, these colour the rounds too
    for number, curve in enumerate(curves):
        kw, shade = curve.supply_kw, phases[curve.first_row] if len(prices) == 1 else number
        seen += curve.price_per_kwh[(kw > 0) & (kw < 0.999 * kw.max())].tolist()
        drawing.add_scatter(
            x=kw,
            y=curve.price_per_kwh,
            name=plain(curve.name),
            mode="lines",
            line={"color": colour(shade), "width": 2.5},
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
