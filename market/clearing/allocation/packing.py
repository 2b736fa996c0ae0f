"""The Allocation paper's ways of dealing supplies out to utilities.

Tables have a row for each DER and a column for each utility. An `owner` holds each DER's column.
"""

from collections.abc import Sequence

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints, Values

NOBODY = -1
_ROUNDING = 1e-11  # a residual below this share of a demand or a capacity is none


def split_in_turn(supply_kw: Floats, demand_kw: Floats) -> Floats:
    """Fill one utility after another, cutting the supply that straddles two (section III.B.1)."""
    ends, edges = supply_kw.cumsum()[:, None], demand_kw.cumsum()
    parts_kw = np.minimum(ends, edges) - np.maximum(ends - supply_kw[:, None], edges - demand_kw)
    return np.where(parts_kw > _ROUNDING * np.minimum(supply_kw[:, None], demand_kw), parts_kw, 0)


def best_fit(size_kw: Floats, demand_kw: Floats) -> Ints:
    """Give each supply in turn to the largest residual demand, until none is left (Table I)."""
    owner, residual_kw = np.full(len(size_kw), NOBODY), demand_kw * (1 - _ROUNDING)
    for row, size in enumerate(size_kw.tolist()):
        column = int(residual_kw.argmax())
        if residual_kw[column] <= 0:
            break
        owner[row] = column
        residual_kw[column] -= size
    return owner


def by_profit(supply_kw: Floats, profit: Floats) -> Ints:
    """Return the rows that supply anything, by falling profit and then by falling supply."""
    rows = np.flatnonzero(supply_kw > 0)
    return rows[np.lexsort((-supply_kw[rows], -profit[rows].round(12)))]


def cut_rooms(
    wish_kw: Floats, profit: Floats, room_kw: Floats, capacity_kw: Values
) -> tuple[Bools, Floats]:
    """Return who is overdrawn, and each buyer's room less the more profitable wishes (Table II).

    All are in kW of production, so that losses count against the capacity.
    """
    capacity_kw = np.asarray(capacity_kw)[..., None]
    overdrawn = wish_kw.sum(axis=-1, keepdims=True) > capacity_kw * (1 + _ROUNDING)
    order = np.argsort(-profit.round(12), axis=-1, kind="stable")
    ranked_kw = np.take_along_axis(wish_kw, order, -1)
    before_kw = np.take_along_axis(ranked_kw.cumsum(axis=-1) - ranked_kw, order.argsort(), -1)
    left_kw = room_kw - overdrawn * before_kw
    return overdrawn[..., 0], np.where(left_kw > _ROUNDING * capacity_kw, left_kw, 0.0)


def take_turns(supply_kw: Floats, profit: Floats, owner: Ints, demand_kw: Floats) -> Ints:
    """Let the largest residual demand take its most profitable free DER, repeatedly (Table III)."""
    owner, columns = owner.copy(), range(len(demand_kw))
    residual_kw = demand_kw - allotted_kw(supply_kw, owner)
    queues = [
        iter(by_profit(supply_kw[:, j] * (owner == NOBODY), profit[:, j]).tolist()) for j in columns
    ]
    # A queue holds only what its utility asked for, so it runs out as the demand is covered.
    while residual_kw.max() > -np.inf:
        column = int(residual_kw.argmax())
        row = next((row for row in queues[column] if owner[row] == NOBODY), None)
        if row is None:
            residual_kw[column] = -np.inf
        else:
            owner[row] = column
            residual_kw[column] -= supply_kw[row, column]
    return owner


def allotted_kw(supply_kw: Floats, owner: Ints) -> Floats:
    """Return what each utility gets of the DERs that it owns."""
    return np.asarray((supply_kw * (owner[:, None] == np.arange(supply_kw.shape[1]))).sum(axis=0))


def deal_spare(owner: Ints, limit_kw: Floats, top_price: Floats, demand_kw: Floats) -> Ints:
    """Deal out the DERs that nobody owns, so that spare capacity is in proportion to demand.

    The utility with the least for its demand takes the free DER that is cheapest to it.
    """
    owner, free = owner.copy(), np.flatnonzero(owner == NOBODY)
    queues: Sequence[Values] = [iter(free[top[free].argsort(kind="stable")]) for top in top_price.T]
    spare = np.minimum(allotted_kw(limit_kw, owner) / demand_kw - 1, 0.0)
    for _ in free:
        column = int(spare.argmin())
        row = next(row for row in queues[column] if owner[row] == NOBODY)
        owner[row] = column
        spare[column] += limit_kw[row, column] / demand_kw[column]
    return owner
