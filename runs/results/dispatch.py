"""What each DER sold: in one period, and in all of them together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.agents.ledger import Outcome, Trades
from dermarket.agents.setup import Setup


def dispatch_rows(
    setup: Setup, period: int, outcomes: Sequence[Outcome]
) -> dict[str, NDArray[Any]]:
    """Return one period's rows: the trades, and a row of zeros for each DER that had none."""
    ders = setup.ders
    trades = Trades.join([outcome.trades for outcome in outcomes])
    rows = _with_idle(trades, len(ders), 0 if len(setup.buyers) == 1 else -1)
    coalition = np.full(len(ders), "", dtype=object)
    payout = (profit := rows.revenue - rows.cost).copy()
    for outcome in outcomes:
        if outcome.coalition is not None:
            coalition = np.where(outcome.coalition == "", coalition, outcome.coalition)
        if outcome.side_payment is not None:
            payout[np.diff(rows.der, prepend=-1) > 0] += outcome.side_payment  # each first row
    one_each = len(rows.der) == len(ders)
    return {
        "period": np.full(len(rows.der), period),
        "der": ders.ids if one_each else ders.ids[rows.der],
        "utility": np.array([*(buyer.id for buyer in setup.buyers), ""], dtype=object)[rows.buyer],
        "coalition": coalition if one_each else coalition[rows.der],
        "delivered_kw": rows.delivered_kw,
        "loss_kw": rows.loss_kw,
        "revenue": rows.revenue,
        "cost": rows.cost,
        "profit": profit,
        "payout": payout,
    }


def count_rows(setup: Setup, outcomes: Sequence[Outcome]) -> int:
    """Return how many rows `dispatch_rows` gives."""
    if len(setup.buyers) == 1:
        return len(setup.ders)
    sellers = Trades.join([outcome.trades for outcome in outcomes]).der
    return len(setup.ders) + len(sellers) - len(np.unique(sellers))


def _with_idle(trades: Trades, count: int, nobody: int) -> Trades:
    """Return `trades` by DER and buyer, with a row for each of `count` DERs at least."""
    sales = np.bincount(trades.der, minlength=count)
    if sales.max(initial=0) <= 1:  # the usual case needs no sorting
        rows = Trades(np.arange(count), np.full(count, nobody), *np.zeros((4, count)))
        for column, values in zip(rows[1:], trades[1:], strict=True):
            column[trades.der] = values
        return rows
    idle = np.flatnonzero(sales == 0)
    rows = Trades.join(
        [trades, Trades(idle, np.full(len(idle), nobody), *np.zeros((4, len(idle))))]
    )
    order = np.lexsort((rows.buyer, rows.der))
    return Trades._make(column[order] for column in rows)


class DerTotals:
    """Running sums of each DER's dispatch, which stand in for it where it is not kept."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._sums = np.zeros((5, len(setup.ders)))

    def add(self, outcome: Outcome) -> None:
        """Count the sales and side payments of `outcome`."""
        trades = outcome.trades
        for total, values in zip(self._sums, trades[2:], strict=False):
            np.add.at(total, trades.der, values)
        if outcome.side_payment is not None:
            self._sums[-1] += outcome.side_payment

    def table(self) -> pd.DataFrame:
        """Return a row for each DER, in the order of their numbers."""
        delivered_kw, loss_kw, revenue, cost, side_payment = self._sums
        return pd.DataFrame(
            {
                "der": self._setup.ders.ids,
                "sold_kwh": delivered_kw * self._setup.hours,
                "loss_kwh": loss_kw * self._setup.hours,
                "revenue": revenue,
                "cost": cost,
                "profit": revenue - cost,
                "payout": revenue - cost + side_payment,
            }
        )
