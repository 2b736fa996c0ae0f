"""Puts timed rows on an axis of equal steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats, Ints
from dermarket.runs.readers import limits
from dermarket.runs.readers.cells import VALUE
from dermarket.runs.readers.clocks import Times
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import DAY
from dermarket.runs.readers.time_columns import Clock


class Axis(NamedTuple):
    """Equal steps, and the row of the table that holds for each."""

    rows: Ints  # -1 where the file has none
    hours: Floats  # the length of that row's own interval, which may span several steps
    start: pd.Timestamp | None  # none for times of day, which start at midnight
    minutes: float
    at_ends: bool = False  # whether a row's meter reading is that of its interval's end


def lay_out(frame: Frame, clock: Clock, times: Times) -> Axis | None:
    """Return the axis of the rows, in whatever order they are. A lone instant has none."""
    _check_skipped(frame, clock, times)
    order = np.argsort(times.seconds, kind="stable")[: np.isfinite(times.seconds).sum()]
    seconds, stated = times.seconds[order].astype(np.int64), times.lengths[order]
    if len(order) < 2 and not np.isfinite(stated).any():
        return None
    _check_repeats(frame, clock, times, order)
    lengths = _lengths(seconds, stated, times)
    step = int(np.gcd.reduce(lengths))
    uneven = (np.diff(seconds) % step != 0) | (np.diff(seconds) < lengths[:-1])
    if uneven.any():
        before, row = order[uneven.argmax() :][:2]
        raise frame.error(
            row,
            clock.place,
            f"{clock.text(frame, row)} follows {clock.text(frame, before)}, but the "
            f"usual step is {lengths[uneven.argmax()] / 60:g} min. Make the steps equal.",
        )
    first, spans = (seconds - seconds[0]) // step, lengths // step
    most = min(limits.SERIES_STEPS, limits.CELLS // len(frame.header))
    if first[-1] + spans[-1] > most:
        problem = f"with its gaps, the series would be past the limit of {most:,} steps."
        raise frame.error(order[-1], clock.place, f"{problem} Check its first and last times.")
    steps = np.repeat(first - (np.cumsum(spans) - spans), spans) + np.arange(spans.sum())
    rows, hours = np.full(steps[-1] + 1, -1, np.intp), np.full(steps[-1] + 1, step / 3600)
    rows[steps], hours[steps] = np.repeat(order, spans), np.repeat(lengths / 3600, spans)
    begins = int(seconds[0] - (lengths[0] if times.marks_end else 0))
    if not times.dated and begins:
        problem = "times without a date must start at 00:00. Add dates, or set `time_marks: end`."
        raise frame.error(order[0], clock.place, problem)
    zone = None if times.typical else times.zone
    start = pd.Timestamp(begins, unit="s", tz=zone) if times.dated else None
    at_ends = times.marks_end or bool(np.isfinite(stated).any())
    return Axis(rows, hours, start, step / 60, at_ends)


def _lengths(seconds: Ints, stated: Floats, times: Times) -> Ints:
    """Return the length of each row's interval."""
    steps = np.diff(seconds)
    if not len(steps):
        return stated.astype(np.int64)
    usual = _commonest(steps)
    if abs(usual - DAY) <= 3600 and times.zone and not times.typical:
        # Calendar days, two of which are not 24 hours long.
        days = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(times.zone)
        wall = days.tz_localize(None)
        if len(set(wall.time)) == 1 and not times.marks_end:
            ends = (wall + pd.Timedelta(days=1)).tz_localize(
                times.zone, np.ones(len(wall), bool), nonexistent="shift_forward"
            )
            return np.array((ends - days).total_seconds(), dtype=np.int64)
    # Ends go wrong where the clocks change, so trust a length only if it is common or the next
    # row bears it out.
    known = stated[np.isfinite(stated)]
    common = _commonest(known.astype(np.int64)) if len(known) else usual
    if usual - 60 <= common < usual:  # inclusive ends, such as 00:59
        return np.full(len(seconds), usual)
    trusted = (stated == np.append(steps, 0)) | (stated == common)
    trusted[-1] |= stated[-1] == steps[-1]
    lengths = pd.Series(np.where(trusted, stated, np.nan)).ffill().fillna(common)
    return np.array(lengths, dtype=np.int64)


def _commonest(numbers: Ints) -> int:
    values, counts = np.unique(numbers, return_counts=True)
    return int(values[counts.argmax()])


def _check_skipped(frame: Frame, clock: Clock, times: Times) -> None:
    """Allow rows for the hour that the clocks skip only if they hold no numbers."""
    for row in np.flatnonzero(np.isnan(times.seconds)).tolist():
        cells = enumerate(frame.cells.row(frame.rows[row]))
        if any(VALUE.fullmatch(cell) for place, cell in cells if place not in clock.all):
            raise frame.error(
                row,
                clock.place,
                f"{clock.text(frame, row)} does not exist, because the clocks go forward. "
                "If the file ignores summer time, set `timezone` to UTC or a fixed zone, such as "
                "Etc/GMT-1 for UTC+1. Otherwise delete the row.",
            )


def _check_repeats(frame: Frame, clock: Clock, times: Times, order: Ints) -> None:
    repeats = np.flatnonzero(np.diff(times.seconds[order]) == 0)
    if not len(repeats):
        return
    first, row = order[repeats[0] :][:2]
    advice = "Remove one" + ("." if times.zone else ", or set `timezone` if the clocks go back.")
    differing = [
        (name, cell)
        for place, name in enumerate(frame.header)
        if place not in clock.all and (cell := frame.cell(first, place)) != frame.cell(row, place)
    ]
    if label := next((one for one in differing if not VALUE.fullmatch(one[1])), None):
        advice = "Choose the rows, as in `where: {{{}: {}}}`.".format(*label)
    if (label or differing[1:]) and len(repeats) > len(order) / 3:
        name = (label or differing[0])[0]
        names = ", ".join([*(frame.header[place] for place in clock.places), name])
        advice = advice if label else "Choose the rows with `where`."
        advice += f" If {name} is a part of the time, set `time_columns: [{names}]`."
    problem = f"{clock.text(frame, row)} is already on line {frame.lines[first]}. {advice}"
    raise frame.error(row, clock.place, problem)
