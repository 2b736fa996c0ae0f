"""Who lies within some lines of whom."""

from collections import defaultdict

import numpy as np

from dermarket.grid.arrays import Ints
from dermarket.grid.network import Grid


class Reach:
    """The neighbours of things that stand at `buses`."""

    def __init__(self, grid: Grid | None, buses: Ints, hops: int) -> None:
        self._hops = hops
        self._buses: list[int] = buses.tolist()
        self._at: defaultdict[int, list[int]] = defaultdict(list)
        for number, bus in enumerate(self._buses):
            self._at[bus].append(number)
        self._next: defaultdict[int, list[int]] = defaultdict(list)
        if grid:
            for one, other in zip(grid.from_bus.tolist(), grid.to_bus.tolist(), strict=True):
                self._next[one].append(other)
                self._next[other].append(one)

    def of(self, number: int) -> Ints:
        """Return the others within reach of `number`, the nearest first."""
        frontier = [self._buses[number]]
        seen = dict.fromkeys(frontier)
        for _ in range(self._hops):
            frontier = list(
                {bus: 0 for at in frontier for bus in self._next[at] if bus not in seen}
            )
            if not frontier:
                break
            seen |= dict.fromkeys(frontier)
        return np.array([n for bus in seen for n in self._at[bus] if n != number], np.intp)
