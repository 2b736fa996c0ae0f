"""Who sold what to whom, and who paid whom. The result tables are derived from these."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Bools, Floats, Ints, Values

# A name, or one party for each amount: DERs by their numbers, or others by their names.
Party: TypeAlias = str | Ints | NDArray[np.object_]

ENERGY = "energy"  # the reason of a payment for energy. Any other is a side payment.
UPSTREAM = "upstream"


class Trades(NamedTuple):
    """Confirmed sales, with at most one row for each pair of seller and buyer."""

    der: Ints
    buyer: Ints
    delivered_kw: Floats
    loss_kw: Floats
    revenue: Floats
    cost: Floats

    @classmethod
    def join(cls, parts: Sequence["Trades"]) -> "Trades":
        """Return the rows of all `parts`, of which there may be none."""
        if len(parts) == 1:
            return parts[0]
        none = cls(np.empty(0, np.intp), np.empty(0, np.intp), *np.empty((4, 0)))
        return cls._make(np.concatenate(column) for column in zip(none, *parts, strict=True))

    def take(self, rows: Ints | Bools) -> "Trades":
        """Return the sales in `rows`."""
        return Trades._make(column[rows] for column in self)


class Consumption(NamedTuple):
    """What the DERs that have devices used and bought. Money is for the period."""

    der: Ints
    load_kw: Floats
    bought_kw: Floats
    paid: Floats
    value: Floats  # of the load
    cost: Floats  # of all its production, for its own use too
    unserved_kw: Values = 0.0  # of its load, if the mechanism tells that by DER


class Transfer(NamedTuple):
    """Money that changes hands in a period. A negative amount goes the other way.

    `payer` and `payee` are each a name, or an array of DERs' numbers with one for each amount.
    """

    payer: Party
    payee: Party
    amount: Values
    reason: str


class Quote(NamedTuple):
    """How a period ended for one buyer. `extras` are further columns of prices.csv."""

    price_per_kwh: float
    status: str = "cleared"
    converged: bool = True
    extras: Mapping[str, Any] = {}
    supplied_kw: float | None = None  # if it is not the sum of the buyer's trades
    demand_kw: float | None = None  # if it is not what the buyer first asked for


class Outcome(NamedTuple):
    """What a mechanism returns for a period.

    `quotes` has each buyer's `Quote` by its number, and `trades` the confirmed sales. `transfers`
    are any payments beyond those for the sales, such as a levy.
    """

    quotes: Mapping[int, Quote]  # by buyer
    trades: Trades
    transfers: Sequence[Transfer] = ()  # beyond the aggregator's payments for `trades`
    coalition: NDArray[np.object_] | None = None  # of each DER of the population, or ""
    consumption: Consumption | None = None
    # For each order of demand, its price and what it lacks, where they differ within a market.
    by_order: tuple[Floats, Floats] | None = None

    @classmethod
    def failed(cls, buyers: Mapping[int, object], cause: str) -> "Outcome":
        """Return the outcome of a period in which no price was found, and nothing is traded."""
        return cls(dict.fromkeys(buyers, Quote(np.nan, cause, converged=False)), Trades.join([]))

    def payouts(self, ders: int) -> Floats:
        """Return what each of all `ders` is left with: its profit, and any side payments."""
        trades, used = self.trades, self.consumption
        cost = np.asarray(np.bincount(trades.der, trades.cost, ders), float)
        if used is not None:
            cost[used.der] = used.cost + used.paid - used.value
        profit: Floats = np.bincount(trades.der, trades.revenue, ders) - cost
        return profit if (side := self.side_payment(ders)) is None else profit + side

    def side_payment(self, ders: int) -> Floats | None:
        """Return what each of all `ders` gets other than for energy, or None if nobody does."""
        total = None
        for payer, payee, amount, reason in self.transfers:
            for party, sign in ((payer, -1), (payee, 1)) if reason != ENERGY else ():
                if not isinstance(party, str) and party.dtype != object:
                    total = np.zeros(ders) if total is None else total
                    np.add.at(total, party.astype(np.intp), sign * amount)
        return total
