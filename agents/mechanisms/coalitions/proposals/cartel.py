"""What a proposal brings where coalitions lead the price."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.mechanisms.coalitions import bidding
from dermarket.agents.mechanisms.coalitions.auction import SLIVER
from dermarket.agents.mechanisms.coalitions.formation import Ballot, vote
from dermarket.agents.mechanisms.coalitions.proposals.outlook import Party, Verdict
from dermarket.agents.mechanisms.coalitions.terms import (
    CoalitionOffer,
    Convene,
    PriceTerms,
    Terms,
    with_export,
)
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.turns import asked_on_turns
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.bids import AggregateSupply, Bids
from dermarket.market.games.costs import Export
from dermarket.market.games.probing import TOLERANCE, joined, prices_to_probe
from dermarket.market.games.residual import LeaderProblem, near, supply_on
from dermarket.market.games.sharing import BY_SUPPLY, MOST_EXACT


class Proposal(Ballot):
    """A Ballot that is answered with a Verdict, and so with no payoff."""

    __slots__ = ()


@Prosumer.answers(Proposal)
def judge(der: Prosumer, proposal: Proposal, rows: Rows) -> Verdict:
    """Compare the two payoffs by its own true cost, and say only which it prefers."""
    return Verdict(vote(der, proposal, rows).vote)


class OutsideProbe(NamedTuple):
    """Asks what the orders that are in no coalition would supply at some prices."""

    asker: str | int  # a coalition's name, or a DER's number
    price_per_kwh: Floats


class PriceAtMost(NamedTuple):
    """An invitation's pitch: the highest price that acting together could bring about."""

    buyer: int
    price_per_kwh: float

    def suits(self, der: Prosumer, rows: Rows) -> Values:
        """Return whether the DER would sell at that price."""
        if self.price_per_kwh == np.inf:
            return True
        return pick(der.bids[self.buyer], rows).supply_kw(self.price_per_kwh) > 0


@dataclass(eq=False)
class PartyBids:
    """A party's bids, and its offer if it is a coalition."""

    bids: Bids
    offer: CoalitionOffer | None = None
    terms: dict[float, Terms] = field(default_factory=dict)  # at the last price that was asked


class Regrouping(NamedTuple):
    """The DERs that a move concerns, and which of them are in a coalition before and after it."""

    ders: Ints
    bids: Bids
    before: Bools
    inside: Bools
    sales_kw: float  # of their coalitions, before


class Bidding(NamedTuple):
    """How the bidding would end after a move, with the offer of the coalition that it makes."""

    price_per_kwh: float
    offer: CoalitionOffer
    rivals_kw: float
    settled: bool = True


@dataclass(eq=False)
class CartelProspect:
    """The terms of `ders` now and after a move, and what the move does to the market."""

    ders: Ints
    party: Party
    ballot: Proposal
    joining: Bids
    leaving: Bids
    rivals_kw: float

    def proposal(self, ders: Ints, fee: float = 0.0) -> Proposal:
        """Return the rows of `ders`, who would pay `fee`."""
        rows = self.ders.searchsorted(ders)
        own = Proposal._make(f[rows] if isinstance(f, np.ndarray) else f for f in self.ballot)
        return own._replace(payment_then=own.payment_then - fee)

    def __repr__(self) -> str:
        return f"[a price of {self.ballot.price_then:g}]"


@dataclass(eq=False)
class CartelOutlook:
    """The price, the coalitions' total sales and the outsiders' total supply. It names no DER."""

    terms: PriceTerms
    price_per_kwh: float
    insiders_kw: float  # sales
    capacity_kw: float  # of all coalitions, by which they divide an export limit
    largest_kw: float  # of any one DER
    outsiders: AggregateSupply  # under probes, at the prices that have been named
    residual: str  # the address for probes

    def __repr__(self) -> str:
        return f"[a price of {self.price_per_kwh:g}]"

    @property
    def most_members(self) -> float:
        """The largest coalition whose profit can be shared."""
        return MOST_EXACT if self.terms.rules.sharing in ("nucleolus", "bargaining") else np.inf

    @property
    def _market(self) -> Convene:
        return self.terms.market

    @property
    def _probes(self) -> bool:
        return self.terms.rules.information == "probes"

    def pitch(self, party: Party | None) -> PriceAtMost:
        """Return the price at which the outsiders would replace the inviter and any one DER."""
        if self.terms.rules.sharing not in BY_SUPPLY:
            return PriceAtMost(self._market.buyer, np.inf)
        own_kw = self.largest_kw if party is None else float(party.assets.bids.kw.sum())
        price, supply_kw = self.outsiders
        above = supply_kw.searchsorted(self._outside_kw + own_kw + self.largest_kw, "right")
        highest = price[above] if above < len(price) else self.terms.price_cap
        return PriceAtMost(self._market.buyer, float(highest))

    def worth_founding(self, der: Prosumer, rows: Rows) -> bool:
        """Return whether it could pay this DER to hold back, with the largest as its partner.

        A pair gains only if one of the two holds back, and that one will propose it.
        """
        pitch, least_cost = self._founding
        cost = pick(der.bids[pitch.buyer], rows).top_price
        export = self._market.export
        holds_back = np.all(cost >= least_cost) or (export and export[0] >= least_cost)
        return bool(holds_back and np.all(pitch.suits(der, rows)))

    @property
    def _outside_kw(self) -> float:
        return self._market.demand_kw - self.insiders_kw

    @cached_property
    def _founding(self) -> tuple[PriceAtMost, float]:
        """A pair's pitch, and the marginal cost below which it cannot pay to hold back a kW."""
        pair_kw = 2 * self.largest_kw
        if self._probes:  # they do not show how steeply the price would rise
            return self.pitch(None), -np.inf
        price, supply_kw = near(self.outsiders, self._outside_kw, pair_kw, None)
        spare_kw = np.maximum(supply_kw - self._outside_kw, 1e-15)
        rise = np.maximum(price - self.price_per_kwh, 0.0) / spare_kw
        return self.pitch(None), self.price_per_kwh - pair_kw * float(rise.max()) * (1 + 1e-9)

    def enlist(self, ders: Ints) -> Protocol[list[Party]]:
        """Ask outsiders for their bids."""
        bids = yield from bidding.collect_bids(poll, ders, self._market.buyer)
        return [
            Party(ders[row], PartyBids(bids.take(row))) for row in np.arange(len(ders))[:, None]
        ]

    def weigh(
        self, parties: Sequence[Party], members: Ints, asker: str | int
    ) -> Protocol[CartelProspect]:
        """Return what `members` would be paid at their best price, and what all are paid now."""
        ders = np.concatenate([party.ders for party in parties])
        order, market = ders.argsort(), self._market
        ders, bids = ders[order], Bids.join([party.assets.bids for party in parties]).take(order)
        now = Terms._make(
            np.concatenate(c)[order] for c in zip(*map(self._now, parties), strict=True)
        )
        before, inside = ~np.isnan(now.quota_kw), np.isin(ders, members)
        own_kw = sum(party.assets.offer.sales_kw for party in parties if party.assets.offer)
        move = Regrouping(ders, bids, before, inside, own_kw)
        price, offer, rivals_kw, settled = yield from self._bid(move, asker)
        party = Party(members, PartyBids(bids.take(inside), offer))
        then = Terms(np.full(len(ders), np.nan), np.zeros(len(ders)))
        if len(members):
            then.quota_kw[inside], then.side_payment[inside] = self._terms(party.assets, price)
        if not settled:  # nothing would be traded
            price = self.price_per_kwh
            then.side_payment[:] = -np.inf

        hours = self.terms.hours
        negligible = 1e-11 * abs(price * market.demand_kw) * hours
        negligible += self._probes * TOLERANCE * abs(offer.profit_per_hour) * hours
        ballot = Proposal(market.buyer, hours, self.price_per_kwh, *now, price, *then, negligible)
        moving = bids.take(inside & ~before), bids.take(before & ~inside)
        return CartelProspect(ders, party, ballot, *moving, rivals_kw)

    def after(self, prospect: CartelProspect) -> Self:
        """Return the outlook once a move is made."""
        joining, leaving = prospect.joining, prospect.leaving
        return replace(
            self,
            price_per_kwh=prospect.ballot.price_then,
            insiders_kw=prospect.rivals_kw + prospect.party.assets.offer.sales_kw,
            capacity_kw=self.capacity_kw + float(joining.kw.sum() - leaving.kw.sum()),
            outsiders=_moved(self.outsiders, joining, leaving),
        )

    def _bid(self, move: Regrouping, asker: str | int) -> Protocol[Bidding]:
        """Work out the new coalition's best offer, as if its rivals kept their sales."""
        (_, bids, before, inside, own_kw), market = move, self._market
        rivals_kw = self.insiders_kw - own_kw
        rivals_kw *= rivals_kw > SLIVER * market.demand_kw
        leading = inside if inside.any() else before
        export = self._export(bids.take(before), bids.take(leading))
        problem = LeaderProblem(
            *(bids.take(leading), max(market.demand_kw - rivals_kw, 0.0), market.open_price),
            *(rivals_kw > 0, self.terms.price_floor, export),
        )
        joining, leaving = bids.take(leading & ~before), bids.take(before & ~leading)
        outsiders = yield from self._facing(problem, joining, leaving, asker)
        offer = self._offer(problem, outsiders, leads=bool(inside.any()))
        return Bidding(max(offer.price_per_kwh, market.open_price), offer, rivals_kw)

    def _offer(
        self, problem: LeaderProblem, outsiders: AggregateSupply, leads: bool
    ) -> CoalitionOffer:
        """Return a coalition's best offer, with the price that the market would then have."""
        leader, market = problem.leader(outsiders), self._market
        if not leads:  # its last member has left, and holds nothing back
            return CoalitionOffer(
                leader.lowest_price if problem.rivals else market.open_price, 0.0, 0.0
            )
        offer = with_export(CoalitionOffer(*leader.best()), problem.bids, problem.export, market)
        sliver_kw = SLIVER * market.demand_kw
        if offer.sales_kw > sliver_kw or not problem.rivals:
            return offer
        # The rivals then name the price: the highest at which the outsiders leave them their sales.
        price = float(outsiders.highest_price(problem.demand_kw + sliver_kw))
        return offer._replace(price_per_kwh=price, sales_kw=0.0)

    def _now(self, party: Party) -> Terms:
        if party.assets.offer is None:
            return Terms(np.full(1, np.nan), np.zeros(1))
        return self._terms(party.assets, self.price_per_kwh)

    def _terms(self, supply: PartyBids, price: float) -> Terms:
        if price not in supply.terms:
            assert supply.offer is not None
            _, sales_kw, _, export_kw = supply.offer
            supply.terms = {price: self.terms.quote(supply.bids, price, sales_kw, export_kw)}
        return supply.terms[price]

    def _export(self, before: Bids, after: Bids) -> Export | None:
        own_kw, export = float(after.kw.sum()), self._market.export
        if export is None or not own_kw:
            return None
        all_kw = self.capacity_kw - float(before.kw.sum()) + own_kw
        return export._replace(limit_kw=export.limit_kw * min(own_kw / all_kw, 1.0))

    def _facing(
        self, problem: LeaderProblem, joining: Bids, leaving: Bids, asker: str | int
    ) -> Protocol[AggregateSupply]:
        """Return the supply of those who would then be outside, near the price."""
        reach_kw = float(problem.bids.kw.sum() + leaving.kw.sum())
        while True:
            window = near(self.outsiders, problem.demand_kw, reach_kw, problem.export)
            window = _moved(window, joining, leaving)
            prices = prices_to_probe(window, problem, self.terms.price_cap) if self._probes else ()
            if not len(prices):
                return window
            probe = OutsideProbe(asker, np.asarray(prices))
            heard = yield from ask(self.residual, probe, AggregateSupply)
            self.outsiders = joined(self.outsiders, heard)


def _moved(outsiders: AggregateSupply, joining: Bids, leaving: Bids) -> AggregateSupply:
    if not len(joining.kw) + len(leaving.kw):
        return outsiders
    price, supply_kw = outsiders
    supply_kw = supply_kw - supply_on(joining, price) + supply_on(leaving, price)
    return AggregateSupply(price, np.minimum.accumulate(supply_kw[::-1])[::-1].copy())


asked_on_turns(Proposal, Verdict)
asked_on_turns(OutsideProbe, AggregateSupply)
asked_on_turns(bidding.BidCall, bidding.Bid)
asked_on_turns(bidding.CurveCall, bidding.CurvePoints)
