"""What the DERs' answers to prices have shown of their supply."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.bids import fraction


class Blocks(NamedTuple):
    """Stretches of supply, along each of which the price rises in a straight line or not at all."""

    owner: Ints
    width_kw: Floats
    first_price: Floats
    last_price: Floats

    def up_to(self, price_cap: float) -> "Blocks":
        """Return the part that is offered at `price_cap`."""
        owner, width_kw, first, last = (column[self.first_price <= price_cap] for column in self)
        cut = last > price_cap
        share = np.divide(price_cap - first, last - first, out=np.ones(len(cut)), where=cut)
        blocks = (owner, width_kw * share, first, np.minimum(last, price_cap))
        return Blocks._make(column[share > 0] for column in blocks)

    def cost_per_hour(self, used_kw: Floats) -> Floats:
        """Return what it costs to use so much of each block."""
        rise = (self.last_price - self.first_price) * used_kw / self.width_kw
        return used_kw * (self.first_price + rise / 2)

    def down_to(self, price_floor: float) -> "Blocks":
        """Return these blocks, with all that is cheaper than `price_floor` offered at that."""
        owner, width_kw, first, last = self
        if not (first < price_floor).any():
            return self
        below = np.where(last <= price_floor, 1.0, fraction(price_floor, first, last))
        floor = np.full(len(owner), price_floor)
        parts = (owner, width_kw * below, floor, floor)
        rests = (owner, width_kw * (1 - below), np.maximum(first, price_floor), last)
        blocks = Blocks._make(map(np.append, parts, rests))
        return Blocks._make(column[blocks.width_kw > 0] for column in blocks)


class LearnedSupply:
    """Each DER's supply as straight lines between the (price, kW) points that it has named.

    At first there is only its announcement (λ*, X'), which is taken for a step. Below the lowest
    point with any supply, the line above that point is carried on down.
    """

    def __init__(self, top_price: Floats, limit_kw: Floats) -> None:
        self._top_price, self._limit_kw = top_price, limit_kw
        self._der = np.flatnonzero(limit_kw > 0)
        self._price, self._kw = top_price[self._der], limit_kw[self._der]
        self._idle_price = np.full(len(limit_kw), -np.inf)  # the highest that drew no offer

    def hear(self, ders: Ints, price: Floats, supply_kw: Floats, tolerance: float) -> bool:
        """Add one answer from each of `ders`. Return whether all fit a supply that never falls.

        An answer that was foreseen, to within `tolerance` in its price, adds no point.
        """
        slack_kw = 1e-9 * self._limit_kw
        if not ((supply_kw >= 0) & (supply_kw <= (self._limit_kw + slack_kw)[ders])).all():
            return False
        least_kw, most_kw = (self._expected_kw(ders, price + t) for t in (-tolerance, tolerance))
        idle = supply_kw == 0
        news = ~idle & (np.abs(supply_kw - supply_kw.clip(least_kw, most_kw)) > 1e-13 * supply_kw)
        self._idle_price[ders[idle]] = np.maximum(self._idle_price[ders[idle]], price[idle])
        der = np.append(self._der, ders[news])
        price, kw = np.append(self._price, price[news]), np.append(self._kw, supply_kw[news])
        order = np.lexsort((kw, price, der))
        self._der, self._price, self._kw = der, price, kw = der[order], price[order], kw[order]
        falls = (der[1:] == der[:-1]) & (kw[1:] < kw[:-1] - slack_kw[der[1:]])
        return not (falls.any() or (price <= self._idle_price[der]).any())

    def blocks(self) -> Blocks:
        """Return the supply as it is believed to be, in order of DER and price."""
        der, price, kw = self._der, self._price, self._kw
        lowest = np.diff(der, prepend=-1) > 0
        width_kw = np.where(lowest, kw, np.diff(kw, prepend=0))
        first_price = np.where(lowest, price, np.roll(price, 1))
        at = np.flatnonzero(lowest[:-1] & ~lowest[1:])
        rise_kw = np.maximum(width_kw[at + 1], 1e-30 * kw[at])
        start = price[at] - kw[at] * (price[at + 1] - price[at]) / rise_kw
        idle_price = self._idle_price[der[at]]
        # Until a DER has turned a price down, it is expected to do so near zero.
        guess = np.minimum(0, 2 * price[at] - np.abs(self._top_price[der[at]]))
        first_price[at] = np.maximum(start, np.where(np.isfinite(idle_price), idle_price, guess))
        return Blocks._make(column[width_kw > 0] for column in (der, width_kw, first_price, price))

    def _expected_kw(self, ders: Ints, price: Floats) -> Floats:
        owner, width_kw, first, last = self.blocks()
        prices = np.zeros(len(self._limit_kw))
        prices[ders], rise = price, last - first
        above = prices[owner] - first
        share = np.divide(above.clip(0, rise), rise, out=1.0 * (above >= 0), where=rise > 0)
        return np.bincount(owner, width_kw * share, len(prices))[ders].astype(float)

    def midpoints(self, ders: Ints, planned_kw: Floats) -> Floats:
        """Return for each of `ders` the price halfway between its answers around `planned_kw`."""
        plan_kw = np.zeros(len(self._limit_kw))
        plan_kw[ders] = planned_kw
        below = self._kw < plan_kw[self._der]
        low, high = self._idle_price.copy(), self._top_price.copy()
        np.maximum.at(low, self._der[below], self._price[below])
        np.minimum.at(high, self._der[~below], self._price[~below])
        return (np.where(np.isfinite(low), low, high - np.abs(high)) + high)[ders] / 2
