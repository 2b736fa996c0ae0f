"""Planners for power that ties no period to another: generators, loads, and load left unserved."""

from dataclasses import dataclass

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.clearing.day_plans.planner import Planner

# Load is seldom shed, so counting all of it as flexible would only slow the prices down.
_SHED_WEIGHT = 0.1


@dataclass(eq=False)
class Offers(Planner):
    """Pieces of `size_kw` whose marginal cost runs from `low` to `low + rise`."""

    low: Floats
    rise: Floats
    size_kw: Floats
    share: Floats  # of the size, that is used

    def respond(self, price: Floats, pull: Floats) -> None:
        """Take the step in closed form."""
        share = self.share
        share *= pull
        share += price
        share -= self.low
        share /= pull + self.rise if self.rise.any() else pull
        share.clip(0.0, 1.0, out=share)

    def adjust(self, shift: Floats) -> None:
        """Shift each period by itself."""
        np.clip(self.share + shift, 0.0, 1.0, out=self.share)

    def best_profit(self, price: Floats) -> Floats:
        """Return the area between the price and the marginal cost."""
        margin = np.maximum(price - self.low, 0.0)
        if self.rise.any():
            share = np.minimum(margin / np.maximum(self.rise, 1e-100), 1.0)
            margin = share * (margin - self.rise / 2 * share)
        return np.asarray((margin * self.size_kw).sum(axis=1))

    @property
    def kw(self) -> Floats:
        """The part of each piece that is used."""
        return self.share * self.size_kw

    @property
    def cost(self) -> Floats:
        """The area under the marginal cost."""
        return (self.low + self.rise / 2 * self.share if self.rise.any() else self.low) * self.kw

    @property
    def range_kw(self) -> Floats:
        """Each piece's size."""
        return self.size_kw


@dataclass(eq=False)
class Shedding(Offers):
    """Load that is wanted at any price, and goes unserved at the price cap."""

    def respond(self, price: Floats, pull: Floats) -> None:
        """Shed more while the price is above the cap, and less while it is below."""
        if price.max() > self.low.min() or self.share.any():
            super().respond(price, pull / _SHED_WEIGHT)

    def adjust(self, shift: Floats) -> None:
        """Shift only the periods in which load is shed already."""
        super().adjust(shift * _SHED_WEIGHT * (self.share > 0))

    @property
    def range_kw(self) -> Floats:
        """A small part of the load."""
        return self.size_kw * _SHED_WEIGHT
