"""The loads that a grid's file places on its buses."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints


class Loads(NamedTuple):
    """Loads with shared profiles, which keeps a year of thousands of loads small."""

    bus: Ints
    kw: Floats
    kvar: Floats
    profile: Ints  # a column of the factors
    kw_factors: Floats  # a row for each period, or one for all
    kvar_factors: Floats

    @classmethod
    def constant(cls, bus: Ints, kw: Floats, kvar: Floats) -> "Loads":
        """Return loads that are the same in every period."""
        return cls(bus, kw, kvar, np.zeros(len(bus), np.intp), np.ones((1, 1)), np.ones((1, 1)))

    def take(self, rows: Bools) -> "Loads":
        """Return the loads in `rows`."""
        bus, kw, kvar, profile, *factors = self
        return Loads(bus[rows], kw[rows], kvar[rows], profile[rows], *factors)

    def bus_kvar(self, period: int, buses: int) -> Floats:
        """Return the kvar at each bus."""
        factors = self.kvar_factors[min(period, len(self.kvar_factors) - 1), self.profile]
        return np.asarray(np.bincount(self.bus, self.kvar * factors, buses))

    def total_kw(self) -> Floats:
        """Return the sum of the loads in each period."""
        return self.kw_factors @ np.bincount(self.profile, self.kw, self.kw_factors.shape[1])

    def spread(self, period: int, demand_kw: float, buses: int) -> tuple[Floats, Floats]:
        """Return the kW and kvar at each bus, with the loads scaled to add up to `demand_kw`."""
        period = min(period, len(self.kw_factors) - 1)
        kw = self.kw * self.kw_factors[period, self.profile]
        kvar = self.kvar * self.kvar_factors[period, self.profile]
        if not kw.any():
            kw, kvar = self.kw, self.kvar
        scale = demand_kw / kw.sum()
        return scale * np.bincount(self.bus, kw, buses), scale * np.bincount(self.bus, kvar, buses)
