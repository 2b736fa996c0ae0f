"""The open market at bus prices."""

import math
from collections.abc import Collection
from typing import ClassVar

import numpy as np

from dermarket.agents.grid_operator import (
    OPERATOR,
    Adopt,
    BusDispatch,
    GridOperator,
    OperatorStatement,
)
from dermarket.agents.ledger import Outcome, Quote, Trades
from dermarket.agents.mechanisms.base import Mechanism
from dermarket.agents.networks.negotiation import Negotiation, UnsettledError
from dermarket.agents.runtime.protocol import Protocol, ask
from dermarket.agents.session import Orderbook, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.flow import FlowModel
from dermarket.market.settings import Settings

POOL = 0  # DERs sell at their own buses, so every buyer number is the same to them


class NodalMarket(Mechanism):
    """Every DER is paid its own bus's price, and every load pays its own."""

    market_keys: ClassVar = ("mechanism", "price_cap", "demand_share", "max_rounds")

    def __init__(self, model: Simulation, setup: Setup) -> None:
        assert setup.grid is not None and setup.ders.bus is not None
        flow = FlowModel(setup.grid, setup.buyers[0].bus or 0)
        loads = [buyer.placed_loads() for buyer in setup.buyers]
        GridOperator(model, flow, setup.ders.bus, loads, setup.settings.market.price_cap)

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse what has no meaning at bus prices."""
        grid = setup.grid
        assert grid is not None
        refuse_others("market", setup.settings.market, cls.market_keys, "the operator sets prices")
        if setup.ders.uncertain:
            raise InputError(
                "forecast: the second market knows no line limits, so it cannot follow "
                "grid.losses: flow. Remove the forecast errors, or use losses: path."
            )
        if grid.dedicated and len(setup.buyers) > 1:
            raise InputError(
                "grid.losses: under flow, direct lines to several utilities would carry power from "
                "one to another. Use generate: radial, or losses: path."
            )
        for line in np.flatnonzero(grid.limit_kw == 0).tolist():
            raise InputError(
                f"grid: the line {grid.line_name(line)} has a limit of 0. Leave its limit empty "
                "if it has none, or remove the line if it is open."
            )

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the bus prices, and settle at them."""
        book = yield from session.open(POOL)
        try:
            return (yield from self._clear(session, book))
        except UnsettledError as error:
            quote = Quote(math.nan, error.args[0], converged=False)
            return Outcome(dict.fromkeys(session.demand_kw, quote), Trades.join([]))

    def _clear(self, session: TradingSession, book: Orderbook) -> Protocol[Outcome]:
        return (yield from clear(session, book, np.zeros(len(book.ders))))


def refuse_others(block: str, settings: Settings, used: Collection[str], reason: str) -> None:
    """Refuse any key of a block that is not at its default, unless it is among `used`."""
    for key, field in type(settings).model_fields.items():
        if key not in used and getattr(settings, key) != field.get_default(
            call_default_factory=True
        ):
            raise InputError(
                f"{block}.{key}: it has no meaning under grid.losses: flow, where {reason}. "
                "Remove it, or use losses: path."
            )


def clear(session: TradingSession, book: Orderbook, markup: Floats) -> Protocol[Outcome]:
    """Trade the period, with each DER asking its `markup` on top of its own bid."""
    plan = yield from Negotiation(session, book).settle(markup, "nodal")
    scale = shortage_scale(plan, book, markup, session.rules.price_cap)
    statement = yield from ask(OPERATOR, Adopt(1.0 if scale is None else scale), OperatorStatement)
    plan = plan if scale is None else plan.scaled(scale)
    supply_kw = np.minimum(plan.injection_kw, book.limit_kw)
    trades = yield from session.settle(POOL, book.ders, supply_kw, plan.price_per_kwh)
    if len(session.demand_kw) > 1:
        trades = trades._replace(buyer=np.full(len(trades.der), -1))  # nobody in particular
    for table, columns in statement.tables.items():
        session.record(table, **columns)
    for text in statement.warnings:
        session.warn(text)
    if scale is not None:
        cause = "shortage" if book.limit_kw.any() else "no_supply"
    else:
        cause = "congested" if statement.congested else "capped"
    quotes = {}
    for buyer, demand_kw in session.demand_kw.items():
        unserved_kw = float(plan.unserved_kw[buyer])
        short = unserved_kw > 1e-9 * demand_kw
        status = cause if short else "cleared" if demand_kw else "no_demand"
        price = float(plan.buyer_price[buyer])
        quotes[buyer] = Quote(price, status, supplied_kw=demand_kw - unserved_kw)
    return Outcome(quotes, trades)


def shortage_scale(
    plan: BusDispatch, book: Orderbook, markup: Floats, price_cap: float
) -> float | None:
    """Return the factor for a plan's prices if every DER is sold out and demand is left, else None.

    The operator prices unserved load at the cap. As in the open market, prices then come down
    until the first DER would begin to hold back.
    """
    if not plan.unserved_kw.any() or (plan.injection_kw < book.limit_kw * (1 - 1e-9)).any():
        return None
    if not book.limit_kw.any():
        return min(float(book.top_price.max(initial=0.0)) / price_cap, 1.0)
    paid = (book.limit_kw > 0) & (plan.price_per_kwh > 0)
    needed = (book.top_price + markup)[paid] / plan.price_per_kwh[paid]
    return min(float(needed.max(initial=0.0)), 1.0)
