"""Costs that come in pieces: a plant and then its store, or all the devices behind one meter."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import (
    Ints,
    Values,
    any_of,
    beyond_rounding,
    maximum,
    minimum,
    take,
    where,
)
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve, trace_curve

_NEWTON_STEPS = 4  # from the chord, each doubles the digits that are right
_PARTS = 8  # into which a piece that bends is cut when it is bid


class Piece(NamedTuple):
    """`kw` of power whose marginal cost rises from `low` to `high` per kWh, or stays the same."""

    low: Values
    high: Values
    kw: Values

    def at(self, price: Values) -> Values:
        """Return the most of it that is worth using at `price`."""
        low, high, kw = self
        full = price >= high
        return kw * (full + ((price > low) > full) * (price - low) / (high - low + (high == low)))


class PiecewiseCurve:
    """A cost whose `pieces` follow one another, the cheapest first. Some may be empty."""

    __slots__ = ("limit_kw", "pieces", "top_price")

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        _, top_price, limit_kw = pieces[0]
        for _, high, kw in pieces[1:]:
            limit_kw, top_price = limit_kw + kw, where(kw > 0, high, top_price)
        self.limit_kw: Values = limit_kw
        self.top_price: Values = top_price

    @property
    def a(self) -> Values:
        """The marginal cost of the first kW, as in a `QuadraticCurve`."""
        price = self.pieces[-1].low
        for low, _, kw in self.pieces[-2::-1]:
            price = where(kw > 0, low, price)
        return price

    @property
    def b(self) -> Values:
        """Half the slope of the first piece's marginal cost, as in a `QuadraticCurve`."""
        low, high, kw = self._first()
        return (high - low) / (2 * kw + (kw == 0))

    def supply_kw(self, price: Values) -> Values:
        """Return the most that is worth supplying at `price`."""
        total_kw = 0.0
        for piece in self.pieces:
            total_kw = total_kw + piece.at(price)
        return total_kw

    def cost_per_hour(self, delivered_kw: Values) -> Values:
        """Return the area under the marginal cost."""
        cost, left_kw = 0.0, delivered_kw
        for low, high, kw in self.pieces:
            used_kw = minimum(left_kw, kw)
            cost = cost + used_kw * (low + (high - low) * used_kw / (2 * kw + (kw == 0)))
            left_kw = left_kw - used_kw
        return cost + left_kw * self.top_price

    def marginal_cost(self, delivered_kw: Values) -> Values:
        """Return the cost of the last unit. Rounding does not reach into the next piece."""
        cost, start_kw = self.a, 0.0
        for low, high, kw in self.pieces:
            share = minimum((delivered_kw - start_kw) / (kw + (kw == 0)), 1.0)
            reached = (kw > 0) & (delivered_kw > start_kw * (1 + 1e-12))
            cost, start_kw = where(reached, low + (high - low) * share, cost), start_kw + kw
        return cost

    def points(self) -> tuple[list[Values], list[Values]]:
        """Return prices and powers between which the marginal cost runs straight."""
        prices, powers, start_kw = [], [], 0.0
        for low, high, kw in self.pieces:
            prices += [low, high]
            powers += [start_kw, start_kw := start_kw + kw]
        return prices, powers

    def between(self, start_kw: Values, end_kw: Values) -> "PiecewiseCurve":
        """Return the part from `start_kw` to `end_kw`, without the pieces that are then empty."""
        pieces, before_kw = [], 0.0
        for low, high, kw in self.pieces:
            first, last = maximum(start_kw - before_kw, 0.0), minimum(end_kw - before_kw, kw)
            kept_kw, before_kw = beyond_rounding(last - first, end_kw), before_kw + kw
            if any_of(kept_kw > 0):
                slope = (high - low) / (kw + (kw == 0))
                end = where(last < kw, low + slope * last, high)
                pieces.append(Piece(minimum(low + slope * first, end), end, kept_kw))
        return PiecewiseCurve(pieces or [Piece(self.top_price, self.top_price, 0.0 * end_kw)])

    def up_to(self, limit_kw: Values) -> "PiecewiseCurve":
        """Return the first `limit_kw` of this curve."""
        return self.between(0.0, limit_kw)

    def take(self, rows: Ints) -> "PiecewiseCurve":
        """Return the curves in `rows` of an array of them."""
        return PiecewiseCurve([Piece._make(take(f, rows) for f in p) for p in self.pieces])

    def _first(self) -> Piece:
        first = self.pieces[-1]
        for piece in self.pieces[-2::-1]:
            live = piece.kw > 0
            first = Piece._make(where(live, *pair) for pair in zip(piece, first, strict=True))
        return first


class DeliveredCurve(PiecewiseCurve):
    """The cost of delivering x kW: that of gross·x + k·x² at the `meter`, and a further q·x²."""

    __slots__ = ("_bent", "gross", "k", "meter", "q")

    def __init__(self, meter: PiecewiseCurve, gross: Values, k: Values, q: Values = 0.0) -> None:
        self.meter, self.gross, self.k, self.q = meter, gross, k, q
        pieces, sent_kw, start_kw, bent = [], 0.0, 0.0, []
        for low, high, kw in meter.pieces:
            sent_kw = sent_kw + kw
            end_kw = 2 * sent_kw / (gross + (gross * gross + 4 * k * sent_kw) ** 0.5)
            ends = self._margin(low, start_kw), self._margin(high, end_kw)
            pieces.append(Piece(*ends, end_kw - start_kw))
            bent.append(any_of((high - low) * k * kw > 0))
            start_kw = end_kw
        self._bent = bent
        super().__init__(pieces)

    @property
    def straight(self) -> bool:
        """Whether the marginal cost runs straight along each piece."""
        return not any(self._bent)

    def supply_kw(self, price: Values) -> Values:
        """Return the most that is worth delivering at `price`."""
        total_kw = start_kw = sent_kw = 0.0
        for piece, own, bent in zip(self.pieces, self.meter.pieces, self._bent, strict=True):
            part_kw, kw = piece.at(price), piece.kw
            if bent and any_of(rising := (part_kw > 0) & (part_kw < kw)):
                exact_kw = self._solve(price, start_kw + part_kw, own, sent_kw) - start_kw
                part_kw = where(rising, minimum(maximum(exact_kw, 0.0), kw), part_kw)
            total_kw, start_kw, sent_kw = total_kw + part_kw, start_kw + kw, sent_kw + own.kw
        return total_kw

    def cost_per_hour(self, delivered_kw: Values) -> Values:
        """Return the cost of all that leaves the meter, and q·x²."""
        return self.meter.cost_per_hour(self.sent_kw(delivered_kw)) + self.q * delivered_kw**2

    def marginal_cost(self, delivered_kw: Values) -> Values:
        """Return the cost of the last unit that arrives."""
        return self._margin(self.meter.marginal_cost(self.sent_kw(delivered_kw)), delivered_kw)

    def sent_kw(self, delivered_kw: Values) -> Values:
        """Return what must leave the meter for `delivered_kw` to arrive."""
        return (self.gross + self.k * delivered_kw) * delivered_kw

    def points(self) -> tuple[list[Values], list[Values]]:
        """Return points on the marginal cost, with more of them where losses bend a slope."""
        if self.straight:
            return super().points()
        parts = [
            Piece(
                low + (high - low) * n / _PARTS, low + (high - low) * (n + 1) / _PARTS, kw / _PARTS
            )
            for low, high, kw in self.meter.pieces
            for n in range(_PARTS)
        ]
        finer = DeliveredCurve(PiecewiseCurve(parts), self.gross, self.k, self.q)
        return PiecewiseCurve.points(finer)

    def up_to(self, limit_kw: Values) -> "DeliveredCurve":
        """Return the first `limit_kw` of this curve."""
        return DeliveredCurve(self.meter.up_to(self.sent_kw(limit_kw)), self.gross, self.k, self.q)

    def take(self, rows: Ints) -> "DeliveredCurve":
        """Return the curves in `rows` of an array of them."""
        terms = (take(term, rows) for term in (self.gross, self.k, self.q))
        return DeliveredCurve(self.meter.take(rows), *terms)

    def _margin(self, price: Values, kw: Values) -> Values:
        # Line losses earn nothing at a negative cost, or that cost would not be convex.
        return price * self.gross + 2 * (price * (price > 0) * self.k + self.q) * kw

    def _solve(self, price: Values, kw: Values, piece: Piece, start_kw: Values) -> Values:
        """Return the delivery near `kw` whose marginal cost on the meter's `piece` is `price`."""
        slope = (piece.high - piece.low) / (piece.kw + (piece.kw == 0))
        for _ in range(_NEWTON_STEPS):
            own = piece.low + slope * (self.sent_kw(kw) - start_kw)
            k = self.k * (own > 0)
            rise = slope * (self.gross + 2 * self.k * kw) * (self.gross + 2 * k * kw)
            rise = rise + 2 * (own * k + self.q)
            kw = kw + (price - self._margin(own, kw)) / (rise + (rise <= 0))
        return kw


def delivered(meter: PiecewiseCurve, gross: Values, k: Values) -> Curve:
    """Return the cost of delivering from `meter`. If that is quadratic, it comes as such."""
    if len(meter.pieces) > 1:
        return DeliveredCurve(meter, gross, k)
    ((low, high, kw),) = meter.pieces
    if any_of((high - low) * k * kw > 0):
        return DeliveredCurve(meter, gross, k)
    limit_kw = 2 * kw / (gross + (gross * gross + 4 * k * kw) ** 0.5)
    b = low * (low > 0) * k + (high - low) * gross * gross / (2 * kw + (kw == 0))
    return QuadraticCurve(low * gross, b, limit_kw)


def merit_order(pieces: Sequence[Piece]) -> PiecewiseCurve:
    """Return the curve of using `pieces`, whose prices may overlap, in order of cost."""
    live = [piece for piece in pieces if any_of(piece.kw > 0)]
    if len(live) < 2:
        return PiecewiseCurve(live or pieces[:1] or [Piece(0.0, 0.0, 0.0)])
    corners: Any = [price for piece in live for price in piece[:2]]
    if any(isinstance(price, np.ndarray) for price in corners):
        # An empty piece adds no corner, so that a DER's curve is the same in a fleet as alone.
        top_price = PiecewiseCurve(live).top_price
        corners = [where(piece.kw > 0, price, top_price) for piece in live for price in piece[:2]]
        corners = np.sort(np.broadcast_arrays(*corners), axis=0)
    else:
        corners.sort()
    merged, before = [], -np.inf
    for start, end in pairwise(corners):
        total_kw, jumps = 0.0, (start == end) & (before < start)  # only the first of equal corners
        for low, high, kw in live:
            step = high == low
            share = (end - start) / (high - low + step) + (step & jumps)
            total_kw = total_kw + kw * share * ((low <= start) & (end <= high))
        if any_of(total_kw > 0):
            merged.append(Piece(start, end, total_kw))
        before = start
    return PiecewiseCurve(merged)


def pieces_of(curve: Curve) -> Sequence[Piece]:
    """Return any curve as pieces. One of a user's own is followed in short straight ones."""
    if isinstance(curve, QuadraticCurve):
        return (Piece(curve.a, curve.top_price, curve.limit_kw),)
    if isinstance(curve, PiecewiseCurve):
        return curve.pieces
    price, kw = trace_curve(curve)
    return list(map(Piece, price[:-1].tolist(), price[1:].tolist(), np.diff(kw).tolist()))


def with_surcharge(cost: Any, free_kw: Values, per_kwh: Values, gross: Values, k: Values) -> Curve:
    """Return `cost`, dearer by `per_kwh` for all that must be sent out beyond `free_kw`."""
    sent_kw = (gross + k * cost.limit_kw) * cost.limit_kw
    free_kw = minimum(free_kw, sent_kw)
    rest_kw = (sent_kw - free_kw) * (sent_kw > free_kw * (1 + 1e-12))

    def pieces(price: Values) -> PiecewiseCurve:
        dearer = price + per_kwh
        return PiecewiseCurve([Piece(price, price, free_kw), Piece(dearer, dearer, rest_kw)])

    if isinstance(cost, QuadraticCurve):
        price = cost.a / gross
        q = cost.b - maximum(price, 0.0) * k
        return DeliveredCurve(pieces(price), gross, k, q * (abs(q) > 1e-12 * cost.b))
    extra = DeliveredCurve(pieces(0.0), gross, k)
    return ConvexCurve(
        lambda kw: cost.cost_per_hour(kw) + extra.cost_per_hour(kw),
        lambda kw: cost.marginal_cost(kw) + extra.marginal_cost(kw),
        cost.limit_kw,
    )
