"""Branch and bound over the teeth of each period's revenue.

Under concave envelopes the horizon is a convex program, whose value no plan can beat. Its
deliveries are a plan too. The search cuts the range of the period that its envelope overrates most.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.games.withholding.program import DeliveryProgram
from dermarket.market.games.withholding.revenue import Revenue, Takings
from dermarket.market.games.withholding.supply import Deliveries, MemberSupply

TOLERANCE = 1e-3  # of its profit, by which a plan may miss the best
_ROUNDING = 1e-7

_Ranges = tuple[tuple[int, int], ...]  # each period's first and last sample


class SalesPlan(NamedTuple):
    """Deliveries over a horizon, the prices that they bring, and money over all of it."""

    deliveries: Deliveries
    takings: list[Takings]
    profit: float
    margin: float  # that any bound leaves for the revenue between two samples
    bound: float = np.inf  # no plan earns more
    programs: int = 0  # that were solved
    finished: bool = False  # whether no range was left to cut

    @property
    def proven(self) -> bool:
        """Whether it is sure to be within the tolerance of the best."""
        return self.bound - self.profit <= max(TOLERANCE * abs(self.profit), 2 * self.margin, 1e-8)


def plan_sales(supply: MemberSupply, revenues: Sequence[Revenue], most_programs: int) -> SalesPlan:
    """Return the best plan that is found with about `most_programs` convex programs."""
    program, hours = DeliveryProgram(supply), supply.hours
    error = sum(revenue.error_per_hour for revenue in revenues) * hours

    def valued(kw: Floats) -> SalesPlan:
        deliveries = supply.deliver(kw)
        takings = list(map(Revenue.takings, revenues, deliveries.kw.sum(axis=1).tolist()))
        per_hour = sum(own.per_hour for own in takings) - deliveries.cost_per_hour.sum()
        return SalesPlan(deliveries, takings, float(per_hour) * hours, error)

    best = valued(np.zeros((len(revenues), len(supply.costs[0].kw))))
    waiting: list[tuple[float, _Ranges]] = [(-np.inf, tuple((0, r.samples - 1) for r in revenues))]
    closed, programs, tried = -np.inf, 0, set[tuple[int, ...]]()
    while waiting and programs < most_programs and not best._replace(bound=-waiting[0][0]).proven:
        above, ranges = heapq.heappop(waiting)
        kw, bound = program.solve(
            [r.envelope(*own) for r, own in zip(revenues, ranges, strict=True)]
        )
        bound, programs = min(bound * hours + error, -above), programs + 1
        if kw is None or bound <= best.profit:
            closed = max(closed, bound)
            continue
        plan = valued(kw)
        stretches = tuple(own.stretch for own in plan.takings)
        if stretches not in tried and plan.profit >= best.profit - TOLERANCE * abs(best.profit):
            tried.add(stretches)
            exact_kw, _ = program.solve(list(map(Revenue.on_stretch, revenues, stretches)))
            programs += 1
            if exact_kw is not None and (exact := valued(exact_kw)).profit > plan.profit:
                plan = exact
        best = plan if plan.profit > best.profit else best
        totals_kw = kw.sum(axis=1).tolist()
        excesses = [
            r.excess(*own, x) for r, own, x in zip(revenues, ranges, totals_kw, strict=True)
        ]
        worst = excesses.index(max(excesses))
        (first, last), (excess, cut) = ranges[worst], excesses[worst]
        if excess * hours <= _ROUNDING * abs(bound):
            closed = max(closed, bound)
            continue
        for part in ((first, cut), (cut, last)):
            heapq.heappush(waiting, (-bound, (*ranges[:worst], part, *ranges[worst + 1 :])))
    bound = max(closed, best.profit, -waiting[0][0] if waiting else -np.inf)
    return best._replace(bound=bound, programs=programs, finished=not waiting)
