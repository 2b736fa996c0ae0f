"""Where to draw the buses, DERs and utilities of a scenario."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import Grid


class Places(NamedTuple):
    """(x, y) rows. They are in km if `to_scale`, and otherwise a diagram."""

    buses: Floats
    ders: Floats
    utilities: Floats
    to_scale: bool


def find_places(setup: Setup) -> Places:
    """Use the scenario's coordinates where it has them, and otherwise draw a diagram."""
    grid, ders, nowhere = setup.grid, setup.ders, np.empty((0, 2))
    if grid is None or ders.bus is None:
        if ders.position_km is not None:
            return Places(nowhere, ders.position_km, nowhere, to_scale=True)
        return Places(nowhere, _spiral(np.arange(len(ders)) + 1), nowhere, to_scale=False)
    utility_bus = [buyer.bus or 0 for buyer in setup.buyers]
    buses = _tree(grid, utility_bus[0]) if grid.position_km is None else grid.position_km
    # DERs that share a bus stand around it, so that each can be seen.
    reach = 0.012 * (np.ptp(buses, axis=0).max() or 1.0)
    der_places = buses[ders.bus] + reach * _spiral(_rank_within(ders.bus))
    to_scale = grid.position_km is not None and grid.to_scale
    return Places(buses, der_places, buses[utility_bus], to_scale)


def segments(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return the x and y of one trace that draws a separate segment for each pair of points."""
    points = np.stack([starts, ends, np.full_like(starts, np.nan)], axis=1).reshape(-1, 2)
    return points[:, 0], points[:, 1]


def _spiral(turns: Ints) -> Floats:
    angle = turns * np.pi * (3 - 5**0.5)
    return np.asarray(np.sqrt(turns)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


def _rank_within(groups: Ints) -> Ints:
    order = groups.argsort(kind="stable")
    rank = np.empty(len(groups), dtype=np.intp)
    rank[order] = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return rank


def _tree(grid: Grid, root: int) -> Floats:
    """Lay the grid out by hops from `root`, with each branch on a row of its own."""
    tree = nx.bfs_tree(grid.graph, grid.buses[root])
    places = np.full((len(grid.buses), 2), np.nan)
    places[root], row, previous = 0, 0, grid.buses[root]
    for parent, child in nx.dfs_edges(tree, grid.buses[root]):
        row += parent != previous
        places[grid.bus_number[child]] = places[grid.bus_number[parent], 0] + 1, -row
        previous = child
    places = np.nan_to_num(places, nan=-1.0)  # buses that nothing reaches stand aside
    return np.asarray(places / np.maximum(np.ptp(places, axis=0), 1) * [2, 1])
