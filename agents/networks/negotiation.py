"""Rounds of bus prices, until every DER wants to inject what the grid needs of it."""

import numpy as np

from dermarket.agents.grid_operator import OPERATOR, BusDispatch, Propose, ReactiveOrders
from dermarket.agents.messages import Offer, PriceCall
from dermarket.agents.runtime.protocol import Protocol, ask, together
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.bus_prices import typical_price
from dermarket.market.clearing.learned import Blocks, LearnedSupply
from dermarket.market.orders import Orderbook

PRICE_MARGIN = 1e-7  # of the highest price: how closely prices must support the plan
_MOST_ROUNDS = 500  # each round halves what is unknown, so more than these lead nowhere
_STALLED = 100  # times the usual slack


class UnsettledError(Exception):
    """No prices were found. `status` goes into prices.csv, and any `reason` to the user."""

    def __init__(self, status: str, reason: str = "") -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason


class Negotiation:
    """One agent's dealings with the operator and the DERs in a period.

    A DER with constant costs wants all or nothing at almost any price, so prices that only follow
    the imbalance never settle. Here each round's answers are remembered, and the operator prices
    the supply that they have shown so far. The rounds end when that proves true where it matters.
    """

    def __init__(self, session: TradingSession, book: Orderbook) -> None:
        self._session, self._book = session, book
        self._demand_kw = np.array(list(session.demand_kw.values()))  # of each market
        self._utility_kw, self._load_kw = self._demand_kw, np.zeros(len(book.ders))
        self._market = np.full(len(book.ders), -1)  # of each order of demand
        self._standing = Blocks(np.empty(0, np.intp), *np.empty((3, 0)))
        asked_kw = book.limit_kw
        if side := session.demand_side:
            rows, own = (
                book.ders.searchsorted(side.orders),
                side.orders >= side.numbering.of_utility(0),
            )
            self._utility_kw, self._market[rows] = side.demand_kw[own], side.market
            self._load_kw[rows] = side.demand_kw * ~own
            asked_kw = book.limit_kw * (book.ders < side.numbering.imports)
            rows = np.flatnonzero(book.limit_kw > asked_kw)
            first = np.array(
                [side.standing[n].bids[book.buyer].a for n in book.ders[rows].tolist()]
            )
            self._standing = Blocks(rows, book.limit_kw[rows], first, book.top_price[rows])
        self._active = np.flatnonzero(asked_kw > 0)
        self._learned = LearnedSupply(book.top_price, asked_kw)

    def settle(self, markup: Floats, phase: str) -> Protocol[BusDispatch]:
        """Return the plan that all accept, if each DER asks its `markup` on top of its own bid."""
        book, session = self._book, self._session
        if not book.valid:
            raise UnsettledError("inconsistent_answers")
        gap_kw = np.zeros(len(markup))
        for number in range(min(session.rules.max_rounds, _MOST_ROUNDS)):
            offers, reactive = self._offers(markup), (yield from self._reactive())
            proposal = Propose(
                session.period, self._utility_kw, book.ders, self._load_kw, offers, reactive
            )
            plan = yield from ask(OPERATOR, proposal, BusDispatch)
            if not plan.found:
                raise UnsettledError("no_flow", plan.reason)
            right = yield from self._assumed_rightly(plan)
            traded_kw = self._demand_kw.sum() or plan.injection_kw.sum()
            if not (traded_kw and len(self._active)):
                if right:
                    return plan
                continue
            # Rounding, in the operator's plan and in a DER's own numerical answer.
            slack_kw = 1e-8 * traded_kw + 1e-13 * book.limit_kw
            level = 0.01 * typical_price(offers, session.rules.price_cap)
            margin = PRICE_MARGIN * max(np.abs(plan.price_per_kwh).max(), level)
            last_kw, gap_kw = gap_kw, (yield from self._gaps(plan, markup, margin))
            self._record(phase, plan, float(gap_kw.sum()))
            # Between nearly equal prices the plan's rounding is larger, and no round mends it.
            stalled = np.abs(gap_kw - last_kw) <= slack_kw
            unhappy = np.flatnonzero(np.abs(gap_kw) > slack_kw * np.where(stalled, _STALLED, 1))
            if right and not len(unhappy):
                return plan
            if number > 1 and len(
                unhappy
            ):  # a jump in a user's own curve is closed in on from both sides
                middle = self._learned.midpoints(unhappy, plan.injection_kw[unhappy])
                yield from self._call(unhappy, middle, margin)
        raise UnsettledError("unsettled")

    def _reactive(self) -> Protocol[ReactiveOrders | None]:
        """Return the orders' reactive power, if the operator needs it."""
        yield from ()
        return None

    def _assumed_rightly(self, plan: BusDispatch) -> Protocol[bool]:
        """Return whether that holds for `plan`, and if not correct it."""
        yield from ()
        return True

    def _offers(self, markup: Floats) -> Blocks:
        blocks = Blocks._make(map(np.append, self._learned.blocks(), self._standing))
        owner, width_kw, first, last = blocks
        rules = self._session.rules
        asked = Blocks(owner, width_kw, first + markup[owner], last + markup[owner])
        return asked.down_to(rules.price_floor).up_to(rules.price_cap)

    def _gaps(self, plan: BusDispatch, markup: Floats, margin: float) -> Protocol[Floats]:
        """Return how much more than planned each DER offers within `margin` of its price."""
        rows = self._active
        price, planned_kw = (plan.price_per_kwh - markup)[rows], plan.injection_kw[rows]
        least_kw, most_kw = yield from together(
            [self._call(rows, price - margin, margin), self._call(rows, price + margin, margin)]
        )
        # At the floor a DER may have to sell less than it would like, and below it sells nothing.
        above = plan.price_per_kwh[rows] - self._session.rules.price_floor
        least_kw, gap_kw = least_kw * (above > margin), np.zeros(len(markup))
        gap_kw[rows] = planned_kw.clip(least_kw, most_kw) - planned_kw
        return gap_kw

    def _call(self, rows: Ints, price: Floats, margin: float) -> Protocol[Floats]:
        """Return the supply of the DERs in `rows`. None is asked at or above its announced λ*."""
        book = self._book
        below = price < book.top_price[rows]
        asked, supply_kw = rows[below], book.limit_kw[rows]
        call = PriceCall(price[below], book.buyer)
        (supply_kw[below],) = yield from self._session.poll(
            book.ders[asked], call, Offer, each=True
        )
        if not self._learned.hear(asked, price[below], supply_kw[below], margin / 10):
            raise UnsettledError("inconsistent_answers")
        return supply_kw

    def _record(self, phase: str, plan: BusDispatch, gap_kw: float) -> None:
        """Record a round for each buyer, with its share of the gap between answers and plan."""
        most_kw = self._demand_kw
        less_kw, lack_kw = (
            np.bincount(self._market + 1, kw, 1 + len(most_kw))[1:]
            for kw in (plan.injection_kw, plan.lack_kw)
        )
        demand_kw = most_kw - less_kw
        supply_kw = demand_kw - plan.unserved_kw - lack_kw + gap_kw * most_kw / (most_kw.sum() or 1)
        rows = zip(plan.buyer_price.tolist(), supply_kw.tolist(), demand_kw.tolist(), strict=True)
        for buyer, row in enumerate(rows):
            self._session.record_round(phase, buyer, *row)
