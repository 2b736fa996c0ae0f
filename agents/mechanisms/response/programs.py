"""The messages between a virtual power player and its consumers and DERs."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.mechanisms.response.members import Consumer, own
from dermarket.agents.prosumer import Prosumer
from dermarket.grid.arrays import Values
from dermarket.market.response.programs import Flexibility


class OpenPrograms(NamedTuple):
    """Opens a period with the consumers."""

    period: int


class Enrolment(NamedTuple):
    """A consumer answers with its load, and for each program its limit and its first price."""

    load_kw: Values
    idr_kw: Values
    idr_price_per_kwh: Values
    rtp_kw: Values
    rtp_from_price: Values


class Signal(NamedTuple):
    """Tells a consumer what a kWh of reduction is worth in each program."""

    idr_price: float
    rtp_price: float


class Reduction(NamedTuple):
    """A consumer answers Signal."""

    idr_kw: Values
    rtp_kw: Values


class Instruction(NamedTuple):
    """Gives a consumer its reductions, and its tariff for the IDR part."""

    idr_kw: Values
    rtp_kw: Values
    idr_tariff_per_kwh: Values


class ConsumerBill(NamedTuple):
    """A consumer confirms its Instruction."""

    rise_per_kwh: Values
    rtp_base_per_hour: Values  # an RTP consumer's initial load at its initial price
    rtp_revenue_per_hour: Values  # its term of Programs eq. 3, which takes no notice of IDR
    bill_per_hour: Values  # for what it consumes, less its IDR pay


class AskMinimum(NamedTuple):
    """Asks a DER for the least that it must deliver."""


class Minimum(NamedTuple):
    """A DER answers AskMinimum."""

    min_kw: Values


@Consumer.answers(OpenPrograms)
def announce(consumer: Consumer, message: OpenPrograms, rows: Rows) -> Enrolment:
    """Work out this period's limits, and announce them."""
    consumer.flexibility = Flexibility.of(consumer.terms, consumer.share(message.period))
    can = own(consumer.flexibility, rows)
    return Enrolment(*can[:4], can.rtp_from_price)


@Consumer.answers(Signal)
def respond(consumer: Consumer, signal: Signal, rows: Rows) -> Reduction:
    """Offer the reductions that are worth the most at the signalled prices."""
    return Reduction(*own(consumer.flexibility, rows).reduction_kw(*signal))


@Consumer.answers(Instruction)
def confirm(consumer: Consumer, told: Instruction, rows: Rows) -> ConsumerBill:
    """Accept the reductions, and work out the bill."""
    can, price = own(consumer.flexibility, rows), pick(consumer.terms.price_per_kwh, rows)
    in_rtp = pick(consumer.terms.elasticity, rows) > 0
    rise, left_kw = can.rise_per_kwh(told.rtp_kw), can.load_kw - told.rtp_kw
    bill = np.maximum(left_kw - told.idr_kw, 0.0) * (price + rise)
    return ConsumerBill(
        rise,
        in_rtp * can.load_kw * price,
        in_rtp * left_kw * (price + rise),
        bill - told.idr_kw * told.idr_tariff_per_kwh,
    )


@Prosumer.answers(AskMinimum)
def name_minimum(der: Prosumer, message: AskMinimum, rows: Rows) -> Minimum:
    """Name the minimum of Programs eq. 10."""
    return Minimum(pick(der.columns["min_kw"], rows))
