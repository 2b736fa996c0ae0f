"""The grid operator under `grid.losses: ac`, who also keeps voltages within their limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dermarket.agents.grid_operator import (
    BusDispatch,
    GridOperator,
    GridPlan,
    Placed,
    Propose,
    sums,
)
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Ints
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.loads import Loads
from dermarket.grid.power_flow import PowerFlow
from dermarket.market.clearing.ac_prices import AcGridState, unsupplied
from dermarket.market.clearing.ac_schedule import OwnLoads, ReactivePower, ac_schedule
from dermarket.market.clearing.bus_prices import GridState

_USUAL_BAND = 0.1  # around 1 pu


class AcOperator(GridOperator):
    """Prices each bus by the AC power flow, and trades only what a separate one confirms."""

    def __init__(
        self,
        model: Simulation,
        ac: AcGrid,
        der_bus: Ints,
        upstream_bus: int,
        loads: Sequence[Loads],
        price_cap: float,
        other_kvar: Loads | None,  # drawn whatever is traded
    ) -> None:
        super().__init__(model, ac.flow, der_bus, upstream_bus, loads, price_cap)
        self._ac, self._power_flow = ac, PowerFlow(ac)
        self._other_kvar = other_kvar

    def plan(self, message: Propose, sender: str) -> BusDispatch:
        """Schedule the offers. Load that is cut behind a meter counts as unserved at its bus."""
        dispatch = super().plan(message, sender)
        if not dispatch.found or (cut_kw := _of_ac(self._drafts[sender].state).cut_kw) is None:
            return dispatch
        draft, at_buses = (
            self._drafts[sender],
            sums(self._order_bus[message.orders], cut_kw, self._ac.buses),
        )
        self._drafts[sender] = draft._replace(unserved_kw=draft.unserved_kw + at_buses)
        return dispatch._replace(cut_kw=cut_kw)

    def _schedule(self, message: Propose, placed: Placed) -> GridState:
        offers = placed.offers._replace(owner=placed.at)
        if placed.less.all():
            return unsupplied(self._ac, offers, placed.firm_kw, self._price_cap)
        loads = placed.load_kw, placed.firm_kw, self._reactive(message, placed)
        return ac_schedule(self._ac, self._power_flow, offers, *loads, self._price_cap)

    def _reactive(self, message: Propose, placed: Placed) -> ReactivePower:
        """Place the orders' reactive power. A utility's loads keep their power factors."""
        period, demand_kw, orders, order_kw, _, own = message
        assert own is not None
        buses, bus = self._ac.buses, self._order_bus[orders]
        owner, width_kw = placed.offers.owner, placed.offers.width_kw
        kw, kvar = np.stack([loads.spread(period, 1.0, buses) for loads in self._loads], axis=1)
        per_kw = np.divide(kvar, kw, out=np.zeros(kw.shape), where=kw > 0)
        utility = (orders - self._numbering.of_utility(0))[owner]
        of_utility = per_kw[utility.clip(0), placed.at] * (utility >= 0)
        shed_relief = (of_utility + own.kvar_per_kw[owner]) * placed.less
        firm_kvar = demand_kw @ (per_kw * kw) + sums(bus, own.kvar_per_kw * order_kw, buses)
        firm_kvar -= sums(placed.at, shed_relief * width_kw, buses)
        other_kvar = self._other_kvar.bus_kvar(period, buses) if self._other_kvar else 0.0
        return ReactivePower(
            load_kvar=demand_kw @ kvar + sums(bus, own.load_kvar, buses) + other_kvar,
            relief=own.relief[owner] + of_utility,
            less=placed.less,
            shed_relief=shed_relief,
            firm_kvar=firm_kvar * (placed.firm_kw > 0),
            limit_kvar=sums(bus, own.limit_kvar, buses),
            own=OwnLoads(bus, own.own_kw, own.kvar_per_kw),
        )

    def _bus_table(self, draft: GridPlan) -> dict[str, Any]:
        state, table = _of_ac(draft.state), super()._bus_table(draft)
        energy = table["energy_per_kwh"]
        return table | {
            "loss_per_kwh": state.price - energy - state.congestion_price - state.voltage_price,
            "congestion_per_kwh": state.congestion_price,
            "voltage_per_kwh": state.voltage_price,
            "voltage_pu": state.flows.voltage_pu,
            "load_kvar": state.load_kvar,
            "generation_kvar": state.given_kvar,
            "reactive_per_kvarh": state.reactive_price,
        }

    def _line_table(self, state: GridState) -> dict[str, Any]:
        flows = _of_ac(state).flows
        forward = flows.sent_kva.real + flows.received_kva.real >= 0
        return {
            **self._ac.grid.line_columns,
            "flow_kw": state.flow_kw,
            "loss_kw": flows.loss_kw,
            "loading": flows.loading,
            "shadow_price_per_kwh": state.shadow_price,
            "flow_kvar": np.where(forward, flows.sent_kva.imag, flows.received_kva.imag),
        }

    def _accounts(self, draft: GridPlan) -> dict[str, Any]:
        state, accounts = _of_ac(draft.state), super()._accounts(draft)
        taken_kwh = (draft.served_kw - draft.generation_kw) * self._hours
        congestion, voltage = (
            float(part @ taken_kwh) for part in (state.congestion_price, state.voltage_price)
        )
        outer_pu = state.flows.voltage_pu[~self._ac.data.buses.star_point]
        return accounts | {
            "line_loss_kw": float(state.flows.loss_kw.sum() + state.flows.no_load_kw),
            "congestion_rent": congestion,
            "loss_surplus": accounts["surplus"] - congestion - voltage,
            "voltage_rent": voltage,
            "no_load_loss_kw": float(state.flows.no_load_kw),
            "lowest_voltage_pu": float(outer_pu.min()),
            "highest_voltage_pu": float(outer_pu.max()),
            "binding_limit": self._ac.limit_name(state.binding[0]) if state.binding else "",
        }

    def _warnings(self, draft: GridPlan) -> list[str]:
        state, ac, warnings = _of_ac(draft.state), self._ac, []
        if draft.unserved_kw.any() and state.binding:
            warnings.append(f"Load is shed to keep {ac.limit_name(state.binding[0])}.")
        if state.cut_kw is not None:
            warnings.append(
                "Load that its own plant serves is cut, and that plant with it, because the grid "
                "cannot carry its reactive power. Give that DER a higher reactive_limit_kvar."
            )
        if state.price.min() < 0:
            warnings.append(
                "Some bus prices are negative, so that losses pay. The dispatch is then a local "
                "optimum, and a cheaper one cannot be ruled out."
            )
        off_pu, buses = state.flows.voltage_pu - 1, ac.data.buses
        unlimited = np.isnan(np.where(off_pu < 0, buses.min_voltage_pu, buses.max_voltage_pu))
        if (unlimited & (np.abs(off_pu) > _USUAL_BAND)).any():
            warnings.append(
                f"A voltage without a limit is over {_USUAL_BAND:.0%} from nominal. Set "
                "grid.min_voltage_pu and grid.max_voltage_pu."
            )
        return warnings


def _of_ac(state: GridState) -> AcGridState:
    assert isinstance(state, AcGridState)
    return state


AcOperator.answers(Propose)(AcOperator.plan)
