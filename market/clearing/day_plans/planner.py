"""What the planners of all kinds of device share."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from dermarket.grid.arrays import Floats, Ints


@dataclass(eq=False)
class Planner:
    """The schedules of many like devices. Every field has a row for each device.

    Power that a device gives is positive. A cost is per hour. A price or a pull has a column for
    each period, and a row for each device or one for all.
    """

    def respond(self, price: Floats, pull: Floats) -> None:
        """Move to the schedule that earns most, less pull · (change)² / (2 · `range_kw`)."""
        raise NotImplementedError

    def adjust(self, shift: Floats) -> None:
        """Move as near as it can to giving `shift` · `range_kw` more, whatever that costs."""
        raise NotImplementedError

    def best_profit(self, price: Floats) -> Floats:
        """Return for each device a sum that no schedule's profit at `price` exceeds."""
        raise NotImplementedError

    @property
    def kw(self) -> Floats:
        """The schedules."""
        raise NotImplementedError

    @property
    def cost(self) -> Floats:
        """What the schedules cost in each period."""
        raise NotImplementedError

    @property
    def range_kw(self) -> Floats:
        """How far a device moves for a price that is off by the pull."""
        raise NotImplementedError

    def take(self, rows: Ints | slice) -> Self:
        """Return the devices in `rows`. With a slice, they share this planner's arrays."""
        return type(self)(*(column[rows] for column in self._columns()))

    def put(self, rows: Ints, part: Self) -> None:
        """Replace the devices in `rows` with `part`."""
        for column, new in zip(self._columns(), part._columns(), strict=True):
            column[rows] = new

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """Return the devices of all `parts`."""
        columns = zip(*(part._columns() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def _columns(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


def rows_of(values: Floats, rows: Ints | slice) -> Floats:
    """Return `rows` of prices or pulls, unless one row stands for all."""
    return values if len(values) == 1 else values[rows]
