"""The ways of messages over the grid's lines, and the traffic on each line."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from dermarket.grid.arrays import Bools, Ints
from dermarket.grid.network import Grid

NO_ROUTE = -1
_SEARCH_CELLS = 4_000_000  # roots times buses in one search, which bounds its memory


class Routes:
    """Routes with the fewest lines, over the lines that are not `cut`.

    A route is worked out when it is first needed. All routes lie end to end in `tails` and
    `heads`, the buses before and after each hop, so that a message is a first hop and a length.
    """

    def __init__(self, grid: Grid, cut: Bools) -> None:
        self.grid, self.cut = grid, cut
        self._size = size = len(grid.buses)
        lines = np.flatnonzero(~cut)
        tails = np.concatenate([grid.from_bus[lines], grid.to_bus[lines]]).astype(np.int64)
        heads = np.concatenate([grid.to_bus[lines], grid.from_bus[lines]])
        self._links = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))
        # Of parallel lines the first carries the messages, in both directions.
        order = np.tile(lines, 2).argsort(kind="stable")
        order = order[tails[order] != heads[order]]
        self._link_keys, first = np.unique((tails * size + heads)[order], return_index=True)
        self._link_lines = np.tile(lines, 2)[order[first]]
        self.tails, self.heads = np.divmod(self._link_keys, size)
        links = len(self._link_keys)
        self._keys = np.arange(0, dtype=np.int64)
        self._first, self._length = np.arange(0), np.arange(0)
        self._add(self._link_keys, np.arange(links), np.ones(links, dtype=np.intp))
        self._add(np.arange(size) * (size + 1), *np.zeros((2, size), dtype=np.intp))
        # For each hop, the messages that set out with it less those that ended just before it.
        self._change = np.zeros(links + 1, dtype=np.int64)
        self._lost = np.zeros(links, dtype=np.int64)

    def find(self, start: Ints, end: Ints) -> tuple[Ints, Ints]:
        """Return the first hop and the length of each route. The length may be NO_ROUTE."""
        keys = start.astype(np.int64) * self._size + end
        places = self._keys.searchsorted(keys)  # the last bus's route to itself is the highest key
        if (new := self._keys[places] != keys).any():
            self._search(*np.divmod(np.unique(keys[new]), self._size))
            places = self._keys.searchsorted(keys)
        return self._first[places], self._length[places]

    def between_neighbours(self, start: int, end: int) -> tuple[int, int]:
        """Return what `find` does for one message that may cross one line at most."""
        first = self._link_of_key.get(start * self._size + end)
        return (first, 1) if first is not None else (0, 0 if start == end else NO_ROUTE)

    @cached_property
    def _link_of_key(self) -> dict[int, int]:
        return {key: link for link, key in enumerate(self._link_keys.tolist())}

    def count_one(self, link: int, lost: bool) -> None:
        """Count one message that was put on one line."""
        self._change[link] += 1
        self._change[link + 1] -= 1
        if lost:
            self._lost[link] += 1

    def count(self, first: Ints, hops: Ints, lost: Bools) -> None:
        """Count messages that made `hops` hops. The `lost` ones did not get over their last."""
        np.add.at(self._change, first, 1)
        np.add.at(self._change, first + hops, -1)
        np.add.at(self._lost, (first + hops - 1)[lost], 1)

    def take_traffic(self) -> tuple[Ints, Ints]:
        """Return the messages that were put on each line and lost on it, and count from 0 again."""
        links = self._link_keys.searchsorted(self.tails * self._size + self.heads)
        carried, lost = (
            np.bincount(self._link_lines[links], counts, len(self.cut)).astype(np.intp)
            for counts in (self._change.cumsum()[:-1], self._lost)
        )
        self._change[:], self._lost[:] = 0, 0
        return carried, lost

    def _add(self, keys: Ints, first: Ints, length: Ints) -> None:
        order = (keys := np.concatenate([self._keys, keys])).argsort(kind="stable")
        self._keys = keys[order]
        self._first = np.concatenate([self._first, first])[order]
        self._length = np.concatenate([self._length, length])[order]

    def _search(self, start: Ints, end: Ints) -> None:
        """Add the routes between distinct pairs, searching from the side that has fewer buses."""
        outwards = len(np.unique(start)) < len(np.unique(end))
        roots, tree = np.unique(start if outwards else end, return_inverse=True)
        at_once = max(1, _SEARCH_CELLS // self._size)
        for low in range(0, len(roots), at_once):
            depth, parent = shortest_path(
                self._links,
                "D",
                unweighted=True,
                return_predecessors=True,
                indices=roots[low : low + at_once],
            )
            pairs = np.flatnonzero((tree >= low) & (tree < low + at_once))
            row, bus = tree[pairs] - low, (end if outwards else start)[pairs]
            length = np.nan_to_num(depth[row, bus], posinf=NO_ROUTE).astype(np.intp)
            hops = length.clip(min=0)
            first = hops.cumsum() - hops
            leafward, rootward = np.zeros((2, hops.sum()), dtype=np.int64)
            for hop in range(hops.max()):
                on = np.flatnonzero(hops > hop)
                place = first[on] + (hops[on] - 1 - hop if outwards else hop)
                leafward[place] = bus[on]
                rootward[place] = bus[on] = parent[row[on], bus[on]]
            self._add(start[pairs] * self._size + end[pairs], first + len(self.tails), length)
            self.tails = np.concatenate([self.tails, rootward if outwards else leafward])
            self.heads = np.concatenate([self.heads, leafward if outwards else rootward])
            self._change = np.pad(self._change, (0, len(leafward)))
            self._lost = np.pad(self._lost, (0, len(leafward)))


class Journeys(NamedTuple):
    """How far each message of a bundle got."""

    routes: Routes
    first: Ints
    hops: Ints
