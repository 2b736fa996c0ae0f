"""What each member alone, and groups of members, would pay over a run of several plans."""

import typing
from collections.abc import Sequence

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.community.bills import Retail
from dermarket.market.community.game import Value, looked_up
from dermarket.market.community.settlement import Alone
from dermarket.market.orders import METER

# Under rolling horizons: how many a group plans at once, and by how many its plans overlap.
_HORIZONS, _OVERLAP = 10, 2
_ROUGH = 1e-3  # a plan's gap, as a share of the largest cost, that is warned of
SHORTAGE = (
    "Alone or together, some loads, EVs or stores do not get all that they need. The community's "
    "savings count what they lack at about market.price_cap."
)


class GroupPlanner(typing.Protocol):
    """A mechanism that keeps a plan, and can have groups of DERs make their own."""

    @property
    def plan(self) -> typing.Any:
        """The plan in force, if any, with its `periods`, `until`, `ders` and `net_kw`."""

    @property
    def lack_cost(self) -> Floats:
        """What it counts for each DER's EVs and end states that have just fallen short."""

    def plan_groups(
        self, session: TradingSession, groups: Sequence[Ints], periods: range
    ) -> Protocol[typing.Any]:
        """Have each group plan `periods` on its own against the upstream tariff."""


class ForecastCheck(typing.NamedTuple):
    """Asks a DER how much more than its forecast it can produce at a cost up to a price."""

    period: int
    price_per_kwh: float


class Miss(typing.NamedTuple):
    """Answers ForecastCheck."""

    kw: Values


@Prosumer.answers(ForecastCheck)
def _compare_with_forecast(der: Prosumer, check: ForecastCheck, rows: Rows) -> Miss:
    assert der.plant is not None
    real_kw = der.plant.weather.production_kw(check.period)[der.plant.numbers]
    real, expected = (
        der.cost_curve(kw, METER).supply_kw(check.price_per_kwh)
        for kw in (real_kw, der.forecast_kw(check.period))
    )
    return Miss(pick(real - expected, rows))


class GroupCosts:
    """Running sums with a column for each member alone, and then one for each of `groups`.

    Groups plan when the community does, if its horizons follow one another, and each goes on from
    its own last plan. Where they roll, groups start from what the community has put in the stores,
    which must not count as a group's. So they plan many horizons at once. A plan that overlaps the
    last adds only what its further periods cost: the whole plan, less a plan for the overlap from
    the same state.
    """

    def __init__(self, planner: GroupPlanner, groups: Bools, periods: int, uncertain: bool) -> None:
        self._planner, self._groups, self._members = planner, groups, groups.shape[1]
        self._uncertain, self._foreseen_kw = uncertain, np.zeros(self._members)
        count = self._members + len(groups)
        self._sums = np.zeros((4, count))  # the whole cost, the bill, the kWh shared and the load
        self._tolerance = np.zeros(count)
        self._alone_kw = np.zeros((self._members, periods))
        self._periods, self._ders, self._whole = range(0), np.empty(0, np.intp), True
        self._latest, self._net_kw = np.zeros((4, count, 0)), np.zeros((count, 0))

    def plan(self, session: TradingSession) -> Protocol[None]:
        """Have all plan, if the community's plan reaches further or has other members."""
        plan, period = self._planner.plan, session.period
        if plan is None:
            return
        self._foreseen_kw = np.zeros(self._members)
        if self._uncertain and period == plan.periods.start:
            assert session.tariff is not None
            question = ForecastCheck(period, session.tariff.export_price_per_kwh)
            (self._foreseen_kw[session.ders],) = yield from poll(session.ders, question, Miss)
        same = np.array_equal(session.ders, self._ders)
        needed = stop = plan.periods.stop
        if plan.until < stop:
            session.warn(
                "The community's horizons roll, so its members plan further ahead alone than "
                "together, and the savings err on the low side."
            )
            needed, stop = (
                min(period + count * len(plan.periods), self._alone_kw.shape[1])
                for count in (_OVERLAP + 1, _HORIZONS)
            )
        if same and needed <= self._periods.stop:
            return
        periods = range(period, max(stop, self._periods.stop))
        overlap = range(period, self._periods.stop)
        latest, net_kw, gap = yield from self._plans(session, periods)
        counted = self._latest[:, :, period - self._periods.start :]
        if overlap and same:
            counted, _, overlap_gap = yield from self._plans(session, overlap)
            gap += overlap_gap
        self._sums += latest.sum(axis=2) - counted.sum(axis=2)
        self._tolerance += gap
        self._whole &= not overlap
        self._periods, self._ders, self._latest, self._net_kw = (
            periods,
            session.ders,
            latest,
            net_kw,
        )

    def _plans(
        self, session: TradingSession, periods: range
    ) -> Protocol[tuple[Floats, Floats, Floats]]:
        """Return each one's terms of the sums and its exchange by period, and its gap."""
        ders, count = session.ders, len(self._tolerance)
        among = np.flatnonzero(self._groups[:, ders].any(axis=1))
        groups = [*ders[:, None], *(ders[self._groups[row, ders]] for row in among)]
        plans = yield from self._planner.plan_groups(session, groups, periods)
        size = np.abs(plans.cost).sum(axis=1).max()
        if not plans.converged.all() or plans.gap.max() > _ROUGH * size + 1e-9:
            session.warn(
                "Some members or groups of the community may not have found their best plan alone, "
                "so the savings are rough. Raise market.max_rounds."
            )
        if plans.short.any():
            session.warn(SHORTAGE)
        rows = np.append(ders, self._members + among)
        figures, gap = np.zeros((5, count, len(periods))), np.zeros(count)
        shared_kwh = (plans.taken_kw + plans.net_kw.clip(max=0)).clip(0) * session.hours
        load_kwh, gap[rows] = plans.load_kw * session.hours, plans.gap
        figures[:, rows] = plans.cost, plans.bill, shared_kwh, load_kwh, plans.net_kw
        return figures[:-1], figures[-1], gap

    def deliver(self, session: TradingSession, net_kw: Floats, retail: Retail) -> None:
        """Take note of the period's meters. What one is off the plan, it would be off alone too."""
        plan, period = self._planner.plan, session.period
        planned_kw = self._net_kw[:, period - self._periods.start]
        off_kw = self._foreseen_kw.copy()  # the community's plan knew this, and the groups' did not
        off_kw[plan.ders] += net_kw[plan.ders] - plan.net_kw[:, period - plan.periods.start]
        self._alone_kw[:, period] = planned_kw[: self._members] + off_kw
        if np.abs(off_kw).max() > 1e-6 * np.abs(net_kw).max() + 1e-9:
            metered_kw = planned_kw + np.append(off_kw, self._groups @ off_kw)
            bills = retail.bill_within_limits(np.array([metered_kw, planned_kw]))
            self._sums[:2] += bills[0] - bills[1]
            self._whole = False
            session.warn(
                "The meters departed from the plan. The community's bills alone are estimates, "
                "which charge the same departures at the upstream tariff."
            )

    @property
    def load_kwh(self) -> float:
        """What the members' loads and EVs would have got alone."""
        return float(self._sums[3, : self._members].sum())

    def alone(self) -> Alone:
        """Return what each member would have done and paid."""
        (cost, bill, *_), tolerance = self._sums[:, : self._members], self._tolerance
        return Alone(self._alone_kw, bill, cost - bill, tolerance[: self._members], self._whole)

    def value(self, charge_per_kwh: float) -> Value:
        """Return what the groups would have saved, after `charge_per_kwh` on what they share."""
        cost, _, shared_kwh, _ = self._sums
        alone, together = np.split(cost + charge_per_kwh * shared_kwh, [self._members])
        return looked_up(self._groups, self._groups @ alone - together)
