"""The least-cost assignment of whole DERs in a small market, from what the DERs have answered."""

import numpy as np

from dermarket.agents.networks.allocation.procurement import Allocation, Procurement
from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.allocation import subsets
from dermarket.market.clearing.allocation.packing import NOBODY
from dermarket.market.clearing.allocation.subsets import Outlay

_FIRST_PROBES = 8
_MOST_TRIALS = 100  # assignments cleared, if some curves are not quadratic


def make_optimal(procurement: Procurement, best: Allocation) -> Protocol[Allocation]:
    """Return the optimum, marked as such, or `best` if the market is too large to find it.

    The optimum leaves least unserved, and then costs least. `best` is kept if it is as good.
    """
    cap = procurement.session.rules.price_cap
    rows = np.flatnonzero(
        np.any([(c.limit_kw > 0) & (c.a <= cap) for c in procurement.curves], axis=0)
    )
    if len(procurement.buyers) == 1 or not len(rows):
        return best._replace(optimal=True)
    if len(rows) > subsets.most_ders(len(procurement.buyers)):
        return best
    search = _on_lines if procurement.opening.quadratic else _by_probing
    return (yield from search(procurement, rows, best))


def _on_lines(procurement: Procurement, rows: Ints, best: Allocation) -> Protocol[Allocation]:
    """Solve once: quadratic bids are known in full from their announcements."""
    outlays = [
        subsets.quadratic_outlay(curve.take(rows), demand_kw, procurement.session.rules.price_cap)
        for curve, demand_kw in zip(procurement.curves, procurement.demand_kw.tolist(), strict=True)
    ]
    owner, *least = subsets.best_assignment(outlays, float(procurement.demand_kw.sum()))
    sales = zip(procurement.curves, best.supply_kw.T, strict=True)
    if _reaches(
        procurement, best, sum(curve.cost_per_hour(kw).sum() for curve, kw in sales), *least
    ):
        return best._replace(optimal=True)
    trial = yield from _clear(procurement, rows, owner)
    if (yield from procurement.is_better(trial, best)):
        best = trial
    return best._replace(optimal=trial.converged)


def _by_probing(procurement: Procurement, rows: Ints, best: Allocation) -> Protocol[Allocation]:
    """Clear the assignment with the lowest bound, until none can beat the best (Benders' method).

    Probing at an assignment's own prices raises its bound to its cost, so none is cleared twice.
    """
    bounds = [_Bounds(procurement, column, rows) for column in range(len(procurement.buyers))]
    yield from together([bound.open() for bound in bounds])
    trial, tried = best, set[bytes]()
    for _ in range(_MOST_TRIALS):
        quotes = zip(bounds, trial.quotes, strict=True)
        yield from together([bound.probe(quote.price_per_kwh) for bound, quote in quotes])
        outlays = [bound.outlay for bound in bounds]
        owner, *least = subsets.best_assignment(outlays, float(procurement.demand_kw.sum()))
        cost = float((yield from procurement.costs_per_hour(best.supply_kw)).sum())
        if owner.tobytes() in tried or _reaches(procurement, best, cost, *least):
            return best._replace(optimal=True)
        tried.add(owner.tobytes())
        trial = yield from _clear(procurement, rows, owner)
        if not trial.converged:
            break
        if (yield from procurement.is_better(trial, best)):
            best = trial
    return best


class _Bounds:
    """Lower bounds on what each subset of the DERs in `rows` costs one utility.

    At any price, a delivery costs at least its worth less the most that its DERs could earn.
    """

    def __init__(self, procurement: Procurement, column: int, rows: Ints) -> None:
        self._tender, self._column, self._rows = procurement, column, rows
        self._book = procurement.book(column, rows)
        self._demand_kw = float(procurement.demand_kw[column])
        self._offers_kw: dict[float, Floats] = {}
        self._profits: list[tuple[float, Floats]] = []  # at prices that no bound has used yet
        self._outlay: Outlay

    def open(self) -> Protocol[None]:
        """Probe a spread of prices. The highest says exactly what each subset leaves unserved."""
        starts = self._tender.curves[self._column].a[self._rows]
        corners = np.concatenate([starts, self._book.top_price])
        prices = np.quantile(corners, np.linspace(0, 1, _FIRST_PROBES))
        for price in np.clip(prices, 0.0, self._tender.session.rules.price_cap).tolist():
            yield from self.probe(price)
        unserved_kw = subsets.unserved(self._offers_kw[max(self._offers_kw)], self._demand_kw)
        self._outlay = Outlay(unserved_kw, np.full(len(unserved_kw), -np.inf))

    def probe(self, price: float) -> Protocol[None]:
        """Ask every DER what it would deliver at `price`, and what that would cost."""
        if price in self._offers_kw:
            return
        procurement, session, buyer = self._tender, self._tender.session, self._book.buyer
        offer_kw = self._offers_kw[price] = yield from session.call(buyer, self._book.ders, price)
        session.record_round("probing", buyer, price, float(offer_kw.sum()), self._demand_kw)
        supply_kw = np.zeros((len(session.ders), len(procurement.buyers)))
        supply_kw[self._rows, self._column] = offer_kw
        costs = yield from procurement.costs_per_hour(supply_kw)
        self._profits.append((price, price * offer_kw - costs[self._rows]))

    @property
    def outlay(self) -> Outlay:
        """The highest bounds that the answers so far give."""
        unserved_kw, cost = self._outlay
        while self._profits:
            price, profit = self._profits.pop()
            worth = price * (self._demand_kw - unserved_kw)
            np.maximum(cost, worth - subsets.subset_sums(profit), out=cost)
        return self._outlay


def _clear(procurement: Procurement, rows: Ints, owner: Ints) -> Protocol[Allocation]:
    """Find the prices if the DERs in `rows` have `owner`. The others cannot sell."""
    everyone = np.full(len(procurement.session.ders), NOBODY)
    everyone[rows] = owner
    return procurement.clear_owned(procurement.deal_spare(everyone), "exchanging")


def _reaches(
    procurement: Procurement,
    allocation: Allocation,
    cost: float,
    least_kw: float,
    least_cost: float,
) -> bool:
    """Whether `allocation`, at `cost` per hour, is as good as the least shortage and cost."""
    total_kw = float(procurement.demand_kw.sum())
    serves = total_kw - float(allocation.supply_kw.sum()) <= least_kw + 1e-9 * total_kw
    return serves and cost <= least_cost + 1e-9 * abs(least_cost)
