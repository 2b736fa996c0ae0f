"""Moves and swaps of indivisible DERs between utilities, worked out on the curves that they bid."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy  # loads a subpackage when it is first used
from scipy import sparse

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.allocation.packing import allotted_kw
from dermarket.market.curves import QuadraticCurve

_ENOUGH = 1 - 1e-12  # this share of a demand meets it
_MISPLACED, _MARGINAL = 10, 5  # how many of each kind a utility puts up for an exchange
_MOST_TRIALS = 300  # pairs of utilities looked at, besides the first look at each
_MOST_PRICES = 64
_MOST_BINARIES, _MOST_NODES = 600, 200


def meet(curves: QuadraticCurve, demand_kw: float) -> tuple[float, Floats]:
    """Return the lowest price at which `curves` meet `demand_kw`, or infinity, and the supplies."""
    needed_kw = demand_kw * _ENOUGH
    if curves.limit_kw.sum() < needed_kw:
        return np.inf, curves.limit_kw
    corners = np.unique(np.concatenate([curves.a, curves.top_price]))
    low, high = -1, len(corners) - 1
    while high - low > 1:
        middle = (low + high) // 2
        enough = curves.supply_kw(corners[middle]).sum() >= needed_kw
        low, high = (low, middle) if enough else (middle, high)
    price, full_kw = float(corners[high]), curves.supply_kw(corners[high])
    start_kw = full_kw * (curves.a < price)  # without the steps that stand at this price
    if start_kw.sum() < needed_kw:
        share = min((demand_kw - start_kw.sum()) / (full_kw - start_kw).sum(), 1.0)
        return price, full_kw - (1 - share) * (full_kw - start_kw)
    low_kw = curves.supply_kw(corners[low])
    share = min((demand_kw - low_kw.sum()) / (start_kw - low_kw).sum(), 1.0)
    price -= (1 - share) * (price - corners[low])
    return float(price), start_kw - (1 - share) * (start_kw - low_kw)


class _Cluster(NamedTuple):
    rows: Ints
    price: float
    cost: float  # with what is unserved at the penalty


class OwnerSwaps:
    """A local search over who owns whom. Serving demand comes before saving cost."""

    def __init__(self, curves: Sequence[QuadraticCurve], demand_kw: Floats, cap: float) -> None:
        self._curves = [QuadraticCurve(c.a, c.b, c.supply_kw(cap)) for c in curves]
        self._demand_kw = demand_kw
        self._penalty = 1e3 * cap
        self.limit_kw = np.column_stack([curve.limit_kw for curve in self._curves])

    def serves(self, owner: Ints) -> bool:
        """Whether `owner` lets every utility cover its demand within the price cap."""
        return bool((allotted_kw(self.limit_kw, owner) >= self._demand_kw * _ENOUGH).all())

    @property
    def hopeless(self) -> bool:
        """Whether the DERs fall short even if each sells where it delivers most."""
        return bool(self.limit_kw.max(axis=1).sum() < self._demand_kw.sum() * _ENOUGH)

    def improve(self, owner: Ints, until_served: bool = False) -> Ints:
        """Make the best move or swap between each pair of utilities, while any lowers the cost."""
        owner, columns = owner.copy(), range(len(self._curves))
        clusters = [self._cluster(owner, column) for column in columns]
        pairs = list(combinations(columns, 2))
        waiting = dict.fromkeys(pairs)
        for _ in range(len(pairs) + _MOST_TRIALS):
            if not waiting or (until_served and self.serves(owner)):
                break
            del waiting[pair := next(iter(waiting))]
            trial = self._exchanged(owner, pair, clusters)
            if trial is None:
                continue
            new = [self._cluster(trial, column) for column in pair]
            if sum(c.cost for c in new) < sum(clusters[j].cost for j in pair) * (1 - 1e-11):
                owner, (clusters[pair[0]], clusters[pair[1]]) = trial, new
                waiting |= dict.fromkeys(other for other in pairs if set(other) & set(pair))
        return owner

    def cover(self) -> tuple[Ints | None, bool]:
        """Look for any assignment that serves all, with HiGHS. Say whether the answer is sure."""
        count, buyers = self.limit_kw.shape
        if self.hopeless or count * buyers > _MOST_BINARIES:
            return None, self.hopeless
        shares = np.minimum(self.limit_kw / self._demand_kw, 1.0).ravel()
        covers = sparse.kron(np.ones((1, count)), sparse.eye(buyers)).multiply(1e3 * shares)
        once = sparse.kron(sparse.eye(count), np.ones((1, buyers)))
        solution = scipy.optimize.milp(
            np.zeros(count * buyers),
            integrality=np.ones(count * buyers),
            bounds=(0, 1),
            constraints=[
                scipy.optimize.LinearConstraint(covers, lb=1e3),
                scipy.optimize.LinearConstraint(once, lb=1, ub=1),
            ],
            options={"node_limit": _MOST_NODES},
        )
        if solution.x is None:
            return None, solution.status == 2
        owner = solution.x.reshape(count, buyers).argmax(axis=1)
        return (owner, True) if self.serves(owner) else (None, False)

    def _cluster(self, owner: Ints, column: int) -> _Cluster:
        rows, demand_kw = np.flatnonzero(owner == column), self._demand_kw[column]
        curves = self._curves[column].take(rows)
        price, supply_kw = meet(curves, demand_kw)
        unserved_kw = demand_kw - supply_kw.sum() if price == np.inf else 0.0
        cost = curves.cost_per_hour(supply_kw).sum() + self._penalty * unserved_kw
        return _Cluster(rows, min(price, self._penalty), float(cost))

    def _exchanged(
        self, owner: Ints, pair: tuple[int, int], clusters: Sequence[_Cluster]
    ) -> Ints | None:
        """Return `owner` after the best exchange within `pair`, if one promises a gain."""
        one, two = pair
        gives, takes = self._offered(clusters, one, two), self._offered(clusters, two, one)
        change = self._changes(one, clusters[one].rows, gives, takes)
        change = change + self._changes(two, clusters[two].rows, takes, gives).T
        give, take = np.unravel_index(change.argmin(), change.shape)
        if not change[give, take] < -1e-11 * (clusters[one].cost + clusters[two].cost):
            return None
        owner = owner.copy()
        owner[gives[give : give + 1]], owner[takes[take : take + 1]] = two, one
        return owner

    def _offered(self, clusters: Sequence[_Cluster], giver: int, taker: int) -> Ints:
        """Return the giver's DERs that fit the taker best, and those nearest to its own margin."""
        rows, price, _ = clusters[giver]
        if len(rows) <= _MISPLACED + _MARGINAL:
            return rows
        here, there = self._curves[giver].take(rows), self._curves[taker].take(rows)
        common = min(price, clusters[taker].price)
        gain = np.where(here.a < common, _profit(there, common) - _profit(here, common), -np.inf)
        if max(price, clusters[taker].price) == self._penalty:
            gain = there.limit_kw - here.limit_kw
        distance = np.abs(here.a + here.top_price - 2 * price)
        misplaced = np.argsort(-gain, kind="stable")[:_MISPLACED]
        return rows[np.union1d(misplaced, distance.argsort(kind="stable")[:_MARGINAL])]

    def _changes(self, column: int, rows: Ints, out: Ints, into: Ints) -> Floats:
        """Return the change in a cluster's cost for each DER out and each in. The last is none.

        A cluster's least cost is the area between its demand and its supply curve, so one table
        of supplies at the curves' corners prices all exchanges at once.
        """
        curves, demand_kw = self._curves[column], self._demand_kw[column] * _ENOUGH
        members, leaving, joining = curves.take(rows), curves.take(out), curves.take(into)
        low = self._covering(members.a, members, demand_kw - joining.limit_kw.max(initial=0.0))
        high = self._covering(
            members.top_price, members, demand_kw + leaving.limit_kw.max(initial=0)
        )
        corners = np.concatenate([members.a, members.top_price, joining.a, joining.top_price])
        corners = np.unique(corners[(low <= corners) & (corners <= high)])
        corners = corners[:: 1 + len(corners) // _MOST_PRICES]
        steps = np.concatenate([c.a[c.a == c.top_price] for c in (members, joining)])
        below = np.nextafter([low, *np.intersect1d(corners, steps)], -1)
        prices = np.unique(np.concatenate([below, corners, [high]]))[:, None]

        def padded(values: Floats) -> Floats:
            return np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)

        gap_kw = (demand_kw - members.supply_kw(prices).sum(axis=1))[:, None, None]
        gap_kw = gap_kw + padded(leaving.supply_kw(prices))[:, :, None]
        gap_kw = gap_kw - padded(joining.supply_kw(prices))[:, None, :]
        over_kw, under_kw = np.maximum(gap_kw, 0.0), np.minimum(gap_kw[1:], 0.0)
        # Where the gap closes between two prices, only the triangle before that counts.
        part = over_kw[:-1] / np.maximum(over_kw[:-1] - under_kw, 1e-300)
        area = (np.diff(prices, axis=0)[:, :, None] * (over_kw[:-1] + over_kw[1:]) * part).sum(
            0
        ) / 2
        area += padded(_profit(leaving, low))[:, None] - padded(_profit(joining, low))
        return np.asarray(area - area[-1, -1])

    def _covering(self, prices: Floats, curves: QuadraticCurve, demand_kw: float) -> float:
        """Return the lowest of `prices` at which the limits of those up to it add up to demand."""
        order = prices.argsort()
        at = int(curves.limit_kw[order].cumsum().searchsorted(demand_kw))
        return (
            0.0
            if demand_kw <= 0
            else float(prices[order[at]])
            if at < len(order)
            else self._penalty
        )


def _profit(curves: QuadraticCurve, price: float) -> Floats:
    supply_kw = curves.supply_kw(price)
    return np.asarray(price * supply_kw - curves.cost_per_hour(supply_kw))
