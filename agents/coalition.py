"""The coalition agent: it probes the outsiders, names its price, and pays out (the paper's CBA)."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidding import Probe, collect_bids
from dermarket.agents.messages import Noted
from dermarket.agents.prosumer import Prosumer, Rows
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.seller_group import SellerGroup
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.grid.errors import InputError
from dermarket.market.bids import AggregateSupply, Bids
from dermarket.market.games.leader import Leader, LeaderOffer
from dermarket.market.games.learning import MARKUPS, MarkupLearner
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.games.sharing import Shares, Stakes, share
from dermarket.market.streams import stream


class Convene(NamedTuple):
    """The aggregator tells a coalition the period's demand and open price. Older bids are void."""

    period: int
    buyer: int
    demand_kw: float
    open_price: float


class OfferRequest(NamedTuple):
    """Asks a coalition for its LeaderOffer if it had `members`, and its rivals sold `rivals_kw`."""

    members: Ints
    insiders: Ints  # the members of all coalitions
    rivals_kw: float


class Enquiry(NamedTuple):
    """Asks a coalition for its Terms if it had `members`, and sold `sales_kw` at that price."""

    members: Ints
    price_per_kwh: float
    sales_kw: float


class Terms(NamedTuple):
    """What each member would supply, and what it would be paid beyond its profit from that."""

    quota_kw: Floats
    side_payment: Floats


class Proceeds(NamedTuple):
    """The aggregator tells a coalition what its members sold. The answer is a PayoutStatement."""

    members: Ints
    price_per_kwh: float
    quota_kw: Floats
    delivered_kw: Floats


class PayoutStatement(NamedTuple):
    """How a coalition paid out. The first of `shares` was paid."""

    own_profit: Floats
    shares: list[Shares]
    caught: Bools
    fine: Floats
    transfer: Floats  # fines received less fines paid


class Payout(NamedTuple):
    """A coalition tells a member what it gets, or owes, beyond its profit from its own sale."""

    side_payment: Values


class Coalition(SellerGroup):
    """Knows the bids of its members and applicants, and of the outsiders only their total."""

    def __init__(
        self,
        model: Simulation,
        label: str,
        session: TradingSession,
        residual: str,
        rules: CoalitionRules,
        seed: int,
    ) -> None:
        super().__init__(model, label, session)
        self._residual, self._rules, self._seed = residual, rules, seed
        learns = rules.pricing == "learning"
        # No mark-up lifts an open price of 0, so those periods have a bandit of their own.
        self._learners = [MarkupLearner(rules.learning_periods, seed) for _ in range(2 * learns)]

    @property
    def _learner(self) -> MarkupLearner | None:
        return self._learners[int(self._market.open_price > 0)] if self._learners else None

    @property
    def _base_price(self) -> float:
        """What a learner's mark-ups are shares of."""
        return self._market.open_price or self.session.rules.price_cap / float(MARKUPS[-1])

    def convene(self, market: Convene, sender: str) -> Noted:
        """Start a period with no bids."""
        self._market = market
        self._known: Ints = np.empty(0, np.intp)
        self._bids = Bids(*np.empty((3, 0, 1)))
        self._probed: tuple[bytes, AggregateSupply] | None = None
        return Noted()

    def lead(self, order: OfferRequest, sender: str) -> Protocol[LeaderOffer]:
        """Name a price and a quantity. A learner names only a price, and takes what is left."""
        if self._learner:
            markup = MARKUPS[self._learner.choose(self._market.period)]
            price = self._market.open_price + markup * self._base_price
            return LeaderOffer(min(float(price), self.session.rules.price_cap), 0.0, np.nan)
        bids = yield from self._bids_of(order.members)
        outsiders = yield from self._probe(order.insiders)
        left_kw = max(self._market.demand_kw - order.rivals_kw, 0.0)
        leader = Leader(outsiders, bids, left_kw, self._market.open_price, order.rivals_kw > 0)
        if self._rules.pricing == "first_peak":
            return leader.first_peak(self._rules.first_peak_steps)
        return leader.best()

    def quote(self, enquiry: Enquiry, sender: str) -> Protocol[Terms]:
        """Say what the members would be paid."""
        quota_kw = (yield from self._bids_of(enquiry.members)).cheapest(enquiry.sales_kw)
        stakes = yield from self._stakes(enquiry.members, enquiry.price_per_kwh, quota_kw)
        (shares,) = share(stakes, [self._rules.sharing])
        return Terms(quota_kw, shares.payout - stakes.own_profit)

    def pay_out(self, proceeds: Proceeds, sender: str) -> Protocol[PayoutStatement]:
        """Share the profit from the quotas, and fine those found to have sold more."""
        members, price, quota_kw, delivered_kw = proceeds
        stakes = yield from self._stakes(members, price, quota_kw)
        shares = share(stakes, self._rules.rules_to_report)
        caught, fine = self._audit(members, delivered_kw - quota_kw)
        transfer = (fine.sum() - fine) / max(len(members) - 1, 1) - fine
        payout = Payout(shares[0].payout - stakes.own_profit + transfer)
        yield from poll(members, payout, Noted, each=True)
        # Profit as a share of the open market's bill can be compared between periods.
        bill = self._base_price * self._market.demand_kw * self.session.hours
        if self._learner and bill > 0 and stakes.supply_kw.any():
            self._learner.learn(self._market.period, stakes.profit / bill)
        return PayoutStatement(stakes.own_profit, shares, caught, fine, transfer)

    def _audit(self, members: Ints, excess_kw: Floats) -> tuple[Bools, Floats]:
        cheating = self._rules.cheating
        if cheating is None:
            return np.zeros(len(members), bool), np.zeros(len(members))
        draws = stream(self._seed, "audit", self._market.period).random(members[-1] + 1)
        caught = (excess_kw > 0) & (draws[members] < cheating.detection)
        return caught, caught * excess_kw * self.session.hours * cheating.fine_per_kwh

    def _stakes(self, members: Ints, price: float, quota_kw: Floats) -> Protocol[Stakes]:
        bids, hours = (yield from self._bids_of(members)), self.session.hours
        value: Callable[[Bools], Floats] = _unknown_value
        if not self._learner:
            outsiders, market = (yield from self._probe(members)), self._market
            leader = cache(
                lambda: Leader(outsiders, bids, market.demand_kw, market.open_price, False)
            )
            value = lambda sets: hours * leader().values(np.array(sets, bool, ndmin=2))  # noqa: E731
        return Stakes(
            own_profit=hours * (price * quota_kw - bids.cost_per_hour(quota_kw)),
            supply_kw=bids.supply_kw(price),
            taker_profit=hours * bids.surplus(price),
            open_profit=hours * bids.surplus(self._market.open_price),
            value=value,
            samples=self._rules.shapley_samples,
            seed=self._seed,
            period=self._market.period,
        )

    def _bids_of(self, ders: Ints) -> Protocol[Bids]:
        """Return the bids of `ders`, and ask only those who have not bid to it yet."""
        new = ders[self._known.searchsorted(ders) == self._known.searchsorted(ders, "right")]
        if len(new):
            bids = yield from collect_bids(new, self._market.buyer)
            known = np.concatenate([self._known, new])
            order = known.argsort(kind="stable")
            self._known, self._bids = known[order], Bids.join([self._bids, bids]).take(order)
        return self._bids.take(self._known.searchsorted(ders))

    def _probe(self, insiders: Ints) -> Protocol[AggregateSupply]:
        if self._probed is None or self._probed[0] != insiders.tobytes():
            ladder = yield from ask(self._residual, Probe(insiders), AggregateSupply)
            self._probed = insiders.tobytes(), ladder
        return self._probed[1]


Coalition.answers(Convene)(Coalition.convene)
Coalition.answers(OfferRequest)(Coalition.lead)
Coalition.answers(Enquiry)(Coalition.quote)
Coalition.answers(Proceeds)(Coalition.pay_out)


@Prosumer.answers(Payout)
def take_payout(der: Prosumer, payout: Payout, rows: Rows) -> Noted:
    """Confirm a payout."""
    return Noted()


def _unknown_value(sets: Bools) -> Floats:
    raise InputError(
        "coalitions.sharing: this rule asks what sets of members could earn, which a learning "
        "coalition does not know. Choose another rule, or pricing: best."
    )
