"""What a bus has settled in a period."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.messages import Demand, Receipt, Tariff
from dermarket.agents.stages.metering import Reading, Usage
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.accounts import Consumption, Outcome, Quote, Trades


class UpstreamTrade(NamedTuple):
    """What crossed the connection to the upstream grid."""

    tariff: Tariff
    import_kw: float  # with the loss
    loss_kw: float
    export_kw: float


class Purchase(NamedTuple):
    """What a utility wanted at the price, and what it got."""

    demand: Demand
    wanted_kw: float
    bought_kw: float


class BusAccount(NamedTuple):
    """What a bus has settled with those connected at it."""

    net_kw: float  # what is left for the other buses
    ders: Ints  # those that did not fall silent
    sellers: Ints
    sold_kw: Floats
    receipt: Receipt
    loads: Ints
    wanted_kw: Floats
    bought_kw: Floats
    usage: Usage
    reading: Reading | None
    purchase: Purchase | None
    exchange: UpstreamTrade | None

    def outcome(self, price_per_kwh: float, hours: float) -> Outcome:
        """Return its DERs' sales and purchases in money."""
        rate = np.nan_to_num(price_per_kwh) * hours
        (loss_kw, cost), usage = self.receipt, self.usage
        sales = self.sold_kw, loss_kw, self.sold_kw * rate, cost * hours
        money = self.bought_kw * rate, usage.value_per_hour * hours, usage.cost_per_hour * hours
        return Outcome(
            {0: Quote(price_per_kwh)},
            Trades(self.sellers, np.zeros_like(self.sellers), *sales),
            consumption=Consumption(self.loads, usage.load_kw, self.bought_kw, *money),
        )
