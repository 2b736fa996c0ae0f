"""The aggregator's protocol: prices go out and net schedules come back, until they balance.

This is exchange ADMM (Kraning, Chu, Lavaei and Boyd), for several independent plans at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.day_ahead.members import PlanMembers
from dermarket.agents.mechanisms.day_ahead.messages import (
    Audit,
    Audited,
    ClosePlan,
    NetSchedule,
    OpenPlan,
    PlanCosts,
    PlanRange,
    PriceCurve,
    Shift,
)
from dermarket.agents.mechanisms.day_ahead.network import PlanNetwork
from dermarket.agents.runtime.protocol import Protocol
from dermarket.grid.arrays import Bools, Floats
from dermarket.market.clearing.day_plans.balance import PlanBalance
from dermarket.market.clearing.day_plans.pull import Pull
from dermarket.market.tariffs import UpstreamTariff

_FREE = 0.8  # of the range that a price step counts on. Below 3/4 the steps may not converge.
_AUDIT_EVERY = 5  # rounds
_SHIFTS, _LAST_SHIFTS = 20, 100  # at most, in an attempt at an exact balance, and in the last
_NEAR_ZERO = 3e-3  # of the mean tariff: a price that may be 0, but for the search's error
BALANCED = 1e-10  # the share of all power by which a finished plan may miss a limit


class AgreedPlans(NamedTuple):
    """How some plans ended. Money is per hour."""

    price: Floats  # by plan, node and period
    net_kw: Floats  # by member and period
    balance: PlanBalance
    cost: Floats  # by plan and period, the upstream bill included
    lacking_kwh: Floats  # by member
    gap: Floats  # by plan: no plan costs less by more than this, over all periods
    size: Floats  # by plan: the money that the tolerance is a share of
    feasible: Bools


class PlanSearch:
    """One search for the prices of a horizon. `heard` is told each round's prices and schedules."""

    def __init__(
        self,
        members: PlanMembers,
        network: PlanNetwork,
        opened: OpenPlan,
        heard: Callable[[str, Floats, Floats], None] = lambda phase, price, net_kw: None,
    ) -> None:
        self._members, self._network, self._opened, self._heard = members, network, opened, heard
        self._trial, self.rounds = opened.trial, 0

    def run(
        self, tariff: UpstreamTariff, tolerance: float, max_rounds: int
    ) -> Protocol[AgreedPlans]:
        """Trade until each plan is balanced and provably within `tolerance` of its optimum."""
        members, plans = self._members, self._members.plans
        (range_kw,) = yield from members.ask(self._opened, PlanRange)
        self._range_kw = members.total(range_kw)
        self._most_kw = self._range_kw.sum(axis=1).max(axis=1) + 1e-9
        self._range_kw += 1e-6 * self._most_kw[:, None, None] / members.nodes
        yield from self._network.open(tariff, 20 * self._most_kw.max())
        self._pull = pull = Pull(tariff, self._opened.price_cap, range_kw, self._range_kw)
        self._price, self._announced = pull.first_price.copy(), pull.first_price
        self._net_kw = np.zeros_like(range_kw)
        # The best bounds on the cost: of any plan, and of one with the stores' chosen directions.
        self._proven, self._bound = np.full((2, plans), -np.inf)
        self._directed, self._size = np.zeros(plans, bool), np.zeros(plans)
        open_, caution = np.ones(plans, bool), np.ones(plans)
        while open_.any():
            for _ in range(min(_AUDIT_EVERY, max(max_rounds - self.rounds, 0))):
                yield from self._round(open_)
            last = self.rounds >= max_rounds
            cost, excess_kw = yield from self._audit(open_)
            pull.adapt(self._price, self._net_kw, members.total, cost - self._bound)
            doubt = np.abs(cost - self._bound) + pull.price_scale * excess_kw.sum(axis=1) / 2
            near = open_ & ((doubt <= caution * tolerance * self._size) | last)
            if not last and (negative := near & (self._price.min(axis=(1, 2)) < 0)).any():
                near &= ~(yield from self._choose_directions(negative))
            if near.any():
                balanced = yield from self._balance(near, _LAST_SHIFTS if last else _SHIFTS)
                cost, _ = yield from self._audit(near)
                done = near & ((balanced & (cost - self._bound <= tolerance * self._size)) | last)
                open_, caution = open_ & ~done, np.where(near, caution / 3, caution)
        return (yield from self._close())

    def _round(self, plans: Bools) -> Protocol[None]:
        """Announce prices, and move them with the imbalance of the answers."""
        pull, price = self._pull.value, self._price
        net_kw = yield from self._ask(PriceCurve(self._trial, None, self._announced, pull), plans)
        slope = _FREE * self._range_kw / pull
        cleared = yield from self._network.clear(net_kw, price, slope)
        self._price = np.where(plans[:, None, None], cleared, price)
        # Announcing one more such step ahead has each member take up its share of the imbalance.
        self._announced = 2 * self._price - price
        self._heard("plan", self._price, self._net_kw)

    def _balance(self, plans: Bools, shifts: int) -> Protocol[Bools]:
        """Have the members take up what is left beyond the limits. Return where they could."""
        net_kw = self._members.total(self._net_kw)
        gain, before, waiting = np.ones_like(net_kw[:, :1]), np.zeros_like(net_kw), plans
        least = np.full((len(plans), 1, 1), np.inf)
        # A store's first answer also leaves it with one direction in each period.
        for attempt in range(shifts + 1):
            if attempt:
                balance = yield from self._network.check(net_kw, self._price)
                waiting = plans & (balance.excess_kw.max(axis=1) > BALANCED * self._most_kw)
            if not waiting.any() or attempt == shifts:
                break
            needed = yield from self._network.relieve(net_kw, self._range_kw)
            # Members at their limits cannot follow, so the others are asked for that much more.
            left, whole = ((a * before).sum(axis=1, keepdims=True) for a in (needed, before))
            answered = np.maximum(1 - left / (whole + (whole == 0)), 0.25)
            gain, before = np.where(left != 0, (gain / answered).clip(1.0, 1e4), 1.0), needed
            # Stores pass that on to other periods, where it can build up. Then it starts afresh.
            off = (needed**2 * self._range_kw).sum(axis=(1, 2), keepdims=True)
            gain = np.where(off > 4 * least, 1.0, gain)
            least = np.minimum(least, off) if attempt else least
            net_kw = yield from self._ask(Shift(self._trial, None, gain * needed), waiting)
            self._heard("balancing", self._price, self._net_kw)
        return ~waiting

    def _ask(self, message: PriceCurve | Shift, plans: Bools) -> Protocol[Floats]:
        """Return the net schedules at each node, after those in `plans` have answered."""
        members = self._members
        (net_kw,) = yield from members.ask(message, NetSchedule, plans)
        if not plans.all():
            asked = plans[members.node // members.nodes]
            net_kw = np.where(asked[:, None], net_kw, self._net_kw)
        self._net_kw, self.rounds = net_kw, self.rounds + 1
        return members.total(net_kw)

    def _audit(self, plans: Bools) -> Protocol[tuple[Floats, Floats]]:
        """Return the cost and the power beyond the limits, and improve the bounds.

        At any prices, no plan costs less than minus the sum of everyone's best profit.
        """
        cost, bound, balance, _ = yield from self._sums(plans, choose=False)
        self._bound[plans] = np.maximum(self._bound, bound)[plans]
        self._proven = np.where(self._directed, self._proven, self._bound)
        # A cost near 0 is no yardstick, nor is one that the loads' value makes far larger than
        # the turnover.
        turnover = self._members.total(np.abs(self._net_kw).sum(axis=1)).sum(axis=1)
        least = self._pull.price_scale * (0.01 * turnover + 1e-4 * self._most_kw)
        self._size[plans] = np.abs(cost).clip(least, 100 * least)[plans]
        return cost, balance.excess_kw

    def _choose_directions(self, plans: Bools) -> Protocol[Bools]:
        """Have stores that charge and discharge at once choose. Return the plans with any."""
        _, bound, _, chose = yield from self._sums(plans, choose=True)
        first = chose & ~self._directed
        self._proven[first] = np.maximum(self._proven, bound)[first]
        self._directed |= chose
        self._bound[chose] = -np.inf
        return chose

    def _sums(
        self, plans: Bools, choose: bool
    ) -> Protocol[tuple[Floats, Floats, PlanBalance, Bools]]:
        members, zero = self._members, _NEAR_ZERO * self._pull.price_scale
        message = Audit(self._trial, None, self._price, choose, zero)
        audited = yield from members.ask(message, Audited, plans)
        cost, profit, chose = (members.total(1.0 * figure).sum(axis=1) for figure in audited)
        balance = yield from self._network.check(members.total(self._net_kw), self._price)
        bound = -profit - balance.best_profit
        return cost + balance.cost.sum(axis=1), bound, balance, plans & (chose > 0)

    def _close(self) -> Protocol[AgreedPlans]:
        members, price = self._members, self._price
        own, lacking_kwh = yield from members.ask(ClosePlan(self._trial), PlanCosts)
        balance = yield from self._network.check(members.total(self._net_kw), price)
        cost = members.total(own).sum(axis=1) + balance.cost
        gap = np.maximum(cost.sum(axis=1) - self._proven, 0.0)
        feasible = balance.excess_kw.max(axis=1) <= BALANCED * self._most_kw
        figures = cost, lacking_kwh, gap, self._size, feasible
        return AgreedPlans(price, self._net_kw, balance, *figures)
