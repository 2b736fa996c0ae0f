"""Times given as numbers: months and days, hours and minutes, or the periods of a day."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import Flags, matches
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import DAY

_IN_A_DAY = (24, 48, 96, 144, 288, 1440)
_NUMBERED = r"[^\d\s]{0,8} ?(\d{1,9})(?:\.0*)?[^\d\s]?"  # 7, H07 or 7h
_MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


class DayTimes(NamedTuple):
    """How long after its midnight each row is."""

    seconds: Floats
    elapsed: Flags  # counted through a change of the clocks, and not read from them
    marks_end: bool
    length: float = np.nan


def whole_numbers(frame: Frame, place: int) -> Floats | None:
    """Return a column of whole numbers, with NaN in any last rows that hold something else."""
    cells = frame.column(place)
    fits = matches(cells, _NUMBERED) & ~matches(cells, "-.*")
    if not fits[0] or not fits[:-20].all():
        return None
    digits = pc.replace_substring_regex(cells, f"^{_NUMBERED}$", r"\1")
    return np.array(pc.if_else(fits, digits, None).cast(pa.float64()).to_numpy(False), dtype=float)


def whole_day(count: float) -> int | None:
    """Return how many periods a day has if `count` is that, give or take an hour."""
    return next((n for n in _IN_A_DAY if abs(count - n) in (0, n // 24)), None)


def counts_a_day(head: Frame, place: int, days: Sequence[object]) -> bool:
    """Return whether a column numbers the rows of each of `days`, through a whole day."""
    if (numbers := whole_numbers(head, place)) is None:
        return False
    first = np.nanmin(numbers)
    by_day = pd.Series(numbers).groupby(list(days)).agg(["max", "nunique"])
    count = by_day["max"][by_day["nunique"] > 1].max() - first + 1  # a row of totals is no day
    if count == 1440 + 60 or first > 1 or not whole_day(count):
        return False
    return bool(by_day["nunique"].max() >= 0.9 * count)


def calendar_columns(head: Frame, places: Sequence[int]) -> tuple[int, ...]:
    """Return neighbours that run like [a year,] a month and a day, whatever their names."""
    first = head.cells.row(head.rows[0])
    places = [place for place in places if first[place:] and first[place].split(".")[0].isdigit()]
    read = {place: whole_numbers(head, place) for place in places if len(places) > 1}
    columns = {place: one for place, one in read.items() if one is not None}
    for month, day in (pair for one in pairwise(columns) for pair in (one, one[::-1])):
        known = np.isfinite(columns[month] + columns[day])
        months, days = columns[month][known].astype(int), columns[day][known].astype(int)
        if abs(month - day) > 1 or min(months.min(), days.min()) < 1 or months.max() > 12:
            continue
        if (days > _MONTH_DAYS[months - 1] + (months == 2)).any():
            continue
        steps = np.diff((_MONTH_DAYS.cumsum() - _MONTH_DAYS)[months - 1] + days) % 365
        if not steps.any() or np.median(steps[steps > 0]) != 1:
            continue
        turns = ((np.diff(months) != 0) & (steps <= 1)).any() and np.ptp(days) > 1
        dates = list(32 * columns[month] + columns[day])
        timed = any(":" in cell for cell in first)
        if (
            turns
            or timed
            or any(counts_a_day(head, p, dates) for p in columns.keys() - {month, day})
        ):
            beside = (p for p in (min(month, day) - 1, max(month, day) + 1) if p in columns)
            return (*[p for p in beside if 1900 <= columns[p][0] <= 2200][:1], month, day)
    return ()


def day_times(
    frame: Frame, places: Mapping[str, int], days: Floats, settings: FileSettings, named_end: bool
) -> DayTimes:
    """Return the times that the numbers in the columns `places` give on each of `days`."""
    numbers = {name: _numbers(frame, place, name) for name, place in places.items()}
    if "period" in numbers:
        return _periods(frame, places["period"], numbers["period"], days, settings, named_end)
    hours = numbers.get("hour", np.zeros(len(frame)))
    if days.any() and "minute" not in numbers and 100 <= hours.max() <= 2400:  # 0130 for 01:30
        hours, numbers["minute"] = np.divmod(hours, 100)
        if hours.max() == 24 and numbers["minute"].any():
            hours, numbers["minute"] = 0 * hours, 60 * hours + numbers["minute"]
    minutes, ends = numbers.get("minute", np.zeros(len(frame))), False
    if "part" in numbers:  # minutes, or the quarters of the hour
        parts = np.unique(numbers["part"])
        counted = len(parts) in (2, 4, 6, 12) and (np.diff(parts) == 1).all() and parts[0] <= 1
        minutes = (numbers["part"] - parts[0]) * 60 / len(parts) if counted else numbers["part"]
    # Hours from 1 to 24 are the first to the last of the day. Others are read from the clock.
    ordinal = hours.min() >= 1 and not (hours % 1).any()
    elapsed = _on_odd_days(hours, days, 24) & ordinal
    if not minutes.any():
        ends = named_end or bool(ordinal and (hours.max() >= 24 or elapsed.any()))
        ends = settings.time_marks == "end" if settings.time_marks else ends
        return DayTimes(3600 * hours, elapsed & ends, ends)
    if ordinal and (named_end or minutes[hours >= 24].any() or elapsed.any()):
        # 15, 30, 45, 0 in an hour that is followed by the next
        closes = (np.diff(hours) == 0) & (minutes[1:] == 0) & (np.median(np.diff(minutes)) > 0)
        minutes = np.where(np.append(False, closes) & (minutes[0] > 0), 60, minutes)
        hours = hours - 1
    else:
        elapsed[:], ends = False, named_end
    seconds = np.round(60 * hours + minutes) * 60
    ends |= bool(seconds.min() > 0 and (seconds == DAY).any() and seconds.max() == DAY)
    ends |= bool(minutes.min() > 0 and minutes.max() == 60 and "hour" in numbers)
    return DayTimes(seconds, elapsed, settings.time_marks == "end" if settings.time_marks else ends)


def _periods(
    frame: Frame, place: int, numbers: Floats, days: Floats, settings: FileSettings, ends: bool
) -> DayTimes:
    from_zero = bool(numbers.min() == 0)
    count = numbers.max() + from_zero
    minutes = settings.step_minutes or 1440 / (whole_day(count) or np.inf)
    if not minutes or count * minutes > 1500:
        problem = f"the periods of a day are numbered up to {numbers.max():g}, so their length is"
        advice = "Set `step_minutes` to it, such as 30."
        raise frame.error(int(numbers.argmax()), place, f"{problem} unclear. {advice}")
    elapsed = _on_odd_days(numbers + from_zero, days, 1440 / minutes)
    ends = not from_zero or (settings.time_marks == "end" if settings.time_marks else ends)
    return DayTimes(60 * minutes * numbers, elapsed, ends, 60 * minutes)


def _on_odd_days(numbers: Floats, days: Floats, usual: float) -> Flags:
    """Return the rows of days that count from 1 to an hour more or less than the `usual`."""
    by_day = pd.Series(numbers).groupby(days)
    last, count = by_day.transform("max").to_numpy(), by_day.transform("nunique").to_numpy()
    return np.array((last > usual) | ((last == count) & (last == usual * 23 / 24)), dtype=bool)


def _numbers(frame: Frame, place: int, name: str) -> Floats:
    cells = frame.column(place)
    if name != "period" and matches(cells, r"\d{1,9}([.,]\d*)?").all():
        return np.array(pc.replace_substring(cells, ",", ".").cast(pa.float64()), dtype=float)
    numbers = whole_numbers(frame, place)
    if numbers is None or np.isnan(numbers).any():
        row = int(matches(cells, r"\d{1,9}([.,]\d*)?|" + _NUMBERED).argmin())
        problem = f"'{frame.cell(row, place)[:80]}' is not a time. Write a whole number."
        raise frame.error(row, place, problem)
    return numbers
