"""What stands behind a DER's meter besides its generator, and what they do together."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Values, beyond_rounding, maximum, minimum, where
from dermarket.grid.errors import InputError
from dermarket.market.piecewise import Piece, PiecewiseCurve, merit_order
from dermarket.market.registry import Registry
from dermarket.market.storage import Reservoir


class PowerRange(NamedTuple):
    """What a device can do in one period. Power that it gives is positive.

    At a low enough price it gives `least_kw`, which is 0 or less. Each of `pieces` adds to that as
    the price rises: by producing, or by taking less.
    """

    least_kw: Values
    pieces: Sequence[Piece] = ()


class Device:
    """A load or a source behind a meter. Subclass it, and add it to `DEVICES`.

    `columns` names its columns of ders.csv, with their defaults. A DER has the device if its cell
    in the first is not 0. `data` holds the cells: numbers for one DER, and arrays for a fleet. A
    column whose name ends in `_profile` names a profile, and `data[name][period]` is its share.
    """

    columns: ClassVar[Mapping[str, float | str]] = {}

    def __init__(self, data: Mapping[str, Any], hours: float) -> None:
        self.data = data
        self.hours = hours

    @classmethod
    def problems(cls, data: Mapping[str, Any]) -> list[tuple[Bools, str, str]]:
        """Return for each rule the rows of ders.csv that break it, the column and the remedy."""
        return []

    def offer(self, period: int) -> PowerRange:
        """Return what it can do in `period`."""
        raise InputError(
            f"a {type(self).__name__} has no `offer`. Write one, or if it has a `plan`, use "
            "market.mechanism: day_ahead."
        )

    def plan(self, periods: range) -> Sequence[PowerRange] | Reservoir:
        """Return what it can do over a horizon: a range for each period, or one reservoir."""
        return [self.offer(period) for period in periods]

    def cost_per_hour(self, period: int, kw: Values) -> Values:
        """Return what giving `kw` costs, against doing nothing. A load's value is negative."""
        least_kw, pieces = self.offer(period)
        curve = merit_order(pieces)
        now, idle = (minimum(power - least_kw, curve.limit_kw) for power in (kw, 0.0))
        return curve.cost_per_hour(now) - curve.cost_per_hour(idle)

    def commit(self, period: int, kw: Values) -> None:
        """Take note of what it gave in `period`. This comes once, before the next `offer`."""


DEVICES: Registry[type[Device]] = Registry("device")
"""Subclasses of `Device`. A DER gets one through that device's columns of ders.csv."""


@DEVICES.add("load")
class Load(Device):
    """A load of up to `load_kw`. x kW are worth vx − qx² an hour, and without v it is fixed."""

    columns: ClassVar = {
        "load_kw": 0.0,
        "load_profile": "",
        "min_load_kw": 0.0,
        "value_per_kwh": np.nan,
        "quadratic_value": 0.0,
    }

    def __init__(self, data: Mapping[str, Any], hours: float) -> None:
        super().__init__(data, hours)
        self._valued = data["value_per_kwh"] == data["value_per_kwh"]
        self._value = where(self._valued, data["value_per_kwh"], 0.0)

    @classmethod
    def problems(cls, data: Mapping[str, Any]) -> list[tuple[Bools, str, str]]:
        """Refuse negative sizes, and terms that have no load or no value to go with."""
        fixed, none = np.isnan(data["value_per_kwh"]), data["load_kw"] == 0
        sizes = ("load_kw", "min_load_kw", "quadratic_value")
        return [
            *((data[name] < 0, name, "it cannot be below 0.") for name in sizes),
            (
                data["min_load_kw"] > data["load_kw"],
                "min_load_kw",
                "it is above load_kw. Lower it.",
            ),
            (
                fixed & ~none & (data["quadratic_value"] > 0),
                "quadratic_value",
                "a load without a value_per_kwh is fixed. Add one, or leave this empty.",
            ),
        ]

    def offer(self, period: int) -> PowerRange:
        """Take all at a low price, and down to `min_load_kw` as the price passes its value."""
        data = self.data
        size_kw, slope = data["load_kw"] * data["load_profile"][period], 2 * data["quadratic_value"]
        least_kw = minimum(data["min_load_kw"], size_kw)
        low, high = self._value - slope * size_kw, self._value - slope * least_kw
        return PowerRange(-size_kw, (Piece(low, high, (size_kw - least_kw) * self._valued),))

    def cost_per_hour(self, period: int, kw: Values) -> Values:
        """Return minus the value of the load, which is 0 for a fixed one."""
        return (self._value + self.data["quadratic_value"] * kw) * kw * self._valued


class NetPosition:
    """The ranges behind one meter in one period, used in order of cost.

    A DER's own production meets its own load first, with no loss. What is left on the one side is
    for sale, and on the other to be bought.
    """

    __slots__ = ("_curve", "_ranges", "_wanted_kw", "for_sale")

    def __init__(self, ranges: Sequence[PowerRange]) -> None:
        self._ranges = ranges
        wanted_kw, pieces = 0.0, list[Piece]()
        for least_kw, own in ranges:
            wanted_kw = wanted_kw - least_kw
            pieces += own
        self._wanted_kw, self._curve = wanted_kw, merit_order(pieces)
        self.for_sale: PiecewiseCurve = self._curve.between(wanted_kw, self._curve.limit_kw)

    def to_buy(self, price_floor: float) -> tuple[Values, PiecewiseCurve]:
        """Return what it buys at the lowest price, and what it would cost to buy less."""
        own_kw = self._curve.supply_kw(price_floor)
        demand_kw = beyond_rounding(self._wanted_kw - own_kw, self._wanted_kw)
        return demand_kw, self._curve.between(own_kw, own_kw + demand_kw)

    def divide(self, net_kw: Values, lack_kw: Values = 0.0) -> list[Values]:
        """Return each range's power, if the meter gives `net_kw`. Loads share any lack pro rata.

        `lack_kw` was wanted and not supplied. No source that the market left idle makes up for it.
        """
        curve = self._curve
        needed_kw = net_kw + self._wanted_kw - lack_kw
        price = curve.marginal_cost(needed_kw)
        margin = 1e-12 * abs(price) + 1e-18
        lows, rises, low_kw, rise_kw = [], [], 0.0, 0.0
        for least_kw, pieces in self._ranges:
            low = high = 0.0
            for piece in pieces:
                low, high = low + piece.at(price - margin), high + piece.at(price + margin)
            lows.append(least_kw + low)
            rises.append(high - low)
            low_kw, rise_kw = low_kw + low, rise_kw + high - low
        share = minimum(maximum((needed_kw - low_kw) / (rise_kw + (rise_kw == 0)), 0.0), 1.0)
        powers = [low + share * rise for low, rise in zip(lows, rises, strict=True)]
        load_kw = sum(-kw * (kw < 0) for kw in powers)
        lack_kw = lack_kw + beyond_rounding(needed_kw - curve.limit_kw, load_kw)
        lack = minimum(lack_kw / (load_kw + (load_kw == 0)), 1.0)
        return [kw * (1 - lack * (kw < 0)) for kw in powers]
