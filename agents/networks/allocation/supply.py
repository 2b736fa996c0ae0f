"""An aggregator's dealings with its own DERs in the search for the equilibrium.

Each request is answered with totals that can be added to another aggregator's, so that no DER's
figures leave the region. Arrays have an entry for each utility in the search.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dermarket.agents.networks.allocation.seller import (
    Divide,
    Divisible,
    PriceList,
    Reserve,
    Reserved,
)
from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.clearing.allocation.equilibrium import Prices, Totals
from dermarket.market.clearing.allocation.portfolio import Split
from dermarket.market.clearing.merit import merit_price
from dermarket.market.orders import Orderbook

T = TypeVar("T")


class SupplySummary(NamedTuple):
    """What the DERs' announcements come to."""

    limit_kw: Floats
    top_price: float  # the highest of any DER that can produce
    start_price: float
    valid: bool
    indivisible: tuple[str, ...]  # a DER whose bids do not say what a split would cost, if any
    quadratic: bool = True  # whether every bid is, so that its two ends tell all of it

    def plus(self, other: "SupplySummary") -> "SupplySummary":
        """Return the opening of both."""
        starts = [price for price in (self.start_price, other.start_price) if price > 0]
        return SupplySummary(
            self.limit_kw + other.limit_kw,
            max(self.top_price, other.top_price),
            min(starts, default=0.0),
            self.valid and other.valid,
            self.indivisible or other.indivisible,
            self.quadratic and other.quadratic,
        )


class Lower(NamedTuple):
    """Asks how low each price could be, if the others were these."""

    per_kwh: Floats


class Lowest(NamedTuple):
    """A supply answers Lower."""

    per_kwh: Floats
    pinned: Bools  # whether a DER with capacity to spare sells there, and so sets the price
    linked: Bools  # for each pair of utilities, whether a DER sells to both

    def plus(self, other: "Lowest") -> "Lowest":
        """Return what holds for the DERs of both."""
        return Lowest._make(np.maximum(*pair) for pair in zip(self, other, strict=True))


class Finish(NamedTuple):
    """Makes the last answers the supplies."""


class Supplied(NamedTuple):
    """A supply answers Finish."""

    supply_kw: Floats

    def plus(self, other: "Supplied") -> "Supplied":
        """Return the supply of both."""
        return Supplied(self.supply_kw + other.supply_kw)


class RegionalSupply:
    """Puts the search's questions to the orders of `session`, for the buyers in their `reach`.

    The search counts its prices from the floor.
    """

    def __init__(
        self, session: TradingSession, demand_kw: dict[int, float], reach: Sequence[int]
    ) -> None:
        self.session = session
        self.buyers = tuple(buyer for buyer in demand_kw if buyer in reach)
        self.columns: Ints = np.flatnonzero(np.isin(list(demand_kw), self.buyers))
        self.books: list[Orderbook] = []
        self.orders = session.ders
        self.supply_kw = np.zeros((len(session.ders), len(self.buyers)))
        self.reduced_kw = np.zeros(len(self.buyers))  # the demand given up in the last answers
        self._market: Ints = np.empty(0, np.intp)  # the one column of an order of demand, else −1
        self._demand_kw = np.array(list(demand_kw.values()))
        self._rows: Ints = np.empty(0, np.intp)  # of the DERs that can produce
        self._limit_kw = np.empty((0, len(self.buyers)))
        self._held_kw = self._limit_kw
        self._last = Split(*[self._limit_kw] * 4)

    def open(self) -> Protocol[SupplySummary]:
        """Open trade with every buyer, and sum up the announcements."""
        session, nothing = self.session, np.zeros(len(self._demand_kw))
        if not self.buyers:
            return SupplySummary(nothing, 0.0, 0.0, True, ())
        self.books = yield from together([session.open(buyer) for buyer in self.buyers])
        self.orders = np.unique(np.concatenate([book.ders for book in self.books]))
        self.supply_kw = np.zeros((len(self.orders), len(self.buyers)))
        limit_kw, top_price = np.full((2, *self.supply_kw.shape), np.inf)  # where it has no place
        for column, book in enumerate(self.books):
            if not book.valid:
                return SupplySummary(nothing, 0.0, 0.0, False, ())
            rows = self.orders.searchsorted(book.ders)
            limit_kw[rows, column] = book.limit_kw
            top_price[rows, column] = np.maximum(book.top_price - session.rules.price_floor, 0.0)
        self._market = np.where(session.supplying(self.orders), -1, limit_kw.argmin(axis=1))
        everyone = np.arange(len(self.orders))
        able, quadratic = yield from self._poll(
            everyone, lambda buyers, _: Divide(buyers), Divisible
        )
        self._rows = np.flatnonzero(limit_kw.min(axis=1) > 0)
        self._limit_kw, top_price = limit_kw[self._rows], top_price[self._rows]
        placed = np.isfinite(self._limit_kw)
        limit_kw = np.where(placed, self._limit_kw, 0.0)
        self._last = Split(*[0 * limit_kw] * 4)
        start_price, own_kw = 0.0, sum(session.demand_kw.values())
        if len(self._rows):
            start_price = merit_price(top_price.min(axis=1), limit_kw.max(axis=1), own_kw)
        return SupplySummary(
            self.widen(limit_kw.sum(axis=0)),
            float(top_price.max(initial=0.0, where=placed)),
            start_price,
            True,
            tuple(session.ids[self.orders[able == 0][:1]]),
            bool(quadratic.all()),
        )

    def _poll(
        self, rows: Ints, message: Callable[[tuple[int, ...], Ints], Any], answer: type[T]
    ) -> Protocol[T]:
        """Ask the orders in `rows`, each about the buyers and the columns that it can serve."""
        market, every = self._market[rows], np.arange(len(self.buyers))
        if not (market >= 0).any():
            return (
                yield from self.session.poll(self.orders[rows], message(self.buyers, every), answer)
            )
        parts = [
            (np.flatnonzero(market == own), every if own < 0 else every[[own]])
            for own in np.unique(market).tolist()
        ]
        heard: list[Any] = yield from together(
            [
                self.session.poll(
                    self.orders[rows[part]],
                    message(tuple(self.buyers[column] for column in columns), columns),
                    answer,
                )
                for part, columns in parts
            ]
        )
        whole = [np.zeros((len(rows), len(every))[: field.ndim]) for field in heard[0]]
        for (part, columns), fields in zip(parts, heard, strict=True):
            for table, field in zip(whole, fields, strict=True):
                table[np.ix_(part, columns) if field.ndim > 1 else part] = field
        return answer(*whole)

    def _prices(self, above_floor: Sequence[float] | Floats, columns: Ints) -> tuple[float, ...]:
        floor = self.session.rules.price_floor
        return tuple(float(above_floor[column]) + floor for column in self.columns[columns])

    def answer(self, request: Prices | Lower | Finish) -> Protocol[Any]:
        """Answer one of the search's requests."""
        if isinstance(request, Prices):
            return (yield from self._announce(request))
        if isinstance(request, Lower):
            return (yield from self._lower(request))
        return self._finish()

    def widen(self, values: Any) -> Any:
        """Return a vector or matrix over this region's buyers as one over all in the search."""
        whole = np.zeros((len(self._demand_kw),) * values.ndim, values.dtype)
        whole[np.ix_(*[self.columns] * values.ndim)] = values
        return whole

    def _announce(self, request: Prices) -> Protocol[Totals]:
        def price_list(buyers: tuple[int, ...], columns: Ints) -> PriceList:
            prices = self._prices(request.per_kwh, columns)
            return PriceList(buyers, prices, request.inertia, request.new_stage)

        if request.new_stage:
            self._held_kw = self._last.supply_kw
        if len(self._rows):
            self._last = yield from self._poll(self._rows, price_list, Split)
        supply_kw, slope, by_q, by_capacity = self._last
        self.reduced_kw = supply_kw[self._market[self._rows] >= 0].sum(axis=0)
        highest = max(map(abs, request.per_kwh)) + abs(self.session.rules.price_floor)
        slopes = np.diag(slope.sum(axis=0)) - by_q.T @ by_q - by_capacity.T @ by_capacity
        return Totals(
            self.widen(supply_kw.sum(axis=0)),
            self.widen(slopes),
            float(slope.sum()) * 1e-15 * highest,
            float((np.abs(supply_kw - self._held_kw) / self._limit_kw).max(initial=0.0)),
        )

    def _lower(self, request: Lower) -> Protocol[Lowest]:
        sells = self._last.supply_kw > 1e-7 * self._sizes_kw
        rows = np.flatnonzero(sells.any(axis=1))
        per_kwh, spare = yield from self._poll(
            self._rows[rows],
            lambda buyers, columns: Reserve(buyers, self._prices(request.per_kwh, columns)),
            Reserved,
        )
        per_kwh = per_kwh - self.session.rules.price_floor
        sells = sells[rows]
        return Lowest(
            self.widen((per_kwh.reshape(sells.shape) * sells).max(axis=0, initial=0.0)),
            self.widen(sells[spare > 0].any(axis=0)),
            self.widen(sells.T @ sells),
        )

    def _finish(self) -> Supplied:
        supply_kw = self._last.supply_kw
        self.supply_kw[self._rows] = supply_kw * (supply_kw > 1e-11 * self._sizes_kw)
        return Supplied(self.widen(self.supply_kw.sum(axis=0)))

    @property
    def _sizes_kw(self) -> Floats:
        """The most that each sale could be."""
        return np.asarray(np.minimum(self._limit_kw, self._demand_kw[self.columns]))
