"""A coalition with stores plans its sales for the day, and holds back for the dearer periods."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dermarket.agents.coalition import Coalition
from dermarket.agents.mechanisms.coalitions.forecasts import (
    Coming,
    ResidualCall,
    ResidualDemand,
    StoreCall,
    bids_ahead,
)
from dermarket.agents.mechanisms.coalitions.named_price import NamedPriceMarket
from dermarket.agents.mechanisms.coalitions.price_leader import OfferRequest, PriceLeadership
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer, with_export
from dermarket.agents.networks.base import Network
from dermarket.agents.runtime.letters import take
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.seller_group import Fill
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Ints
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome
from dermarket.market.bids import Bids
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.membership import OUTSIDE, starting_roster
from dermarket.market.games.residual import LeaderProblem
from dermarket.market.games.withholding.revenue import Revenue
from dermarket.market.games.withholding.search import TOLERANCE, SalesPlan, plan_sales
from dermarket.market.games.withholding.supply import MemberSupply, StoreReport

_SHORT, _SPARE = 1e-5, 0.01  # of a store's size: how far it may be below and above the plan


class Withholding(NamedTuple):
    """A coalition's plan, and what it rests on."""

    periods: range
    members: Ints
    supply: MemberSupply
    revenues: Sequence[Revenue]
    sales: SalesPlan


class PlannedLeadership(PriceLeadership):
    """Lets no member with a store sell more than the plan says, and within that seeks its best.

    To sell less leaves more in the stores, so that cannot spoil the rest of the plan.
    """

    def __init__(
        self, residual: str, coalition: Coalition, horizon: Callable[[int], range]
    ) -> None:
        super().__init__(residual, coalition)
        self._horizon = horizon
        self.plan: Withholding | None = None

    def lead(self, order: OfferRequest) -> Protocol[CoalitionOffer]:
        """Plan if no plan fits the period, and name the best price for what the plan releases."""
        market, rules, members = self._market, self._session.rules, order.members
        bids, outsiders = (yield from self.bids_of(members)), (yield from self._probe(members))
        now = ResidualDemand(outsiders, market.demand_kw, order.export)
        periods = self._horizon(market.period)
        stores = yield from poll(members, StoreCall(periods[:1], self.buyer), StoreReport)
        if not stores.energy_kwh.any():
            self.plan = None
        elif not self._holds(members, stores, now):
            self.plan = yield from self._make_plan(periods, members, now)
        self._released = bids = self._within_plan(bids)
        problem = LeaderProblem(
            bids, market.demand_kw, rules.price_cap, False, rules.price_floor, order.export
        )
        offer = CoalitionOffer(*problem.leader(outsiders).best())
        return with_export(offer, bids, order.export, market)

    def fill(self, coalition: Coalition, order: Fill) -> Protocol[Clearing]:
        """Give the members their quotas: the cheapest units among those that the plan releases."""
        bids = yield from self.bids_of(order.book.ders)
        kw = self._released.cheapest(order.demand_kw)
        if (lack_kw := order.demand_kw - kw.sum()) > 1e-13 * order.demand_kw:
            # A curve that bends is bid in straight pieces, so outsiders may leave a little more.
            room_kw = (order.book.limit_kw - kw).clip(0.0)
            kw = kw + room_kw * lack_kw / max(room_kw.sum(), lack_kw)
        return Clearing(float(bids.marginal_cost(kw).max()), kw, "cleared")

    def _within_plan(self, bids: Bids) -> Bids:
        if (plan := self.plan) is None:
            return bids
        step, owners = self._market.period - plan.periods.start, plan.supply.owners
        limit_kw = bids.kw.sum(axis=1)
        planned_kw, rounding = plan.sales.deliveries.kw[step, owners], 1e-7 * limit_kw.sum()
        held = planned_kw < limit_kw[owners] - rounding
        limit_kw[owners[held]] = (planned_kw * (planned_kw > rounding))[held]
        return bids.up_to(limit_kw)

    def _holds(self, members: Ints, stores: StoreReport, now: ResidualDemand) -> bool:
        """Return whether the members, their stores and the market are as the plan expects."""
        plan, period = self.plan, self._market.period
        if plan is None or period not in plan.periods[1:]:
            return False
        if not np.array_equal(members, plan.members):
            return False
        step, owners = period - plan.periods.start, plan.supply.owners
        beyond_kwh = stores.stored_kwh[owners] - plan.sales.deliveries.stored_kwh[step - 1]
        beyond = beyond_kwh / stores.energy_kwh[owners]
        if beyond.min() < -_SHORT or beyond.max() > _SPARE:
            return False
        expected = plan.revenues[step]
        sales_kw = [*np.linspace(0, expected.most_kw, 12), plan.sales.deliveries.kw[step].sum()]
        per_hour = [
            [revenue.takings(kw).per_hour for kw in sales_kw]
            for revenue in (expected, self._revenue(now, expected.most_kw))
        ]
        return bool(np.ptp(per_hour, axis=0).max() <= 1e-6 * np.abs(per_hour).max())

    def _make_plan(
        self, periods: range, members: Ints, now: ResidualDemand
    ) -> Protocol[Withholding]:
        floor, hours = self._session.rules.price_floor, self._session.hours
        stores = yield from poll(members, StoreCall(periods, self.buyer), StoreReport)
        costs = yield from together(
            [bids_ahead(members, self.buyer, t, floor, True) for t in periods]
        )
        owners, most_kw = np.flatnonzero(stores.energy_kwh), [float(b.kw.sum()) for b in costs]
        supply = MemberSupply(costs, owners, take(stores, owners), hours)
        call = ResidualCall(periods[1:], members, max(most_kw))
        (later,) = yield from ask(self._residual, call, Coming)
        revenues = list(map(self._revenue, [now, *later], most_kw))
        sales = plan_sales(supply, revenues, self._rules.most_programs)
        return Withholding(periods, members, supply, revenues, sales)

    def _revenue(self, left: ResidualDemand, most_kw: float) -> Revenue:
        return Revenue(*left, self._session.rules.price_floor, most_kw)


class PlannedMarket(NamedPriceMarket):
    """A market whose one coalition plans. The plan is its own, and is read only for the record."""

    def __init__(self, model: Simulation, setup: Setup, network: Network) -> None:
        super().__init__(model, setup, network)
        length = self._rules.plan_periods
        if length or setup.day_starts is None:
            length = length or max(round(24 / setup.hours), 1)
            starts = np.arange(0, setup.periods + length, length)
        else:
            starts = setup.day_starts
        self._leadership = partial(PlannedLeadership, horizon=partial(_rest, starts, setup.periods))
        self._doubts = _doubts(setup, self._home != OUTSIDE)

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse several markets, and stores that the coalition could not command."""
        super().check(setup)
        if len(setup.buyers) > 1:
            raise InputError(
                "coalitions.pricing: a plan needs the same members all day, but with several "
                "utilities DERs are assigned anew in each period. Keep one, or use pricing: best."
            )
        ders, roster = (
            setup.ders,
            starting_roster(setup.settings.coalitions, setup.ders, setup.loss_per_kw()),
        )
        stores = ders.plants.storage.energy_kwh > 0 if ders.plants else False
        owners = (roster.home != OUTSIDE) & stores
        if not owners.any():
            raise InputError(
                "coalitions.pricing: no member has a store, so there is nothing to plan. Give one "
                "a storage_kwh, or use pricing: best."
            )
        for row in np.flatnonzero(owners & ders.prosumers)[:1]:
            raise InputError(
                f"coalitions.pricing: the store of '{ders.ids[row]}' serves its own load first, "
                "which a plan does not cover. Put that load in another row, or use pricing: best."
            )

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade the period, and record any plan that the coalition has made in it."""
        outcome = yield from super().trade(session)
        for name, address in zip(self._names, self._addresses, strict=False):
            coalition = self._model.post.observe(address)
            assert isinstance(coalition, Coalition)
            if (plan := coalition.pricing.plan) and plan.periods.start == session.period:
                _record(session, name, plan, self._doubts)
        return outcome


def _rest(starts: Ints, periods: int, period: int) -> range:
    """Return the periods from `period` until the next of `starts`, or the end of the run."""
    return range(period, min(int(starts[starts.searchsorted(period, "right")]), periods))


def _doubts(setup: Setup, inside: Bools) -> list[str]:
    """Return what can make a day go otherwise than the coalition is told."""
    ders, settings, faults = setup.ders, setup.settings, setup.settings.messages
    assert ders.plants is not None
    reasons = {
        "outsiders have stores": ders.plants.storage.energy_kwh[~inside].any(),
        "DERs can be out of reach": faults.offline or faults.offline_ders or faults.cut,
        "forecasts miss": ders.uncertain,
        "DERs have strategies": (~np.isin(ders.labels("strategy"), ["", "price_taker"])).any(),
        "DERs have devices other than loads": ders.devices.keys() - {"load"},
        "costs lie below the price floor": ders.cost_per_kwh.min() < settings.market.price_floor,
    }
    return [reason for reason, holds in reasons.items() if holds]


def _record(session: TradingSession, name: str, plan: Withholding, doubts: list[str]) -> None:
    (buyer,), sales = session.demand_kw, plan.sales
    keys = {"utility": session.utility[buyer], "coalition": name}
    session.record(
        "withholding_plans",
        **keys,
        periods=len(plan.periods),
        programs=sales.programs,
        profit=sales.profit,
        bound=sales.bound,
        proven=sales.proven and not doubts,
    )
    session.record(
        "withholding",
        **keys,
        for_period=np.array(plan.periods),
        price_per_kwh=np.array([own.price_per_kwh for own in sales.takings]),
        sales_kw=sales.deliveries.kw.sum(axis=1),
        stored_kwh=sales.deliveries.stored_kwh.sum(axis=1),
    )
    if doubts:
        session.warn(
            f"The coalition's plan is an estimate, because {' and '.join(doubts)}. The bound in "
            "withholding_plans.csv holds only for the day that it expected."
        )
    if not sales.proven:
        cause = "Raise coalitions.most_programs."
        if sales.finished:
            cause = "The search cannot follow the mean cost of stores that did not start empty."
        session.warn(
            f"The coalition's plan is not proven within {TOLERANCE:.1%} of the best, and "
            f"withholding_plans.csv has the bound. {cause}"
        )
