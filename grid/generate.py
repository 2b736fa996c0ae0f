"""Synthetic grids: direct lines across a square, and random radial feeders."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import Grid


def direct_lines(
    buses: Sequence[str], position_km: Floats, buyers: int, ohm_per_km: float, voltage_kv: float
) -> Grid:
    """Give every bus a straight line of its own to each of the first `buyers` buses."""
    count = len(buses)
    from_bus = np.concatenate([np.arange(buyer + 1, count) for buyer in range(buyers)])
    to_bus = np.repeat(np.arange(buyers), count - 1 - np.arange(buyers))
    return _straight_lines(buses, position_km, from_bus, to_bus, ohm_per_km, voltage_kv, True)


def radial_feeder(
    buses: Sequence[str], position_km: Floats, ohm_per_km: float, voltage_kv: float
) -> Grid:
    """Grow a tree from the first bus: each bus hangs on its nearest neighbour further in."""
    count = len(buses)
    rank = np.empty(count, dtype=np.intp)
    distance = np.hypot(*(position_km - position_km[0]).T)
    rank[np.argsort(distance, kind="stable")] = np.arange(count)
    parent = np.zeros(count, dtype=np.intp)
    tree, waiting, neighbours = KDTree(position_km), np.arange(1, count), 4
    while len(waiting):
        neighbours = min(2 * neighbours, count)
        near = tree.query(position_km[waiting], k=neighbours)[1]
        inward = rank[near] < rank[waiting, None]
        found = inward.any(axis=1)
        parent[waiting[found]] = near[found, inward[found].argmax(axis=1)]
        waiting = waiting[~found]
    return _straight_lines(
        buses, position_km, parent[1:], np.arange(1, count), ohm_per_km, voltage_kv, False
    )


def _straight_lines(
    buses: Sequence[str],
    position_km: Floats,
    from_bus: Ints,
    to_bus: Ints,
    ohm_per_km: float,
    voltage_kv: float,
    dedicated: bool,
) -> Grid:
    length_km = np.hypot(*(position_km[from_bus] - position_km[to_bus]).T)
    return Grid(
        buses=buses,
        from_bus=from_bus,
        to_bus=to_bus,
        r_ohm=ohm_per_km * length_km,
        x_ohm=np.full(len(from_bus), np.nan),
        limit_kw=np.full(len(from_bus), np.inf),
        voltage_kv=np.full(len(from_bus), voltage_kv),
        position_km=position_km,
        dedicated=dedicated,
    )
