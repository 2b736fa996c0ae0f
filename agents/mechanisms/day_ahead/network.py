"""What a plan asks of the network. Arrays are by plan, node and period."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.day_ahead.members import PlanMembers
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import Transfer
from dermarket.market.clearing.day_plans.balance import OneBus, PlanBalance
from dermarket.market.tariffs import UpstreamTariff


class Delivered(NamedTuple):
    """A period at the connection to the upstream grid."""

    import_kw: float  # negative for export
    price: float  # the plan's, there
    transfers: Sequence[Transfer] = ()


class PlanNetwork:
    """One bus, which the aggregator balances itself from the tariff that it was sent."""

    nodes = 1

    def serve(self, members: PlanMembers, first_period: int) -> None:
        """Hear who takes part in the next plan, in case it needs more than their net schedules."""

    def open(self, tariff: UpstreamTariff, most_kw: float) -> Protocol[None]:
        """Begin a horizon, in which less than `most_kw` can cross any connection."""
        yield from ()
        self._bus, self._rounding_kw = OneBus(tariff, most_kw), 1e-10 * most_kw

    def clear(self, net_kw: Floats, price: Floats, slope: Floats) -> Protocol[Floats]:
        """Return new prices that balance nodes whose `net_kw` rise by `slope` with the price."""
        yield from ()
        return self._bus.clear(net_kw - slope * price, slope)

    def relieve(self, net_kw: Floats, slope: Floats) -> Protocol[Floats]:
        """Return the least shift for which `net_kw + slope · shift` keeps the limits."""
        yield from ()
        return self._bus.relieve(net_kw, slope)

    def check(self, net_kw: Floats, price: Floats) -> Protocol[PlanBalance]:
        """Return how `net_kw` stands with the limits, and the network's part of cost and bound."""
        yield from ()
        return self._bus.check(net_kw[:, 0], price[:, 0])

    def carries(self, step: int, net_kw: Floats) -> Protocol[bool]:
        """Return whether one period's injections, by node, keep the limits."""
        yield from ()
        return bool(np.abs(self._bus.relieve(net_kw, np.ones(1))[0]) <= self._rounding_kw)

    def deliver(
        self,
        session: TradingSession,
        step: int,
        price: Floats,
        given_kw: Floats,
        taken_kw: Floats,
        unserved_kw: Floats,
    ) -> Protocol[Delivered]:
        """Carry the period `step` of the horizon, whose arrays are by node, and record it."""
        yield from ()
        net_kw = given_kw - taken_kw
        import_kw = -float((net_kw + self._bus.relieve(net_kw, np.ones(1)))[0])
        return Delivered(import_kw * (abs(import_kw) > self._rounding_kw / 100), float(price[0]))
