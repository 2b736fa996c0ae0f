"""The grid operator in a plan. It hears only the sums at each bus, and answers with prices."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.grid_operator import (
    OPERATOR,
    Adopt,
    GridOperator,
    GridPlan,
    OperatorStatement,
)
from dermarket.agents.mechanisms.day_ahead.network import Delivered, PlanNetwork
from dermarket.agents.messages import Noted
from dermarket.agents.runtime.protocol import Protocol, ask
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats
from dermarket.grid.flow import FlowModel
from dermarket.market.accounts import Transfer
from dermarket.market.clearing.bus_prices import GridState
from dermarket.market.clearing.day_plans.balance import PlanBalance
from dermarket.market.clearing.day_plans.lines import FlowEquations, Lines
from dermarket.market.tariffs import UpstreamTariff


class OpenGrid(NamedTuple):
    """Begins a horizon."""

    tariff: UpstreamTariff
    most_kw: float


class Reprice(NamedTuple):
    """Asks for new bus prices, given the net schedules and how those rise with the price."""

    net_kw: Floats
    price_per_kwh: Floats
    slope: Floats


class Relieve(NamedTuple):
    """Asks how the net schedules must shift to keep the limits."""

    net_kw: Floats
    slope: Floats


class ByBus(NamedTuple):
    """Answers Reprice and Relieve, with a row for each bus."""

    values: Floats


class CheckPlan(NamedTuple):
    """Asks for the `PlanBalance` of the net schedules."""

    net_kw: Floats
    price_per_kwh: Floats


class CheckPeriod(NamedTuple):
    """Asks whether the grid carries one period's injections."""

    step: int
    net_kw: Floats


class Carries(NamedTuple):
    """Answers CheckPeriod."""

    within_limits: bool


class Carry(NamedTuple):
    """Tells the operator what is delivered at each bus in a period of the horizon."""

    step: int
    price_per_kwh: Floats
    given_kw: Floats
    taken_kw: Floats
    unserved_kw: Floats


class Carried(NamedTuple):
    """Answers Carry."""

    import_kw: float
    statement: OperatorStatement


class HorizonOperator(GridOperator):
    """An operator that accounts for each period of a plan as under any mechanism."""

    def carry(self, message: Carry, sender: str) -> Carried:
        """Draw up the period's tables."""
        import_kw, state = self._carried(message)
        given_kw, taken_kw = message.given_kw.copy(), message.taken_kw.copy()
        (given_kw if import_kw > 0 else taken_kw)[self._flow.reference] += abs(import_kw)
        self._drafts[sender] = GridPlan(state, given_kw, taken_kw, message.unserved_kw)
        return Carried(import_kw, self.account(Adopt(1.0), sender))

    def _carried(self, message: Carry) -> tuple[float, GridState]:
        """Return the period's import, and its flows and prices."""
        raise NotImplementedError


HorizonOperator.answers(Carry)(HorizonOperator.carry)


class PlanOperator(HorizonOperator):
    """Prices the lines over a horizon."""

    def __init__(self, model: Simulation, setup: Setup, connection: int) -> None:
        assert setup.grid is not None and setup.ders.bus is not None
        flow, loads = FlowModel(setup.grid, connection), [b.placed_loads() for b in setup.buyers]
        super().__init__(
            model, flow, setup.ders.bus, connection, loads, setup.settings.market.price_cap
        )
        self._equations = FlowEquations(flow)

    def open(self, message: OpenGrid, sender: str) -> Noted:
        """Begin with no tolls."""
        self._lines, self._rounding_kw = Lines(self._equations, *message), 1e-10 * message.most_kw
        self._loss_factors: Floats | None = None
        return Noted()

    def reprice(self, message: Reprice, sender: str) -> ByBus:
        """Move the tolls, and the price at the connection."""
        return ByBus(self._lines.clear(*message))

    def relieve(self, message: Relieve, sender: str) -> ByBus:
        """Name the least shift."""
        return ByBus(self._lines.relieve(*message))

    def check_plan(self, message: CheckPlan, sender: str) -> PlanBalance:
        """Work out the flows of the horizon."""
        return self._lines.check(*message)

    def check_period(self, message: CheckPeriod, sender: str) -> Carries:
        """Work out the flows of the period."""
        return Carries(self._lines.carry(message.net_kw, message.step)[2] <= self._rounding_kw)

    def _carried(self, message: Carry) -> tuple[float, GridState]:
        step, price, given_kw, taken_kw, _ = message
        flow_kw, import_kw, _ = self._lines.carry(given_kw - taken_kw, step)
        if self._loss_factors is None:
            self._loss_factors = self._equations.loss_factors(self._lines.flow_kw)
        factors, rent = self._loss_factors[:, step], np.abs(self._lines.rent[:, step])
        return import_kw, GridState(np.empty(0), taken_kw, flow_kw, price, factors, rent)


PlanOperator.answers(OpenGrid)(PlanOperator.open)
PlanOperator.answers(Reprice)(PlanOperator.reprice)
PlanOperator.answers(Relieve)(PlanOperator.relieve)
PlanOperator.answers(CheckPlan)(PlanOperator.check_plan)
PlanOperator.answers(CheckPeriod)(PlanOperator.check_period)


class OperatedGrid(PlanNetwork):
    """The aggregator's view of a grid, which is the messages that it sends the operator."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        assert setup.grid is not None
        self._connection = (setup.upstream.bus if setup.upstream else setup.buyers[0].bus) or 0
        self.nodes = len(setup.grid.buses)
        PlanOperator(model, setup, self._connection)

    def open(self, tariff: UpstreamTariff, most_kw: float) -> Protocol[None]:
        """Pass on the tariff."""
        yield from ask(OPERATOR, OpenGrid(tariff, most_kw), Noted)

    def clear(self, net_kw: Floats, price: Floats, slope: Floats) -> Protocol[Floats]:
        """Ask for bus prices."""
        (values,) = yield from ask(OPERATOR, Reprice(net_kw[0], price[0], slope[0]), ByBus)
        return values[None]

    def relieve(self, net_kw: Floats, slope: Floats) -> Protocol[Floats]:
        """Ask for a shift at each bus."""
        (values,) = yield from ask(OPERATOR, Relieve(net_kw[0], slope[0]), ByBus)
        return values[None]

    def check(self, net_kw: Floats, price: Floats) -> Protocol[PlanBalance]:
        """Ask about the whole horizon."""
        return (yield from ask(OPERATOR, CheckPlan(net_kw[0], price[0]), PlanBalance))

    def carries(self, step: int, net_kw: Floats) -> Protocol[bool]:
        """Ask about one period."""
        return (yield from ask(OPERATOR, CheckPeriod(step, net_kw), Carries)).within_limits

    def deliver(
        self,
        session: TradingSession,
        step: int,
        price: Floats,
        given_kw: Floats,
        taken_kw: Floats,
        unserved_kw: Floats,
    ) -> Protocol[Delivered]:
        """Record the operator's tables, and pass it what buyers pay beyond what sellers get."""
        carry = Carry(step, price, given_kw, taken_kw, unserved_kw)
        import_kw, statement = yield from ask(OPERATOR, carry, Carried)
        for table, columns in statement.tables.items():
            session.record(table, **columns)
        for text in statement.warnings:
            session.warn(text)
        surplus = statement.tables["operator"]["surplus"]
        transfer = Transfer(session.sender, OPERATOR, surplus, "losses and congestion")
        return Delivered(import_kw, float(price[self._connection]), [transfer])
