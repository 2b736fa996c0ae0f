"""One period's part of a result."""

import numpy as np
import pandas as pd

from dermarket.runs.result import Result
from dermarket.runs.results.result_tables import ResultTables
from dermarket.runs.views.coalitions import in_period

MOST_ROWS = 10_000_000  # of dispatch.csv, which the tabs that show one period hold in memory
_EARLY = 96  # a later period takes long to replay


def playable(result: Result) -> bool:
    """Return whether `result` is that of a market, with the tables to show each period from."""
    tables = ResultTables.of(result.tables)
    if result.scenario.setup.response or not {"prices", "rounds", "dispatch"} <= set(tables):
        return False
    return tables.rows("dispatch") <= MOST_ROWS


def has_offers(result: Result) -> bool:
    """Return whether each round of `result` is one price, which DERs answer with offers."""
    return result.scenario.spec.market.mechanism not in ("consensus", "peer", "day_ahead")


def first_period(result: Result) -> int:
    """Return the period to show first: that with most moves, a coalition's best, or a busy one."""
    if not playable(result):
        return 0
    if not has_offers(result):  # the first search starts from nothing, and so shows most
        prices = result.prices
        return int(prices.period[(prices.rounds > 0).idxmax()])
    if len(moves := in_period(result, "coalitions", None)):
        early = moves[moves.period < max(_EARLY, moves.period.min() + 1)]
        return int(early.groupby("period").move.max().idxmax())
    if len(rows := in_period(result, "coalition_results", None)):
        gain = (rows.profit - rows.open_profit) * ~rows.at_cap * (rows.period < _EARLY)
        return int(rows.period[gain.idxmax()])
    if "bus_prices" in result.tables:  # where a limit sets the prices furthest apart
        rows = result["bus_prices"]
        by_period = rows[rows.period < _EARLY].groupby("period").price_per_kwh
        if len(spread := (by_period.max() - by_period.min()).dropna()):
            return int(spread.idxmax())
    dispatch = result.dispatch
    selling = dispatch.period[(dispatch.delivered_kw > 0) & (dispatch.period < _EARLY)]
    return int(np.bincount(selling, minlength=1).argmax())


def sales(result: Result, period: int) -> pd.DataFrame:
    """Return each DER's delivered_kw, coalition and main utility, with its number as the index."""
    rows = in_period(result, "dispatch", period)
    if len(result.scenario.setup.buyers) > 1:
        rows = rows.sort_values("delivered_kw", ascending=False).groupby("der", as_index=False)
        rows = rows.agg({"delivered_kw": "sum", "coalition": "first", "utility": "first"})
    rows = rows.set_index("der").reindex(result.scenario.setup.ders.ids).reset_index()
    return rows.assign(coalition=rows.coalition.astype(object).fillna(""))
