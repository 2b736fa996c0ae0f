"""Meter readings, which count energy up, and the power between one reading and the next."""

import re

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.runs.readers.axes import Axis
from dermarket.runs.readers.files import warn
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.units import Unit

_REGISTER = re.compile(
    r"(?i)cumul|kumul|reading|register|counter|index|stand(?![a-z])|lettura|lectura|lifetime"
)
_ADVICE = (
    "the values keep rising, as meter readings do. If they are readings, set `cumulative: true`. "
    "If each is the value of its own interval, set `cumulative: false`."
)


def check_no_readings(
    origin: str, name: str, values: Floats, unit: Unit | None, documented: bool, timed: bool
) -> None:
    """Refuse values that are meter readings, and warn of those that may be."""
    is_energy = unit is not None and unit.kind == "energy"
    run, height = _rise(values) if is_energy or unit is None else (0.0, 0.0)
    # The higher they stand above their steps, the fewer rises tell.
    if is_energy:
        sure = run >= (2 if height > 100 or _REGISTER.search(name) else 6 if height > 4 else 25)
    else:
        sure = run >= 6 and (height > 100 or bool(_REGISTER.search(name)))
    if timed and (documented or sure):
        raise InputError(f"{origin}: {_ADVICE}")
    if sure or run >= (3 if is_energy else 25):
        warn(f"{origin}: {_ADVICE}")


def _rise(values: Floats) -> tuple[float, float]:
    """Return the rises from one reset to the next, and the first value as a number of steps.

    Both are 0 if the values also fall in other ways than a reset does.
    """
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    rises = steps[steps > 0]
    if not len(rises) or ((steps < 0) & (values[1:] > values[:-1] / 2)).sum() > len(rises) / 100:
        return 0.0, 0.0
    return len(rises) / (1 + (steps < 0).sum()), values[0] / np.median(rises)


def between_readings(
    frame: Frame, place: int, readings: Floats, axis: Axis, fill: str | None
) -> tuple[Floats, Axis]:
    """Return the mean power in each step from the first reading to the last, and those steps.

    Across missing readings the energy is known, so any `fill` spreads it evenly.
    """
    changes = np.flatnonzero(np.diff(axis.rows, prepend=-2, append=-2))
    steps, at = changes[:-1], changes[1:] if axis.at_ends else changes[:-1]
    known = np.flatnonzero(np.isfinite(readings[steps]))
    if len(known) < 2:
        raise InputError(f"{frame.cells.origin}: `cumulative` needs at least two readings.")
    first, last = 0 if axis.start is None else at[0], at[-1]  # times of day begin at midnight
    steps, at = steps[known], at[known]
    energy, spans = np.diff(readings[steps]), np.diff(at)
    if (energy < 0).any() and not fill:
        row = axis.rows[steps[(energy < 0).argmax() + 1]]
        problem = f"the reading falls to {frame.cell(row, place)}, as when a meter is reset."
        raise frame.error(row, place, f"{problem} Set `fill` to treat that step as a gap.")
    unknown = (energy < 0) | ((np.diff(known) > 1) & (fill is None))
    power = np.repeat(np.where(unknown, np.nan, energy) / (spans * axis.minutes / 60), spans)
    power = np.pad(power, (at[0] - first, last - at[-1]), constant_values=np.nan)
    rows, shift = axis.rows[first:last], pd.Timedelta(minutes=first * axis.minutes)
    return power, axis._replace(rows=rows, start=axis.start and axis.start + shift)
