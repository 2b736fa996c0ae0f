"""Cost curves: what a delivery costs a DER, and how much it offers at a price."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy  # loads a subpackage when it is first used

from dermarket.grid.arrays import Floats, Ints, Values, beyond_rounding

PIECES = 128  # of a bid whose marginal cost is not a straight line


class Curve(Protocol):
    """A convex cost of delivering power to one buyer in one period."""

    @property
    def limit_kw(self) -> Values:
        """X': the most that can be delivered."""

    @property
    def top_price(self) -> Values:
        """λ*: the lowest price at which all of `limit_kw` is offered."""

    def supply_kw(self, price: Values) -> Values:
        """Return the most profitable delivery at `price`, and the largest of several."""

    def cost_per_hour(self, delivered_kw: Values) -> Values:
        """Return the cost of delivering `delivered_kw` for an hour."""

    def marginal_cost(self, delivered_kw: Values) -> Values:
        """Return the cost per kWh of the last unit of `delivered_kw`."""


class QuadraticCurve:
    """Delivering x kW costs a·x + b·x² an hour, up to `limit_kw` (Clustering eq. 4).

    The three are numbers for one DER, or arrays for many.
    """

    __slots__ = ("a", "b", "limit_kw", "top_price")

    def __init__(self, a: Values, b: Values, limit_kw: Values) -> None:
        self.a = a
        self.b = b
        self.limit_kw = limit_kw
        self.top_price = a + 2 * b * limit_kw

    @classmethod
    def between(cls, first_price: Values, top_price: Values, limit_kw: Values) -> "QuadraticCurve":
        """Return the curve whose marginal cost runs straight from one price to the other."""
        first_price = np.fmin(first_price, top_price)
        curve = cls(
            first_price, (top_price - first_price) / (2 * limit_kw + (limit_kw == 0)), limit_kw
        )
        curve.top_price = top_price
        return curve

    def supply_kw(self, price: Values) -> Values:
        """Return clip((λ − a) / 2b, 0, X'). With b = 0 that is a step to X' at λ = a."""
        full = price >= self.top_price
        rising = (price > self.a) > full
        # Adding (b == 0) keeps the quotient finite where there is no rising part to use it.
        return full * self.limit_kw + rising * abs(price - self.a) / (2 * self.b + (self.b == 0))

    def cost_per_hour(self, delivered_kw: Values) -> Values:
        """Return a·x + b·x²."""
        return (self.a + self.b * delivered_kw) * delivered_kw

    def marginal_cost(self, delivered_kw: Values) -> Values:
        """Return a + 2b·x."""
        return self.a + 2 * self.b * delivered_kw

    def up_to(self, limit_kw: Values) -> "QuadraticCurve":
        """Return the first `limit_kw` of this curve."""
        return QuadraticCurve(self.a, self.b, limit_kw)

    def take(self, rows: Ints) -> "QuadraticCurve":
        """Return the curves in `rows` of an array of them."""
        return QuadraticCurve(self.a.take(rows), self.b.take(rows), self.limit_kw.take(rows))


@dataclass(frozen=True)
class ConvexCurve:
    """Any convex cost for a single DER, given with its derivative. Supply is found numerically."""

    cost_per_hour: Callable[[float], float]
    marginal_cost: Callable[[float], float]
    limit_kw: float

    @property
    def top_price(self) -> float:
        """The marginal cost at `limit_kw`."""
        return self.marginal_cost(self.limit_kw)

    def supply_kw(self, price: float) -> float:
        """Return the largest delivery whose marginal cost is at most `price`."""
        if price >= self.top_price:
            return self.limit_kw
        if price < self.marginal_cost(0.0):
            return 0.0

        def excess(kw: float) -> float:
            # Never zero, so that the root is the far end of a stretch of constant marginal cost.
            return (self.marginal_cost(kw) - price) or -1e-300

        return float(
            scipy.optimize.brentq(
                excess, 0.0, self.limit_kw, xtol=1e-14 * self.limit_kw, maxiter=500
            )
        )


@dataclass(frozen=True)
class SpareCurve:
    """The part of a curve that lies beyond a sale already made."""

    whole: Any  # a Curve, which for arrays also has `take`
    sold_kw: Values

    @property
    def limit_kw(self) -> Values:
        """What is left of the limit. Less than a rounding error counts as nothing."""
        return beyond_rounding(self.whole.limit_kw - self.sold_kw, self.sold_kw)

    @property
    def top_price(self) -> Values:
        """The price at which all that is left is offered."""
        return self.whole.top_price

    def supply_kw(self, price: Values) -> Values:
        """Return what is offered at `price` on top of the sale."""
        return np.clip(self.whole.supply_kw(price) - self.sold_kw, 0.0, self.limit_kw)

    def take(self, rows: Ints) -> "SpareCurve":
        """Return the curves in `rows` of an array of them."""
        return SpareCurve(self.whole.take(rows), self.sold_kw.take(rows))


def trace_curve(curve: Curve) -> tuple[Floats, Floats]:
    """Return marginal costs and deliveries along one DER's curve, closest where it bends most."""

    def piece(start: float, end: float) -> tuple[float, float, float]:
        costs = [curve.marginal_cost(kw) for kw in (start, (start + end) / 2, end)]
        return -abs(costs[0] - 2 * costs[1] + costs[2]) * (end - start), start, end

    edges = np.linspace(0.0, curve.limit_kw, 17).tolist()
    pieces = sorted(map(piece, edges[:-1], edges[1:]))
    while len(pieces) < PIECES:
        _, start, end = heapq.heappop(pieces)
        heapq.heappush(pieces, piece(start, (start + end) / 2))
        heapq.heappush(pieces, piece((start + end) / 2, end))
    kw = sorted([0.0, *(end for _, _, end in pieces)])
    return np.maximum.accumulate([float(curve.marginal_cost(x)) for x in kw]), np.array(kw)
