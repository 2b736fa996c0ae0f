"""What the player under the tabs needs: a period's rounds, and the DERs' offers in them."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dash import Dash, Input, Output, dcc, html
from flask import Response, request
from numpy.typing import NDArray

from dermarket.runs.dashboard.desk import Desks, Run
from dermarket.runs.dashboard.offers import Offers
from dermarket.runs.dashboard.parts import FOCUS, Focus, in_browser, looking_at
from dermarket.runs.dashboard.replay import StoppedError
from dermarket.runs.results.result import Result

NO_REPLAY = (
    "Running this scenario again does not give the saved rounds, so offers and messages cannot be "
    "shown. Was it made by another version, or with a --plugin?"
)
_MOST_CELLS = 2_000_000  # of one request for offers


def panel() -> html.Div:
    """Return the place that player.js fills."""
    return html.Div([html.Div(id="player"), dcc.Store(id="script")])


def register(app: Dash, desks: Desks) -> None:
    """Send the rounds when the period changes, and the offers when the player asks."""
    in_browser(app, "player.load", Input("script", "data"))

    @app.callback(Output("script", "data"), FOCUS, prevent_initial_call=True)
    def send_rounds(focus: Focus) -> dict[str, Any]:
        with looking_at(desks, focus, "convergence", "grid") as run:
            result, period = run.result, focus["period"]
            prices = in_period(result.prices, period)
            return {
                "focus": focus,
                "time": str(prices.time.iloc[0]).replace("T", " "),
                "rounds": in_period(result.rounds, period).to_dict("list"),
                "settled": prices.to_dict("records"),
            }

    def send_offers(desk: str, number: int, period: int) -> Response:
        """Answer with float32 offers: a row for each round from `first`, a column for each DER."""
        run, content = desks.find(desk, number), b""
        first, count = request.args.get("first", 1, int), request.args.get("count", 1, int)
        try:
            if run and (offers := offers_of(run, period)):
                count = min(count, 1 + _MOST_CELLS // len(run.result.scenario.setup.ders))
                content = offers.by_round(range(first, first + count)).astype("<f4").tobytes()
        except StoppedError:
            pass
        return Response(content, mimetype="application/octet-stream")

    app.server.add_url_rule("/offers/<desk>/<int:number>/<int:period>", view_func=send_offers)


def trades(result: Result) -> bool:
    """Return whether `result` is that of a market, with prices and rounds."""
    return {"prices", "rounds", "dispatch"} <= result.tables.keys()


def first_period(result: Result) -> int:
    """Return the period to show first: the earliest with a price announcement."""
    return int(result.rounds.period.min()) if trades(result) and len(result.rounds) else 0


def in_period(table: pd.DataFrame, period: int) -> pd.DataFrame:
    """Return a table's rows for `period`."""
    return table[table.period == period]


def sales(result: Result, period: int) -> pd.DataFrame:
    """Return a period of dispatch.csv with one row for each DER, whose number is the index."""
    rows = in_period(result.dispatch, period)
    if len(result.scenario.setup.buyers) > 1:
        sums = dict.fromkeys(rows.select_dtypes("float"), "sum")
        rows = rows.groupby("der", sort=False, as_index=False).agg(sums | {"coalition": "first"})
    rows = rows.set_index("der").reindex(result.scenario.setup.ders.ids).reset_index()
    return rows.fillna({"coalition": ""})


def coalitions_in(result: Result, period: int) -> NDArray[np.object_]:
    """Return each DER's coalition in `period`, or ""."""
    return np.asarray(sales(result, period).coalition, dtype=object)


@lru_cache(maxsize=2)
def offers_of(run: Run, period: int) -> Offers | None:
    """Return the offers of a period, or None if it cannot be played again."""
    result = run.result
    if not (trades(result) and 0 <= period < result.scenario.setup.periods):
        return None
    replay = run.replayer.period(period)
    return replay and Offers(result.scenario.setup, replay, coalitions_in(result, period))
