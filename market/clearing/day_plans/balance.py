"""The network's step in a plan, where all trade on one bus with the upstream grid."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.tariffs import UpstreamTariff


class PlanBalance(NamedTuple):
    """What a network makes of some injections. Each array has a row for each plan."""

    import_kw: Floats  # within the limits, and negative for export
    cost: Floats  # per hour: the upstream bill, and what any excess is worth at the prices
    excess_kw: Floats  # by which limits are broken
    best_profit: Floats  # over the horizon: the most that the network could earn at the prices


class OneBus:
    """A bus for each of some plans, which have nothing to do with each other.

    A network's arrays have a row for each node and a column for each period. `most_kw` is more
    than could ever cross the connection.
    """

    def __init__(self, tariff: UpstreamTariff, most_kw: float) -> None:
        self._in_kw, self._out_kw = (min(limit_kw, most_kw) for limit_kw in tariff[2:4])
        self._import, self._export = tariff[:2]
        if not self._in_kw:
            self._import = self._export
        elif not self._out_kw:
            self._export = self._import

    def clear(self, base_kw: Floats, slope: Floats) -> Floats:
        """Return the prices at which nodes that inject `base_kw + slope · price` are balanced."""
        price = np.clip(-base_kw / slope, self._export, self._import)
        lowest, highest = (-self._in_kw - base_kw) / slope, (self._out_kw - base_kw) / slope
        return np.asarray(np.clip(price, lowest, highest))

    def relieve(self, net_kw: Floats, slope: Floats) -> Floats:
        """Return the least shift for which `net_kw + slope · shift` keeps the limits."""
        return np.asarray((net_kw.clip(-self._in_kw, self._out_kw) - net_kw) / slope)

    def check(self, net_kw: Floats, price: Floats) -> PlanBalance:
        """Return how `net_kw` stands with the limits, and the network's part of cost and bound."""
        import_kw = np.clip(-net_kw, -self._out_kw, self._in_kw)
        beyond_kw = -net_kw - import_kw
        cost = import_kw * np.where(import_kw > 0, self._import, self._export) + price * beyond_kw
        profit = self._in_kw * np.maximum(price - self._import, 0.0)
        profit += self._out_kw * np.maximum(self._export - price, 0.0)
        return PlanBalance(import_kw, cost, np.abs(beyond_kw), profit.sum(axis=1))
