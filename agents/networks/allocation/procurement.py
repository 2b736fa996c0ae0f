"""One period's procurement for several utilities, as one aggregator holds it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.agents.networks.allocation.exact import find_equilibrium
from dermarket.agents.networks.allocation.seller import (
    Discomfort,
    JointCost,
    JointCostRequest,
    Starts,
    Summed,
    Threshold,
)
from dermarket.agents.networks.allocation.supply import RegionalSupply, SupplySummary
from dermarket.agents.networks.base import Sale
from dermarket.agents.runtime.protocol import Protocol, poll, together
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.accounts import Quote, Trades
from dermarket.market.clearing.allocation import packing
from dermarket.market.clearing.allocation.exchange import meet
from dermarket.market.clearing.search import Clearing
from dermarket.market.curves import QuadraticCurve
from dermarket.market.orders import Orderbook


class Allocation(NamedTuple):
    """Who would supply whom. The table has a row for each DER and a column for each buyer."""

    quotes: Sequence[Quote]
    supply_kw: Floats
    adjusted_kw: Floats | None = None  # by how much the first allotment missed each demand
    passes: int = 1
    repaired: bool = False
    optimal: bool = False  # whether it is proven that no assignment of whole DERs does better

    @property
    def converged(self) -> bool:
        """Whether every buyer has a price."""
        return all(quote.converged for quote in self.quotes)

    @property
    def short(self) -> bool:
        """Whether any buyer's demand is not met."""
        return any(quote.status != "cleared" for quote in self.quotes)


class Procurement:
    """The steps that the ways of allocating share. Its columns are the buyers with a demand."""

    def __init__(self, session: TradingSession) -> None:
        demands = {buyer: kw for buyer, kw in session.demand_kw.items() if kw > 0}
        self.session = session
        self.buyers = tuple(demands)
        self.demand_kw = np.array(list(demands.values()))
        self.curves: list[QuadraticCurve] = []  # what the aggregator expects the DERs to answer
        self.opening: SupplySummary
        self._supply = RegionalSupply(session, demands, self.buyers)

    def open(self) -> Protocol[None]:
        """Open trade with every buyer."""
        self.opening = yield from self._supply.open()

    @property
    def orders(self) -> Ints:
        """The numbers of the orders, which are an allocation's rows."""
        return self._supply.orders

    def failed(self, cause: str) -> Allocation:
        """Return the allocation of a period in which nothing is traded."""
        quotes = [Quote(math.nan, cause, converged=False)] * len(self.buyers)
        return Allocation(quotes, np.zeros((len(self.orders), len(self.buyers))))

    def equilibrium(self, phase: str) -> Protocol[Allocation]:
        """Find the divisible allocation of least cost."""

        def record(column: int, price: float, supply_kw: float) -> None:
            less_kw = self._supply.reduced_kw[column]
            demand_kw, buyer = float(self.demand_kw[column] - less_kw), self.buyers[column]
            self.session.record_round(phase, buyer, price, supply_kw - less_kw, demand_kw)

        quotes, _, trim = yield from find_equilibrium(
            self._supply.answer, self.opening, self.demand_kw, self.session.rules, record
        )
        return Allocation(quotes, self._supply.supply_kw * trim)

    def sketch_curves(self) -> Protocol[None]:
        """Ask where each supply starts, and draw a straight line from there to (X', λ*)."""
        polls = [poll(self.session.ders, Threshold(buyer), Starts) for buyer in self.buyers]
        for book, (start,) in zip(self._supply.books, (yield from together(polls)), strict=True):
            self.curves.append(QuadraticCurve.between(start, book.top_price, book.limit_kw))

    @property
    def alike(self) -> bool:
        """Whether every DER has announced the same to every buyer."""
        first, *others = self._supply.books
        return all(np.array_equal(book[2:], first[2:]) for book in others)

    def book(self, column: int, rows: Ints) -> Orderbook:
        """Return what the DERs in `rows` have announced to a buyer."""
        curve = self.curves[column]
        return Orderbook(
            self.buyers[column], self.session.ders, curve.limit_kw, curve.top_price
        ).take(rows)

    def profit(self, allocation: Allocation) -> Floats:
        """Return what each DER would earn from each buyer."""
        columns = zip(allocation.quotes, self.curves, allocation.supply_kw.T, strict=True)
        return np.column_stack([q.price_per_kwh * x - c.cost_per_hour(x) for q, c, x in columns])

    def deal_spare(self, owner: Ints) -> Ints:
        """Return `owner` with the DERs that nobody owns dealt out."""
        limit_kw = np.column_stack([curve.limit_kw for curve in self.curves])
        top_price = np.column_stack([curve.top_price for curve in self.curves])
        return packing.deal_spare(owner, limit_kw, top_price, self.demand_kw)

    def clear(self, members: Sequence[Ints], phase: str) -> Protocol[Allocation]:
        """Find each buyer's price among its own `members`, side by side (the paper's DCA)."""
        searches = [self._clear(column, rows, phase) for column, rows in enumerate(members)]
        supply_kw, quotes = np.zeros((len(self.session.ders), len(self.buyers))), []
        for column, clearing in enumerate((yield from together(searches))):
            price, supply_kw[members[column], column], status, converged = clearing
            if not converged:
                return self.failed(status)
            if status == "no_supply" and self.opening.limit_kw[column] > 0:
                price, status = (
                    min(self.opening.top_price, self.session.rules.price_cap),
                    "shortage",
                )
            quotes.append(Quote(price, status))
        return Allocation(quotes, supply_kw)

    def clear_owned(self, owner: Ints, phase: str) -> Protocol[Allocation]:
        """Find each buyer's price among the DERs that it owns."""
        return self.clear([np.flatnonzero(owner == j) for j in range(len(self.buyers))], phase)

    def _clear(self, column: int, rows: Ints, phase: str) -> Protocol[Clearing]:
        """Announce the expected price first, and search only if the answers are not as expected."""
        session, demand_kw = self.session, float(self.demand_kw[column])
        book, curves = self.book(column, rows), self.curves[column].take(rows)
        curves.top_price = book.top_price
        price, supply_kw = meet(curves, demand_kw)
        if session.rules.price_rule == "adaptive" and price <= session.rules.price_cap:
            # The others have said that they offer all at this price, or that they start above it.
            asked = (curves.a <= price) & (price < book.top_price) & (book.limit_kw > 0)
            offer_kw = book.limit_kw * (price >= book.top_price)
            offer_kw[asked] = yield from session.call(book.buyer, book.ders[asked], price)
            session.record_round(phase, book.buyer, price, float(offer_kw.sum()), demand_kw)
            if (np.abs(offer_kw - curves.supply_kw(price)) <= 1e-9 * book.limit_kw).all():
                return Clearing(price, supply_kw, "cleared")
        return (yield from session.find_price(book, demand_kw, phase))

    def cost(self, allocation: Allocation) -> Protocol[float]:
        """Return what `allocation` costs in this period, by the DERs' bids."""
        costs = yield from self.costs_per_hour(allocation.supply_kw)
        return float(costs.sum()) * self.session.hours

    def costs_per_hour(self, supply_kw: Floats) -> Protocol[Floats]:
        """Ask each DER what its row of `supply_kw` would cost, by its bids."""
        rows, costs = np.flatnonzero(supply_kw.any(axis=1)), np.zeros(len(supply_kw))
        message = JointCostRequest(self.buyers, supply_kw[rows])
        (costs[rows],) = yield from poll(self.session.ders[rows], message, JointCost, each=True)
        return costs

    def is_better(self, new: Allocation, old: Allocation) -> Protocol[bool]:
        """Whether `new` serves more, or as much at a lower cost by the DERs' own account."""
        more_kw = float(new.supply_kw.sum() - old.supply_kw.sum())
        if not new.converged or abs(more_kw) > 1e-9 * self.demand_kw.sum():
            return new.converged and more_kw > 0
        return (yield from self.cost(new)) < (yield from self.cost(old)) * (1 - 1e-12)


def settle(session: TradingSession, sales: Sequence[Sale]) -> Protocol[Trades]:
    """Award the same orders' sales to each buyer, and add what it costs to deliver to several."""
    parts = yield from together([session.settle(*sale) for sale in sales])
    trades = Trades.join(parts)
    if len(parts) < 2:
        return trades
    orders, buyers = sales[0].orders, tuple(sale.buyer for sale in sales)
    cells = orders.searchsorted(trades.der), np.searchsorted(buyers, trades.buyer)
    supply_kw, extra = np.zeros((2, len(orders), len(buyers)))
    supply_kw[cells] = trades.delivered_kw
    if len(rows := np.flatnonzero((supply_kw > 0).sum(axis=1) > 1)):
        message = Summed(buyers, supply_kw[rows])
        (extra[rows],) = yield from session.poll(orders[rows], message, Discomfort, each=True)
    return trades._replace(cost=trades.cost + extra[cells] * session.hours)
