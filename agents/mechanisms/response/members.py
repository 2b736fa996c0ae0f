"""Consumer and supplier agents. One agent stands for one member or, with arrays, for a fleet."""

from typing import Any, NamedTuple, TypeVar

import mesa
import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.messages import Offer
from dermarket.agents.runtime.actor import Actor
from dermarket.agents.runtime.groups import FleetMembers, SingleAgents, Subgroup, split
from dermarket.agents.runtime.letters import take
from dermarket.grid.arrays import Floats, Values
from dermarket.market.response.members import Members, SupplyTerms
from dermarket.market.response.programs import Flexibility

CONSUMERS = "consumers"  # the addresses of the two groups
SUPPLIERS = "suppliers"

T = TypeVar("T")


class Member(Actor):
    """Knows its own terms and its own profile."""

    def __init__(self, model: mesa.Model, terms: Any, shares: Floats, profile: Values) -> None:
        super().__init__(model)
        self.terms = terms
        self._shares = shares
        self._profile = profile

    def share(self, period: int | slice) -> Values:
        """Return its share of load or capacity in a period, or in each of several."""
        return self._shares[period].take(self._profile, axis=-1)


class Consumer(Member):
    """A load that may take part in demand response."""

    flexibility: Flexibility  # in the open period of a virtual power player


class Supplier(Member):
    """Sells power from outside the network, in a regular and an additional block."""

    blocks: "SupplyBlocks"


def enrol(model: mesa.Model, kind: type[Member], members: Members, fleet: bool) -> list[Subgroup]:
    """Create the agents of `members` in `model`."""
    if not len(members):
        return []
    if fleet:
        return [
            FleetMembers(
                kind(model, members.terms, members.shares, members.profile), np.arange(len(members))
            )
        ]
    columns = [column[:, None] for column in members.shares.T]
    agents = [
        kind(model, terms, columns[profile], 0)
        for terms, profile in zip(split(members.terms, len(members)), members.profile, strict=True)
    ]
    return [SingleAgents(agents, np.arange(len(members)))]


def own(record: T, rows: Rows) -> T:
    """Return the part of a tuple of arrays that belongs to `rows`."""
    part: T = record if rows is None else take(record, rows)
    return part


class OpenSupply(NamedTuple):
    """Opens a period with the suppliers."""

    period: int


class SupplyBlocks(NamedTuple):
    """A supplier answers OpenSupply. `full_kw` is its regular capacity outside any shortage."""

    regular_kw: Values
    regular_price_per_kwh: Values
    additional_kw: Values
    additional_price_per_kwh: Values
    full_kw: Values


class SupplyCall(NamedTuple):
    """Asks a supplier what it would sell of one block at a price. It answers with an Offer."""

    price_per_kwh: float
    additional: bool


class SupplyOrder(NamedTuple):
    """Buys from a supplier in the open period."""

    regular_kw: Values
    additional_kw: Values


class Invoice(NamedTuple):
    """A supplier confirms its SupplyOrder."""

    regular_per_hour: Values
    additional_per_hour: Values


@Supplier.answers(OpenSupply)
def name_blocks(supplier: Supplier, message: OpenSupply, rows: Rows) -> SupplyBlocks:
    """Name this period's two blocks (Programs eqs. 5 and 7)."""
    terms: SupplyTerms = supplier.terms
    share = supplier.share(message.period)
    supplier.blocks = SupplyBlocks(
        terms.capacity_kw * share,
        terms.price_per_kwh,
        terms.additional_kw * share,
        terms.additional_price_per_kwh,
        terms.capacity_kw,
    )
    return own(supplier.blocks, rows)


@Supplier.answers(SupplyCall)
def offer_block(supplier: Supplier, call: SupplyCall, rows: Rows) -> Offer:
    """Offer all of a block from its price upwards."""
    blocks = own(supplier.blocks, rows)
    limit_kw, price = blocks[2:4] if call.additional else blocks[:2]
    return Offer(limit_kw * (call.price_per_kwh >= price))


@Supplier.answers(SupplyOrder)
def invoice(supplier: Supplier, order: SupplyOrder, rows: Rows) -> Invoice:
    """Charge each block at its own price."""
    blocks = own(supplier.blocks, rows)
    return Invoice(
        order.regular_kw * blocks.regular_price_per_kwh,
        order.additional_kw * blocks.additional_price_per_kwh,
    )
