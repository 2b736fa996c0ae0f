"""What the player under the tabs needs: a period's rounds, and the DERs' offers in them."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dash import Dash, Input, Output, dcc, html
from flask import Response, jsonify, request

from dermarket.runs.dashboard.agreement import last_round, readouts
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.lanes import Lanes
from dermarket.runs.dashboard.offers import RoundOffers
from dermarket.runs.dashboard.parts import FOCUS, Focus, in_browser, looking_at
from dermarket.runs.dashboard.periods import has_offers, playable, sales
from dermarket.runs.dashboard.replay import NO_REPLAY, Replay, StoppedError
from dermarket.runs.result import Result
from dermarket.runs.results.welfare import traded_kw
from dermarket.runs.views.coalitions import in_period
from dermarket.runs.views.named_price import is_internal, is_led

_MOST_CELLS = 2_000_000  # of one request for offers
_MOST_FRAMES = 32  # of one request for messages


def panel() -> html.Div:
    """Return the place that player.js fills."""
    return html.Div([html.Div(id="player"), dcc.Store(id="script")])


def lane_view() -> html.Section:
    """Return the card that messages.js fills with the messages of the round or move shown."""
    return html.Section(html.Div(className="lanes"), className="card fill")


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Send the rounds when the period changes, and the offers when the player asks."""
    in_browser(app, "player.load", Input("script", "data"))

    @app.callback(Output("script", "data"), FOCUS, prevent_initial_call=True)
    def send_rounds(focus: Focus) -> dict[str, Any]:
        with looking_at(sessions, focus, "convergence", "grid", "coalitions") as run:
            result, period = run.result, focus["period"]
            prices = in_period(result, "prices", period)
            rounds, told = in_period(result, "rounds", period), readouts(result, period)
            return {
                "focus": focus,
                "time": str(prices.time.iloc[0]).replace("T", " ")[:16],
                "rounds": rounds[: None if told is None else 0].to_dict("list"),
                "readouts": told,
                "offers": has_offers(result),
                "inside": rounds.sender[is_internal(rounds) & is_led(result)].unique().tolist(),
                "settled": settled(prices).to_dict("records"),
                "moves": moves(result, period),
            }

    def send_offers(desk: str, number: int, period: int) -> Response:
        """Answer with float32 offers: a row for each round from `first`, a column for each DER."""
        run, content = sessions.find(desk, number), b""
        first, count = request.args.get("first", 1, int), request.args.get("count", 1, int)
        try:
            if run and (offers := offers_of(run, period)):
                count = min(count, 1 + _MOST_CELLS // len(run.result.scenario.setup.ders))
                rows = [offers.in_round(number) for number in range(first, first + count)]
                content = np.array(rows, "<f4").tobytes()
        except StoppedError:
            pass
        return Response(content, mimetype="application/octet-stream")

    def send_messages(desk: str, number: int, period: int) -> Response:
        """Answer with the messages of `count` rounds from `first`, or with none for now."""
        first, count = request.args.get("first", 1, int), request.args.get("count", 1, int)
        frames = range(max(first, 1), first + min(count, _MOST_FRAMES))
        try:
            run = sessions.find(desk, number)
            return jsonify(message_frames(run, period, frames) if run else {})
        except StoppedError:
            return jsonify({})

    app.server.add_url_rule("/messages/<desk>/<int:number>/<int:period>", view_func=send_messages)
    app.server.add_url_rule("/offers/<desk>/<int:number>/<int:period>", view_func=send_offers)


def settled(prices: pd.DataFrame) -> pd.DataFrame:
    """Return rows of prices.csv in the terms of the rounds: all buyers, at the marginal price."""
    prices = prices.assign(
        **{name: traded_kw(prices, name) for name in ("demand_kw", "supplied_kw")}
    )
    if "marginal_price_per_kwh" not in prices:
        return prices
    status = prices.status.astype(str).replace("cleared", "the marginal bid")
    return prices.assign(price_per_kwh=prices.marginal_price_per_kwh, status=status)


def moves(result: Result, period: int) -> list[dict[str, Any]]:
    """Return the joins and leaves of a period: who moved, from where to where, and why in words."""
    rows = in_period(result, "coalitions", period)
    if rows.empty:
        return []
    rows = rows.assign(number=pd.Index(result.scenario.setup.ders.ids).get_indexer(rows.der))
    found: dict[tuple[str, int], list[Any]] = {}
    for row in rows.itertuples():
        found.setdefault((row.utility, row.move), []).append(row)
    return [
        {
            "ders": [row.number for row in movers],
            "from": [row.left for row in movers],
            "to": [row.coalition for row in movers],
            "text": _in_words(movers),
        }
        for movers in found.values()
    ]


def _in_words(movers: list[Any]) -> str:
    first = movers[0]
    who = first.der if len(movers) == 1 else f"{len(movers):,} DERs"
    what = f"joined {first.coalition}" if first.coalition else f"left {first.left}"
    if first.action == "expel":
        return f"{who} was expelled from {first.left}"
    before, after = (
        sum(getattr(row, f"payoff_{t}") for row in movers) for t in ("before", "after")
    )
    return (
        f"{who} {what}: payoff {before:.6g} → {after:.6g}, "
        f"λ {first.price_before:.5g} → {first.price_after:.5g}"
    )


@lru_cache(maxsize=2)
def offers_of(run: ShownRun, period: int) -> RoundOffers | None:
    """Return the offers of a period, or None if it cannot be played again."""
    result = run.result
    replay, grid = _replay(run, period), result.scenario.spec.grid
    coalition = sales(result, period).coalition.to_numpy()
    nodal = grid is not None and grid.losses != "path"
    return replay and RoundOffers(result.scenario.setup, replay, coalition, nodal)


def message_frames(run: ShownRun, period: int, numbers: range) -> dict[str, Any]:
    """Return the messages of some rounds, for messages.js."""
    lanes = _lanes_of(run, period)
    if lanes is None:
        return {"lanes": [], "frames": [{"lines": [], "note": NO_REPLAY}] * len(numbers)}
    last = last_round(run.result, period)
    return {"frames": [lanes.of_round(n, last) for n in numbers if n <= last + 1]} | lanes.key


@lru_cache(maxsize=2)
def _lanes_of(run: ShownRun, period: int) -> Lanes | None:
    replay = _replay(run, period)
    return replay and Lanes(run.result, replay)


def _replay(run: ShownRun, period: int) -> Replay | None:
    known = playable(run.result) and 0 <= period < run.result.scenario.setup.periods
    return run.replayer.period(period) if known else None
