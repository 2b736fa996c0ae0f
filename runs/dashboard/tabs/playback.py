"""What the player under the tabs needs: a period's rounds, and the DERs' offers in them."""

import sys
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dash import Dash, Input, Output, dcc, html
from flask import Response, jsonify, request

from dermarket.runs.dashboard.agreement import last_round, readouts
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.course import Scene, scenes_of
from dermarket.runs.dashboard.course_steps import Steps, steps_of
from dermarket.runs.dashboard.lanes import Lanes
from dermarket.runs.dashboard.offers import RoundOffers
from dermarket.runs.dashboard.parts import FOCUS, Focus, in_browser, looking_at
from dermarket.runs.dashboard.periods import has_offers, playable, sales
from dermarket.runs.dashboard.replay import NO_REPLAY, Replay, StoppedError
from dermarket.runs.result import Result
from dermarket.runs.results.welfare import traded_kw
from dermarket.runs.views.coalitions import in_period
from dermarket.runs.views.named_price import has_outsiders, is_internal, is_led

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
            if is_led(result) and not has_outsiders(result, period):
                rounds = rounds.assign(
                    phase=rounds.phase.astype(str).replace("outsiders", "buyers answer")
                )
            return {
                "focus": focus,
                "time": str(prices.time.iloc[0]).replace("T", " ")[:16],
                "rounds": rounds[: None if told is None else 0].to_dict("list"),
                "readouts": told,
                "offers": has_offers(result),
                "inside": rounds.sender[is_internal(rounds) & is_led(result)].unique().tolist(),
                "settled": settled(prices).to_dict("records"),
                "priceName": _price_name(result),
                "scenes": [_played(result, scene) for scene in scenes_of(run, period)],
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
        by_scene = request.args.get("by") == "scenes"
        try:
            run = sessions.find(desk, number)
            return jsonify(message_frames(run, period, frames, by_scene) if run else {})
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


def _price_name(result: Result) -> str:
    """Return what to call the settled price where it is not the λ of the last round, or else ""."""
    setup = result.scenario.setup
    if "plans" in result.tables:
        return "this period's price"
    if "trades" in result.tables:  # the run's mean price is net of resale, and so differs
        return "mean price of the buyers' contracts"
    return "buyers' mean price" if setup.flow and not setup.buyers[0].id else ""


def _played(result: Result, scene: Scene) -> dict[str, Any]:
    """Return a scene for player.js: its words, and for a move who went from where to where."""
    rows = scene.rows
    played = {"kind": scene.kind, "number": int(scene.number), "text": scene.text}
    if scene.kind != "move":
        return played | {"ders": [], "from": [], "to": []}
    ders = pd.Index(result.scenario.setup.ders.ids).get_indexer(rows.der)
    return played | {
        "ders": ders.tolist(),
        "from": rows.left.tolist(),
        "to": rows.coalition.tolist(),
    }


@lru_cache(maxsize=2)
def offers_of(run: ShownRun, period: int) -> RoundOffers | None:
    """Return the offers of a period, or None if it cannot be played again."""
    result = run.result
    replay, grid = _replay(run, period), result.scenario.spec.grid
    coalition = sales(result, period).coalition.to_numpy()
    nodal = grid is not None and grid.losses != "path"
    return replay and RoundOffers(result.scenario.setup, replay, coalition, nodal)


def message_frames(
    run: ShownRun, period: int, numbers: range, by_scene: bool = False
) -> dict[str, Any]:
    """Return the messages of some rounds or scenes, for messages.js."""
    lanes = _lanes_of(run, period)
    if lanes is None:
        return {"lanes": [], "frames": [{"lines": [], "note": NO_REPLAY}] * len(numbers)}
    if by_scene:
        steps = _steps_of(run, period)
        frames = [lanes.within(steps[n - 1]) for n in numbers if n <= len(steps)]
        return {"frames": frames} | lanes.key
    last = last_round(run.result, period)
    return {"frames": [lanes.of_round(n, last) for n in numbers if n <= last + 1]} | lanes.key


@lru_cache(maxsize=2)
def _lanes_of(run: ShownRun, period: int) -> Lanes | None:
    replay = _replay(run, period)
    return replay and Lanes(run.result, replay)


@lru_cache(maxsize=2)
def _steps_of(run: ShownRun, period: int) -> list[Steps]:
    """Return the steps of each scene, and last those of the settlement."""
    scenes, replay = scenes_of(run, period), _replay(run, period)
    assert replay is not None
    settling = [(max((row["step"] for row in replay.rounds), default=0), sys.maxsize)]
    return [*steps_of(scenes, replay.post.trace), settling]


def _replay(run: ShownRun, period: int) -> Replay | None:
    known = playable(run.result) and 0 <= period < run.result.scenario.setup.periods
    return run.replayer.period(period) if known else None
