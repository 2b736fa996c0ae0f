"""A coalition at bus prices. It adds a mark-up to its members' bids at each of their buses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.coalition import (
    Coalition,
    PayoutStatement,
    Proceeds,
    Sanctions,
    observe_statement,
)
from dermarket.agents.demand import DemandSide
from dermarket.agents.mechanisms.coalitions.records import record_sharing_rounds
from dermarket.agents.networks.base import Network
from dermarket.agents.networks.flow import (
    ANY_BUYER,
    BusPrices,
    refuse_others,
    shortage_scale,
    unsettled,
)
from dermarket.agents.networks.negotiation import Negotiation, UnsettledError
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.games.markups import BusMarkupSearch, MarkupSearch, MarkupTrial
from dermarket.market.games.membership import OUTSIDE, starting_roster
from dermarket.market.games.rules import BY_VALUES, CoalitionRules
from dermarket.market.games.sharing import Stakes
from dermarket.market.games.values import all_sets
from dermarket.market.orders import Orderbook

MOST_VALUED = 6  # members for which every subset's best mark-up is searched
_KEYS = ("members", "production_share", "sharing", "compare_sharing", "markups", "most_trials")
_PLAIN_RULES = {"production", "gain"}  # which need no subset's value


class MarkupRequest(NamedTuple):
    """The aggregator shows the coalition the period's demands and announcements."""

    period: int
    members: Ints  # rows of the book
    buses: Ints  # of each member
    demand_kw: Floats
    book: Orderbook
    demand_side: DemandSide | None


class MarkupOffer(NamedTuple):
    """The coalition's answer."""

    markup: Values = 0.0  # of each member
    open_profit: Values = 0.0  # of each member
    gap: float = 0.0  # the most that other mark-ups could add
    common_profit: float = 0.0  # with the best mark-up that all members share
    finished: bool = True  # or the search ran out of trials
    tried: Sequence[tuple[float, float, float]] = ()  # common mark-ups, sales and profits
    failure: str = ""  # the status of a trial that did not settle
    reason: str = ""


class ProfitRequest(NamedTuple):
    """The coalition asks a member what a sale would be worth to it."""

    price_per_kwh: Values
    sold_kw: Values


class SaleProfit(NamedTuple):
    """A member's profit per hour from the sale, and its supply and profit as a price taker."""

    profit: Values
    taker_kw: Values
    taker_profit: Values


@Prosumer.answers(ProfitRequest)
def appraise(der: Prosumer, message: ProfitRequest, rows: Rows) -> SaleProfit:
    """Value a sale by the DER's true cost."""
    (price, sold_kw), cost = message, pick(der.costs[ANY_BUYER], rows)
    taker_kw = cost.supply_kw(price)
    profit, taker_profit = (price * kw - cost.cost_per_hour(kw) for kw in (sold_kw, taker_kw))
    return SaleProfit(profit, taker_kw, taker_profit)


class MarkupLeadership:
    """Finds its mark-up by trial rounds with the operator and the other DERs, who take prices."""

    buyer, by_bids = ANY_BUYER, False

    def __init__(self, coalition: Coalition, negotiation: type[Negotiation]) -> None:
        self._rules, self._negotiation = coalition.rules, negotiation
        self._session, self._seed = coalition.session, coalition.seed
        self._values_sets = not _PLAIN_RULES.issuperset(coalition.rules.rules_to_report)
        self._open_profit: Floats = np.empty(0)
        self._values: list[float] = []  # per hour, of each set of members but none and all

    def lead(self, request: MarkupRequest) -> Protocol[MarkupOffer]:
        """Choose the mark-ups, and find what sets of its members could earn alone."""
        period, rows, buses, demand_kw, book, side = request
        demands, hours = dict(enumerate(demand_kw.tolist())), self._session.hours
        session = self._session.apart(period=period, demand_kw=demands, demand_side=side)
        trials = _Trials(self._negotiation(session, book), book, session.rules, self._rules)
        try:
            (common, by_bus), self._values = (yield from trials.search(rows, buses)), []
            if len(rows) <= MOST_VALUED and self._values_sets:
                for inside in all_sets(len(rows))[1:-1]:
                    _, search = yield from trials.search(rows[inside], buses[inside])
                    self._values.append(search.best.profit.sum())
        except UnsettledError as error:
            return MarkupOffer(failure=error.status, reason=error.reason)
        gap = common.gap
        if self._rules.markups == "by_bus" and np.ptp(buses):
            gap = yield from trials.most_gain(rows, common.trials[-1], by_bus.best)
        self._open_profit = common.trials[0].profit * hours
        tried = [(t.markup, t.sold_kw.sum(), t.profit.sum() * hours) for t in common.trials]
        profits = self._open_profit, gap * hours, float(common.best.profit.sum()) * hours
        return MarkupOffer(by_bus.markups, *profits, by_bus.finished, tried)

    def stakes(self, proceeds: Proceeds) -> Protocol[Stakes]:
        """Ask the members what their sales have brought them."""
        period, members, price, _, sold_kw, _ = proceeds
        said = yield from poll(members, ProfitRequest(price, sold_kw), SaleProfit, each=True)
        hours = self._session.hours

        def value(sets: Bools) -> Floats:
            _check_size(len(members))
            table = np.array([0.0, *self._values, said.profit.sum()]) * hours
            return np.asarray(table[sets @ (1 << np.arange(len(members)))])

        profits = said.profit * hours, said.taker_kw, said.taker_profit * hours, self._open_profit
        return Stakes(*profits, value, seed=self._seed, period=period)


Coalition.answers(MarkupRequest)(lambda coalition, request, _: coalition.pricing.lead(request))


class _Trials:
    """A period's trial rounds. What one teaches about supply shortens the next."""

    def __init__(
        self, negotiation: Negotiation, book: Orderbook, rules: MarketRules, own: CoalitionRules
    ) -> None:
        self._negotiation, self._book, self._rules, self._own = negotiation, book, rules, own

    def search(self, rows: Ints, buses: Ints) -> Protocol[tuple[MarkupSearch, BusMarkupSearch]]:
        """Search for the best mark-ups of the DERs in `rows`, if they alone have any."""
        most = self._rules.price_cap - min(float(self._book.top_price[rows].min()), 0.0)
        first = yield from self._try(rows, 0.0)
        while True:
            common = MarkupSearch(first, most)
            for markup in common.markups():
                common.hear((yield from self._try(rows, markup)))
            if not common.trials[-1].sold_kw.any():
                break
            most *= 2  # a bid starts far below what it announced, so that did not price it out
        place = np.unique(buses * (self._own.markups == "by_bus"), return_inverse=True)[1]
        by_bus = BusMarkupSearch(common, place, most, self._own.most_trials)
        yield from by_bus.run(partial(self._try, rows))
        return common, by_bus

    def most_gain(self, rows: Ints, absent: MarkupTrial, best: MarkupTrial) -> Protocol[float]:
        """Return a bound on what any bids could earn beyond `best`.

        In a convex market no sales fetch more than at the prices with the members `absent`. Where
        prices show that it is not convex, or are cut off at the cap, only the cap is certain.
        """
        cap, price, found = self._rules.price_cap, absent.price_per_kwh, float(best.profit.sum())
        most = float((yield from self.appraise(rows, price, absent.sold_kw)).taker_profit.sum())
        if price.min() < 0 or price.max() >= cap or most < found * (1 - 1e-6):
            said = yield from self.appraise(rows, 0 * price + cap, absent.sold_kw)
            most = float(said.taker_profit.sum())
        return max(most - found, 0.0)

    def appraise(self, rows: Ints, price: Floats, sold_kw: Floats) -> Protocol[SaleProfit]:
        """Ask the members in `rows` what their sales are worth."""
        message = ProfitRequest(price, sold_kw)
        return (yield from poll(self._book.ders[rows], message, SaleProfit, each=True))

    def _try(self, rows: Ints, amount: Values) -> Protocol[MarkupTrial]:
        book = self._book
        markup = _markups(book, rows, amount)
        try:
            plan = yield from self._negotiation.settle(markup, "trial")
        except UnsettledError as error:
            if not (error.reason and markup.any()):
                raise
            none = np.zeros(len(rows))  # the grid cannot do without them, and nothing is traded
            return MarkupTrial(float(markup.max()), none + self._rules.price_cap, none, none)
        scale = shortage_scale(plan, book, markup, self._rules)
        price = plan.price_per_kwh[rows] * (1.0 if scale is None else scale)
        sold_kw = np.minimum(plan.injection_kw, book.limit_kw)[rows]
        return MarkupTrial(
            float(markup.max()),
            price,
            sold_kw,
            (yield from self.appraise(rows, price, sold_kw)).profit,
        )


def _markups(book: Orderbook, rows: Ints, amount: Values) -> Floats:
    markup = np.zeros(len(book.ders))
    markup[rows] = amount
    return markup


def _check_size(members: int) -> None:
    if members > MOST_VALUED:
        raise InputError(
            "coalitions.sharing: at bus prices, a rule that values every subset "
            f"takes up to {MOST_VALUED} members, but there are {members}. Use production or gain."
        )


class MarkupMarket:
    """The aggregator's side of a market at bus prices, in which one coalition moves first."""

    def __init__(self, model: Simulation, setup: Setup, network: Network) -> None:
        assert isinstance(network, BusPrices)
        self._model, self._network, self._address = model, network, ""
        self._rules, self._seed = setup.settings.coalitions, setup.settings.seed
        self._name, self._members = _membership(setup)
        assert setup.grid is not None and setup.ders.bus is not None
        self._bus, self._bus_names = setup.ders.bus, np.array(setup.grid.buses, dtype=object)

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse all but one coalition of fixed members."""
        rules = setup.settings.coalitions
        refuse_others("coalitions", rules, _KEYS, "one fixed coalition seeks its best mark-up")
        members = _membership(setup)[1]
        if BY_VALUES & set(rules.rules_to_report):
            _check_size(len(members))

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Have the coalition choose its mark-up, clear with that, and have it pay out."""
        if not self._address:
            leadership = partial(MarkupLeadership, negotiation=self._network.negotiation)
            terms = self._name, session, self._rules, self._seed, leadership
            self._address = Coalition(self._model, *terms).name
        book = yield from session.open(ANY_BUYER, everywhere=True)
        rows, offer = np.flatnonzero(np.isin(book.ders, self._members)), MarkupOffer()
        if len(rows):
            demand_kw = np.array(list(session.demand_kw.values()))
            placed = rows, self._bus[book.ders[rows]]
            request = MarkupRequest(session.period, *placed, demand_kw, book, session.demand_side)
            offer = yield from ask(self._address, request, MarkupOffer)
        if offer.failure:
            return unsettled(session, offer.failure, offer.reason)
        schedule = yield from self._network.clear_book(
            session, book, _markups(book, rows, offer.markup)
        )
        outcome = yield from self._network.settle(session, schedule)
        if not (len(rows) and schedule.sales):
            return outcome
        members, (sale,) = book.ders[rows], schedule.sales
        price, sold_kw = sale.price_per_kwh[rows], sale.supply_kw[rows]
        proceeds = Proceeds(session.period, members, price, price, sold_kw, sold_kw)
        yield from ask(self._address, proceeds, Sanctions)
        statement = observe_statement(self._model, self._address)
        self._record(session, offer, proceeds, statement)
        dearest = max(quote.price_per_kwh for quote in outcome.quotes.values())
        if offer.markup.any() and dearest >= 0.99 * session.rules.price_cap:
            session.warn(f"Only the price cap holds the mark-up of '{self._name}'.")
        coalition = np.full(len(session.ids), "", object)
        coalition[members] = self._name
        transfers = [*outcome.transfers, *statement.transfers(self._name, members)]
        return outcome._replace(coalition=coalition, transfers=transfers)

    def _record(
        self,
        session: TradingSession,
        offer: MarkupOffer,
        proceeds: Proceeds,
        statement: PayoutStatement,
    ) -> None:
        sold_kw, markup = proceeds.delivered_kw, offer.markup
        buses, first, place = np.unique(
            self._bus[proceeds.members], return_index=True, return_inverse=True
        )
        mean = (
            np.average(markup, weights=sold_kw) if np.ptp(markup) and sold_kw.any() else markup[0]
        )
        session.record(
            "markups",
            coalition=self._name,
            members=len(proceeds.members),
            markup_per_kwh=float(mean),
            sold_kw=float(sold_kw.sum()),
            profit=float(statement.own_profit.sum()),
            open_profit=float(offer.open_profit.sum()),
            profit_gap=offer.gap,
            common_profit=offer.common_profit,
            search_finished=offer.finished,
        )
        session.record(
            "bus_markups",
            bus=self._bus_names[buses],
            markup_per_kwh=markup[first],
            sold_kw=np.bincount(place, sold_kw),
        )
        record_sharing_rounds(session, proceeds.members, statement, coalition=self._name)
        markup, sold_kw, earned = np.array(offer.tried).T
        session.record("markup_trials", markup_per_kwh=markup, sold_kw=sold_kw, profit=earned)
        for number, shares in enumerate(statement.shares):
            session.record(
                "markup_payouts",
                rule=shares.rule,
                paid=number == 0,
                der=session.ids[proceeds.members],
                payout=shares.payout,
                open_profit=offer.open_profit,
            )


def _membership(setup: Setup) -> tuple[str, Ints]:
    """Return the coalition's name and its members. Nearness is the path model's."""
    loss_per_kw = replace(setup, flow=False).loss_per_kw()
    names, home = starting_roster(setup.settings.coalitions, setup.ders, loss_per_kw)
    places = np.unique(home[home != OUTSIDE])
    if len(places) > 1:
        raise InputError(
            f"coalitions: at bus prices there is one coalition, but {len(places)} have "
            "members. Merge them, keep one, or use losses: path."
        )
    if not len(places) and setup.settings.coalitions.production_share is None:
        raise InputError(
            "coalitions: no DER is a member. Fill the `coalition` column of the DERs' table, or "
            "set coalitions.members or coalitions.production_share."
        )
    return names[places[0] if len(places) else 0], np.flatnonzero(home != OUTSIDE)
