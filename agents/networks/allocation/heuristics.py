"""The Allocation paper's four algorithms, and the steps that repair and improve them."""

import numpy as np

from dermarket.agents.networks.allocation.optimum import make_optimal
from dermarket.agents.networks.allocation.procurement import Allocation, Procurement
from dermarket.agents.networks.allocation.seller import Ration, Rationed
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.accounts import Quote
from dermarket.market.clearing.allocation import packing
from dermarket.market.clearing.allocation.exchange import OwnerSwaps
from dermarket.market.clearing.allocation.packing import NOBODY
from dermarket.market.clearing.search import Clearing
from dermarket.market.curves import QuadraticCurve

_MOST_PASSES = 500


class _PooledSession(TradingSession):
    """A session on which each announcement is made for all buyers at once."""

    def record_round(
        self, phase: str, buyer: int, price: float, supply_kw: float, demand_kw: float
    ) -> None:
        for each in self.demand_kw:
            super().record_round(phase, each, price, supply_kw, demand_kw)


def _clear_pooled(procurement: Procurement, phase: str = "pooled") -> Protocol[Clearing]:
    book = procurement.book(0, np.arange(len(procurement.session.ders)))
    return _PooledSession(**vars(procurement.session)).find_price(
        book, float(procurement.demand_kw.sum()), phase
    )


def split_pooled(procurement: Procurement, phase: str = "pooled") -> Protocol[Allocation]:
    """Find one price for the total demand, and fill the utilities in turn (section III.B.1).

    Without a grid that is also the equilibrium. In that phase a shortage is shared pro rata.
    """
    price, pooled_kw, status, converged = yield from _clear_pooled(procurement, phase)
    if not converged:
        return procurement.failed(status)
    share = 1.0 if phase == "pooled" else min(pooled_kw.sum() / procurement.demand_kw.sum(), 1.0)
    supply_kw = packing.split_in_turn(pooled_kw, procurement.demand_kw * share)
    served = (supply_kw.sum(axis=0) >= procurement.demand_kw * (1 - 1e-9)) | (status == "cleared")
    return Allocation([Quote(price, "cleared" if met else status) for met in served], supply_kw)


def fit_pooled(procurement: Procurement) -> Protocol[Allocation]:
    """Pack the supplies for the total demand by best fit, then make micro-adjustments (Table I)."""
    price, pooled_kw, status, converged = yield from _clear_pooled(procurement)
    if not converged:
        return procurement.failed(status)
    curve = procurement.curves[0]
    sellers = packing.by_profit(pooled_kw, price * pooled_kw - curve.cost_per_hour(pooled_kw))
    rest = np.flatnonzero((pooled_kw == 0) & (curve.limit_kw > 0))
    order = np.concatenate([sellers, rest[curve.top_price[rest].argsort(kind="stable")]])
    size_kw = np.where(pooled_kw > 0, pooled_kw, curve.limit_kw)
    owner = np.full(len(size_kw), NOBODY)
    owner[order] = packing.best_fit(size_kw[order], procurement.demand_kw)
    allotted_kw = np.bincount(owner + 1, size_kw, len(procurement.buyers) + 1)[1:]
    allocation = yield from procurement.clear_owned(owner, "adjusting")
    return allocation._replace(adjusted_kw=np.abs(allotted_kw - procurement.demand_kw))


def ration_by_place(procurement: Procurement) -> Protocol[Allocation]:
    """Clear each utility alone, and cut overdrawn DERs' limits until none is (Table II).

    Limits only fall, so no state comes round again. If they are still falling after many passes,
    the allocation is returned as not converged.
    """
    ders, adjusted_kw = procurement.session.ders, None
    for passes in range(1, _MOST_PASSES + 1):
        members = [np.flatnonzero(curve.limit_kw > 0) for curve in procurement.curves]
        allocation = yield from procurement.clear(members, "rationing")
        rows = np.flatnonzero((allocation.supply_kw > 0).sum(axis=1) > 1)
        if not len(rows):
            break
        wish_kw = allocation.supply_kw[rows]
        message = Ration(procurement.buyers, wish_kw, procurement.profit(allocation)[rows])
        overdrawn, limit_kw, top_price = yield from poll(ders[rows], message, Rationed, each=True)
        if not overdrawn.any():
            break
        if passes == 1:
            adjusted_kw = np.maximum(wish_kw - limit_kw, 0.0).sum(axis=0)
        _lower_limits(procurement, rows, limit_kw, top_price)
    else:
        allocation = procurement.failed("endless")
    return allocation._replace(adjusted_kw=adjusted_kw, passes=passes)


def _lower_limits(
    procurement: Procurement, rows: Ints, limit_kw: Floats, top_price: Floats
) -> None:
    for column, curve in enumerate(procurement.curves):
        limits_kw, top_prices = curve.limit_kw.copy(), curve.top_price.copy()
        limits_kw[rows], top_prices[rows] = limit_kw[:, column], top_price[:, column]
        procurement.curves[column] = QuadraticCurve.between(curve.a, top_prices, limits_kw)


def assign_by_place(procurement: Procurement) -> Protocol[Allocation]:
    """Clear each utility with its own and the free DERs, and deal those out (Table III).

    Each pass gives at least one more DER an owner, so it ends.
    """
    owner, adjusted_kw, passes = np.full(len(procurement.session.ders), NOBODY), None, 0
    while True:
        passes += 1
        free = owner == NOBODY
        members = [np.flatnonzero(free | (owner == j)) for j in range(len(procurement.buyers))]
        allocation = yield from procurement.clear(members, "assigning")
        if not allocation.supply_kw[free].any():
            return allocation._replace(adjusted_kw=adjusted_kw, passes=passes)
        supply_kw = allocation.supply_kw
        owner = packing.take_turns(
            supply_kw, procurement.profit(allocation), owner, procurement.demand_kw
        )
        if passes == 1:
            adjusted_kw = np.abs(packing.allotted_kw(supply_kw, owner) - procurement.demand_kw)


def owners(procurement: Procurement, allocation: Allocation) -> Ints:
    """Return each DER's buyer in an indivisible allocation, with those that sell nothing dealt."""
    supply_kw = allocation.supply_kw
    return procurement.deal_spare(np.where(supply_kw.any(axis=1), supply_kw.argmax(axis=1), NOBODY))


def rearrange(procurement: Procurement, first: Allocation, improve: bool) -> Protocol[Allocation]:
    """Repair an indivisible allocation that leaves a utility short, and if asked, cut its cost."""
    exchange = OwnerSwaps(
        procurement.curves, procurement.demand_kw, procurement.session.rules.price_cap
    )
    if not first.converged or not (improve or (first.short and not exchange.hopeless)):
        return first
    owner, sure = exchange.improve(owners(procurement, first), until_served=not improve), True
    if not exchange.serves(owner):
        found, sure = exchange.cover()
        if found is not None:
            owner = exchange.improve(found) if improve else found
    second = yield from procurement.clear_owned(owner, "exchanging")
    served = first.short and not second.short
    if not served and not (improve and (yield from procurement.is_better(second, first))):
        second = first
    if improve:
        second = yield from make_optimal(procurement, second)
    if second.short and not exchange.hopeless:
        impossible = second.optimal or (sure and not exchange.serves(owner))
        procurement.session.warn(_IMPOSSIBLE if impossible else _NOT_FOUND)
    repaired = first.short and not second.short
    return second._replace(adjusted_kw=first.adjusted_kw, passes=first.passes, repaired=repaired)


_IMPOSSIBLE = "No assignment of whole DERs covers every utility's demand."
_NOT_FOUND = (
    "A utility is short, and the search found no assignment of whole DERs that covers all. "
    "One may exist."
)
