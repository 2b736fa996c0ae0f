"""The charging sessions of electric vehicles."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.storage import Reservoir


class Sessions(NamedTuple):
    """A row for each time that an EV is plugged in. Times are in periods, and may be fractions."""

    der: Ints
    arrive: Floats
    depart: Floats
    energy_kwh: Floats  # at the meter
    max_kw: Floats

    @classmethod
    def none(cls) -> "Sessions":
        """Return the table without a row."""
        return cls(np.empty(0, np.intp), *np.empty((4, 0)))

    def take(self, rows: Ints) -> "Sessions":
        """Return the sessions in `rows`."""
        return Sessions._make(column[rows] for column in self)

    def of(self, ders: Ints) -> "Sessions":
        """Return the sessions of `ders`, which rise, with each DER numbered by its place there."""
        own = self.take(np.flatnonzero(np.isin(self.der, ders)))
        return own._replace(der=ders.searchsorted(own.der))

    def during(self, periods: range) -> Ints:
        """Return the rows that overlap `periods`."""
        return np.flatnonzero((self.arrive < periods.stop) & (self.depart > periods.start))

    def reservoir(self, needed_kwh: Floats, periods: range, hours: float) -> Reservoir:
        """Return the terms for a plan. It must leave no more to later than later can charge."""
        begins = np.array(periods)[:, None]
        plugged = (np.minimum(self.depart, begins + 1) - np.maximum(self.arrive, begins)).clip(0.0)
        terms = self.energy_kwh - needed_kwh, self.energy_kwh, plugged * self.max_kw
        return Reservoir(*terms, end_kwh=self.due_kwh(periods.stop, hours))

    def due_kwh(self, period: int, hours: float) -> Floats:
        """Return what each must have taken when `period` begins, to be full when it leaves."""
        return np.asarray(self.energy_kwh - (self.depart - period).clip(0.0) * hours * self.max_kw)

    def on_arrival_kw(self, period: int, hours: float) -> Floats:
        """Return what each would take in `period`, at full power from its arrival."""
        full = self.arrive + self.energy_kwh / (self.max_kw * hours)
        charging = np.minimum(full, period + 1) - np.maximum(self.arrive, period)
        return np.asarray(charging.clip(0.0) * self.max_kw)
