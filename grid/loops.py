"""A meshed grid's independent loops."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import Grid

_NEARBY = 200  # buses among which a shorter loop is sought
_WEAKEST = 100  # times its chord's reactance: a line with more would drown a loop's equation


class Loops(NamedTuple):
    """A loop for each line outside the spanning tree of least reactance."""

    chords: Ints  # those lines
    signs: sparse.csr_array  # a row for each: 1 for a line that runs with its chord, -1 against


def find_loops(grid: Grid, reactance: Floats) -> Loops:
    """Return short loops, which keep the grid's equations sparse. A coupler's has couplers only."""
    size, count = np.abs(reactance), len(reactance) - len(grid.buses) + 1
    if count == 0:
        return Loops(np.empty(0, np.intp), sparse.csr_array((0, len(size))))
    chords, signs = _along_tree(grid, size)
    start, end, sizes = grid.from_bus.tolist(), grid.to_bus.tolist(), size.tolist()
    links: list[list[tuple[int, int]]] = [[] for _ in grid.buses]

    def link(line: int) -> None:
        links[start[line]].append((end[line], line))
        links[end[line]].append((start[line], line))

    def way_back(chord: int) -> dict[int, float]:
        came, queue = {end[chord]: chord}, deque([end[chord]])
        while start[chord] not in came:
            if len(came) > _NEARBY:
                return {}
            for bus, line in links[queue.popleft()]:
                if bus not in came and sizes[line] <= _WEAKEST * sizes[chord]:
                    came[bus] = line
                    queue.append(bus)
        way, bus = {chord: 1.0}, start[chord]
        while (line := came[bus]) != chord:
            way[line], bus = (1.0, start[line]) if end[line] == bus else (-1.0, end[line])
        return way

    for line in np.setdiff1d(np.arange(len(size)), chords).tolist():
        link(line)
    # A loop may use the chords of those before it, so all stay independent.
    rows = signs.tolil()
    for loop in np.diff(signs.indptr).argsort(kind="stable").tolist():
        if way := way_back(chord := int(chords[loop])):
            rows.rows[loop] = lines = sorted(way)
            rows.data[loop] = [way[line] for line in lines]
        link(chord)
    return Loops(chords, rows.tocsr())


def _along_tree(grid: Grid, weight: Floats) -> Loops:
    """Return the loops that lead back through the tree alone. In a large mesh they are long."""
    order, parent, uplink = spanning_tree(grid, weight)
    rank = order.argsort()
    chords = np.setdiff1d(np.arange(len(weight)), uplink[order[1:]])
    loop, head, tail = np.arange(len(chords)), grid.to_bus[chords], grid.from_bus[chords]
    parts = [(loop, chords, np.ones(len(chords)))]
    while len(loop):  # climb from both ends of each chord until they meet
        ahead = rank[head] > rank[tail]
        bus = np.where(ahead, head, tail)
        along = (grid.from_bus[uplink[bus]] == bus) == ahead
        parts.append((loop, uplink[bus], np.where(along, 1.0, -1.0)))
        head, tail = np.where(ahead, parent[bus], head), np.where(ahead, tail, parent[bus])
        loop, head, tail = (values[head != tail] for values in (loop, head, tail))
    rows, lines, signs = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Loops(chords, sparse.csr_array((signs, (rows, lines)), shape=(len(chords), len(weight))))


def spanning_tree(grid: Grid, weight: Floats) -> tuple[Ints, Ints, Ints]:
    """Return the buses from the root outwards, each one's parent, and the line that leads there."""
    buses = len(grid.buses)
    by_weight = weight.argsort(kind="stable")
    low, high = np.sort([grid.from_bus[by_weight], grid.to_bus[by_weight]], axis=0)
    first = np.unique(low * buses + high, return_index=True)[1]  # of parallel lines
    links = sparse.csr_matrix((first + 1.0, (low[first], high[first])), shape=(buses, buses))
    tree = minimum_spanning_tree(links)
    order, parent = breadth_first_order(tree, 0, directed=False)
    lines = by_weight[tree.data.astype(np.intp) - 1]
    start, end = grid.from_bus[lines], grid.to_bus[lines]
    uplink = np.zeros(buses, dtype=np.intp)
    uplink[np.where(parent[start] == end, start, end)] = lines
    return order, parent, uplink
