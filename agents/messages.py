"""The messages of the open market. Buyers and DERs are known by their numbers."""

from typing import NamedTuple

from dermarket.grid.arrays import Values


class Demand(NamedTuple):
    """A utility tells the aggregator what it needs."""

    period: int
    buyer: int
    demand_kw: float


class Noted(NamedTuple):
    """The answer to a message that asks nothing."""


class Open(NamedTuple):
    """The aggregator opens trade with a buyer. An earlier award for this period is void."""

    period: int
    buyer: int


class Announcement(NamedTuple):
    """A DER answers Open with (X', λ*): its limit, and the price from which it offers all of it."""

    limit_kw: Values
    top_price: Values


class PriceCall(NamedTuple):
    """Asks a DER what it would deliver at a price."""

    price_per_kwh: Values
    buyer: int


class Offer(NamedTuple):
    """A DER answers PriceCall."""

    supply_kw: Values


class PieceCall(NamedTuple):
    """Asks a DER for an Announcement with a column for each of so many pieces of its bid."""

    pieces: int
    buyer: int


class Award(NamedTuple):
    """The aggregator gives a DER its sale."""

    delivered_kw: Values
    price_per_kwh: Values
    buyer: int


class Receipt(NamedTuple):
    """A DER confirms its Award. Its loss and cost are for the record, and set no price."""

    loss_kw: Values
    cost_per_hour: Values


class Bill(NamedTuple):
    """The aggregator tells a utility what it gets. Without convergence the price is NaN."""

    period: int
    price_per_kwh: float
    supplied_kw: float
