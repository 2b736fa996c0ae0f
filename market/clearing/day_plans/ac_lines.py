"""The network's step in a plan under `ac`: an optimal power flow for each period.

Each bus is taken to give more than its last net schedule as its price rises, along a straight line.
The step's prices are those of the cheapest state within the limits on those terms.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.branch_flow import AcGrid, BranchFlow
from dermarket.grid.power_flow import PowerFlow
from dermarket.market.clearing.ac_prices import CONFIRMED, AcGridState, priced_state, reason
from dermarket.market.clearing.bus_prices import NoScheduleError
from dermarket.market.clearing.day_plans.balance import OneBus, PlanBalance
from dermarket.market.clearing.sequential import Controls, Iterate, NoSolutionError, minimise
from dermarket.market.tariffs import UpstreamTariff

_CLOSE = 1e-8  # of a step, since another follows
_RUNAWAY = 1e4  # times the cap: a price that shows a limit which no schedule keeps
_USUAL_RISE_PU = 0.1  # that all the power at stake may bring about, to count a voltage in kW


class _Step(NamedTuple):
    controls: Controls
    point: Iterate


class AcHorizon:
    """One horizon on a grid, as `Lines` is under `flow`. Arrays are by bus and period.

    The operator keeps `load_kvar` and `limit_kvar` up to date, and this chooses `given_kvar`.
    """

    def __init__(
        self, ac: AcGrid, power_flow: PowerFlow, tariff: UpstreamTariff, most_kw: float, cap: float
    ) -> None:
        self._ac, self._power_flow, self._tariff, self._cap = ac, power_flow, tariff, cap
        self._most_kw = most_kw = most_kw + ac.data.shunt_size_kva
        self._connection, self._size_kw = OneBus(tariff, most_kw), most_kw / 20
        self._equations = BranchFlow(ac, self._size_kw / ac.buses**0.5)
        self._unit = float(np.abs(tariff[:2]).mean()) or 0.1 * cap
        periods = len(tariff.import_price_per_kwh)
        self.load_kvar, self.given_kvar = np.zeros((2, ac.buses, periods))
        self.limit_kvar = np.zeros(ac.buses)
        self._steps: dict[int, _Step] = {}
        self._profit, self._excess_kw = np.zeros((2, periods))

    def clear(self, net_kw: Floats, price: Floats, slope: Floats) -> Floats:
        """Return new prices that balance buses whose `net_kw` rise by `slope` with the price."""
        new, equations = np.empty_like(price), self._equations
        for step in range(price.shape[1]):
            controls = self._controls(step, price[:, step], slope[:, step])
            point = self._solve(step, net_kw[:, step], controls, self._steps.get(step))
            self._steps[step] = _Step(controls, point)
            new[:, step] = point.y[: self._ac.buses] * self._unit
            if np.abs(new[:, step]).max() > _RUNAWAY * self._cap:
                limits = point.y[equations.equalities :]
                row = equations.equalities + int(limits.argmax()) if limits.any() else 0
                raise NoScheduleError(reason(equations, NoSolutionError(row, infeasible=True)))
            # At its own prices, no nearby state earns the network more than this one.
            chosen = point.x[equations.size :]
            paid = controls.cost @ chosen + (controls.slope * chosen) @ chosen
            paid *= equations.kw_unit * self._unit
            self._profit[step] = -paid - new[:, step] @ net_kw[:, step]
        return new

    def relieve(self, net_kw: Floats, slope: Floats) -> Floats:
        """Return the least shift for which the injections last checked keep the limits."""
        shift, buses, size = np.zeros_like(net_kw), self._ac.buses, self._equations.size
        for step in np.flatnonzero(self._excess_kw).tolist():
            controls = self._controls(step, 0 * net_kw[:, step], slope[:, step] / self._unit)
            # The upstream grid is free, and reactive power moves as little as real power does.
            giving, stiffness, cost = self._giving, controls.slope.copy(), 0 * controls.cost
            own = slice(buses, buses + len(giving))
            stiffness[own] = 1 / controls.upper[own]
            cost[own] = -stiffness[own] * self.given_kvar[giving, step] / self._equations.kw_unit
            controls, last = controls._replace(cost=cost, slope=stiffness), self._steps[step]
            start = last._replace(point=last.point._replace(y=0 * last.point.y))
            point = self._solve(step, net_kw[:, step], controls, start, close=False)
            shift[:, step] = point.x[size:][:buses] * self._equations.kw_unit / slope[:, step]
        return shift

    def check(self, net_kw: Floats, price: Floats) -> PlanBalance:
        """Return how `net_kw` stands with the limits, and the network's part of cost and bound."""
        found = [self._confirm(net_kw[:, step], step) for step in range(net_kw.shape[1])]
        import_kw, excess_kw = np.array(found).T
        balance = self._connection.check(-import_kw[None], price[None, self._ac.slack])
        self._excess_kw = excess_kw + self._beyond_rounding(balance.excess_kw[0])
        best = np.array([self._profit.sum()])
        return balance._replace(excess_kw=self._excess_kw[None], best_profit=best)

    def carry(self, net_kw: Floats, step: int) -> tuple[float, float]:
        """Return one period's import within the limits, and its excess over any."""
        import_kw, excess_kw = self._confirm(net_kw, step)
        lack_kw = self._connection.relieve(np.array([-import_kw]), np.ones(1))
        return import_kw - float(lack_kw[0]), excess_kw + float(self._beyond_rounding(lack_kw)[0])

    def state(self, net_kw: Floats, step: int, price: Floats) -> AcGridState:
        """Return a period's flows with these injections, and the parts of its agreed `price`."""
        equations, (controls, point) = self._equations, self._steps[step]
        constant = self._constant(net_kw, self.load_kvar[:, step] - self.given_kvar[:, step])
        flows = equations.flows(equations.solve(point.x[: equations.size], constant))
        kvar = self.load_kvar[:, step], self.given_kvar[:, step]
        state = priced_state(equations, controls, point, flows, 0 * net_kw, kvar, self._unit)
        return replace(state, price=price)

    @property
    def _giving(self) -> Ints:
        return np.flatnonzero(self.limit_kvar * self._ac.balanced)

    def _beyond_rounding(self, kw: Floats) -> Floats:
        return np.where(np.abs(kw) > 1e-8 * self._size_kw, np.abs(kw), 0.0)

    def _confirm(self, net_kw: Floats, step: int) -> tuple[float, float]:
        """Return the import that the power flow finds, and in kW how far it passes the limits."""
        ac, kvar = self._ac, self.load_kvar[:, step] - self.given_kvar[:, step]
        solved = self._power_flow.solve(-net_kw + 1j * kvar)
        if solved is None:
            return -float(net_kw.sum()), self._size_kw
        off_pu = np.maximum(ac.low_pu - solved.voltage_pu, solved.voltage_pu - ac.high_pu).max()
        loading = solved.loading[ac.rated]
        if np.isnan(loading).any():  # of couplers, which that power flow has no currents for
            state, constant = self._steps[step].point.x, self._constant(net_kw, kvar)
            state = self._equations.solve(state[: self._equations.size], constant)
            loading = self._equations.flows(state).loading[ac.rated]
        over_kw = (loading - 1 - CONFIRMED) * ac.grid.limit_kw[ac.rated]
        off_kw = (off_pu - CONFIRMED) / _USUAL_RISE_PU * self._size_kw
        return solved.lacking_kw, max(float(over_kw.max(initial=0.0)), float(off_kw))

    def _constant(self, net_kw: Floats, kvar: Floats) -> Floats:
        constant = np.zeros(self._equations.rows)
        constant[: 2 * len(net_kw)] = np.append(-net_kw, kvar * self._ac.balanced)
        return constant / self._equations.kw_unit

    def _controls(self, step: int, price: Floats, slope: Floats) -> Controls:
        """Return each bus's further power, the DERs' reactive power, and any import and export."""
        ac, kw_unit, giving, tariff = self._ac, self._equations.kw_unit, self._giving, self._tariff
        ways_kw = np.minimum(tariff[2:4], self._most_kw)
        sign, ways = np.array([1.0, -1.0]), np.flatnonzero(ways_kw)
        tariffs = (sign * [tariff[0][step], tariff[1][step]])[ways]
        most, free = self.limit_kvar[giving].clip(max=self._most_kw), np.full(ac.buses, np.inf)
        rows = np.concatenate([np.arange(ac.buses), ac.buses + giving, 0 * ways + ac.slack])
        data = -np.append(np.ones(len(rows) - len(ways)), sign[ways])
        shape = self._equations.rows, len(rows)
        return Controls(
            cost=np.concatenate([price, 0 * most, tariffs]) / self._unit,
            slope=np.concatenate([kw_unit / self._unit / slope, 0 * most, 0 * tariffs]),
            lower=np.concatenate([-free, -most, 0 * tariffs]) / kw_unit,
            upper=np.concatenate([free, most, ways_kw[ways]]) / kw_unit,
            effect=sparse.coo_array((data, (rows, np.arange(len(rows)))), shape),
            unpriced=sparse.coo_array(shape),
            reserve=np.zeros(len(rows), bool),
        )

    def _solve(
        self, step: int, net_kw: Floats, controls: Controls, last: _Step | None, close: bool = True
    ) -> Iterate:
        equations, buses = self._equations, self._ac.buses
        if last is None:
            y = np.append(controls.cost[:buses], np.zeros(equations.rows - buses))
            start = Iterate(np.append(equations.flat_start(), 0 * controls.cost), y)
        else:
            start = last.point._replace(x=last.point.x.copy())
            start.x[equations.size :][:buses] = 0.0
        constant = self._constant(net_kw, self.load_kvar[:, step])
        try:
            point = minimise(
                *(equations, constant, controls, start, self._ac.slack),
                warm=last is not None,
                within=_CLOSE * close,
            )
        except NoSolutionError as error:
            raise NoScheduleError(reason(equations, error)) from None
        given = point.x[equations.size + buses :][: len(self._giving)]
        self.given_kvar[self._giving, step] = given * equations.kw_unit
        return point
