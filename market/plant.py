"""What lies behind a DER's meter from one period to the next: its production and its store."""

from dataclasses import dataclass, replace

import numpy as np

from dermarket.grid.arrays import Ints, Values
from dermarket.market.storage import Storage, StoreFlows
from dermarket.market.weather import Weather


@dataclass(eq=False)
class Plant:
    """One DER's plant, or as arrays those of many.

    Production that is not sold charges the store, and sales beyond production drain it.
    """

    numbers: Values  # of its DERs in the population
    weather: Weather
    storage: Storage
    hours: float
    stored_kwh: Values  # at the start of `period`
    sent_kw: Values  # what leaves the plant in `period`, losses on the way included
    # What the round trip loses for each kWh that the store's content can give. Its start has none.
    loss_per_kwh: Values
    period: int = 0

    def take(self, rows: Ints | int) -> "Plant":
        """Return a copy with the plants in `rows`, or with the one plant in that row."""
        if isinstance(rows, int):  # plain floats are many times quicker than numpy's
            storage = Storage._make(float(limit[rows]) for limit in self.storage)
            return Plant(
                *(self.numbers[rows], self.weather, storage, self.hours),
                *(float(self.stored_kwh[rows]), float(self.sent_kw[rows])),
                *(float(self.loss_per_kwh[rows]), self.period),
            )
        return replace(
            self,
            numbers=self.numbers[rows],
            storage=Storage._make(limit[rows] for limit in self.storage),
            stored_kwh=self.stored_kwh[rows],
            sent_kw=self.sent_kw[rows],
            loss_per_kwh=self.loss_per_kwh[rows],
        )

    def advance(self, period: int) -> None:
        """Move on to `period`. Through periods without a sale, the store goes on charging."""
        while self.period < period:
            flows = self.flows()
            self.loss_per_kwh = self.storage.mixed_loss(self.loss_per_kwh, flows, self.hours)
            self.stored_kwh = flows.stored_kwh
            self.sent_kw = 0.0 * self.sent_kw
            self.period += 1

    @property
    def production_kw(self) -> Values:
        """What it really produces in this period."""
        kw = self.weather.production_kw(self.period)[self.numbers]
        return kw if isinstance(kw, np.ndarray) else float(kw)

    @property
    def reserve_kw(self) -> Values:
        """What its store can add in this period."""
        return self.storage.can_give_kw(self.stored_kwh, self.hours)

    def flows(self) -> StoreFlows:
        """Return what its store does in this period."""
        return self.storage.flows(self.stored_kwh, self.production_kw - self.sent_kw, self.hours)
