"""The messages of an aggregator's day, and the market that it bids into."""

from typing import NamedTuple

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.mechanisms.response.members import Consumer, own
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Values
from dermarket.market.response.members import DayTerms

WHOLESALE = "market pool"


class AskFlexibility(NamedTuple):
    """Asks a consumer for its offers in a period."""

    period: int


class FlexibilityOffer(NamedTuple):
    """A consumer answers AskFlexibility."""

    load_kw: Values
    reduction_kw: Values
    reduction_price_per_kwh: Values
    curtailment_kw: Values
    curtailment_price_per_kwh: Values
    shift_out_kw: Values
    shift_price_per_kwh: Values
    shift_in_kw: Values


class Activation(NamedTuple):
    """Gives a consumer its part of a period, and its tariff for reduction and curtailment."""

    period: int
    reduction_kw: Values
    curtailment_kw: Values
    shift_out_kw: Values
    shift_in_kw: Values
    tariff_per_kwh: Values


class Confirmation(NamedTuple):
    """A consumer answers Activation."""

    final_kw: Values
    pay_per_hour: Values


class GroupBids(NamedTuple):
    """The aggregator offers each group's power to the market, at no less than its tariff."""

    period: int
    offered_kw: Floats
    price_per_kwh: Floats


class Cleared(NamedTuple):
    """The market answers GroupBids."""

    price_per_kwh: float
    accepted: Bools


@Consumer.answers(AskFlexibility)
def offer_flexibility(consumer: Consumer, message: AskFlexibility, rows: Rows) -> FlexibilityOffer:
    """Offer shares of the period's load."""
    terms: DayTerms = own(consumer.terms, rows)
    load_kw = terms.load_kw * pick(consumer.share(message.period), rows)
    return FlexibilityOffer(
        load_kw,
        load_kw * terms.reduction_share,
        terms.reduction_price_per_kwh,
        load_kw * terms.curtailment_share,
        terms.curtailment_price_per_kwh,
        load_kw * terms.shift_out_share,
        terms.shift_price_per_kwh,
        load_kw * terms.shift_in_share,
    )


@Consumer.answers(Activation)
def activate(consumer: Consumer, told: Activation, rows: Rows) -> Confirmation:
    """Accept a part in the plan."""
    terms: DayTerms = own(consumer.terms, rows)
    load_kw = terms.load_kw * pick(consumer.share(told.period), rows)
    given_kw = told.reduction_kw + told.curtailment_kw
    return Confirmation(
        load_kw - given_kw - told.shift_out_kw + told.shift_in_kw,
        given_kw * told.tariff_per_kwh + told.shift_out_kw * terms.shift_price_per_kwh,
    )


class WholesaleMarket(Participant):
    """The wholesale market. The aggregator is too small to move its price."""

    def __init__(self, model: Simulation, price_per_kwh: Floats) -> None:
        super().__init__(model, WHOLESALE, model.post)
        self.price_per_kwh = price_per_kwh


@WholesaleMarket.answers(GroupBids)
def clear(pool: WholesaleMarket, bids: GroupBids, sender: str) -> Cleared:
    """Accept each bid that asks no more than the market price."""
    price = float(pool.price_per_kwh[bids.period])
    return Cleared(price, bids.price_per_kwh <= price)
