"""A coalition at bus prices. It adds one mark-up to the bids of all its members."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dermarket.agents.ledger import Outcome
from dermarket.agents.networks.flow import POOL, NodalMarket, clear, refuse_others, shortage_scale
from dermarket.agents.networks.negotiation import Negotiation, UnsettledError
from dermarket.agents.prosumer import Prosumer, Rows, pick
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.session import Orderbook, TradingSession
from dermarket.agents.setup import ModelSettings, Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.grid.errors import InputError
from dermarket.market.games.markups import MarkupSearch, Trial
from dermarket.market.games.membership import OUTSIDE, starting_roster
from dermarket.market.games.sharing import Shares, Stakes, share
from dermarket.market.games.values import all_sets

MOST_VALUED = 6  # members for which every subset's best mark-up is searched
_KEYS = ("members", "production_share", "sharing", "compare_sharing")
_PLAIN_RULES = {"production", "gain"}  # which need no subset's value


class MarkupRequest(NamedTuple):
    """The aggregator shows the coalition the period's demands and announcements."""

    period: int
    demand_kw: Floats
    book: Orderbook


class MarkupOffer(NamedTuple):
    """The coalition's answer, with the payouts that its mark-up leads to."""

    members: Ints  # rows of the book
    markup: float
    open_profit: Floats
    shares: list[Shares]
    gap: float
    tried: Sequence[tuple[float, float, float]] = ()  # each trial's mark-up, sales and profit
    failure: str = ""  # the status of a trial that did not settle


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
    (price, sold_kw), cost = message, pick(der.costs[POOL], rows)
    taker_kw = cost.supply_kw(price)
    profit, taker_profit = (price * kw - cost.cost_per_hour(kw) for kw in (sold_kw, taker_kw))
    return SaleProfit(profit, taker_kw, taker_profit)


class NodalCoalition(Participant):
    """Finds its mark-up by trial rounds with the operator and the other DERs, who take prices."""

    def __init__(
        self,
        model: Simulation,
        name: str,
        members: Ints,
        settings: ModelSettings,
        buyers: list[str],
    ) -> None:
        super().__init__(model, f"coalition {name}", model.post)
        self._members, self._buyers = members, dict(enumerate(buyers))
        self._market, self._rules = settings.market, settings.coalitions.rules_to_report
        self._seed, self._hours, self._ledger = settings.seed, model.hours, model.ledger

    def lead(self, message: MarkupRequest, sender: str) -> Protocol[MarkupOffer]:
        """Choose the mark-up, and share the profit that it brings."""
        period, demand_kw, book = message
        demands = dict(enumerate(demand_kw.tolist()))
        session = TradingSession(
            self.name,
            period,
            self._hours,
            self._market,
            book.ders,
            demands,
            self._buyers,
            {},
            self._ledger,
        )
        trials = _Trials(session, book)
        rows = np.flatnonzero(np.isin(book.ders, self._members))
        if not len(rows):
            return MarkupOffer(rows, 0.0, np.empty(0), [], 0.0)
        try:
            return (yield from self._choose(trials, rows, period))
        except UnsettledError as error:
            return MarkupOffer(rows, 0.0, np.empty(0), [], 0.0, failure=error.args[0])

    def _choose(self, trials: "_Trials", rows: Ints, period: int) -> Protocol[MarkupOffer]:
        search = yield from trials.search(rows)
        best, open_profit = search.best, search.trials[0].profit * self._hours
        appraisal = yield from trials.appraise(rows, best.price_per_kwh, best.sold_kw)
        values = []
        if len(rows) <= MOST_VALUED and not _PLAIN_RULES.issuperset(self._rules):
            for inside in all_sets(len(rows))[1:-1]:
                values.append((yield from trials.search(rows[inside])).best.profit.sum())

        def value(sets: Bools) -> Floats:
            _check_size(len(rows))
            table = np.array([0.0, *values, best.profit.sum()]) * self._hours
            return np.asarray(table[sets @ (1 << np.arange(len(rows)))])

        profit, taker_profit = best.profit * self._hours, appraisal.taker_profit * self._hours
        stakes = Stakes(profit, appraisal.taker_kw, taker_profit, open_profit, value)
        shares = share(replace(stakes, seed=self._seed, period=period), self._rules)
        tried = [(t.markup, t.sold_kw.sum(), t.profit.sum() * self._hours) for t in search.trials]
        return MarkupOffer(rows, best.markup, open_profit, shares, search.gap * self._hours, tried)


class _Trials:
    """A period's trial rounds. What one teaches about supply shortens the next."""

    def __init__(self, session: TradingSession, book: Orderbook) -> None:
        self._book, self._price_cap = book, session.rules.price_cap
        self._negotiation = Negotiation(session, book)

    def search(self, rows: Ints) -> Protocol[MarkupSearch]:
        """Search for the best mark-up of the DERs in `rows`, if they alone have one."""
        search = MarkupSearch((yield from self._try(rows, 0.0)), self._price_cap)
        for markup in search.markups():
            search.hear((yield from self._try(rows, markup)))
        return search

    def appraise(self, rows: Ints, price: Floats, sold_kw: Floats) -> Protocol[SaleProfit]:
        """Ask the members in `rows` what their sales are worth."""
        message = ProfitRequest(price, sold_kw)
        return (yield from poll(self._book.ders[rows], message, SaleProfit, each=True))

    def _try(self, rows: Ints, amount: float) -> Protocol[Trial]:
        book = self._book
        markup = _markups(book, rows, amount)
        plan = yield from self._negotiation.settle(markup, "trial")
        scale = shortage_scale(plan, book, markup, self._price_cap)
        price = plan.price_per_kwh[rows] * (1.0 if scale is None else scale)
        sold_kw = np.minimum(plan.injection_kw, book.limit_kw)[rows]
        return Trial(
            amount, price, sold_kw, (yield from self.appraise(rows, price, sold_kw)).profit
        )


def _markups(book: Orderbook, rows: Ints, amount: float) -> Floats:
    markup = np.zeros(len(book.ders))
    markup[rows] = amount
    return markup


def _check_size(members: int) -> None:
    if members > MOST_VALUED:
        raise InputError(
            "coalitions.sharing: under grid.losses: flow, a rule that values every subset "
            f"takes up to {MOST_VALUED} members, but there are {members}. Use production or gain."
        )


NodalCoalition.answers(MarkupRequest)(NodalCoalition.lead)


class NodalLeadership(NodalMarket):
    """The market at bus prices, in which one coalition chooses its mark-up first."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        self._name, members = _membership(setup)
        self._rules, self._count = setup.settings.coalitions.rules_to_report, len(setup.ders)
        buyers = [buyer.id for buyer in setup.buyers]
        self._address = NodalCoalition(model, self._name, members, setup.settings, buyers).name

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse all but one coalition of fixed members."""
        super().check(setup)
        rules = setup.settings.coalitions
        refuse_others("coalitions", rules, _KEYS, "one fixed coalition seeks its best mark-up")
        members = _membership(setup)[1]
        if {"shapley", "nucleolus"} & set(rules.rules_to_report):
            _check_size(len(members))

    def _clear(self, session: TradingSession, book: Orderbook) -> Protocol[Outcome]:
        lead = MarkupRequest(session.period, np.array(list(session.demand_kw.values())), book)
        stance = yield from ask(self._address, lead, MarkupOffer)
        if stance.failure:
            raise UnsettledError(stance.failure)
        outcome = yield from clear(session, book, _markups(book, stance.members, stance.markup))
        trades, members = outcome.trades, book.ders[stance.members]
        if not len(members):
            return outcome
        profit = np.bincount(trades.der, trades.revenue - trades.cost, self._count)[members]
        coalition, side_payment = np.full(self._count, "", object), np.zeros(self._count)
        # The trial and the trade agree only to the price margin, so rescale to the true profit.
        payouts = [_adding_up(shares.payout, float(profit.sum())) for shares in stance.shares]
        coalition[members], side_payment[members] = self._name, payouts[0] - profit
        session.record(
            "markups",
            coalition=self._name,
            members=len(members),
            markup_per_kwh=stance.markup,
            sold_kw=float(trades.delivered_kw[np.isin(trades.der, members)].sum()),
            profit=float(profit.sum()),
            open_profit=float(stance.open_profit.sum()),
            profit_gap=stance.gap,
        )
        markup, sold_kw, earned = np.array(stance.tried).T
        session.record("markup_trials", markup_per_kwh=markup, sold_kw=sold_kw, profit=earned)
        for number, (rule, payout) in enumerate(zip(self._rules, payouts, strict=True)):
            session.record(
                "markup_payouts",
                rule=rule,
                paid=number == 0,
                der=session.ids[members],
                payout=payout,
                open_profit=stance.open_profit,
            )
        dearest = max(quote.price_per_kwh for quote in outcome.quotes.values())
        if stance.markup and dearest >= 0.99 * session.rules.price_cap:
            session.warn(f"Only the price cap holds the mark-up of '{self._name}'.")
        return outcome._replace(coalition=coalition, side_payment=side_payment)


def _adding_up(payout: Floats, profit: float) -> Floats:
    weights = np.abs(payout) if payout.any() else np.ones(len(payout))
    return np.asarray(payout + (profit - payout.sum()) * weights / weights.sum())


def _membership(setup: Setup) -> tuple[str, Ints]:
    """Return the coalition's name and its members. Nearness is the path model's."""
    loss_per_kw = replace(setup, flow=False).loss_per_kw()
    names, home = starting_roster(setup.settings.coalitions, setup.ders, loss_per_kw)
    places = np.unique(home[home != OUTSIDE])
    if len(places) > 1:
        raise InputError(
            f"coalitions: under grid.losses: flow there is one coalition, but {len(places)} have "
            "members. Merge them, keep one, or use losses: path."
        )
    if not len(places) and setup.settings.coalitions.production_share is None:
        raise InputError(
            "coalitions: no DER is a member. Fill the `coalition` column of the DERs' table, or "
            "set coalitions.members or coalitions.production_share."
        )
    return names[places[0] if len(places) else 0], np.flatnonzero(home != OUTSIDE)
