"""The aggregator's dealings with coalitions in one period: their offers, and who supplies what."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.coalitions.bidding import ResidualSupply
from dermarket.agents.mechanisms.coalitions.formation import ForeseenMarket
from dermarket.agents.mechanisms.coalitions.price_leader import Enquiry, OfferRequest
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer, Terms
from dermarket.agents.runtime.protocol import Protocol, ask, together
from dermarket.agents.seller_group import Fill
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.costs import Export
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.rivalry import BestResponses
from dermarket.market.orders import Orderbook

SLIVER = 1e-10  # of demand: a sale this small is rounding, and must not set the price


class LeaderOffers(NamedTuple):
    """Where the coalitions' bidding ended."""

    price_per_kwh: float
    sales_kw: dict[int, float]  # by coalition
    export_kw: dict[int, float]
    status: str  # settled, cycling or out_of_budget
    history: list[tuple[int, int, CoalitionOffer]]  # turn, coalition and its plan


def members_of(home: Ints) -> dict[int, Ints]:
    """Return the rows of each coalition that has members."""
    places = np.flatnonzero(np.bincount(home[home != OUTSIDE]))
    return {place: np.flatnonzero(home == place) for place in places.tolist()}


@dataclass
class Auction:
    """What the aggregator has heard in one period. Arrays have a row for each order of `book`.

    A `home` gives each of those its coalition, as an index into `names` and `addresses`.
    """

    session: TradingSession
    book: Orderbook
    opened: Clearing  # the open market
    residual: ResidualSupply
    names: Sequence[str]
    addresses: Sequence[str]
    max_responses: int
    planned: bool = False  # whether a coalition may hold back for later, with no rise in the price
    request: type[OfferRequest] = OfferRequest

    @property
    def demand_kw(self) -> float:
        """The buyer's demand."""
        return self.session.demand_kw[self.book.buyer]

    @property
    def export(self) -> Export | None:
        """The price and the limit of exports from this market, if it has any."""
        side = self.session.demand_side
        if side is None or not len(
            rows := np.flatnonzero(self.book.ders == side.numbering.exports)
        ):
            return None
        limit_kw = float(self.book.limit_kw[rows[0]])
        return Export(float(self.book.top_price[rows[0]]), limit_kw) if limit_kw else None

    def export_of(self, rows: Ints, home: Ints) -> Export | None:
        """Return the exports open to one coalition. Rivals divide the limit by their capacities."""
        export = self.export
        if export is None or not (all_kw := float(self.book.limit_kw[home != OUTSIDE].sum())):
            return None
        return export._replace(
            limit_kw=export.limit_kw * float(self.book.limit_kw[rows].sum()) / all_kw
        )

    def find_offers(self, home: Ints) -> Protocol[LeaderOffers]:
        """Have each coalition in turn answer the others' quantities, until none changes its own.

        They start from their open-market sales. One that has no rival needs a single turn.
        """
        groups, ders = members_of(home), self.book.ders
        insiders, history = ders[home != OUTSIDE], []
        sales_kw = np.array([self.opened.supply_kw[rows].sum() for rows in groups.values()])
        course, status = BestResponses(self.demand_kw), "out_of_budget"
        exports = {place: self.export_of(rows, home) for place, rows in groups.items()}
        export_kw = dict.fromkeys(groups, 0.0)
        for turn in range(1, self.max_responses + 1):
            price, before_kw = self.opened.price_per_kwh, sales_kw.copy()
            for number, (place, rows) in enumerate(groups.items()):
                rivals_kw = float(sales_kw.sum() - sales_kw[number])
                lead = self.request(ders[rows], insiders, rivals_kw, exports[place])
                plan = yield from ask(self.addresses[place], lead, CoalitionOffer)
                if plan.sales_kw <= SLIVER * self.demand_kw and len(groups) > 1:
                    plan = plan._replace(sales_kw=0.0, profit_per_hour=0.0)
                history.append((turn, place, plan))
                sales_kw[number], export_kw[place] = plan.sales_kw, plan.export_kw
                if plan.sales_kw > 0 or len(groups) == 1:
                    price = max(plan.price_per_kwh, self.opened.price_per_kwh)
            if ended := "settled" if len(groups) <= 1 else course.ending(before_kw, sales_kw):
                status = ended
                break
            sales_kw = course.next_start(before_kw, sales_kw)
        if price <= self.opened.price_per_kwh + 1e-9 * abs(self.opened.price_per_kwh):
            export_kw = dict.fromkeys(groups, 0.0)  # it is the open market, whose sales hold any
        sales = dict(zip(groups, sales_kw.tolist(), strict=True))
        return LeaderOffers(price, sales, export_kw, status, history)

    def foresee(self, home: Ints) -> Protocol[ForeseenMarket | None]:
        """Return the price and the terms that `home` brings, or None if rivals never settle."""
        offers = yield from self.find_offers(home)
        if offers.status != "settled":
            return None
        return (yield from self.ask_terms(home, offers))

    def ask_terms(self, home: Ints, offers: LeaderOffers) -> Protocol[ForeseenMarket]:
        """Ask each coalition what its members would supply and be paid."""
        price, sales_kw, export_kw, *_ = offers
        prospect = ForeseenMarket(price, np.full(len(home), np.nan), np.zeros(len(home)))
        for place, rows in members_of(home).items():
            enquiry = Enquiry(self.book.ders[rows], price, sales_kw[place], export_kw[place])
            terms = yield from ask(self.addresses[place], enquiry, Terms)
            prospect.quota_kw[rows], prospect.side_payment[rows] = terms
        return prospect

    def dispatch(self, home: Ints, offers: LeaderOffers) -> Protocol[Clearing]:
        """Announce the named price, and have each coalition supply its cheapest units.

        The answers bind, and not the bids: nobody supplies more than it offers at that price. The
        members' supply includes what their coalitions export.
        """
        price, book, demand_kw = offers.price_per_kwh, self.book, self.demand_kw
        open_price = self.opened.price_per_kwh
        if price <= open_price + 1e-9 * abs(open_price) and not (self.planned and offers.sales_kw):
            return self.opened
        offered_kw = book.limit_kw.copy()
        unsure = np.flatnonzero((book.top_price > price) & (book.limit_kw > 0))
        offered_kw[unsure] = yield from self.session.call(book.buyer, book.ders[unsure], price)
        groups = members_of(home) | {OUTSIDE: np.flatnonzero(home == OUTSIDE)}
        most_kw = np.array([offered_kw[rows].sum() for rows in groups.values()])
        planned_kw, firm_kw = np.array(list(offers.sales_kw.values())), most_kw.copy()
        if self.planned and price >= self.session.rules.price_cap:  # even if that leaves a lack
            firm_kw[:-1] = np.minimum(planned_kw, most_kw[:-1])
        sales_kw = _divide(demand_kw, planned_kw, firm_kw)
        total_kw = float(sales_kw[:-1].sum() + most_kw[-1])
        less_kw = float(offered_kw[~self.session.supplying(book.ders)].sum())
        self.session.record_round(
            "named price", book.buyer, price, total_kw - less_kw, demand_kw - less_kw
        )

        alone = not sales_kw[:-1].any()
        sales_kw[:-1] += list(offers.export_kw.values())
        short = {c: kw for c, kw, most in zip(groups, sales_kw, most_kw, strict=True) if kw < most}
        searches = [self.fill(place, groups[place], float(kw)) for place, kw in short.items()]
        for place, found in zip(short, (yield from together(searches)), strict=True):
            if not found.converged:
                return Clearing.failed(len(home), found.status)
            offered_kw[groups[place]] = found.supply_kw
            if place == OUTSIDE and alone:
                price = found.price_per_kwh  # the coalition priced itself out of the market
        if firm_kw.sum() >= demand_kw * (1 - 1e-9):
            return Clearing(price, offered_kw, "cleared")
        if price >= self.session.rules.price_cap:
            return Clearing(price, offered_kw, "capped")
        self.session.warn("The DERs could not cover demand at the price that the coalition named.")
        return Clearing(price, offered_kw, "undersupplied")

    def fill(self, place: int, rows: Ints, sales_kw: float) -> Protocol[Clearing]:
        """Return the cheapest `sales_kw` of a coalition's members, or of the outsiders."""
        book = self.book.take(rows)
        if place == OUTSIDE:
            return (yield from self.session.find_price(book, sales_kw, "outsiders"))
        return (yield from ask(self.addresses[place], Fill(book, sales_kw), Clearing))


def _divide(demand_kw: float, planned_kw: Floats, most_kw: Floats) -> Floats:
    """Return each coalition's sales and, last, the outsiders', given the most that each offers."""
    sales_kw = np.minimum(planned_kw, most_kw[:-1])
    outside_kw = min(max(demand_kw - sales_kw.sum(), 0.0), most_kw[-1])
    if outside_kw >= most_kw[-1] - 1e-11 * demand_kw:
        outside_kw = most_kw[-1]
    elif outside_kw <= 1e-11 * demand_kw:
        outside_kw = 0.0
    left_kw = demand_kw - outside_kw - sales_kw.sum()
    room_kw = most_kw[:-1] - sales_kw if left_kw > 0 else sales_kw
    if left_kw <= 10 * SLIVER * demand_kw:
        room_kw = room_kw * (sales_kw > 0)  # rounding makes nobody a seller
    if abs(left_kw) > 1e-13 * demand_kw and room_kw.sum() > 0:
        sales_kw = sales_kw + room_kw * np.clip(left_kw / room_kw.sum(), -1, 1)
    return np.append(sales_kw, outside_kw)
