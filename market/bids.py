"""Supply curves as DERs bid them, and their sums over any set of DERs."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.curves import Curve, QuadraticCurve, trace_curve
from dermarket.market.piecewise import DeliveredCurve, PiecewiseCurve


class Bids(NamedTuple):
    """Marginal costs in straight pieces, with a row for each DER and a column for each piece.

    A piece rises from `low` to `high` over `kw`, and is a step of supply if the two are equal.
    A quadratic cost is exactly one piece.
    """

    low: Floats
    high: Floats
    kw: Floats

    @classmethod
    def through(cls, price: Floats, kw: Floats) -> "Bids":
        """Return the bids that run through each row's points. A sheer rise becomes a step."""
        low, high = price[:, :-1], price[:, 1:]
        return cls(np.where(high - low <= 1e-12 * abs(high) + 1e-30, high, low), high, np.diff(kw))

    @classmethod
    def join(cls, parts: Sequence["Bids"]) -> "Bids":
        """Return the rows of all `parts`, filled up with empty pieces to one width."""
        ends = np.cumsum([len(part.kw) for part in parts])
        joined = np.zeros((3, ends[-1], max(part.kw.shape[1] for part in parts)))
        for part, end in zip(parts, ends, strict=True):
            joined[:, end - len(part.kw) : end, : part.kw.shape[1]] = part
        return cls(*joined)

    def take(self, rows: Ints | Bools) -> "Bids":
        """Return the bids in `rows`."""
        return Bids(self.low[rows], self.high[rows], self.kw[rows])

    def up_to(self, limit_kw: Floats) -> "Bids":
        """Return the first `limit_kw` of each bid."""
        kw = self._split(limit_kw)
        cut = self.low + fraction(kw, 0.0, self.kw) * (self.high - self.low)
        return Bids(self.low, np.where(kw < self.kw, cut, self.high), kw)

    def supply_kw(self, price: float) -> Floats:
        """Return the most that each DER would supply at `price`."""
        return np.asarray(self._sold_kw(price).sum(axis=1))

    def surplus(self, price: Values) -> Floats:
        """Return each DER's profit per hour as a price taker, at one price or at one each."""
        price = np.reshape(price, (-1, 1))
        sold_kw = self._sold_kw(price)
        return np.asarray((price * sold_kw - self._cost(sold_kw)).sum(axis=1))

    def cost_per_hour(self, delivered_kw: Floats) -> Floats:
        """Return what each DER's bid says that its delivery costs."""
        return np.asarray(self._cost(self._split(delivered_kw)).sum(axis=1))

    def marginal_cost(self, delivered_kw: Floats) -> Floats:
        """Return each DER's bid for the last unit of its delivery, or −∞ if it has none."""
        part = fraction(self._split(delivered_kw), 0.0, self.kw)
        cost = self.low + part * (self.high - self.low)
        return np.asarray(cost.max(axis=1, where=part > 0, initial=-np.inf))

    def cheapest(self, total_kw: float) -> Floats:
        """Return the deliveries that make up `total_kw` at least cost. Ties share pro rata."""
        stack = SummableBids(self, bend_prices(self, float(self.high.max(initial=0.0)) + 1.0))
        supply_kw = stack.supply_kw()
        above = min(max(int(supply_kw.searchsorted(total_kw)), 1), len(supply_kw) - 1)
        low_kw, high_kw = stack.each_kw(np.array([above - 1, above])).T
        part = fraction(total_kw, supply_kw[above - 1], supply_kw[above])
        return np.asarray(low_kw + part * (high_kw - low_kw))

    def _split(self, delivered_kw: Floats) -> Floats:
        before_kw = self.kw.cumsum(axis=1) - self.kw
        return np.asarray(np.clip(delivered_kw[:, None] - before_kw, 0, self.kw))

    def _sold_kw(self, price: Values) -> Floats:
        part = np.where(price >= self.high, 1.0, fraction(price, self.low, self.high))
        return np.asarray(self.kw * part)

    def _cost(self, sold_kw: Floats) -> Floats:
        rise = (self.high - self.low) * sold_kw / (self.kw + (self.kw == 0))
        return np.asarray(sold_kw * (self.low + rise / 2))


def curve_points(curve: Curve) -> tuple[Floats, Floats]:
    """Return the corners of a curve in pieces, or points along a user's own, as DERs bid them."""
    if not isinstance(curve, PiecewiseCurve):
        return trace_curve(curve)
    price, kw = np.split(np.array(np.broadcast_arrays(*chain(*curve.points()))).T, 2, axis=-1)
    return price, kw


def taker_profit(curve: Curve, price: Values) -> Values:
    """Return the profit per hour of a price taker, by `curve` as it is bid."""
    if type(curve) in (QuadraticCurve, PiecewiseCurve) or (
        isinstance(curve, DeliveredCurve) and curve.straight
    ):
        kw = curve.supply_kw(price)
        return price * kw - curve.cost_per_hour(kw)
    points = curve_points(curve)
    profit = Bids.through(*np.atleast_2d(*points)).surplus(price)
    return profit if points[0].ndim > 1 else float(profit[0])


def fraction(value: Values, low: Values, high: Values) -> Values:
    """Return how far `value` is from `low` to `high`, between 0 and 1, and 0 if they are equal."""
    return np.minimum(np.maximum((value - low) / np.where(high > low, high - low, np.inf), 0), 1)


def bend_prices(bids: Bids, highest: float, floor: float = 0.0) -> Floats:
    """Return the prices up to `highest` at which some bid bends. That of a step is there twice."""
    live = bids.kw > 0
    low, high = bids.low[live], bids.high[live]
    bends = np.unique(np.concatenate([[floor, highest], low, high]))
    prices = np.sort(np.concatenate([bends, np.unique(low[low == high])]))
    return prices[prices <= highest]


class AggregateSupply(NamedTuple):
    """The total supply of some DERs at each rung. Between two rungs it is a straight line."""

    price: Floats
    supply_kw: Floats

    def highest_price(self, supply_kw: Values) -> Values:
        """Return the highest price at which they need supply no more than `supply_kw`."""
        above = self.supply_kw.searchsorted(supply_kw * (1 + 1e-12), "right")
        low, high = np.maximum(above - 1, 0), np.minimum(above, len(self.price) - 1)
        part = fraction(supply_kw, self.supply_kw[low], self.supply_kw[high])
        return self.price[low] + part * (self.price[high] - self.price[low])


class SummableBids:
    """Bids laid on prices that include all their bends, so that any of them can be added up."""

    def __init__(self, bids: Bids, price: Floats) -> None:
        self.price = price
        self.ders = len(bids.kw)
        live = (bids.kw > 0) & (bids.low <= price[-1])
        self._owner = np.nonzero(live)[0]
        self._low, self._high, self._kw = low, high, kw = [column[live] for column in bids]
        step = low == high
        self._start = price.searchsorted(low, "right") - 1 - step
        self._end = price.searchsorted(high) + step
        self._jump = kw * step
        slope = kw / np.where(step, np.inf, high - low)
        # Steep and gentle slopes come and go in one running sum. Whole multiples of `unit` add up
        # exactly, so a steep one leaves no rounding error behind.
        unit = 2.0 ** (np.frexp(slope.sum())[1] - 50)
        whole = np.rint(slope / unit) * unit
        self._slopes = whole, slope - whole

    def supply_kw(self) -> Floats:
        """Return the supply of all at each rung."""
        return np.asarray(self.sets_kw(np.ones((1, self.ders), bool))[0])

    def sets_kw(self, sets: Bools) -> Floats:
        """Return the supply at each rung of each set, given as a row of true and false."""
        row, piece = np.nonzero(sets[:, self._owner])
        width = len(self.price) + 1
        start, end = row * width + self._start[piece], row * width + self._end[piece]

        def placed(where: Ints, amounts: Floats) -> Floats:
            sums = np.bincount(where, amounts[piece], len(sets) * width)
            return np.asarray(sums, float).reshape(-1, width)[:, :-2]

        slope = sum((placed(start, s) - placed(end, s)).cumsum(axis=1) for s in self._slopes)
        rise_kw = np.maximum(slope, 0) * np.diff(self.price) + placed(start, self._jump)
        return running(rise_kw)

    def each_kw(self, at: Ints) -> Floats:
        """Return the supply of each DER, in rows, at the rungs `at`."""
        part = fraction(self.price[at], self._low[:, None], self._high[:, None])
        pieces_kw = self._kw[:, None] * np.where(at >= self._end[:, None], 1.0, part)
        each_kw = np.zeros((self.ders, len(at)))
        owners, first = np.unique(self._owner, return_index=True)
        each_kw[owners] = (
            np.add.reduceat(pieces_kw, first) if len(owners) < len(pieces_kw) else pieces_kw
        )
        return each_kw


def running(rises: Floats) -> Floats:
    """Return the running sums of each row, from a first column of zeros."""
    sums = np.zeros((len(rises), rises.shape[1] + 1))
    rises.cumsum(axis=1, out=sums[:, 1:])
    return sums
