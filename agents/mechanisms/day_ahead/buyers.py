"""The utilities and the upstream grid in a plan."""

from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.day_ahead.messages import ANSWERS, OpenPlan, plan_range
from dermarket.agents.setup import Buyer, Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import Utility
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.day_plans.schedules import Schedules
from dermarket.market.devices import PowerRange
from dermarket.market.piecewise import Piece
from dermarket.market.tariffs import UpstreamTariff


class TariffRequest(NamedTuple):
    """Asks the upstream grid for its `UpstreamTariff` over a horizon."""

    periods: range


@Upstream.answers(TariffRequest)
def name_tariff(upstream: Upstream, request: TariffRequest, sender: str) -> UpstreamTariff:
    """Return its prices for those periods, and its limits."""
    terms, periods = upstream.terms, slice(request.periods.start, request.periods.stop)
    return UpstreamTariff(terms[0][periods], terms[1][periods], *terms[2:])


class Draw(NamedTuple):
    """Tells a utility to take a period of its plan."""

    period: int


class Drawn(NamedTuple):
    """Answers Draw, for each of its nodes."""

    supplied_kw: Floats
    unserved_kw: Floats
    value_per_hour: float


def nodes_of(buyer: Buyer, setup: Setup) -> Ints:
    """Return where a utility takes power: at its loads' buses, or at the one node that there is."""
    return np.unique(buyer.placed_loads().bus) if setup.flow else np.zeros(1, np.intp)


class PlanningUtility(Utility):
    """A utility that answers prices, with a meter at each of its nodes."""

    schedules: Schedules

    def __init__(self, model: Simulation, setup: Setup, number: int, aggregator: str) -> None:
        super().__init__(model, number, setup.buyers[number], aggregator)
        self._nodes, self._start = nodes_of(self.buyer, setup), 0

    def open(self, opened: OpenPlan, sender: str) -> Any:
        """Set out its demand over the horizon, which is worth vx − qx² if it has a value."""
        buyer, nodes, periods = self.buyer, self._nodes, opened.periods
        ranges, costs = [], []
        for period in periods:
            kw, shares = float(buyer.demand_kw[period]), self._shares(period)
            pieces = []
            if buyer.value_per_kwh is not None:
                value = float(buyer.value_per_kwh[period])
                pieces.append(Piece(value - 2 * buyer.quadratic_value * kw, value, kw * shares))
            ranges.append(PowerRange(-kw * shares, pieces))
            costs.append(-self._worth(period, kw) * shares)
        self.schedules = Schedules(len(nodes), 1, len(periods), opened.hours, opened.price_cap)
        self.schedules.add_offers(ranges, costs)
        self._start = periods.start
        return plan_range(self.schedules, None)

    def draw(self, message: Draw, sender: str) -> Drawn:
        """Take what was planned."""
        step = message.period - self._start
        kw, unserved_kw = (kw[:, step] for kw in self.schedules.offered_kw(0))
        supplied_kw = np.maximum(-kw, 0.0)
        value = sum(  # each node has its share of the curve, and they may be at different points
            share * self._worth(message.period, own_kw / share)
            for share, own_kw in zip(self._shares(message.period), supplied_kw, strict=True)
            if share
        )
        return Drawn(supplied_kw, unserved_kw, float(value))

    def _shares(self, period: int) -> Floats:
        if len(nodes := self._nodes) == 1:
            return np.ones(1)
        return self.buyer.placed_loads().spread(period, 1.0, nodes[-1] + 1)[0][nodes]

    def _worth(self, period: int, kw: float) -> float:
        values = self.buyer.value_per_kwh
        if values is None:
            return 0.0
        return float((values[period] - self.buyer.quadratic_value * kw) * kw)


def _answer(utility: PlanningUtility, message: Any, sender: str) -> Any:
    return ANSWERS[type(message)](utility.schedules, message, None)


for _kind in ANSWERS:
    PlanningUtility.answers(_kind)(_answer)
PlanningUtility.answers(OpenPlan)(PlanningUtility.open)
PlanningUtility.answers(Draw)(PlanningUtility.draw)
