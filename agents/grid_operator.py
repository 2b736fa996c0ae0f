"""The grid operator. It knows the grid and who is connected where, and nobody's costs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.runtime.participant import Participant
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, beyond_rounding
from dermarket.grid.flow import FlowModel
from dermarket.grid.loads import Loads
from dermarket.market.clearing.bus_prices import GridState, NoScheduleError, schedule
from dermarket.market.clearing.learned import Blocks
from dermarket.market.orders import OrderNumbers

OPERATOR = "grid operator"
_HEAVY_LOSS = 0.1  # the share of a line's flow past which nominal voltage is a poor guess


class ReactiveOrders(NamedTuple):
    """The reactive power that goes with each order, where the grid's model has any."""

    load_kvar: Floats  # what its load draws if no offer is used
    relief: Floats  # how much less, for each kW of its offers
    kvar_per_kw: Floats  # and for each kW that its load is short of
    limit_kvar: Floats  # what it can give or take
    own_kw: Floats  # at most so much of its load is served from behind its meter


class Propose(NamedTuple):
    """Asks the operator for bus prices, if `orders` supply as `offers` say."""

    period: int
    demand_kw: Floats  # of each utility
    orders: Ints
    load_kw: Floats  # the most that each of the other orders of demand wants
    offers: Blocks  # owned by rows of `orders`
    reactive: ReactiveOrders | None = None


class BusDispatch(NamedTuple):
    """The operator's answer: for each order, its bus's price and the supply that is needed."""

    found: bool
    price_per_kwh: Floats  # for a utility's order, the lowest at any of its loads
    injection_kw: Floats
    cost_per_hour: Floats  # of that, by its offers
    lack_kw: Floats  # what its own load is short of
    buyer_price: Floats  # the mean over each utility's loads
    unserved_kw: Floats  # by utility
    reason: str = ""  # why none was found
    cut_kw: Floats | None = None  # of the load behind its meter, and of the plant that serves it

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


class Placed(NamedTuple):
    """A proposal on the grid."""

    offers: Blocks  # still owned by orders
    at: Ints  # the bus of each
    less: Bools  # whether it is to take less
    load_kw: Floats  # at each bus
    firm_kw: Floats  # the part of that with no such offer


class GridPlan(NamedTuple):
    """A plan that the operator has made."""

    state: GridState
    generation_kw: Floats  # at each bus
    served_kw: Floats
    unserved_kw: Floats


class GridOperator(Participant):
    """Finds the flows and the bus prices at which proposed supply serves the loads."""

    def __init__(
        self,
        model: Simulation,
        flow: FlowModel,
        der_bus: Ints,
        upstream_bus: int,
        loads: Sequence[Loads],  # of each buyer, in proportion only
        price_cap: float,
    ) -> None:
        super().__init__(model, OPERATOR, model.post)
        self._flow, self._loads, self._numbering = flow, loads, OrderNumbers(len(der_bus))
        spread = np.zeros(len(loads), np.intp)  # a utility's order is at all of its loads
        self._order_bus = np.concatenate([der_bus, der_bus, [upstream_bus] * 2, spread])
        self._price_cap, self._hours = price_cap, model.hours
        self._buses = np.array(flow.grid.buses, dtype=object)
        self._drafts: dict[str, GridPlan] = {}  # the latest for each asker

    def plan(self, message: Propose, sender: str) -> BusDispatch:
        """Schedule the offers."""
        period, demand_kw, orders, order_kw, offers, _ = message
        buses, bus = self._flow.buses, self._order_bus[orders]
        shares = np.array([loads.spread(period, 1.0, buses)[0] for loads in self._loads])
        utility = orders - self._numbering.of_utility(0)
        offers, at = _placed(offers, bus, utility, shares)
        less = ~self._numbering.supplying(orders)[offers.owner]
        load_kw = demand_kw @ shares + sums(bus, order_kw, buses)
        firm_kw = beyond_rounding(load_kw - sums(at, offers.width_kw * less, buses), load_kw)
        try:
            state = self._schedule(message, Placed(offers, at, less, load_kw, firm_kw))
        except NoScheduleError as error:
            return BusDispatch(False, *np.empty((6, 0)))._replace(reason=str(error))
        used_kw, price = state.used_kw, state.price[bus]
        injection_kw = sums(offers.owner, used_kw, len(orders))
        cost = sums(offers.owner, offers.cost_per_hour(used_kw), len(orders))

        # Those who still want power at a bus are served in proportion to that.
        wanted_kw = beyond_rounding(load_kw - sums(at, used_kw * less, buses), load_kw)
        unserved_kw = np.minimum(load_kw - state.served_kw, wanted_kw)
        lack = unserved_kw / (wanted_kw + (wanted_kw == 0))
        generation_kw = sums(at, used_kw * ~less, buses)
        self._drafts[sender] = GridPlan(state, generation_kw, wanted_kw - unserved_kw, unserved_kw)
        own_kw, spread = demand_kw[:, None] * shares, utility[offers.owner] >= 0
        np.subtract.at(own_kw, (utility[offers.owner[spread]], at[spread]), used_kw[spread])
        weights = beyond_rounding(own_kw, demand_kw[:, None] * shares) * (1 - lack)
        weights = np.where(weights.any(axis=1)[:, None], weights, shares)
        buyer_price = weights @ state.price / weights.sum(axis=1)
        lowest = np.where(shares > 0, state.price, np.inf).min(axis=1)
        price[utility >= 0] = lowest[utility[utility >= 0]]
        lack_kw = np.maximum(order_kw - injection_kw, 0.0) * lack[bus]
        return BusDispatch(True, price, injection_kw, cost, lack_kw, buyer_price, own_kw @ lack)

    def _schedule(self, message: Propose, placed: Placed) -> GridState:
        offers = placed.offers._replace(owner=placed.at)
        return schedule(self._flow, offers, placed.load_kw, placed.firm_kw, self._price_cap)

    def account(self, message: Adopt, sender: str) -> OperatorStatement:
        """Draw up the tables of the sender's last plan."""
        draft = self._drafts[sender]
        draft = draft._replace(state=draft.state.scaled(message.scale))
        tables = {
            "bus_prices": self._bus_table(draft),
            "flows": self._line_table(draft.state),
            "operator": self._accounts(draft),
        }
        return OperatorStatement(draft.state.congested, tables, self._warnings(draft))

    def _bus_table(self, draft: GridPlan) -> dict[str, Any]:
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
            "served_kw": draft.served_kw,
            "unserved_kw": draft.unserved_kw,
        }

    def _line_table(self, state: GridState) -> dict[str, Any]:
        flow, grid = self._flow, self._flow.grid
        sent_kw = flow.sent_kw(state.flow_kw)
        return {
            **grid.line_columns,
            "flow_kw": sent_kw,
            "loss_kw": flow.loss_kw(state.flow_kw),
            "loading": grid.loading(sent_kw),
            "shadow_price_per_kwh": state.shadow_price / (1 + flow.k * np.abs(state.flow_kw)),
        }

    def _accounts(self, draft: GridPlan) -> dict[str, Any]:
        state = draft.state
        received = float(state.price @ draft.served_kw) * self._hours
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

    def _warnings(self, draft: GridPlan) -> list[str]:
        state, warnings = draft.state, []
        if state.price.min() < 0:
            warnings.append(
                "Some bus prices are negative, so that losses pay: more load there would use a "
                "surplus or relieve a full line. The dispatch is then a local optimum, and a "
                "cheaper one cannot be ruled out."
            )
        if (self._flow.k * np.abs(state.flow_kw) > _HEAVY_LOSS).any():
            warnings.append(
                f"A line loses over {_HEAVY_LOSS:.0%} of its flow, so voltages are far from the "
                "nominal ones that the flow model assumes. Run with --check-ac."
            )
        return warnings


def sums(groups: Ints, values: Floats, count: int) -> Floats:
    """Return the sum of the `values` in each of `count` groups."""
    return np.bincount(groups, values, count).astype(float)


def _placed(offers: Blocks, bus: Ints, utility: Ints, shares: Floats) -> tuple[Blocks, Ints]:
    """Return `offers` with those of utilities divided among their loads, and each block's bus."""
    spread = utility[offers.owner] >= 0
    own = np.flatnonzero(~spread)
    of_loads = shares[utility[offers.owner[spread]]]
    block, at = np.nonzero(of_loads)
    rows = np.append(own, np.flatnonzero(spread)[block])
    placed = Blocks._make(column[rows] for column in offers)
    width_kw = placed.width_kw * np.append(np.ones(len(own)), of_loads[block, at])
    return placed._replace(width_kw=width_kw), np.append(bus[offers.owner[own]], at)


GridOperator.answers(Propose)(GridOperator.plan)
GridOperator.answers(Adopt)(GridOperator.account)
