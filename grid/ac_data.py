"""What an AC power flow needs of a grid beyond its lines' series impedances."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Bools, Complexes, Floats


class AcLines(NamedTuple):
    """An entry for each line: an ideal transformer at its from-bus, and then a pi section."""

    ratio: Floats  # the off-nominal turns ratio, at the taps that are set
    shift_degree: Floats  # by which the to-bus lags
    shunt_kva: Complexes  # what charging and iron draw at nominal voltage, half at each end
    max_loading: Floats  # the share of its rated current that `Grid.limit_kw` stands for
    from_rating: Floats  # times that, for a winding rated at another voltage than its bus's
    to_rating: Floats
    element: NDArray[Any]  # its name in the file; empty for a joint between two substations


class AcBuses(NamedTuple):
    """An entry for each bus. Voltages are NaN where the file gives none."""

    shunt_kva: Complexes  # what shunts and open-ended branches draw at nominal voltage
    substation_pu: Floats  # the voltage that the grid above holds
    substation_degree: Floats
    generator_pu: Floats  # the voltage that a generator of the file holds
    min_voltage_pu: Floats
    max_voltage_pu: Floats
    star_point: Bools  # whether it is inside a three-winding transformer


LINE_DEFAULTS = {"ratio": 1.0, "shift_degree": 0.0, "shunt_kva": 0j, "max_loading": 1.0}
LINE_DEFAULTS |= {"from_rating": 1.0, "to_rating": 1.0}
BUS_DEFAULTS = dict.fromkeys(AcBuses._fields, np.nan) | {"shunt_kva": 0j, "star_point": False}


class AcData(NamedTuple):
    """Taps, phase shifts, shunts, ratings, and voltages that are held or allowed."""

    lines: AcLines
    buses: AcBuses
    slack_pu: float = 1.0  # the voltage at the first substation
    pandapower: Mapping[str, Any] | None = None  # the file's own tables and settings, if it is one
    limits_current: bool = True  # if not, `Grid.limit_kw` limits apparent power at any voltage

    @classmethod
    def plain(cls, buses: int, lines: int) -> Self:
        """Return the data of a grid that has nothing but series impedances."""
        of_lines = LINE_DEFAULTS | {"element": "line"}
        return cls(
            AcLines._make(np.full(lines, of_lines[name]) for name in AcLines._fields),
            AcBuses._make(np.full(buses, BUS_DEFAULTS[name]) for name in AcBuses._fields),
        )

    def part(self, buses: Bools, lines: Bools) -> Self:
        """Return the data of these buses and lines."""
        return self._replace(
            lines=AcLines._make(np.asarray(column)[lines] for column in self.lines),
            buses=AcBuses._make(np.asarray(column)[buses] for column in self.buses),
        )

    @property
    def shunt_size_kva(self) -> float:
        """The sizes of all shunts, charging and iron, added up."""
        return float(np.abs(self.lines.shunt_kva).sum() + np.abs(self.buses.shunt_kva).sum())

    @property
    def no_load_kw(self) -> float:
        """The real power that shunts and iron draw at nominal voltage."""
        return float(self.lines.shunt_kva.real.sum() + self.buses.shunt_kva.real.sum())
