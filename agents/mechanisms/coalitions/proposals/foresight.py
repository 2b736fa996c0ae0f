"""Moves that are weighed with the rivals' answer, by a trial round of bidding that binds nobody."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.coalition import Coalition
from dermarket.agents.mechanisms.coalitions.auction import Auction
from dermarket.agents.mechanisms.coalitions.price_leader import OfferRequest, PriceLeadership
from dermarket.agents.mechanisms.coalitions.proposals.cartel import (
    Bidding,
    CartelOutlook,
    Regrouping,
)
from dermarket.agents.mechanisms.coalitions.proposals.members import Membership, MembershipCall
from dermarket.agents.mechanisms.coalitions.proposals.register import Notary
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer, Convene
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.seller_group import group_address
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.agents.turns import asked_on_turns
from dermarket.grid.arrays import Ints
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.rules import CoalitionRules

MOST_WITH_FORESIGHT = 12  # DERs, by default: each pair of them may ask for a trial round


class WhatIf(NamedTuple):
    """Asks for a trial round in which `members` are a coalition, and the rest of `ders` outside."""

    asker: str | int  # a coalition's name, or a DER's number
    ders: Ints
    members: Ints


class TrialOfferRequest(OfferRequest):
    """Asks for an offer in a trial round, which binds nobody."""

    __slots__ = ()


@dataclass(eq=False)
class ForesightOutlook(CartelOutlook):
    """An outlook whose `residual` holds a trial round for each move."""

    def worth_founding(self, der: Prosumer, rows: Rows) -> bool:
        """Return whether it could sell. A pair may gain just by the way in which rivals answer."""
        return bool(np.all(self.pitch(None).suits(der, rows)))

    @property
    def _outside_kw(self) -> float:
        return self._market.demand_kw  # the rivals may hold back all that they sell

    def _bid(self, move: Regrouping, asker: str | int) -> Protocol[Bidding]:
        what_if = WhatIf(asker, move.ders, move.ders[move.inside])
        return (yield from ask(self.residual, what_if, Bidding))


class BiddingNotary(Notary):
    """A notary that bids in trial rounds for two DERs that have no coalition yet."""

    def open(self, residual: str, session: TradingSession, rules: CoalitionRules) -> None:
        """Take the market's public rules, and the address that tells of the outsiders."""
        self.label, self.session, self.rules = self.name, session, rules
        self.pricing = PriceLeadership(residual, self)


class TrialDesk(Participant):
    """The part of an aggregator that holds trial rounds, and tells only how they end."""

    def __init__(self, model: Simulation, utility: str, notary: str) -> None:
        super().__init__(model, f"trials for {utility}", model.post)
        self._utility, self._notary = utility, notary

    def open(self, auction: Auction) -> None:
        """Begin a pass. `unsettled` then tells whether the rivals failed to settle in any trial."""
        self._auction, self.unsettled = replace(auction, request=TrialOfferRequest), False

    def hold(self, what_if: WhatIf, sender: str | int) -> Protocol[Bidding]:
        """Ask the DERs who sells for them by now, and have the coalitions bid after the move."""
        (asker, concerned, members), ders = what_if, self._auction.session.ders
        (labels,) = yield from poll(ders, MembershipCall(), Membership)
        address = group_address(self._utility, asker) if isinstance(asker, str) else self._notary
        sellers = np.array([name and group_address(self._utility, name) for name in labels], object)
        sellers[ders.searchsorted(concerned)] = ""
        sellers[ders.searchsorted(members)] = address
        addresses, home = bidders(sellers.tolist(), len(self._auction.book.ders))
        offers = yield from replace(self._auction, addresses=addresses).find_offers(home)
        self.unsettled |= offers.status != "settled"
        price, offer = offers.price_per_kwh, CoalitionOffer(offers.price_per_kwh, 0.0, 0.0)
        if len(members):
            own = addresses.index(address)
            *_, offer = (plan for _, place, plan in offers.history if place == own)
            offer = offer._replace(export_kw=offers.export_kw[own])
        rivals_kw = sum(offers.sales_kw.values()) - offer.sales_kw
        return Bidding(price, offer, rivals_kw, offers.status == "settled")


def bidders(sellers: list[str], orders: int) -> tuple[list[str], Ints]:
    """Return those who sell for any DER, in the order in which they bid, and each order's one."""
    names = [name for name in dict.fromkeys(sellers) if name]
    places = {name: place for place, name in enumerate(names)}
    home = np.full(orders, OUTSIDE)
    home[: len(sellers)] = [places.get(name, OUTSIDE) for name in sellers]
    return names, home


TrialDesk.answers(WhatIf)(TrialDesk.hold)
BiddingNotary.answers(Convene)(lambda notary, market, _: notary.pricing.convene(market))
for _bidder in (Coalition, BiddingNotary):
    _bidder.answers(TrialOfferRequest)(lambda bidder, request, _: bidder.pricing.lead(request))
asked_on_turns(WhatIf, Bidding)
