"""A plan under `ac`. The operator also hears the reactive power that is planned at each bus."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.ac_operator import AcOperator
from dermarket.agents.bidder import Rows
from dermarket.agents.grid_operator import OPERATOR
from dermarket.agents.mechanisms.day_ahead.buyers import PlanningUtility
from dermarket.agents.mechanisms.day_ahead.members import PlanMembers
from dermarket.agents.mechanisms.day_ahead.messages import pick_rows
from dermarket.agents.mechanisms.day_ahead.operator import (
    Carries,
    Carry,
    CheckPeriod,
    CheckPlan,
    HorizonOperator,
    OpenGrid,
    OperatedGrid,
    Relieve,
    Reprice,
)
from dermarket.agents.messages import Noted
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, ask
from dermarket.agents.session import GiveUpError
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.errors import InputError
from dermarket.market.clearing.bus_prices import GridState, NoScheduleError
from dermarket.market.clearing.day_plans.ac_lines import AcHorizon
from dermarket.market.clearing.day_plans.balance import PlanBalance


class ReactivePlanCall(NamedTuple):
    """Asks for the reactive power that goes with the latest schedule."""

    first_period: int


class ReactivePlan(NamedTuple):
    """Answers ReactivePlanCall."""

    load_kvar: Floats  # in each period
    limit_kvar: Floats


class PlannedKvar(NamedTuple):
    """Tells the operator the sums of those answers at each bus."""

    first_period: int
    load_kvar: Floats
    limit_kvar: Floats


class Moved(NamedTuple):
    """Answers Reprice and Relieve: a row for each bus, or why no schedules keep the limits."""

    values: Floats
    refusal: str = ""


@Prosumer.answers(ReactivePlanCall)
def _of_der(der: Prosumer, message: ReactivePlanCall, rows: Rows) -> ReactivePlan:
    per_kw, limit_kvar = (
        np.reshape(der.columns[name], (-1, 1))
        for name in ("load_kvar_per_kw", "reactive_limit_kvar")
    )
    figures = (der.site.planned_load_kw() * per_kw)[:, None], limit_kvar
    return ReactivePlan._make(f[0] if der.site.single else pick_rows(f, rows) for f in figures)


@PlanningUtility.answers(ReactivePlanCall)
def _of_utility(utility: PlanningUtility, message: ReactivePlanCall, sender: str) -> ReactivePlan:
    loads, supplied_kw = utility.buyer.placed_loads(), -utility.schedules.offered_kw(0)[0]
    nodes, load_kvar = np.unique(loads.bus), np.empty_like(supplied_kw)
    for step, own_kw in enumerate(supplied_kw.T):
        period = message.first_period + step
        demand_kw = float(utility.buyer.demand_kw[period])
        kw, kvar = (power[nodes] for power in loads.spread(period, demand_kw, nodes[-1] + 1))
        load_kvar[:, step] = kvar * np.divide(own_kw, kw, out=np.ones(len(kw)), where=kw > 0)
    return ReactivePlan(load_kvar[:, None], np.zeros((len(nodes), 1)))


class AcPlanOperator(AcOperator, HorizonOperator):
    """Prices voltages and lines over a horizon, and holds each period against the power flow."""

    def open(self, message: OpenGrid, sender: str) -> Noted:
        """Begin a horizon."""
        self._lines = AcHorizon(self._ac, self._power_flow, *message, self._price_cap)
        return Noted()

    def note(self, message: PlannedKvar, sender: str) -> Noted:
        """Take in the reactive power that is planned."""
        first, load_kvar, self._lines.limit_kvar = message
        if other := self._other_kvar:
            periods = range(first, first + load_kvar.shape[1])
            load_kvar = load_kvar + np.transpose(
                [other.bus_kvar(p, len(load_kvar)) for p in periods]
            )
        self._lines.load_kvar = load_kvar
        return Noted()

    def move(self, message: Reprice | Relieve, sender: str) -> Moved:
        """Name new prices, or the least shift."""
        try:
            if isinstance(message, Reprice):
                return Moved(self._lines.clear(*message))
            return Moved(self._lines.relieve(*message))
        except NoScheduleError as error:
            return Moved(np.empty(0), str(error))

    def check_plan(self, message: CheckPlan, sender: str) -> PlanBalance:
        """Run the power flows of the horizon."""
        return self._lines.check(*message)

    def check_period(self, message: CheckPeriod, sender: str) -> Carries:
        """Run the power flow of the period."""
        return Carries(not self._lines.carry(message.net_kw, message.step)[1])

    def _carried(self, message: Carry) -> tuple[float, GridState]:
        step, net_kw = message.step, message.given_kw - message.taken_kw
        import_kw, _ = self._lines.carry(net_kw, step)
        return import_kw, self._lines.state(net_kw, step, message.price_per_kwh)


AcPlanOperator.answers(OpenGrid)(AcPlanOperator.open)
AcPlanOperator.answers(PlannedKvar)(AcPlanOperator.note)
AcPlanOperator.answers(Reprice)(AcPlanOperator.move)
AcPlanOperator.answers(Relieve)(AcPlanOperator.move)
AcPlanOperator.answers(CheckPlan)(AcPlanOperator.check_plan)
AcPlanOperator.answers(CheckPeriod)(AcPlanOperator.check_period)


class AcOperatedGrid(OperatedGrid):
    """Before each question about schedules, it gathers their reactive power for the operator."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        grid, cap = setup.grid, setup.settings.market.price_cap
        assert grid is not None and setup.ders.bus is not None
        self._connection, self.nodes = setup.slack, len(grid.buses)
        loads = [buyer.placed_loads() for buyer in setup.buyers]
        ac = AcGrid(grid, setup.slack)
        AcPlanOperator(model, ac, setup.ders.bus, setup.slack, loads, cap, setup.other_kvar)

    @staticmethod
    def refuse(setup: Setup) -> None:
        """Raise an InputError if `setup` has what such a plan cannot confirm."""
        if setup.ders.uncertain:
            raise InputError(
                "forecast: under grid.losses: ac, day_ahead trades only what the power flow has "
                "confirmed. Remove the forecast errors, or use losses: flow."
            )
        if setup.upstream and (setup.upstream.bus or 0) != setup.slack:
            raise InputError(
                "upstream.bus: under day_ahead with grid.losses: ac it must be the substation. "
                "Remove the key."
            )

    def serve(self, members: PlanMembers, first_period: int) -> None:
        """Note whom to ask."""
        self._members, self._first = members, first_period

    def clear(self, net_kw: Floats, price: Floats, slope: Floats) -> Protocol[Floats]:
        """Ask for bus prices."""
        yield from self._gather()
        return (yield from self._move(Reprice(net_kw[0], price[0], slope[0])))

    def relieve(self, net_kw: Floats, slope: Floats) -> Protocol[Floats]:
        """Ask for a shift at each bus."""
        return (yield from self._move(Relieve(net_kw[0], slope[0])))

    def check(self, net_kw: Floats, price: Floats) -> Protocol[PlanBalance]:
        """Ask about the whole horizon."""
        yield from self._gather()
        return (yield from super().check(net_kw, price))

    def _gather(self) -> Protocol[None]:
        planned = yield from self._members.ask(ReactivePlanCall(self._first), ReactivePlan)
        sums = (self._members.total(figure)[0] for figure in planned)
        yield from ask(OPERATOR, PlannedKvar(self._first, *sums), Noted)

    def _move(self, message: Reprice | Relieve) -> Protocol[Floats]:
        values, refusal = yield from ask(OPERATOR, message, Moved)
        if refusal:
            raise GiveUpError("no_plan", refusal)
        return values[None]
