"""The steps that mechanisms are made of: open trade, search for a price, settle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.ledger import Ledger, Trades
from dermarket.agents.messages import (
    Announcement,
    Award,
    Offer,
    Open,
    PieceCall,
    PriceCall,
    Receipt,
)
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.grid.arrays import Floats, Ints, Values, beyond_rounding
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.clearing.search import Clearing, PriceSearch


class Orderbook(NamedTuple):
    """What some DERs announced to one buyer."""

    buyer: int
    ders: Ints
    limit_kw: Floats
    top_price: Floats

    def take(self, rows: Ints) -> "Orderbook":
        """Return the book of the DERs in `rows`."""
        return Orderbook(self.buyer, self.ders[rows], self.limit_kw[rows], self.top_price[rows])


@dataclass
class TradingSession:
    """One attempt at trading one period, as the agent that leads it sees it.

    An attempt is dropped and made again if a DER falls silent. So its `record` and `warn` reach
    the ledger only with `commit`, and a mechanism keeps what it changed only `on_commit`.
    """

    sender: str
    period: int
    hours: float
    rules: MarketRules
    ders: Ints  # those that have not fallen silent, in rising order
    demand_kw: Mapping[int, float]  # by buyer
    utility: Mapping[int, str]  # each buyer's id
    last_price: Mapping[int, float]  # each buyer's, from the last period that had one
    ledger: Ledger
    pieces: int = 1  # how many a DER's bid can have
    _records: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    _warnings: list[str] = field(default_factory=list)
    _keepers: list[Callable[[], None]] = field(default_factory=list)

    @property
    def ids(self) -> NDArray[np.object_]:
        """Every DER's id by its number, for records."""
        return self.ledger.der_ids

    def open(self, buyer: int, ders: Ints | None = None) -> Protocol[Orderbook]:
        """Open trade with `buyer`, and collect the announcements of `ders` or of all."""
        ders = self.ders if ders is None else ders
        limit_kw, top_price = yield from poll(ders, Open(self.period, buyer), Announcement)
        return Orderbook(buyer, ders, np.asarray(limit_kw, float), np.asarray(top_price, float))

    def call(self, buyer: int, ders: Ints, price: float) -> Protocol[Floats]:
        """Return what each of `ders` would deliver to `buyer` at `price`."""
        offer = yield from poll(ders, PriceCall(price, buyer), Offer)
        return np.asarray(offer.supply_kw, float)

    def find_price(
        self, book: Orderbook, demand_kw: float, phase: str = "open"
    ) -> Protocol[Clearing]:
        """Announce prices until the DERs in `book` meet `demand_kw` (the papers' DFA and DCA)."""
        rules, last_price = self.rules, self.last_price.get(book.buyer)
        if not (book.limit_kw.min(initial=0) >= 0 and np.isfinite(book.top_price @ book.limit_kw)):
            return Clearing.failed(len(book.ders), "inconsistent_answers")
        limit_kw, top_price, pieces = book.limit_kw, book.top_price, self.pieces
        if pieces > 1:  # the search takes each piece for a DER of its own
            call = PieceCall(pieces, book.buyer)
            limit_kw, top_price = yield from poll(book.ders, call, Announcement)
            limit_kw = limit_kw.reshape(-1, pieces)
            before_kw = (limit_kw.cumsum(axis=1) - limit_kw).ravel()
            limit_kw, top_price = limit_kw.ravel(), top_price.ravel()
        search = PriceSearch(
            top_price, limit_kw, demand_kw, rules.price_cap, rules.step, last_price
        )
        prices = PRICE_RULES[rules.price_rule](search)
        while search.result is None:
            price = next(prices, None) if search.forced_price is None else search.forced_price
            if price is None or len(search.history) >= rules.max_rounds:
                search.result = search.give_up()
                break
            price = min(max(float(price), 0.0), rules.price_cap)
            rows = search.whom_to_ask(price)
            if pieces == 1:
                answers_kw = yield from self.call(book.buyer, book.ders.take(rows), price)
            else:
                asked, of_row = np.unique(rows // pieces, return_inverse=True)
                totals_kw = yield from self.call(book.buyer, book.ders.take(asked), price)
                answers_kw = beyond_rounding(
                    totals_kw[of_row] - before_kw[rows], 1e-4 * before_kw[rows]
                )
                answers_kw = np.minimum(answers_kw, limit_kw[rows])
            search.hear(price, answers_kw)
            self.record_round(phase, book.buyer, price, search.history[-1][1], demand_kw)
        if pieces == 1:
            return search.result
        return search.result._replace(
            supply_kw=search.result.supply_kw.reshape(-1, pieces).sum(axis=1)
        )

    def settle(self, buyer: int, ders: Ints, supply_kw: Floats, price: Values) -> Protocol[Trades]:
        """Award `supply_kw` at one price or at one each, and return the sales once confirmed."""
        sells = np.flatnonzero(supply_kw > 1e-13 * supply_kw.sum())  # any less is rounding
        ders, supply_kw = ders.take(sells), supply_kw.take(sells)
        price = price.take(sells) if np.ndim(price) else price
        receipt = yield from poll(ders, Award(supply_kw, price, buyer), Receipt, each=True)
        return Trades(
            der=ders,
            buyer=np.full(len(ders), buyer),
            delivered_kw=supply_kw,
            loss_kw=receipt.loss_kw,
            revenue=supply_kw * (price * self.hours),
            cost=receipt.cost_per_hour * self.hours,
        )

    def record_round(
        self, phase: str, buyer: int, price: float, supply_kw: float, demand_kw: float
    ) -> None:
        """Record a price announcement. It was made, so it counts even if the attempt is dropped."""
        utility = self.utility[buyer]
        self.ledger.record_round(phase, self.sender, utility, price, supply_kw, demand_kw)

    def record(self, table: str, **columns: Any) -> None:
        """Add a row, or with arrays many, to a result table."""
        self._records.append((table, columns))

    def count(self, **amounts: float) -> None:
        """Add to totals of the run, which become keys of its summary."""
        self.on_commit(lambda: self.ledger.count(**amounts))

    def warn(self, text: str) -> None:
        """Tell the user something that bears on this period's numbers."""
        self._warnings.append(text)

    def on_commit(self, keep: Callable[[], None]) -> None:
        """Have `keep` called if this attempt stands."""
        self._keepers.append(keep)

    def discard(self) -> None:
        """Forget the attempt so far, whose sales have come to nothing."""
        for pending in (self._records, self._warnings, self._keepers):
            pending.clear()

    def commit(self) -> None:
        """Pass this attempt's records and warnings to the ledger."""
        for keep in self._keepers:
            keep()
        for table, columns in self._records:
            self.ledger.record(table, **columns)
        for text in self._warnings:
            self.ledger.warn(text)
