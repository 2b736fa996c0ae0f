"""The grid operator. It knows the grid and who is connected where, and nobody's costs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.runtime.participant import Participant
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.flow import FlowModel
from dermarket.grid.loads import Loads
from dermarket.market.clearing.bus_prices import Schedule, schedule
from dermarket.market.clearing.learned import Blocks

OPERATOR = "grid operator"
_HEAVY_LOSS = 0.1  # the share of a line's flow past which nominal voltage is a poor guess


class Propose(NamedTuple):
    """Asks the operator for bus prices, if `ders` supply as `offers` say."""

    period: int
    demand_kw: Floats  # by buyer
    ders: Ints
    offers: Blocks  # owned by rows of `ders`


class BusDispatch(NamedTuple):
    """The operator's answer: for each DER, its bus's price and the injection that is needed."""

    found: bool
    price_per_kwh: Floats
    injection_kw: Floats
    buyer_price: Floats  # the mean over each buyer's loads
    unserved_kw: Floats  # by buyer

    def scaled(self, factor: float) -> "BusDispatch":
        """Return this plan with every price multiplied by `factor`."""
        price, buyer_price = self.price_per_kwh * factor, self.buyer_price * factor
        return self._replace(price_per_kwh=price, buyer_price=buyer_price)


class Adopt(NamedTuple):
    """Tells the operator that its last plan is traded, with every price multiplied by `scale`."""

    scale: float


class OperatorStatement(NamedTuple):
    """The operator's account of an adopted plan."""

    congested: bool
    tables: Mapping[str, Mapping[str, Any]]
    warnings: Sequence[str]


class _Draft(NamedTuple):
    state: Schedule
    load_kw: Floats  # at each bus
    generation_kw: Floats


class GridOperator(Participant):
    """Finds the flows and the bus prices at which proposed supply serves the loads."""

    def __init__(
        self,
        model: Simulation,
        flow: FlowModel,
        der_bus: Ints,
        loads: Sequence[Loads],  # of each buyer, in proportion only
        price_cap: float,
    ) -> None:
        super().__init__(model, OPERATOR, model.post)
        self._flow, self._der_bus, self._loads = flow, der_bus, loads
        self._price_cap, self._hours = price_cap, model.hours
        self._buses = np.array(flow.grid.buses, dtype=object)
        self._drafts: dict[str, _Draft] = {}  # the latest for each asker

    def plan(self, message: Propose, sender: str) -> BusDispatch:
        """Schedule the offers."""
        period, demand_kw, ders, offers = message
        buses, bus = self._flow.buses, self._der_bus[ders]
        shares = np.array([loads.spread(period, 1.0, buses)[0] for loads in self._loads])
        load_kw = demand_kw @ shares
        state = schedule(
            self._flow, offers._replace(owner=bus[offers.owner]), load_kw, self._price_cap
        )
        if state is None:
            return BusDispatch(False, *np.empty((4, 0)))
        injection_kw = np.bincount(offers.owner, state.used_kw, len(ders)).astype(float)
        generation_kw = np.bincount(bus, injection_kw, buses).astype(float)
        self._drafts[sender] = _Draft(state, load_kw, generation_kw)
        # Buyers at one bus are served in proportion to their demands.
        served = np.divide(state.served_kw, load_kw, out=np.ones(buses), where=load_kw > 0)
        weights = np.where((shares @ served > 0)[:, None], shares * served, shares)
        buyer_price = weights @ state.price / weights.sum(axis=1)
        unserved = np.where(shares @ served > 0, shares @ (1 - served), 1.0)
        return BusDispatch(True, state.price[bus], injection_kw, buyer_price, demand_kw * unserved)

    def account(self, message: Adopt, sender: str) -> OperatorStatement:
        """Draw up the tables of the sender's last plan."""
        draft = self._drafts[sender]
        draft = draft._replace(state=draft.state.scaled(message.scale))
        tables = {
            "bus_prices": self._bus_table(draft),
            "flows": self._line_table(draft.state),
            "operator": self._accounts(draft),
        }
        return OperatorStatement(
            bool(draft.state.shadow_price.any()), tables, self._warnings(draft.state)
        )

    def _bus_table(self, draft: _Draft) -> dict[str, Any]:
        state = draft.state
        energy = state.price[self._flow.reference]
        loss = (
            energy * (state.loss_factor - 1) if state.shadow_price.any() else state.price - energy
        )
        return {
            "bus": self._buses,
            "price_per_kwh": state.price,
            "energy_per_kwh": energy,
            "loss_per_kwh": loss,
            "congestion_per_kwh": state.price - energy - loss,
            "generation_kw": draft.generation_kw,
            "served_kw": state.served_kw,
            "unserved_kw": draft.load_kw - state.served_kw,
        }

    def _line_table(self, state: Schedule) -> dict[str, Any]:
        flow, grid = self._flow, self._flow.grid
        sent_kw = flow.sent_kw(state.flow_kw)
        return {
            **grid.line_columns,
            "flow_kw": sent_kw,
            "loss_kw": flow.loss_kw(state.flow_kw),
            "loading": grid.loading(sent_kw),
            "shadow_price_per_kwh": state.shadow_price / (1 + flow.k * np.abs(state.flow_kw)),
        }

    def _accounts(self, draft: _Draft) -> dict[str, Any]:
        state = draft.state
        received = float(state.price @ state.served_kw) * self._hours
        paid = float(state.price @ draft.generation_kw) * self._hours
        rent = float(state.shadow_price @ np.abs(state.flow_kw)) * self._hours
        return {
            "line_loss_kw": float(self._flow.loss_kw(state.flow_kw).sum()),
            "congested_lines": int(np.count_nonzero(state.shadow_price)),
            "lowest_price_per_kwh": float(state.price.min()),
            "highest_price_per_kwh": float(state.price.max()),
            "received": received,
            "paid": paid,
            "surplus": received - paid,
            "congestion_rent": rent,
            "loss_surplus": received - paid - rent,
        }

    def _warnings(self, state: Schedule) -> list[str]:
        warnings = []
        if state.price.min() < 0:
            warnings.append(
                "Some bus prices are negative: more load there would relieve a full line. The "
                "dispatch is then a local optimum, and a cheaper one cannot be ruled out."
            )
        if (self._flow.k * np.abs(state.flow_kw) > _HEAVY_LOSS).any():
            warnings.append(
                f"A line loses over {_HEAVY_LOSS:.0%} of its flow, so voltages are far from the "
                "nominal ones that the flow model assumes. Run with --check-ac."
            )
        return warnings


GridOperator.answers(Propose)(GridOperator.plan)
GridOperator.answers(Adopt)(GridOperator.account)
