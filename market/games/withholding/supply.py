"""What a coalition's members can deliver over a horizon, and at what cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.bids import Bids
from dermarket.market.storage import Storage


class StoreReport(NamedTuple):
    """What members say of their stores, with a row for each."""

    energy_kwh: Values
    power_kw: Values
    efficiency: Values
    stored_kwh: Values
    loss_per_kwh: Values  # what the round trip has lost for each kWh that the content can give
    cost_per_kwh: Values  # of the energy that is lost
    gross: Values  # delivering x kW takes gross·x + k·x² from plant and store
    k: Values
    production_kw: Values  # with a column for each period


class Deliveries(NamedTuple):
    """A schedule that the members can keep, with a row for each period."""

    kw: Floats  # by member
    stored_kwh: Floats  # by store, at the end of the period
    cost_per_hour: Floats


class MemberSupply(NamedTuple):
    """The members' costs in each period, as if their stores were full and lost nothing."""

    costs: Sequence[Bids]
    owners: Ints  # the rows of the members that have `stores`
    stores: StoreReport
    hours: float

    def deliver(self, wanted_kw: Floats) -> Deliveries:
        """Return `wanted_kw` as far as the stores allow, which take in what is not sold."""
        stores, hours, owners = self.stores, self.hours, self.owners
        storage, gross, k = Storage(*stores[:3]), stores.gross, stores.k
        level_kwh, lost = stores.stored_kwh, stores.loss_per_kwh
        kw, levels, cost = np.maximum(wanted_kw, 0.0), [], []
        for own_kw, bids, made_kw in zip(kw, self.costs, stores.production_kw.T, strict=True):
            have_kw = made_kw + storage.can_give_kw(level_kwh, hours)
            most_kw = 2 * have_kw / (gross + np.sqrt(gross**2 + 4 * k * have_kw))
            own_kw[owners] = sold_kw = np.minimum(own_kw[owners], most_kw)
            flows = storage.flows(level_kwh, made_kw - (gross + k * sold_kw) * sold_kw, hours)
            losses = (stores.cost_per_kwh * lost) @ flows.discharge_kw
            cost.append(bids.cost_per_hour(own_kw).sum() + losses)
            level_kwh, lost = flows.stored_kwh, storage.mixed_loss(lost, flows, hours)
            levels.append(level_kwh)
        return Deliveries(kw, np.array(levels), np.array(cost))
