"""The aggregator's side of a market whose coalitions form by proposal. It keeps no register."""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from dermarket.agents.coalition import Coalition
from dermarket.agents.mechanisms.coalitions.auction import Auction, LeaderOffers, members_of
from dermarket.agents.mechanisms.coalitions.bidding import PriceProbe, Probe, ResidualSupply
from dermarket.agents.mechanisms.coalitions.formation import Formed, record_moves
from dermarket.agents.mechanisms.coalitions.named_price import FORMATION_WARNINGS, NamedPriceMarket
from dermarket.agents.mechanisms.coalitions.price_leader import OfferRequest, PriceLeadership
from dermarket.agents.mechanisms.coalitions.proposals.cartel import (
    CartelOutlook,
    OutsideProbe,
    PartyBids,
)
from dermarket.agents.mechanisms.coalitions.proposals.foresight import (
    MOST_WITH_FORESIGHT,
    BiddingNotary,
    ForesightOutlook,
    TrialDesk,
    bidders,
)
from dermarket.agents.mechanisms.coalitions.proposals.members import (
    Charter,
    Membership,
    MembershipCall,
    Turn,
)
from dermarket.agents.mechanisms.coalitions.proposals.minutes import Minutes
from dermarket.agents.mechanisms.coalitions.proposals.outlook import Party
from dermarket.agents.mechanisms.coalitions.proposals.register import Association, Pass
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer, Convene, PriceTerms
from dermarket.agents.messages import Noted
from dermarket.agents.networks.base import Network
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.seller_group import group_address
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.grid.reach import Reach
from dermarket.market.accounts import Outcome
from dermarket.market.bids import AggregateSupply
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.probing import NO_PROBES
from dermarket.market.games.rules import DEFAULT_NAME
from dermarket.market.games.sharing import BY_SUPPLY
from dermarket.market.orders import Orderbook

_IF_RIVALS_HOLD = "stable_if_rivals_hold"
_WARNINGS = FORMATION_WARNINGS | {
    _IF_RIVALS_HOLD: "No DER would gain by a move while the other coalitions keep their sales, but "
    "one may once they answer. coalitions.foresight: true checks that, and takes far longer."
}
# With smooth costs a pair's gain, as a share of the bill, falls with the cube of the DERs.
_MOST_RESOLVED = 3_000
_UNRESOLVED = (
    "A gain below 1e-11 of the period's bill counts as none. Among so many DERs a pair may gain "
    "less than that, so fewer coalitions may have formed than exact arithmetic would give."
)


class Cartel(Association, Coalition):
    """A coalition that leads the price, and keeps its own register."""


@Cartel.answers(OfferRequest)
def make_offer(cartel: Cartel, request: OfferRequest, sender: str) -> Protocol[CoalitionOffer]:
    """Bid for the members that are present, and remember the offer."""
    offer: CoalitionOffer = yield from cartel.pricing.lead(request)
    bids = yield from cartel.pricing.bids_of(request.members)
    cartel.represent(Party(request.members, PartyBids(bids, offer)))
    return offer


@ResidualSupply.answers(OutsideProbe)
def probe_outside(desk: ResidualSupply, probe: OutsideProbe, _: str) -> Protocol[AggregateSupply]:
    """Ask the DERs who is outside by now, and call the prices to those."""
    session, asker = desk.session, probe.asker
    (names,) = yield from poll(session.ders, MembershipCall(), Membership)
    asker = asker if isinstance(asker, str) else session.ids[asker]
    call = PriceProbe(asker, probe.price_per_kwh, session.ders[names != ""])
    return (yield from desk.call_prices(call, asker))


class ProposalMarket(NamedPriceMarket):
    """Holds a round of bidding before each pass of the DERs' turns, and trades after the last.

    Who is in which coalition it hears from the DERs each time, and it forgets that after trade.
    """

    def __init__(self, model: Simulation, setup: Setup, network: Network) -> None:
        super().__init__(model, setup, network)
        buses = setup.ders.bus if setup.grid else None
        self._buses = np.zeros(len(setup.ders), np.intp) if buses is None else buses
        self._utility = setup.buyers[0].id
        self._reach = Reach(setup.grid, self._buses, self._rules.reach_hops)
        self._residual = ResidualSupply(model, self._utility, self._rules.information == "probes")
        self._minutes = Minutes(model.ders)
        self._notary = BiddingNotary(model, self._seed, self._create, self._minutes.add)
        self._trials = TrialDesk(model, self._utility, self._notary.name)
        foresight = self._rules.foresight
        self._foresight = len(setup.ders) <= MOST_WITH_FORESIGHT if foresight is None else foresight
        # The scenario's coalitions, until they have agents of their own.
        self._given = {self._names[n]: ders for n, ders in members_of(self._home).items()}
        self._free_names = _free_names(set(self._given))
        self._forget()

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse several utilities, beside what any market with a named price refuses."""
        super().check(setup)
        if len(setup.buyers) > 1:
            raise InputError(
                "coalitions.formation: proposals needs one market, but with several utilities a "
                "DER may be in another in each period. Keep one utility, or use formation: open."
            )

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the open price, let the DERs regroup, and trade with the coalitions that result."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        record_moves(session, session.ders[:0])
        book = yield from session.open(buyer)
        opened = yield from session.find_price(book, demand_kw)
        if not opened.converged:
            return self._outcome(session, opened)
        try:
            auction, home, ended = yield from self._form(session, book, opened)
            self._names, self._addresses = list(auction.names), list(auction.addresses)
            self._home[session.ders] = home[: len(session.ders)]
            if ended in _WARNINGS:
                session.warn(_WARNINGS[ended])
            if len(session.ders) > _MOST_RESOLVED:
                session.warn(_UNRESOLVED)
            outcome = yield from self._sell(auction, Formed(home, self._minutes.write(session)))
        finally:
            self._forget()
        quote = outcome.quotes[buyer]
        return outcome._replace(quotes={buyer: quote._replace(extras={"formation": ended})})

    def _forget(self) -> None:
        self._names, self._addresses = [], []
        self._home[:] = OUTSIDE

    def _form(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[tuple[Auction, Ints, str]]:
        """Hold passes until one brings no move. Return the bidders, members and ending."""
        assert self._residual is not None
        yield from self._residual.open(session, book)
        auction = Auction(session, book, opened, self._residual, [], [], self._rules.max_responses)
        self._session = session
        self._notice = Convene(
            session.period, book.buyer, auction.demand_kw, opened.price_per_kwh, auction.export
        )
        yield from self._enrol_given(session)
        home = yield from self._call_bidders(auction)
        notary = self._notary.name
        self._notary.open(self._residual.name, session, self._rules)
        bidding = [*auction.addresses, *[notary] * self._foresight]
        yield from together([ask(address, self._notice, Noted) for address in bidding])
        seen = set()
        for number in range(1, self._rules.max_passes + 1):
            seen.add(home.tobytes())
            offers = yield from auction.find_offers(home)
            self._minutes.begin_pass(number, int((home != OUTSIDE).sum()))
            self._trials.open(auction)
            request = yield from self._next_pass(auction, home, offers, number)
            if not (yield from ask(notary, request, Turn)).moves:
                if offers.status != "settled" or self._trials.unsettled:
                    return auction, home, "cycling"
                sure = self._foresight or not self._has_rivals(auction)
                return auction, home, "stable" if sure else _IF_RIVALS_HOLD
            home = yield from self._call_bidders(auction)
            if home.tobytes() in seen:  # every pass has the same order, so it would repeat for ever
                return auction, home, "cycling"
        return auction, home, "out_of_budget"

    def _has_rivals(self, auction: Auction) -> bool:
        """Return whether some move would leave two coalitions in the market."""
        return len(auction.names) > (self._rules.max_coalitions == 1)

    def _create(self, founders: Ints, name: str = "") -> Cartel:
        assert self._residual is not None
        pricing = partial(PriceLeadership, self._residual.name)
        name = name or next(self._free_names)
        cartel = Cartel(self._model, name, self._session, self._rules, self._seed, pricing)
        cartel.pricing.convene(self._notice)
        if self._model.post.routes:
            self._model.post.place(cartel.name, int(self._buses[founders[0]]))
        return cartel

    def _enrol_given(self, session: TradingSession) -> Protocol[None]:
        """Give the scenario's coalitions their agents, with the members that can be reached."""
        while self._given:
            name, given = self._given.popitem()
            members = np.intersect1d(given, session.ders)
            if len(members) < len(given):
                session.warn(f"Some members of '{name}' were offline at first, and start outside.")
            if len(members):
                yield from self._create(members, name).enrol(members, self._minutes.add)

    def _call_bidders(self, auction: Auction) -> Protocol[Ints]:
        """Ask each DER who sells for it. Enter those in `auction`, and return the `home`."""
        (labels,) = yield from poll(auction.session.ders, MembershipCall(), Membership)
        auction.names, home = bidders(labels.tolist(), len(auction.book.ders))
        auction.addresses = [group_address(self._utility, name) for name in auction.names]
        return home

    def _next_pass(
        self, auction: Auction, home: Ints, offers: LeaderOffers, number: int
    ) -> Protocol[Pass]:
        """Return what is made public after a round of bidding."""
        session, book, rules = auction.session, auction.book, self._rules
        inside, desk, ders = home != OUTSIDE, auction.residual.name, len(session.ders)
        outsiders, everyone = NO_PROBES, None
        if rules.information == "ladder":
            outsiders = yield from ask(desk, Probe(book.ders[inside]), AggregateSupply)
            if rules.sharing not in BY_SUPPLY:
                everyone = yield from ask(desk, Probe(book.ders[:0]), AggregateSupply)
        limits = session.rules.price_floor, session.rules.price_cap
        tries = self._foresight and (rules.max_coalitions != 1 or self._has_rivals(auction))
        outlook = (ForesightOutlook if tries else CartelOutlook)(
            PriceTerms(self._notice, rules, session.hours, self._seed, *limits, everyone, True),
            offers.price_per_kwh,
            sum({place: plan.sales_kw for _, place, plan in offers.history}.values()),
            float(book.limit_kw[inside].sum()),
            float(book.limit_kw[:ders].max(initial=0.0)),
            outsiders,
            self._trials.name if tries else desk,
        )
        present = np.zeros(len(session.ids), bool)
        present[session.ders] = (inside | (book.limit_kw > 0))[:ders] | (everyone is not None)
        address, most = partial(group_address, self._utility), rules.max_coalitions or np.inf
        charter = Charter(
            session.period, number, self._reach, present, address, most, rules.exit_fee or 0.0
        )
        return Pass(Turn(charter, outlook, len(auction.names)))


def _free_names(taken: set[str]) -> Iterator[str]:
    return (name for number in count(1) if (name := f"{DEFAULT_NAME} {number}") not in taken)
