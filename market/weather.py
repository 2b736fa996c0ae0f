"""What DERs really produce, as against the forecast that they bid."""

from dataclasses import dataclass

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.settings import NonNegative, Settings, Share
from dermarket.market.streams import stream


class ForecastRules(Settings):
    """How far production strays from the profile that a DER bids."""

    error: NonNegative = 0.0
    """The standard deviation of production, as a share of the forecast."""
    correlation: Share = 0.0
    """The correlation between two DERs' errors in one period."""


@dataclass(eq=False)
class Weather:
    """Nature's side of a scenario. A DER sees only its own production, and only once it has bid."""

    capacity_kw: Floats
    profile: Ints  # each DER's column of `availability`
    availability: Floats
    error: Floats
    correlation: float
    seed: int
    _latest: tuple[int, Floats] | None = None

    def production_kw(self, period: int) -> Floats:
        """Return each DER's production: its profile times 1 + a normal error, within capacity."""
        if self._latest is None or self._latest[0] != period:
            draws = stream(self.seed, "weather", period).standard_normal(1 + len(self.error))
            noise = self.correlation**0.5 * draws[0] + (1 - self.correlation) ** 0.5 * draws[1:]
            shares = self.availability[period].take(self.profile) * (1 + self.error * noise)
            self._latest = period, self.capacity_kw * np.clip(shares, 0.0, 1.0)
        return self._latest[1]
