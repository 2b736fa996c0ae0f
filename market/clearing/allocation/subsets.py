"""The best assignment of whole DERs in a small market, by a dynamic programme over subsets.

A table has an entry for each subset of the DERs: entry s holds DER i if bit i of s is set. What a
utility pays and lacks depends only on its own subset, so the best use of a subset by several
utilities is its best split between the last of them and the others.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.curves import QuadraticCurve

_ROUNDING = 1e-12  # a demand is met if it lacks less than this share
_SAME_SERVICE = 1e-10  # shortages this close, as a share of all demand, are ranked by cost
_BLOCK_BITS = 7  # splits of this many DERs are listed in advance


def most_ders(utilities: int) -> int:
    """Return how many DERs can be assigned exactly in a fraction of a second.

    Two utilities take 2ⁿ steps for n DERs, and each further one adds 3ⁿ.
    """
    return 18 if utilities <= 2 else 15 if utilities == 3 else 14 if utilities <= 6 else 12


class Outlay(NamedTuple):
    """What each subset leaves unserved, and the cost per hour of what it serves."""

    unserved_kw: Floats
    cost: Floats


def subset_sums(values: Floats) -> Floats:
    """Return the sum of each subset of the rows of `values`."""
    sums = np.zeros((1, *values.shape[1:]))
    for row in values:
        sums = np.concatenate([sums, sums + row])
    return sums


def unserved(most_kw: Floats, demand_kw: float) -> Floats:
    """Return what each subset lacks of `demand_kw`, if each DER gives `most_kw`."""
    lack_kw = demand_kw - subset_sums(most_kw)
    return np.where(lack_kw > _ROUNDING * demand_kw, lack_kw, 0.0)


def quadratic_outlay(curves: QuadraticCurve, demand_kw: float, cap: float) -> Outlay:
    """Return one utility's outlay with each subset of `curves`, at prices up to `cap`.

    Every supply is straight between the curves' corners. Each corner is listed twice, for the foot
    and the head of any step, and all subsets bisect that list together.
    """
    corners = np.unique(np.minimum(np.concatenate([curves.a, curves.top_price]), cap))
    prices = corners.repeat(2)
    supply_kw = curves.supply_kw(prices[:, None])
    supply_kw[::2] *= curves.a < corners[:, None]
    # A sum is looked up in two halves, so that no table has a row for each subset and corner.
    half, subsets = len(curves.a) // 2, np.arange(1 << len(curves.a))
    low, high = (subsets % (1 << half)) * len(prices), (subsets >> half) * len(prices)
    supplies, costs = (
        (subset_sums(table.T[:half]), subset_sums(table.T[half:]))
        for table in (supply_kw, curves.cost_per_hour(supply_kw))
    )

    def total(halves: tuple[Floats, Floats], at: Ints) -> Floats:
        return halves[0].take(low + at) + halves[1].take(high + at)

    at = np.zeros(len(subsets), np.intp)  # the last point that falls short, but not the very last
    for bit in reversed(range(len(prices).bit_length())):
        trial = np.minimum(at + (1 << bit), len(prices) - 2)
        at = np.where(total(supplies, trial) < demand_kw * (1 - _ROUNDING), trial, at)
    start_kw = total(supplies, at)
    width_kw = total(supplies, at + 1) - start_kw
    more_kw = np.minimum(demand_kw - start_kw, width_kw)
    rise = np.diff(prices)[at] * more_kw / np.where(width_kw > 0, width_kw, 1.0)
    cost = total(costs, at) + more_kw * (prices[at] + rise / 2)
    return Outlay(unserved(supply_kw[-1], demand_kw), cost)


def best_assignment(outlays: Sequence[Outlay], total_kw: float) -> tuple[Ints, float, float]:
    """Return the owners that leave least unserved and then cost least, and those two figures.

    There is an outlay for each utility, and `total_kw` is the sum of their demands.
    """
    slack_kw, everyone = _SAME_SERVICE * total_kw, np.arange(len(outlays[0].cost))
    joint = [outlays[0]]  # of the first utility, the first two, and so on
    for outlay in outlays[1:-1]:
        joint.append(_combine(joint[-1], outlay, slack_kw))
    bits, left = 1 << np.arange(len(everyone).bit_length() - 1), len(everyone) - 1
    owner, chosen = np.zeros(len(bits), np.intp), []
    for column in range(len(outlays) - 1, 0, -1):
        own, others = outlays[column], joint[column - 1]
        parts = everyone[everyone & left == everyone]
        lack_kw = own.unserved_kw[parts] + others.unserved_kw[left - parts]
        parts = parts[lack_kw <= lack_kw.min() + slack_kw]
        part = int(parts[(own.cost[parts] + others.cost[left - parts]).argmin()])
        owner[bits & part > 0], left = column, left - part
        chosen.append((own.unserved_kw[part], own.cost[part]))
    chosen.append((outlays[0].unserved_kw[left], outlays[0].cost[left]))
    unserved_kw, cost = np.sum(chosen, axis=0).tolist()
    return owner, unserved_kw, cost


def _combine(one: Outlay, two: Outlay, slack_kw: float) -> Outlay:
    """Return the outlay of the best split of each subset between `one` and `two`."""
    count = len(one.cost).bit_length() - 1
    bits = min(count, _BLOCK_BITS)
    part, whole, starts = _splits(bits)
    # A row is a subset of the later DERs, and a column is a split of the first few.
    lack_one, cost_one = (table.reshape(-1, 1 << bits).take(part, axis=1) for table in one)
    lack_two, cost_two = (table.reshape(-1, 1 << bits).take(whole - part, axis=1) for table in two)
    unserved_kw, cost = np.empty((2, len(lack_one), 1 << bits))
    parts, _, firsts = _splits(count - bits)
    for row, rows in enumerate(np.split(parts, firsts[1:])):
        lack_kw = lack_one[rows] + lack_two[row - rows]
        unserved_kw[row] = np.minimum.reduceat(lack_kw.min(axis=0), starts)
        costs = cost_one[rows] + cost_two[row - rows]
        costs[lack_kw > unserved_kw[row, whole] + slack_kw] = np.inf
        cost[row] = np.minimum.reduceat(costs.min(axis=0), starts)
    return Outlay(unserved_kw.ravel(), cost.ravel())


@cache
def _splits(bits: int) -> tuple[Ints, Ints, Ints]:
    """Return every part of every subset, that subset, and where each subset's parts start."""
    subsets = np.arange(1 << bits)
    whole, part = np.nonzero(subsets[:, None] & subsets == subsets)
    return part, whole, whole.searchsorted(subsets)
