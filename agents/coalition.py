"""The coalition agent: it sets its price by the network's rules, and pays out (the paper's CBA)."""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.messages import Noted
from dermarket.agents.payouts import ShareOffer, bargain, offer_and_claim
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.seller_group import SellerGroup
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.accounts import Transfer
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.games.sharing import Shares, Stakes, share
from dermarket.market.streams import stream


class Proceeds(NamedTuple):
    """The aggregator tells a coalition what its members sold."""

    period: int
    members: Ints
    price_per_kwh: Values  # of the market, or at each member's bus
    paid_per_kwh: Values  # which is less where a part was exported
    quota_kw: Floats
    delivered_kw: Floats


class Sanctions(NamedTuple):
    """A coalition answers Proceeds with all that the market must know of its payout."""

    caught: Bools
    punishment_periods: float  # for which it now returns to the open market


class PayoutStatement(NamedTuple):
    """How a coalition paid out, which it sends to nobody. The first of `shares` was paid."""

    own_profit: Floats
    shares: list[Shares]
    caught: Bools
    fine: Floats
    compensation: Floats  # each member's part of the others' fines

    def transfers(self, coalition: str, members: Ints) -> list[Transfer]:
        """Return the payments between the coalition and its members."""
        return [
            Transfer(coalition, members, self.shares[0].payout - self.own_profit, "sharing"),
            Transfer(members, coalition, self.fine, "fine"),
            Transfer(coalition, members, self.compensation, "fine"),
        ]


class Payout(NamedTuple):
    """A coalition tells a member what it gets, or owes, beyond its profit from its own sale."""

    side_payment: Values


class Pricing(typing.Protocol):
    """How a coalition finds its price under one network model."""

    buyer: int
    by_bids: bool  # whether shares go by the members' bids, or by their true costs

    def stakes(self, proceeds: Proceeds) -> Protocol[Stakes]:
        """Take note of what its offer brought, and return what the members' shares go by."""


class Coalition(SellerGroup):
    """Sells for its members. What it knows of the others depends on its `pricing`."""

    statement: PayoutStatement  # of its last payout

    def __init__(
        self,
        model: Simulation,
        label: str,
        session: TradingSession,
        rules: CoalitionRules,
        seed: int,
        pricing: Callable[["Coalition"], Pricing],
    ) -> None:
        super().__init__(model, label, session)
        self.rules, self.seed = rules, seed
        self.pricing: Any = pricing(self)

    def pay_out(self, proceeds: Proceeds, sender: str) -> Protocol[Sanctions]:
        """Share the profit from the quotas, and fine those found to have sold more."""
        stakes = yield from self.pricing.stakes(proceeds)
        rounds = yield from self._negotiate(proceeds, stakes)
        shares = share(stakes, self.rules.rules_to_report, rounds)
        caught, fine = self._audit(proceeds)
        compensation = (fine.sum() - fine) / max(len(fine) - 1, 1)
        payout = Payout(shares[0].payout - stakes.own_profit + compensation - fine)
        yield from poll(proceeds.members, payout, Noted, each=True)
        cheating = self.rules.cheating
        periods = cheating.punished_periods if cheating and caught.any() else 0
        self.statement = PayoutStatement(stakes.own_profit, shares, caught, fine, compensation)
        return Sanctions(caught, periods)

    def _negotiate(self, proceeds: Proceeds, stakes: Stakes) -> Protocol[list[Floats]]:
        """Return the shares round by round, if the rule is one that the members go through."""
        if self.rules.sharing == "bargaining":
            return (yield from bargain(self, proceeds.members, stakes))
        if self.rules.sharing != "production":
            return []
        price, pricing = proceeds.price_per_kwh, self.pricing
        terms = ShareOffer(0.0, price, self.session.hours, pricing.buyer, pricing.by_bids)
        return (yield from offer_and_claim(proceeds.members, stakes, terms))

    def _audit(self, proceeds: Proceeds) -> tuple[Bools, Floats]:
        cheating, members = self.rules.cheating, proceeds.members
        if cheating is None:
            return np.zeros(len(members), bool), np.zeros(len(members))
        draws = stream(self.seed, "audit", proceeds.period).random(members[-1] + 1)
        excess_kw = proceeds.delivered_kw - proceeds.quota_kw
        caught = (excess_kw > 0) & (draws[members] < cheating.detection)
        return caught, caught * excess_kw * self.session.hours * cheating.fine_per_kwh


Coalition.answers(Proceeds)(Coalition.pay_out)


def observe_statement(model: Simulation, address: str) -> PayoutStatement:
    """Return how the coalition at `address` has paid out, for the record alone."""
    coalition = model.post.observe(address)
    assert isinstance(coalition, Coalition)
    return coalition.statement


@Prosumer.answers(Payout)
def take_payout(der: Prosumer, payout: Payout, rows: Rows) -> Noted:
    """Confirm a payout."""
    return Noted()
