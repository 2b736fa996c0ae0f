"""The network under `grid.losses: flow`, in which a grid operator gives each bus its own price."""

from collections.abc import Collection, Sequence
from typing import ClassVar

import numpy as np

from dermarket.agents.grid_operator import (
    OPERATOR,
    Adopt,
    BusDispatch,
    GridOperator,
    OperatorStatement,
)
from dermarket.agents.networks.base import Network, Sale, Schedule
from dermarket.agents.networks.negotiation import Negotiation, UnsettledError
from dermarket.agents.runtime.protocol import Protocol, ask
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.flow import FlowModel
from dermarket.grid.loads import Loads
from dermarket.market.accounts import Outcome, Quote, Transfer
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.orders import Orderbook
from dermarket.market.settings import Settings

ANY_BUYER = 0  # DERs sell at their own buses, so every buyer number is the same to them
_MARKET_KEYS = ("mechanism", "price_cap", "price_floor", "demand_share", "max_rounds")


class BusPrices(Network):
    """Every DER is paid its own bus's price, and every load pays its own."""

    locational: ClassVar = True
    negotiation: ClassVar[type[Negotiation]] = Negotiation

    def __init__(self, model: Simulation, setup: Setup) -> None:
        upstream_bus = (setup.upstream and setup.upstream.bus) or 0
        loads = [buyer.placed_loads() for buyer in setup.buyers]
        self._add_operator(model, setup, upstream_bus, loads)
        self._cleared: tuple[BusDispatch, float] | None = None  # with the operator's surplus

    def _add_operator(
        self, model: Simulation, setup: Setup, upstream_bus: int, loads: Sequence[Loads]
    ) -> None:
        assert setup.grid is not None and setup.ders.bus is not None
        flow = FlowModel(setup.grid, setup.buyers[0].bus or 0)
        price_cap = setup.settings.market.price_cap
        GridOperator(model, flow, setup.ders.bus, upstream_bus, loads, price_cap)

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse what has no meaning at bus prices."""
        grid = setup.grid
        assert grid is not None
        refuse_others("market", setup.settings.market, _MARKET_KEYS, "the operator sets prices")
        if grid.dedicated and len(setup.buyers) > 1:
            raise InputError(
                "grid.losses: under flow or ac, direct lines to several utilities would carry "
                "power from one to another. Use generate: radial, or losses: path."
            )
        for line in np.flatnonzero(grid.limit_kw == 0).tolist():
            raise InputError(
                f"grid: the line {grid.line_name(line)} has a limit of 0. Leave its limit empty "
                "if it has none, or remove the line if it is open."
            )

    def clear(self, session: TradingSession) -> Protocol[Schedule]:
        """Find the bus prices."""
        book = yield from session.open(ANY_BUYER, everywhere=True)
        return (yield from self.clear_book(session, book, np.zeros(len(book.ders))))

    def clear_book(
        self, session: TradingSession, book: Orderbook, markup: Floats
    ) -> Protocol[Schedule]:
        """Find the bus prices, with each order asking its `markup` on top of its own bid."""
        try:
            plan = yield from self.negotiation(session, book).settle(markup, "nodal")
        except UnsettledError as error:
            return Schedule(unsettled(session, error.status, error.reason).quotes)
        scale = shortage_scale(plan, book, markup, session.rules)
        adopt = Adopt(1.0 if scale is None else scale)
        statement = yield from ask(OPERATOR, adopt, OperatorStatement)
        plan = plan.scaled(adopt.scale)
        self._cleared = plan, statement.tables["operator"]["surplus"]
        for table, columns in statement.tables.items():
            session.record(table, **columns)
        for text in statement.warnings:
            session.warn(text)
        if scale is not None:
            cause = "shortage" if book.limit_kw.any() else "no_supply"
        else:
            cause = "congested" if statement.congested else "capped"
        lack_kw, quotes = plan.unserved_kw.copy(), {}
        if side := session.demand_side:
            np.add.at(lack_kw, side.market, plan.lack_kw[book.ders.searchsorted(side.orders)])
        for buyer, demand_kw in session.demand_kw.items():
            short = lack_kw[buyer] > 1e-9 * demand_kw
            status = cause if short else "cleared" if demand_kw else "no_demand"
            price, supplied_kw = float(plan.buyer_price[buyer]), demand_kw - float(lack_kw[buyer])
            quotes[buyer] = Quote(price, status, supplied_kw=supplied_kw)
        supply_kw = np.minimum(plan.injection_kw, book.limit_kw)
        return Schedule(quotes, [Sale(ANY_BUYER, book.ders, supply_kw, plan.price_per_kwh)])

    def settle(self, session: TradingSession, schedule: Schedule) -> Protocol[Outcome]:
        """Award the sales, and pass to the operator what buyers pay beyond them."""
        outcome = yield from super().settle(session, schedule)
        if not schedule.sales:
            return outcome
        assert self._cleared is not None
        (plan, surplus), orders, trades = self._cleared, schedule.sales[0].orders, outcome.trades
        if len(session.demand_kw) > 1:
            trades = trades._replace(buyer=np.full(len(trades.der), -1))  # nobody in particular
        by_order = None
        if side := session.demand_side:
            rows, own = orders.searchsorted(side.orders), slice(-len(plan.buyer_price), None)
            price, lack_kw = plan.price_per_kwh[rows], plan.lack_kw[rows]
            price[own], lack_kw[own] = plan.buyer_price, plan.unserved_kw
            by_order = price, lack_kw
            # A utility gives way at each of its buses by that bus's price.
            spread = trades.der >= side.numbering.of_utility(0)
            cost = plan.cost_per_hour[orders.searchsorted(trades.der)] * session.hours
            trades = trades._replace(cost=np.where(spread, cost, trades.cost))
        transfer = Transfer(session.sender, OPERATOR, surplus, "losses and congestion")
        return outcome._replace(trades=trades, transfers=[transfer], by_order=by_order)


def unsettled(session: TradingSession, status: str, reason: str) -> Outcome:
    """Return the outcome of a period without prices, and tell the user any reason."""
    if reason:
        session.warn(reason)
    return Outcome.failed(session.demand_kw, status)


def refuse_others(block: str, settings: Settings, used: Collection[str], reason: str) -> None:
    """Refuse any key of a block that is not at its default, unless it is among `used`."""
    for key, field in type(settings).model_fields.items():
        default = field.get_default(call_default_factory=True)
        if key not in used and getattr(settings, key) != default:
            raise InputError(
                f"{block}.{key}: it has no meaning under grid.losses: flow or ac, where {reason}. "
                "Remove it, or use losses: path."
            )


def shortage_scale(
    plan: BusDispatch, book: Orderbook, markup: Floats, rules: MarketRules
) -> float | None:
    """Return the factor for a plan's prices if all orders are used and demand is left, else None.

    The operator prices unserved load at the cap. As in the open market, prices then come down
    until the first order would begin to hold back.
    """
    short = plan.unserved_kw.any() or plan.lack_kw.any()
    if not short or (plan.injection_kw < book.limit_kw * (1 - 1e-9)).any():
        return None
    lowest = max(rules.price_floor, 0.0)
    if not book.limit_kw.any():
        return min(float(book.top_price.max(initial=lowest)) / rules.price_cap, 1.0)
    paid = (book.limit_kw > 0) & (plan.price_per_kwh > 0)
    needed = np.maximum(book.top_price + markup, lowest)[paid] / plan.price_per_kwh[paid]
    return min(float(needed.max(initial=0.0)), 1.0)
