"""A meshed grid's independent loops."""

from collections import defaultdict
from collections.abc import Collection
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import Grid

_MOST_STEPS = (3, 7, 50)  # from one end of a chord to the other, in each attempt
_NEARBY = 200  # buses among which a shorter loop is sought
_EFFORT = 100  # looks at each bus, on average. Grids that can be drawn flat need under half of that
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
    paths, rows = _Paths(grid, size, chords), signs.tolil()
    # A loop may use the chords of those before it, so all stay independent. One that finds no short
    # way waits until a chord is added near it, or until nothing else is left to do.
    queue = [(0, length, loop) for loop, length in enumerate(np.diff(signs.indptr).tolist())]
    heapify(queue)
    waiting: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
    left = dict(enumerate(chords.tolist()))
    budget = _EFFORT * len(grid.buses)
    while left:
        if budget < 0:  # in such a tangle, loops through the tree alone are quicker to factorise
            return Loops(chords, signs)
        tier, length, loop = heappop(queue)
        if loop not in left:
            continue
        way, seen = paths.around(left[loop], _MOST_STEPS[tier])
        budget -= len(seen)
        if not way and tier + 1 < len(_MOST_STEPS):
            heappush(queue, (tier + 1, length, loop))
            for bus in seen if tier == 0 else ():
                waiting[bus].append((0, length, loop))
            continue
        if way:
            rows.rows[loop] = lines = sorted(way)
            rows.data[loop] = [way[line] for line in lines]
        for entry in {entry for bus in paths.add(left.pop(loop)) for entry in waiting.pop(bus, ())}:
            heappush(queue, entry)
    return Loops(chords, rows.tocsr())


class _Paths:
    """The spanning tree, and the chords that have been added to it."""

    def __init__(self, grid: Grid, size: Floats, chords: Ints) -> None:
        self._ends = list(zip(grid.from_bus.tolist(), grid.to_bus.tolist(), strict=True))
        self._size = size.tolist()
        self._links: list[list[tuple[int, int]]] = [[] for _ in grid.buses]
        for line in np.setdiff1d(np.arange(len(size)), chords).tolist():
            self.add(line)

    def add(self, line: int) -> tuple[int, int]:
        """Let paths use `line`, and return its ends."""
        start, end = self._ends[line]
        self._links[start].append((end, line))
        self._links[end].append((start, line))
        return start, end

    def around(self, chord: int, most_steps: int) -> tuple[dict[int, float], Collection[int]]:
        """Return each line's sign in the chord's shortest loop, if any, and the buses seen."""
        (goal, bus), most = self._ends[chord], _WEAKEST * self._size[chord]
        came, front = {bus: chord}, [bus]
        for _ in range(most_steps):
            if goal in came or len(came) > _NEARBY:
                break
            last, front = front, []
            for bus, line in (link for near in last for link in self._links[near]):
                if bus not in came and self._size[line] <= most:
                    came[bus] = line
                    front.append(bus)
        if goal not in came:
            return {}, came
        way, bus = {chord: 1.0}, goal
        while (line := came[bus]) != chord:
            start, end = self._ends[line]
            way[line], bus = (1.0, start) if end == bus else (-1.0, end)
        return way, came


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
