"""A coalition's pricing where one price clears the market: it probes the others, and names it."""

import typing
from typing import NamedTuple

import numpy as np

from dermarket.agents.coalition import Coalition, Proceeds
from dermarket.agents.mechanisms.coalitions.bidding import PriceProbe, Probe, collect_bids
from dermarket.agents.mechanisms.coalitions.terms import (
    CoalitionOffer,
    Convene,
    PriceTerms,
    Terms,
    with_export,
)
from dermarket.agents.messages import Noted
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.seller_group import Fill, fill
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.bids import AggregateSupply, Bids
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.costs import Export
from dermarket.market.games.leader import Leader
from dermarket.market.games.learning import MARKUPS, MarkupLearner
from dermarket.market.games.probing import NO_PROBES, joined, prices_to_probe
from dermarket.market.games.residual import LeaderProblem
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.games.sharing import BY_SUPPLY, Stakes


class OfferRequest(NamedTuple):
    """Asks a coalition for its offer if it had `members`, and its rivals sold `rivals_kw`."""

    members: Ints
    insiders: Ints  # the members of all coalitions
    rivals_kw: float
    export: Export | None  # with its part of the limit


class Enquiry(NamedTuple):
    """Asks a coalition for its Terms if it had `members`, and that price and those sales."""

    members: Ints
    price_per_kwh: float
    sales_kw: float
    export_kw: float


class StandingRequest(NamedTuple):
    """Asks a coalition how its members stand under `terms`, and without it if `offer` is given."""

    terms: Enquiry
    offer: OfferRequest | None


class Standing(NamedTuple):
    """A coalition answers StandingRequest, for each member."""

    payout: Floats
    stake_kw: Floats  # its share of the sales, in proportion to that
    price_without: Floats  # which the others would name if it left


class Seller(typing.Protocol):
    """A coalition, or whoever bids for one that is only proposed."""

    label: str
    session: TradingSession
    rules: CoalitionRules
    seed: int


class PriceLeadership:
    """Knows the bids of its members and applicants, and of the outsiders only their total."""

    buyer, by_bids = 0, True

    def __init__(self, residual: str, coalition: Seller) -> None:
        self._residual, self._session = residual, coalition.session
        self._rules, self._seed = rules, seed = coalition.rules, coalition.seed
        self._label = coalition.label
        learns = rules.pricing == "learning"
        # No mark-up lifts an open price of 0, so those periods have a bandit of their own.
        self._learners = [MarkupLearner(rules.learning_periods, seed) for _ in range(2 * learns)]

    @property
    def _learner(self) -> MarkupLearner | None:
        return self._learners[int(self._market.open_price > 0)] if self._learners else None

    @property
    def _base_price(self) -> float:
        """What a learner's mark-ups are shares of."""
        open_price = self._market.open_price
        return open_price if open_price > 0 else self._session.rules.price_cap / float(MARKUPS[-1])

    def convene(self, market: Convene) -> Noted:
        """Start a period with no bids."""
        self._market, self.buyer = market, market.buyer
        self._known: Ints = np.empty(0, np.intp)
        self._bids = Bids(*np.empty((3, 0, 1)))
        self._probed: tuple[Ints, AggregateSupply] | None = None
        return Noted()

    def lead(self, order: OfferRequest) -> Protocol[CoalitionOffer]:
        """Name a price and a quantity. A learner names only a price, and takes what is left."""
        market, rules, export = self._market, self._session.rules, order.export
        if self._learner:
            markup = MARKUPS[self._learner.choose(market.period)]
            price = market.open_price + markup * self._base_price
            return CoalitionOffer(min(float(price), rules.price_cap), 0.0, np.nan)
        bids, leader = (yield from self.bids_of(order.members)), (yield from self._leader(order))
        first = self._rules.pricing == "first_peak"
        offer = CoalitionOffer(
            *(leader.first_peak(self._rules.first_peak_steps) if first else leader.best())
        )
        return with_export(offer, bids, export, market)

    def _leader(self, order: OfferRequest) -> Protocol[Leader]:
        bids = yield from self.bids_of(order.members)
        market, rules = self._market, self._session.rules
        problem = LeaderProblem(
            *(bids, max(market.demand_kw - order.rivals_kw, 0.0), market.open_price),
            *(order.rivals_kw > 0, rules.price_floor, order.export),
        )
        if self._rules.information == "ladder":
            outsiders = yield from self._probe(order.insiders)
            if self._rules.formation != "proposals":
                return Leader(outsiders, *problem)
            # There may be thousands of small coalitions, so each looks only near the price.
            return problem.near_leader(outsiders)
        known = self._heard(order.insiders) or NO_PROBES
        while len(prices := prices_to_probe(known, problem, rules.price_cap)):
            probe = PriceProbe(self._label, prices, order.insiders)
            known = joined(known, (yield from ask(self._residual, probe, AggregateSupply)))
        self._probed = order.insiders, known
        return problem.leader(known)

    def fill(self, coalition: Coalition, order: Fill) -> Protocol[Clearing]:
        """Search for its members' cheapest units, from the lowest price that any of them bids."""
        bids = yield from self.bids_of(order.book.ders)
        lowest = min(float(bids.low.min()), self._session.rules.price_floor)
        return (yield from fill(coalition, order._replace(lowest_price=lowest), coalition.name))

    def quote(self, enquiry: Enquiry) -> Protocol[Terms]:
        """Say what the members would be paid."""
        members, price, sales_kw, export_kw = enquiry
        bids, terms = (yield from self.bids_of(members)), (yield from self._terms(members))
        return terms.quote(bids, price, sales_kw, export_kw)

    def standing(self, request: StandingRequest) -> Protocol[Standing]:
        """Tell what each member has to lose."""
        (members, price, sales_kw, _), order = request
        bids, terms = (yield from self.bids_of(members)), (yield from self.quote(request.terms))
        profit = price * terms.quota_kw - bids.cost_per_hour(terms.quota_kw)
        payout = profit * self._session.hours + terms.side_payment
        stake_kw = sales_kw * payout / payout.sum() if payout.sum() > 0 else 0 * payout
        if order is None or self._learner:  # a learner cannot tell, and expects the price to stay
            return Standing(payout, stake_kw, np.full(len(members), price))
        return Standing(payout, stake_kw, (yield from self._leader(order)).prices_without())

    def stakes(self, proceeds: Proceeds) -> Protocol[Stakes]:
        """Return what the shares go by. A learner hears its profit."""
        period, members, price, paid, quota_kw, _ = proceeds
        bids, terms = (yield from self.bids_of(members)), (yield from self._terms(members))
        stakes = terms.stakes(bids, price, paid, quota_kw)
        # Profit as a share of the open market's bill can be compared between periods.
        bill = self._base_price * self._market.demand_kw * self._session.hours
        if self._learner and bill > 0 and stakes.supply_kw.any():
            self._learner.learn(period, stakes.profit / bill)
        return stakes

    def _terms(self, members: Ints) -> Protocol[PriceTerms]:
        informed = not self._learner and self._rules.information == "ladder"
        if self._rules.formation == "proposals":  # a whole ladder for each of thousands is slow
            informed &= not set(self._rules.rules_to_report) <= set(BY_SUPPLY)
        ladder, session = (yield from self._probe(members)) if informed else None, self._session
        limits = session.rules.price_floor, session.rules.price_cap
        return PriceTerms(self._market, self._rules, session.hours, self._seed, *limits, ladder)

    def bids_of(self, ders: Ints) -> Protocol[Bids]:
        """Return the bids of `ders`, and ask only those who have not bid to it yet."""
        new = ders[self._known.searchsorted(ders) == self._known.searchsorted(ders, "right")]
        if len(new):
            bids = yield from collect_bids(poll, new, self._market.buyer)
            known = np.concatenate([self._known, new])
            order = known.argsort(kind="stable")
            self._known, self._bids = known[order], Bids.join([self._bids, bids]).take(order)
        return self._bids.take(self._known.searchsorted(ders))

    def _probe(self, insiders: Ints) -> Protocol[AggregateSupply]:
        if (ladder := self._heard(insiders)) is None:
            ladder = yield from ask(self._residual, Probe(insiders), AggregateSupply)
            self._probed = insiders, ladder
        return ladder

    def _heard(self, insiders: Ints) -> AggregateSupply | None:
        """Return what it last heard of the outsiders, if they are still the same."""
        last = self._probed
        return last[1] if last and np.array_equal(last[0], insiders) else None


Coalition.answers(Convene)(lambda coalition, market, _: coalition.pricing.convene(market))
Coalition.answers(OfferRequest)(lambda coalition, request, _: coalition.pricing.lead(request))
Coalition.answers(StandingRequest)(lambda coalition, asked, _: coalition.pricing.standing(asked))
Coalition.answers(Fill)(lambda coalition, order, _: coalition.pricing.fill(coalition, order))
Coalition.answers(Enquiry)(lambda coalition, enquiry, _: coalition.pricing.quote(enquiry))
