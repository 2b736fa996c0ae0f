"""How a DER turns its costs into bids."""

from typing import NamedTuple

from dermarket.grid.arrays import Ints, Values
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve
from dermarket.market.piecewise import Piece, PiecewiseCurve
from dermarket.market.registry import Registry


class Feedback(NamedTuple):
    """The aggregator tells a DER how a period ended. Without convergence the price is NaN."""

    period: int
    price_per_kwh: Values  # of the nearest utility's market
    sold_kw: Values
    reward: Values  # its payout for the period


class Strategy:
    """A price taker, who bids its true cost. Subclass it to bid otherwise.

    Each DER has its own instance, so a strategy may keep state.
    """

    def bid(self, cost: Curve, period: int) -> Curve:
        """Return the curve by which the DER answers prices in `period`."""
        return cost

    def learn(self, period: int, delivered_kw: float, price_per_kwh: float) -> None:
        """Take note of an award. A period without a sale brings none."""

    def hear_outcome(self, feedback: Feedback) -> None:
        """Take note of a period, sales or none. Only a class that overrides this is sent one."""


class ArrayStrategy(Strategy):
    """Holds a row for each of its DERs, which may be one or a fleet. No row reads another."""

    def __init__(self, numbers: Ints) -> None:
        self.numbers = numbers

    def hear_outcome(self, feedback: Feedback) -> None:
        """Take note of a period for every row."""
        self.hear_rows(feedback, slice(None))

    def hear_rows(self, feedback: Feedback, rows: Ints | slice) -> None:
        """Take note of a period for those in `rows`."""
        raise NotImplementedError


def with_ask(cost: Curve, ask_per_kwh: Values) -> Curve:
    """Return `cost`, raised by one amount per kWh so that its first kW costs `ask_per_kwh`."""
    if isinstance(cost, QuadraticCurve):
        return QuadraticCurve(ask_per_kwh, cost.b, cost.limit_kw)
    first = cost.marginal_cost(0.0)
    if isinstance(cost, PiecewiseCurve):
        return PiecewiseCurve(
            [
                Piece(low - first + ask_per_kwh, high - first + ask_per_kwh, kw)
                for low, high, kw in cost.pieces
            ]
        )
    return ConvexCurve(
        lambda kw: cost.cost_per_hour(kw) + (ask_per_kwh - first) * kw,
        lambda kw: cost.marginal_cost(kw) - first + ask_per_kwh,
        cost.limit_kw,
    )


STRATEGIES: Registry[type[Strategy]] = Registry("strategy")
"""Subclasses of `Strategy`, which the column `strategy` of ders.csv chooses by name."""
STRATEGIES.add("price_taker")(Strategy)
