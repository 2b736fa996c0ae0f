"""An agent that sells for a set of DERs: a cluster, and the base of a coalition."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dermarket.agents.der import Producer, Rows, pick
from dermarket.agents.floor import Book, Floor
from dermarket.agents.participant import Participant
from dermarket.agents.protocol import Protocol, poll
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Values
from dermarket.market.max_min import share_max_min
from dermarket.market.search import Clearing


class Fill(NamedTuple):
    """Asks a pool for the cheapest `demand_kw` of the DERs in `book`. The answer is a Clearing."""

    book: Book
    demand_kw: float


class Allot(NamedTuple):
    """Has a cluster share `sales_kw` among its members. The answer is a Clearing."""

    book: Book
    sales_kw: float
    weights: Floats
    reprice: bool


class MarginCall(NamedTuple):
    """Asks a DER for the lowest price at which it would deliver an allotment."""

    delivered_kw: Values
    buyer: int


class Margin(NamedTuple):
    """A DER answers MarginCall."""

    price_per_kwh: Values


class Pool(Participant):
    """Searches for prices among its members, by the rules of the market that it sells in."""

    def __init__(self, model: Simulation, label: str, floor: Floor) -> None:
        (buyer,) = floor.demand_kw
        super().__init__(model, f"pool {label} for {floor.utility[buyer]}", model.post)
        self.label = label
        # Of the aggregator's floor it keeps the public rules, and the ledger for its rounds.
        self.floor = replace(
            floor, sender=self.name, ders=floor.ders[:0], demand_kw={}, last_price={}
        )


@Pool.answers(Fill)
def fill(pool: Pool, order: Fill, sender: str) -> Protocol[Clearing]:
    """Run a price search among the members (DFA)."""
    return pool.floor.find_price(order.book, order.demand_kw, phase=pool.label)


@Pool.answers(Allot)
def allot(pool: Pool, order: Allot, sender: str) -> Protocol[Clearing]:
    """Share the cluster's sales by weighted max-min (Clustering eq. 14), and price them."""
    book = order.book
    allotted_kw = share_max_min(order.sales_kw, book.limit_kw, order.weights)
    if order.reprice:
        found = yield from pool.floor.find_price(book, order.sales_kw, f"{pool.label}, repriced")
        return found._replace(supply_kw=allotted_kw) if found.converged else found
    sells = np.flatnonzero(allotted_kw)
    call = MarginCall(allotted_kw[sells], book.buyer)
    (margins,) = yield from poll(book.ders[sells], call, Margin, each=True)
    price = min(float(margins.max(initial=0.0)), pool.floor.rules.price_cap)
    return Clearing(price, allotted_kw, "cleared")


@Producer.answers(MarginCall)
def name_margin(der: Producer, call: MarginCall, rows: Rows) -> Margin:
    """Name the marginal cost that it bids (Clustering eq. 6)."""
    return Margin(pick(der.bids[call.buyer], rows).marginal_cost(call.delivered_kw))
