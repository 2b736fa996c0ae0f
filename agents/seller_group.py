"""An agent that sells for a set of DERs: a cluster, and the base of a coalition."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import DERS, Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Values
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.max_min import share_max_min
from dermarket.market.orders import Orderbook


class Fill(NamedTuple):
    """Asks a group for the cheapest `demand_kw` of the DERs in `book`. The answer is a Clearing."""

    book: Orderbook
    demand_kw: float
    lowest_price: float = 0.0  # among members, costs below the market's floor still differ


class Allot(NamedTuple):
    """Has a cluster share `sales_kw` among its members. The answer is a Clearing."""

    book: Orderbook
    sales_kw: float
    weights: Floats
    reprice: bool


class MarginalCostRequest(NamedTuple):
    """Asks a DER for the lowest price at which it would deliver an allotment."""

    delivered_kw: Values
    buyer: int


class MarginalCost(NamedTuple):
    """A DER answers MarginalCostRequest."""

    price_per_kwh: Values


def group_address(utilities: str, label: str) -> str:
    """Return the address of the group that sells under `label` in some utilities' market."""
    return f"pool {label} for {utilities}"


class SellerGroup(Participant):
    """Searches for prices among its members, by the rules of the market that it sells in."""

    def __init__(self, model: Simulation, label: str, session: TradingSession) -> None:
        utilities = ", ".join(session.utility[buyer] for buyer in session.demand_kw)
        super().__init__(model, group_address(utilities, label), model.post)
        self.label = label
        # Of the aggregator's session it keeps the public rules, and the ledger for its rounds.
        self.session = session.apart(
            sender=self.name,
            present={DERS: session.ders[:0]},
            demand_kw={},
            last_price={},
            demands={},
            tariff=None,
            demand_side=None,
        )


@SellerGroup.answers(Fill)
def fill(group: SellerGroup, order: Fill, sender: str) -> Protocol[Clearing]:
    """Run a price search among the members (DFA)."""
    session = group.session
    if order.lowest_price != session.rules.price_floor:
        rules = session.rules.model_copy(update={"price_floor": order.lowest_price})
        session = session.apart(rules=rules)
    return session.find_price(order.book, order.demand_kw, phase=group.label)


@SellerGroup.answers(Allot)
def allot(group: SellerGroup, order: Allot, sender: str) -> Protocol[Clearing]:
    """Share the cluster's sales by weighted max-min (Clustering eq. 14), and price them."""
    book = order.book
    allotted_kw = share_max_min(order.sales_kw, book.limit_kw, order.weights)
    if order.reprice:
        found = yield from group.session.find_price(
            book, order.sales_kw, f"{group.label}, repriced"
        )
        return found._replace(supply_kw=allotted_kw) if found.converged else found
    sells = np.flatnonzero(allotted_kw)
    call = MarginalCostRequest(allotted_kw[sells], book.buyer)
    (margins,) = yield from poll(book.ders[sells], call, MarginalCost, each=True)
    price = min(float(margins.max(initial=0.0)), group.session.rules.price_cap)
    return Clearing(price, allotted_kw, "cleared")


@Prosumer.answers(MarginalCostRequest)
def name_margin(der: Prosumer, call: MarginalCostRequest, rows: Rows) -> MarginalCost:
    """Name the marginal cost that it bids (Clustering eq. 6)."""
    return MarginalCost(pick(der.bids[call.buyer], rows).marginal_cost(call.delivered_kw))
