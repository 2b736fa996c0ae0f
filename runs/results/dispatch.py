"""What each DER sold: in one period, and in all of them together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import Outcome, Trades


def dispatch_rows(
    setup: Setup, period: int, outcomes: Sequence[Outcome]
) -> dict[str, NDArray[Any]]:
    """Return one period's rows: the trades, and a row of zeros for each DER that had none."""
    ders = setup.ders
    trades = Trades.join([outcome.trades for outcome in outcomes])
    rows = _with_idle(trades, len(ders), 0 if len(setup.buyers) == 1 else -1)
    coalition = np.full(len(ders), "", dtype=object)
    first = np.flatnonzero(np.diff(rows.der, prepend=-1) > 0)  # each DER's, for its own figures
    load_kw, bought_kw, paid, value, side_payment = np.zeros((5, len(rows.der)))
    cost = rows.cost
    for outcome in outcomes:
        if outcome.coalition is not None:
            coalition = np.where(outcome.coalition == "", coalition, outcome.coalition)
        if (payments := outcome.side_payment(len(ders))) is not None:
            side_payment[first] += payments
        if (used := outcome.consumption) is not None:
            own = first[used.der]
            load_kw[own], bought_kw[own], paid[own], value[own] = used[1:5]
            cost[own] += _own_use_cost(outcome, len(ders))
    profit = rows.revenue - cost + value - paid
    one_each = len(rows.der) == len(ders)
    return {
        "period": np.full(len(rows.der), period),
        "der": ders.ids if one_each else ders.ids[rows.der],
        "utility": np.array([*(buyer.id for buyer in setup.buyers), ""], dtype=object)[rows.buyer],
        "coalition": coalition if one_each else coalition[rows.der],
        "delivered_kw": rows.delivered_kw,
        "loss_kw": rows.loss_kw,
        "revenue": rows.revenue,
        "cost": cost,
        "profit": profit,
        "payout": profit + side_payment,
        "load_kw": load_kw,
        "bought_kw": bought_kw,
    } | ({"paid": paid, "value": value} if ders.buying else {})


def _own_use_cost(outcome: Outcome, ders: int) -> Floats:
    """Return what each DER with devices spends on production, beyond the cost of its sales."""
    trades, used = outcome.trades, outcome.consumption
    assert used is not None
    return np.asarray(used.cost - np.bincount(trades.der, trades.cost, ders)[used.der])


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
        self._used = np.zeros((4, len(setup.ders) * setup.ders.buying))

    def add(self, outcome: Outcome) -> None:
        """Count the sales and side payments of `outcome`."""
        trades = outcome.trades
        for total, values in zip(self._sums, trades[2:], strict=False):
            np.add.at(total, trades.der, values)
        ders = len(self._setup.ders)
        if (payments := outcome.side_payment(ders)) is not None:
            self._sums[-1] += payments
        if (used := outcome.consumption) is not None:
            self._used[:, used.der] += used[1:5]
            self._sums[3, used.der] += _own_use_cost(outcome, ders)

    def table(self) -> pd.DataFrame:
        """Return a row for each DER, in the order of their numbers."""
        delivered_kw, loss_kw, revenue, cost, side_payment = self._sums
        profit, more = revenue - cost, {}
        if self._setup.ders.buying:
            (load_kwh, bought_kwh), (paid, value) = (
                self._used[:2] * self._setup.hours,
                self._used[2:],
            )
            profit = profit + value - paid
            more = {"load_kwh": load_kwh, "bought_kwh": bought_kwh, "paid": paid, "value": value}
        return pd.DataFrame(
            {
                "der": self._setup.ders.ids,
                "sold_kwh": delivered_kw * self._setup.hours,
                "loss_kwh": loss_kw * self._setup.hours,
                "revenue": revenue,
                "cost": cost,
                "profit": profit,
                "payout": profit + side_payment,
                **more,
            }
        )
