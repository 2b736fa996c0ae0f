"""What an aggregator knows while it searches for a price, and what follows from that."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints, all_of, beyond_rounding
from dermarket.market.clearing.merit import merit_price

PRICE_TOLERANCE = 1e-10  # a bracket this narrow, relative to the price, is closed
BALANCE_TOLERANCE = 1e-9  # a surplus this small, relative to demand, is a balance
_ROUNDING = 1e-12  # supply this little short of demand meets it


class Clearing(NamedTuple):
    """The end of a price search. One that did not converge has no price and no supply."""

    price_per_kwh: float
    supply_kw: Floats  # for each DER that took part
    # cleared, no_demand, shortage, no_supply or capped; else why it did not converge.
    status: str
    converged: bool = True

    @classmethod
    def failed(cls, ders: int, cause: str) -> "Clearing":
        """Return the end of a search among `ders` DERs that did not converge."""
        return cls(np.nan, np.zeros(ders), cause, converged=False)


class Undecided(NamedTuple):
    """The DERs whose supply may still differ between the two ends of the bracket."""

    rows: Ints
    top_price: Floats
    limit_kw: Floats
    low_kw: Floats
    high_kw: Floats

    def admits(self, supply_kw: Floats) -> bool:
        """Return whether `supply_kw` lies between the answers at the ends, but for rounding."""
        inside = (self.low_kw <= supply_kw) & (supply_kw <= self.high_kw)
        if all_of(inside):
            return True
        odd = np.flatnonzero(~inside)
        off_kw = np.maximum(self.low_kw[odd] - supply_kw[odd], supply_kw[odd] - self.high_kw[odd])
        return bool((off_kw <= 1e-9 * self.limit_kw[odd]).all())


class PriceSearch:
    """A bracket around the lowest price at which supply meets demand.

    It starts from each DER's announced limit and top price, and learns the rest from answers.
    Supply never falls as the price rises, so a DER that gives the same answer at both ends of the
    bracket, or is at its announced limit, need not be asked.

    A price rule may read `demand_kw`, `low`, `high`, `history`, `balanced`, `step`,
    `start_price`, `price_floor` and `highest_price`.
    """

    def __init__(
        self,
        top_price: Floats,
        limit_kw: Floats,
        demand_kw: float,
        price_cap: float,
        step: float | None = None,
        last_price: float | None = None,
        price_floor: float = 0.0,
        rank: Ints | None = None,  # who comes first among orders that are tied at the price
    ) -> None:
        self.price_floor, self._rank = price_floor, rank
        self.demand_kw = demand_kw
        self.needed_kw = demand_kw * (1 - _ROUNDING)
        self.step = step
        self.history: list[tuple[float, float]] = []  # (price, total supply) of each round
        self.result: Clearing | None = None
        self._top_price, self._limit_kw, self._cap = top_price, limit_kw, price_cap
        self._last_price = last_price
        self._supply_kw = np.zeros(len(limit_kw))  # final for DERs that are no longer undecided
        self.decided_kw = 0.0

        (rows,) = (limit_kw > 0).nonzero()
        if len(rows) < len(limit_kw):
            top_price, limit_kw = top_price[rows], limit_kw[rows]
        self.undecided = Undecided(rows, top_price, limit_kw, np.zeros(len(rows)), limit_kw)
        self._asked = rows
        self.latest_kw = self._supply_kw  # everyone's supply in the last round, kept with `rank`
        self.low = self.high = self.highest_price = price_floor
        self._high_tested = False
        self._short = float(limit_kw.sum()) < self.needed_kw
        if demand_kw == 0:
            self.result = Clearing(self.within(0.0), self._supply_kw, "no_demand")
        elif not len(rows):
            price = self.within(self._top_price.max(initial=price_floor))
            self.result = Clearing(price, self._supply_kw, "no_supply")
        else:
            self.highest_price = self.within(top_price.max())
            self.high = self.within(merit_price(top_price, limit_kw, self.needed_kw))

    def within(self, price: float) -> float:
        """Return the price nearest to `price` that lies between the floor and the cap."""
        return min(max(float(price), self.price_floor), self._cap)

    @property
    def start_price(self) -> float:
        """The last period's price, or else the middle one of the announced λ*."""
        if self._last_price is None:
            return self.within(np.median(self._top_price[self._limit_kw > 0]))
        return min(self._last_price, self.highest_price)

    @property
    def tolerance(self) -> float:
        """The width at which the bracket counts as closed."""
        return PRICE_TOLERANCE * (abs(self.high) + 1e-3 * abs(self.price_floor)) + 1e-18

    @property
    def balanced(self) -> bool:
        """Whether the last round's supply met demand with a negligible surplus."""
        most_kw = self.demand_kw * (1 + BALANCE_TOLERANCE)
        return bool(self.history) and self.needed_kw <= self.history[-1][1] <= most_kw

    @property
    def forced_price(self) -> float | None:
        """The one price left to try, in a shortage or when the bracket has closed untested."""
        return self.high if self._short or self.high - self.low <= self.tolerance else None

    def whom_to_ask(self, price: float) -> Ints:
        """Return the rows of the DERs whose supply at `price` is not yet known."""
        if self.low <= price <= self.high:
            (self._asked,) = (self.undecided.top_price > price).nonzero()
            return self.undecided.rows.take(self._asked)
        return np.flatnonzero((self._top_price > price) & (self._limit_kw > 0))

    def hear(self, price: float, answers_kw: Floats) -> None:
        """Take in the answers of `whom_to_ask(price)`, and set `result` if they end the search."""
        if not self.low <= price <= self.high:
            full_kw = self._limit_kw[self._top_price <= price].sum()
            self.history.append((price, float(full_kw + answers_kw.sum())))
            if self._rank is not None:
                self.latest_kw = self._limit_kw.copy()
                self.latest_kw[self.whom_to_ask(price)] = answers_kw
            return
        ders = self.undecided
        supply_kw = ders.limit_kw.copy()
        supply_kw[self._asked] = answers_kw
        total_kw = self.decided_kw + float(supply_kw.sum())
        self.history.append((price, total_kw))
        if self._rank is not None:
            self.latest_kw = self._supply_kw.copy()
            self.latest_kw[ders.rows] = supply_kw
        if not ders.admits(supply_kw):
            self.result = Clearing.failed(len(self._supply_kw), "inconsistent_answers")
        elif total_kw >= self.needed_kw or price == self.high:
            self.high, self._high_tested = price, True
            self._narrow(ders.low_kw, supply_kw)
            if total_kw < self.needed_kw:
                self._close_short()
        else:
            self.low = price
            self._narrow(supply_kw, ders.high_kw)
        if self.result is None and self._high_tested and self.high - self.low <= self.tolerance:
            self._close()

    def give_up(self) -> Clearing:
        """End a search whose rule has stopped: with a price if supply balances, else the cause."""
        if self.balanced and self._high_tested:
            self._close()
            assert self.result is not None
            return self.result
        over = [supply_kw > self.demand_kw for _, supply_kw in self.history[-50:]]
        cause = "oscillating" if any(over) and not all(over) else "too_slow"
        return Clearing.failed(len(self._supply_kw), cause)

    def _narrow(self, low_kw: Floats, high_kw: Floats) -> None:
        rows, top_price, limit_kw, _, _ = self.undecided
        differs = high_kw > low_kw
        (keep,) = differs.nonzero()
        if len(keep) < len(rows):
            (same,) = ((high_kw > 0) > differs).nonzero()
            if len(same):
                self._supply_kw[rows[same]] = decided_kw = high_kw[same]
                self.decided_kw += float(decided_kw.sum())
            rows, top_price, limit_kw = rows.take(keep), top_price.take(keep), limit_kw.take(keep)
            low_kw, high_kw = low_kw.take(keep), high_kw.take(keep)
        self.undecided = Undecided(rows, top_price, limit_kw, low_kw, high_kw)

    def _close(self) -> None:
        """Split what is left between the bracket's ends, so that ties share it pro rata."""
        ders = self.undecided
        rise_kw = ders.high_kw - ders.low_kw
        left_kw = self.demand_kw - self.decided_kw - float(ders.low_kw.sum())
        ties: list[Ints | slice] = [slice(None)]
        if self._rank is not None:
            ranks = self._rank[ders.rows]
            ties = [(ranks == rank).nonzero()[0] for rank in range(int(ranks.max(initial=-1)) + 1)]
        for rows in ties:
            tied_kw = rise_kw[rows]
            most_kw = float(tied_kw.sum())
            share = min(max(left_kw / most_kw, 0.0), 1.0) if most_kw else 0.0
            self._supply_kw[ders.rows[rows]] = ders.high_kw[rows] - (1 - share) * tied_kw
            left_kw = beyond_rounding(left_kw - most_kw, 1e-3 * self.demand_kw)
        self.result = Clearing(self.high, self._supply_kw, "cleared")

    def _close_short(self) -> None:
        self._supply_kw[self.undecided.rows] = self.undecided.high_kw
        if self.high == self._cap and self._top_price[self._limit_kw > 0].max() > self._cap:
            status = "capped"
        else:
            # The merit order and this round add the same limits in different orders, so at the
            # very edge of the rounding allowance they can disagree on whether demand is met.
            status = "shortage" if self._short else "cleared"
        self.result = Clearing(self.high, self._supply_kw, status)
