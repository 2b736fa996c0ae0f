"""The steps that mechanisms are made of: open trade, search for a price, settle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.demand import DemandSide
from dermarket.agents.ledger import Ledger
from dermarket.agents.messages import (
    Announcement,
    Award,
    Cost,
    CostCall,
    Demand,
    Offer,
    Open,
    PieceCall,
    PriceCall,
    Receipt,
    Tariff,
)
from dermarket.agents.runtime.letters import Message, take
from dermarket.agents.runtime.protocol import DERS, Protocol, poll
from dermarket.grid import arrays
from dermarket.grid.arrays import Bools, Floats, Ints, Values, beyond_rounding
from dermarket.market.accounts import Outcome, Trades
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.clearing.search import Clearing, PriceSearch
from dermarket.market.orders import Orderbook, OrderNumbers

T = TypeVar("T")


class GiveUpError(Exception):
    """The period cannot be traded. `status` goes into prices.csv, and `advice` to the user."""

    def __init__(self, status: str, advice: str = "") -> None:
        super().__init__(status, advice)
        self.status = status
        self.advice = advice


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
    present: Mapping[str, Ints]  # of each group, those that have not fallen silent, rising
    demand_kw: Mapping[int, float]  # by buyer: the most that is wanted in its market
    utility: Mapping[int, str]  # each buyer's id
    last_price: Mapping[int, float]  # each buyer's, from the last period that had one
    ledger: Ledger
    pieces: int = 1  # how many a DER's bid can have
    demands: Mapping[int, Demand] = field(default_factory=dict)  # as the utilities sent them
    tariff: Tariff | None = None
    demand_side: DemandSide | None = None  # unless all demand is the utilities', and fixed
    _records: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    _warnings: list[str] = field(default_factory=list)
    _keepers: list[Callable[[], None]] = field(default_factory=list)

    @property
    def ders(self) -> Ints:
        """The numbers of the DERs that have not fallen silent."""
        return self.present[DERS]

    @property
    def ids(self) -> NDArray[np.object_]:
        """Every DER's id by its number, for records."""
        return self.ledger.der_ids

    def among(self, ders: Ints, **changes: Any) -> Self:
        """Return this attempt with some of its DERs. What that records is recorded here."""
        return replace(self, present={**self.present, DERS: ders}, **changes)

    def apart(self, **changes: Any) -> Self:
        """Return an attempt with the same rules, and with records of its own."""
        return replace(self, _records=[], _warnings=[], _keepers=[], **changes)

    def supplying(self, orders: Ints) -> Bools:
        """Mark the DERs and the import among `orders`. The others are demand that can give way."""
        return OrderNumbers(len(self.ids)).supplying(orders)

    def poll(
        self, orders: Ints, message: Message, answer: type[T], *, each: bool = False
    ) -> Protocol[T]:
        """Send `message` to DERs, or to any orders of a book, and return their answers as arrays.

        With `each`, every array in `message` has one row for each of them, who sees that row alone.
        """
        if self.demand_side is None or not len(orders) or orders.max() < len(self.ids):
            return poll(orders, message, answer, each=each)
        return self.demand_side.poll(orders, message, answer, each)

    def open(self, buyer: int, everywhere: bool = False) -> Protocol[Orderbook]:
        """Open trade with `buyer`. The book has the DERs, then the orders of its or all markets."""
        limit_kw, top_price = yield from poll(self.ders, Open(self.period, buyer), Announcement)
        book = Orderbook(
            buyer, self.ders, np.asarray(limit_kw, float), np.asarray(top_price, float)
        )
        if self.demand_side is None:
            return book
        return Orderbook.join([book, self.demand_side.book(buyer, everywhere)])

    def call(self, buyer: int, orders: Ints, price: float) -> Protocol[Floats]:
        """Return what each of `orders` would deliver to `buyer` at `price`."""
        offer = yield from self.poll(orders, PriceCall(price, buyer), Offer)
        return np.asarray(offer.supply_kw, float)

    def bid_cost(self, buyer: int, orders: Ints, supply_kw: Floats) -> Protocol[Floats]:
        """Return what each of `orders` asks for an hour of its `supply_kw`, by its bid."""
        (cost,) = yield from self.poll(orders, CostCall(supply_kw, buyer), Cost, each=True)
        return np.asarray(cost, float)

    def find_price(
        self, book: Orderbook, demand_kw: float, phase: str = "open"
    ) -> Protocol[Clearing]:
        """Announce prices until the orders in `book` meet `demand_kw` (the papers' DFA and DCA)."""
        if not book.valid:
            return Clearing.failed(len(book.ders), "inconsistent_answers")
        rules, side = self.rules, self.demand_side
        pieces, row, before_kw = yield from self._in_pieces(book)
        search = PriceSearch(
            *(pieces.top_price, pieces.limit_kw, demand_kw, rules.price_cap, rules.step),
            self.last_price.get(book.buyer),
            rules.price_floor,
            side.numbering.rank(pieces.ders) if side else None,
        )
        prices = PRICE_RULES[rules.price_rule](search)
        while search.result is None:
            price = next(prices, None) if search.forced_price is None else search.forced_price
            if price is None or len(search.history) >= rules.max_rounds:
                search.result = search.give_up()
                break
            rows = search.whom_to_ask(price := search.within(price))
            if row is None:
                answers_kw = yield from self.call(book.buyer, book.ders.take(rows), price)
            else:
                asked, of_piece = np.unique(row[rows], return_inverse=True)
                totals_kw = yield from self.call(book.buyer, book.ders.take(asked), price)
                beyond_kw, start_kw = totals_kw[of_piece] - before_kw[rows], before_kw[rows]
                answers_kw = beyond_rounding(beyond_kw, 1e-4 * start_kw).clip(
                    max=pieces.limit_kw[rows]
                )
            search.hear(price, answers_kw)
            less_kw = side.reduced_kw(pieces.ders, search.latest_kw) if side else 0.0
            supply_kw = search.history[-1][1]
            self.record_round(phase, book.buyer, price, supply_kw - less_kw, demand_kw - less_kw)
        kw = search.result.supply_kw
        if row is not None:
            kw = np.bincount(row, kw, len(book.ders)).astype(float)
        return search.result._replace(supply_kw=side.netted(book.ders, kw) if side else kw)

    def _in_pieces(self, book: Orderbook) -> Protocol[tuple[Orderbook, Ints | None, Floats]]:
        """Return the pieces of the bids in `book`, each one's row there, and the power before it.

        The search takes each piece for an order of its own. Otherwise it could find a jump inside
        a bid only by halving.
        """
        live = np.flatnonzero(book.limit_kw > 0) if self.pieces > 1 else ()
        if not len(live):
            return book, None, book.limit_kw
        call = PieceCall(self.pieces, book.buyer)
        limit_kw, top_price = yield from self.poll(book.ders[live], call, Announcement)
        before_kw, kept = limit_kw.cumsum(axis=1) - limit_kw, limit_kw > 0
        row = live[np.nonzero(kept)[0]]
        pieces = Orderbook(book.buyer, book.ders[row], limit_kw[kept], top_price[kept])
        return pieces, row, before_kw[kept]

    def settle(
        self, buyer: int, orders: Ints, supply_kw: Floats, price: Values
    ) -> Protocol[Trades]:
        """Award `supply_kw` at one price or at one each, and return the sales once confirmed."""
        (sells,) = (supply_kw > 1e-13 * float(supply_kw.sum())).nonzero()  # any less is rounding
        orders, supply_kw, price = (
            orders.take(sells),
            supply_kw.take(sells),
            arrays.take(price, sells),
        )
        award, ders = Award(supply_kw, price, buyer), len(self.ids)
        if self.demand_side is None:
            loss_kw, cost = yield from poll(orders, award, Receipt, each=True)
        else:  # a load hears what it has bought once the whole period is settled
            rows = np.flatnonzero(orders // ders != 1)
            loss_kw, cost = np.zeros((2, len(orders)))
            asking = self.poll(orders[rows], take(award, rows), Receipt, each=True)
            loss_kw[rows], cost[rows] = yield from asking
        revenue = supply_kw * (price * self.hours)
        buyers = np.zeros(len(orders), np.intp) + buyer
        return Trades(orders, buyers, supply_kw, loss_kw, revenue, cost * self.hours)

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

    def adopt(self, other: "TradingSession") -> None:
        """Take over what an attempt apart has recorded."""
        self.on_commit(other.commit)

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


# A protocol that trades one period.
Trade: TypeAlias = Callable[[TradingSession], Protocol[Outcome]]
