"""A strategy whose actions come from outside the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from dermarket.grid.arrays import Ints
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve
from dermarket.market.strategies import ArrayStrategy, Feedback, with_ask

STEERED = "<steered>"  # its label, which no ders.csv can have


class Steered(ArrayStrategy):
    """Adds a mark-up to its cost, offers a share of its power, and keeps what it last heard."""

    def __init__(self, numbers: Ints) -> None:
        super().__init__(numbers)
        self.actions = np.tile([0.0, 1.0], (len(numbers), 1))
        self.period = np.full(len(numbers), -1)  # of which each has last heard
        self.price_per_kwh, self.sold_kw = np.full(len(numbers), np.nan), np.zeros(len(numbers))

    def bid(self, cost: Curve, period: int) -> Curve:
        """Return the part of `cost` that it offers, with the mark-up."""
        fleet = isinstance(cost.limit_kw, np.ndarray)
        markup, share = (
            (self.actions[:, 0], self.actions[:, 1]) if fleet else self.actions[0].tolist()
        )
        if type(cost) is QuadraticCurve:
            return QuadraticCurve(cost.a + markup, cost.b, share * cost.limit_kw)
        bid: Any = with_ask(cost, cost.marginal_cost(0.0) + markup)
        if isinstance(bid, ConvexCurve):
            return replace(bid, limit_kw=share * bid.limit_kw)
        offered: Curve = bid.up_to(share * bid.limit_kw)
        return offered

    def hear_rows(self, feedback: Feedback, rows: Ints | slice) -> None:
        """Keep the outcome, for the next observation."""
        self.period[rows], self.price_per_kwh[rows], self.sold_kw[rows], _ = feedback
