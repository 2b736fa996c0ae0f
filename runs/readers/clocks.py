"""What the time columns of a series say, and in which zone."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats, Ints
from dermarket.runs.readers.counters import DayTimes, day_times
from dermarket.runs.readers.exports import Portal
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import (
    DAY,
    Stamp,
    clock_text,
    day_number,
    from_number,
    has_year,
    offset_seconds,
    parse_range,
    parse_stamp,
)
from dermarket.runs.readers.time_columns import Clock, names_an_end
from dermarket.runs.readers.zones import ends_to_utc, stated_zone, to_utc, zone_text


class Times(NamedTuple):
    """A time for each row, in seconds since 1970, or since midnight if it is not `dated`."""

    seconds: Floats  # NaN for a time that the clocks skip
    lengths: Floats  # NaN where the file gives no end
    zone: tzinfo | None
    dated: bool
    marks_end: bool
    typical: bool = False  # then the year is a stand-in, and `seconds` are on the file's clock
    zone_name: str = ""  # a zone that is stated, but has no single meaning


class _Written(NamedTuple):
    """What the written dates and times say, before any zone."""

    days: Floats  # since 1970
    seconds: Floats  # since midnight
    lengths: Floats
    offsets: Floats
    zones: set[str]
    dated: bool = True
    yearless: bool = False


def read_times(
    frame: Frame, clock: Clock, settings: FileSettings, export: Portal, groups: Ints
) -> Times:
    """Read the time of each row. The rows of each of `groups` are a series in their own right."""
    written = _written(frame, clock, settings, export)
    typical = written.yearless or settings.typical_year
    if typical is None:
        typical = written.dated and _years_jump(written.days)
    days = _in_stand_in_year(written.days) if typical and written.dated else written.days
    within = _within_the_day(frame, clock, written, settings)
    if within.marks_end and np.isfinite(written.lengths).any():
        raise frame.error(0, clock.place, "the file gives starts and ends. Remove `time_marks`.")
    lengths = np.where(np.isnan(written.lengths), within.length, written.lengths)
    if not written.dated:
        seconds = np.empty(len(frame))
        for group in np.unique(groups):
            seconds[groups == group] = _past_midnight(within.seconds[groups == group])
        return Times(seconds, lengths, None, False, within.marks_end)
    stated = stated_zone(frame, clock.places, written.zones, settings.timezone)
    stated, name = (None, stated) if isinstance(stated, str) else (stated, "")
    shown = ZoneInfo(settings.timezone) if settings.timezone else None
    zone = stated or shown or (ZoneInfo(export.timezone) if export.timezone else None)
    offsets, bare = written.offsets, np.isnan(written.offsets)
    if zone is None and bare.any() and not bare.all():
        problem = "some times have an offset and some have none. Set `timezone` for the latter."
        raise frame.error(int((bare != bare[0]).argmax()), clock.place, problem)
    wall = days * DAY + np.where(within.elapsed, 0, within.seconds)
    if not bare[0] and (zone is None or typical):
        zone, name = timezone(timedelta(seconds=offsets[wall.argmin()])), ""
    seconds = wall - np.nan_to_num(offsets - (offsets[wall.argmin()] if typical else 0))
    for group in np.unique(groups[bare]) if zone and not typical else ():
        rows = bare & (groups == group)
        assert zone
        seconds[rows] = (ends_to_utc if within.marks_end else to_utc)(wall[rows], zone)
    seconds += np.where(within.elapsed, within.seconds, 0)
    zone = zone if typical else shown or zone
    return Times(seconds, lengths, zone, True, within.marks_end, bool(typical), name)


def _written(frame: Frame, clock: Clock, settings: FileSettings, export: Portal) -> _Written:
    texts = clock.written(frame)
    lengths, offsets = np.full((2, len(texts)), np.nan)
    zones = [] if clock.zone is None else [*map(zone_text, frame.column(clock.zone).to_pylist())]
    if not clock.date:
        zeros = np.zeros(len(texts))
        return _Written(zeros, zeros, lengths, offsets, set(), dated=False)
    if _as_number(texts[0]):
        days, seconds = np.divmod(_from_numbers(frame, clock, texts, offsets), DAY)
        return _Written(days, seconds, lengths, offsets, set(zones))
    if len(set(zones)) > 1:  # summer and winter time
        texts = [f"{text} {zone}" for text, zone in zip(texts, zones, strict=True)]
    starts, ends = _stamps(frame, clock, texts)
    day_first = _day_first(frame, clock, starts, settings, export)
    wall = _wall(frame, clock, starts, day_first)
    seconds = np.array([stamp.seconds for stamp in starts], dtype=float)
    suffixes = {stamp.zone for stamp in (*starts, *ends) if stamp}
    known = {zone: offset_seconds(zone) for zone in suffixes}
    offsets = np.array([known[stamp.zone] for stamp in starts], dtype=float)
    # An offset speaks for its own row. CET and its kin name the zone of the others too.
    names = {zone for zone in suffixes if re.match("UTC|GMT|[CEW]ET|MEZ", zone)} | set(zones)
    day = starts[0].day
    return _Written(
        (wall - seconds) / DAY,
        seconds,
        _lengths(starts, ends, wall, day_first),
        offsets,
        names,
        bool(day),
        bool(day) and not has_year(day),
    )


def _within_the_day(
    frame: Frame, clock: Clock, written: _Written, settings: FileSettings
) -> DayTimes:
    named = clock.numbers.get("hour", clock.numbers.get("period", clock.time_of_day))
    named_end = names_an_end(frame.header[clock.place if named is None else named])
    if clock.numbers:
        within = day_times(frame, clock.numbers, written.days, settings, named_end)
        if clock.date and (late := within.seconds > DAY + 3600).any():
            row = int(late.argmax())
            raise frame.error(row, clock.places[-1], not_a_time(clock.text(frame, row)))
        return within
    seconds = written.seconds.copy()
    # A 00:00 that follows the last step of its own date, each time, is that date's end.
    zero = np.flatnonzero(seconds == 0)
    if len(zero) and zero[0] > 1 and written.dated:
        last = 2 * seconds[zero - 1] - seconds[zero - 2] == DAY
        seconds[zero] = DAY * (last & (written.days[zero] == written.days[zero - 1])).all()
    ends = named_end or bool(seconds.min() > 0 and seconds.max() == DAY)
    ends &= named_end or not np.isfinite(written.lengths).any()
    ends = settings.time_marks == "end" if settings.time_marks else ends
    return DayTimes(seconds, np.zeros(len(seconds), bool), ends)


def _years_jump(days: Floats) -> bool:
    """Return whether the months follow one another, but are taken from different years."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    months, years = np.diff(dates.month), np.diff(dates.year)
    return bool(np.isin(months, (0, 1)).all() and np.count_nonzero(years[months == 1]) > 1)


def _in_stand_in_year(days: Floats) -> Floats:
    """Move dates to a year that is a leap year only if they have 29 February."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    month, day = dates.month.to_numpy(), dates.day.to_numpy()
    turns = np.diff(month, prepend=month[0])
    year = np.cumsum(turns == -11) - np.cumsum(turns == 11)
    leap = np.flatnonzero((month == 2) & (day == 29))
    year += 2004 - year[leap[0]] if len(leap) else 2001 - year.min()
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    return np.array(months.astype("datetime64[D]").astype(float) + day - 1)


def _as_number(text: str) -> tuple[int, bool] | None:
    return (
        from_number(float(text.replace(",", "."))) if re.fullmatch(r"\d+[.,]?\d*", text) else None
    )


def _from_numbers(frame: Frame, clock: Clock, texts: list[str], offsets: Floats) -> Floats:
    wall = np.empty(len(texts))
    for row, text in enumerate(texts):
        if (found := _as_number(text)) is None:
            raise frame.error(row, clock.place, not_a_time(text))
        wall[row], offsets[row] = found[0], 0 if found[1] else np.nan
    return wall


def not_a_time(text: str) -> str:
    """Say what is wrong with a cell that gave no time."""
    what = f"'{text[:80]}' is not a time" if text.strip() else "the cell is empty"
    return (
        f"{what}. Write a time like 2016-05-27 13:00, or give its form as `time_format`, such as "
        "'%d.%m.%Y %H:%M'. To take each row as one period, set `time_columns: []`."
    )


def _stamps(frame: Frame, clock: Clock, texts: list[str]) -> tuple[list[Stamp], list[Stamp | None]]:
    if len({text[-6:] for text in texts[:3] if re.search(r":\d\d-\d\d:\d\d$", text)}) == 3:
        texts = [f"{text[:-6]} - {text[-5:]}" for text in texts]  # 13:00-14:00, not an offset
    starts: list[Stamp] = []
    ends = []
    for row, text in enumerate(texts):
        start, end = parse_range(text)
        first = starts[0] if starts else start
        if not start or not first or _form(start.day) != _form(first.day):
            raise frame.error(row, clock.place, not_a_time(text))
        if start.zone and offset_seconds(start.zone.split("/")[0]) is None:
            problem = f"the zone {start.zone} is unknown. Write an offset, such as -05:00."
            raise frame.error(row, clock.place, problem)
        starts.append(start)
        ends.append(end)
    if clock.end is not None and not any(ends):
        cells = frame.column(clock.end).to_pylist()
        ends = [parse_stamp(text) or parse_stamp(clock_text(text) or "") for text in cells]
    return starts, ends


@lru_cache(maxsize=4096)
def _form(day: str) -> tuple[bool, bool]:
    return bool(day), has_year(day)


def _seconds(stamps: list[Stamp], day_first: bool) -> Floats:
    days = [day_number(stamp.day, day_first) if stamp.day else 0 for stamp in stamps]
    seconds: Floats = np.array(days, dtype=float) * DAY + [stamp.seconds for stamp in stamps]
    return seconds


def _wall(frame: Frame, clock: Clock, stamps: list[Stamp], day_first: bool) -> Floats:
    wall = _seconds(stamps, day_first)
    if np.isnan(wall).any():
        row = int(np.isnan(wall).argmax())
        problem = f"there is no date {stamps[row].day} from 1900 to 2200. Check it"
        swapped = day_number(stamps[row].day, not day_first) is not None
        raise frame.error(
            row, clock.place, problem + (", and `date_order`." if swapped else " or `time_format`.")
        )
    return wall


def _lengths(starts: list[Stamp], ends: list[Stamp | None], wall: Floats, first: bool) -> Floats:
    if not any(ends):
        return np.full(len(wall), np.nan)
    lengths = (
        _seconds([end or start for start, end in zip(starts, ends, strict=True)], first) - wall
    )
    undated = np.array([bool(end and not end.day) for end in ends])
    lengths[undated] %= DAY
    return np.where(lengths > 0, lengths, np.nan)


def _day_first(
    frame: Frame, clock: Clock, stamps: list[Stamp], settings: FileSettings, export: Portal
) -> bool:
    """Settle the order of day and month from the dates themselves where they allow only one."""
    headings = " ".join(frame.headings(clock.place)).casefold()
    if re.search(r"(?<!y)yy\Wmm\Wdd", headings) and not re.search(r"\d{4}", stamps[0].day):
        problem = "the header puts the year first. Set a `time_format`, such as '%y/%m/%d %H:%M'."
        raise frame.error(0, clock.place, problem)
    if settings.date_order:
        return settings.date_order == "day_first"
    days = [day for day in dict.fromkeys(stamp.day for stamp in stamps) if day]
    by_day, by_month = (
        np.array([day_number(day, first) for day in days], dtype=float) for first in (True, False)
    )
    impossible = np.isnan(by_day).sum(), np.isnan(by_month).sum()
    if any(impossible) or np.array_equal(by_day, by_month):
        return bool(impossible[0] <= impossible[1])
    if shown := re.search(r"(dd\Wmm)|mm\Wdd", headings):
        return bool(shown[1])
    if export.date_order == "day_first" or "." in days[0]:
        return True
    unbroken = [bool(np.ptp(numbers) < len(days)) for numbers in (by_day, by_month)]
    if unbroken[0] != unbroken[1] and len({stamp.seconds for stamp in stamps}) > 1:
        return unbroken[0]
    day = days[(by_day != by_month).argmax()]
    raise frame.error(
        [stamp.day for stamp in stamps].index(day),
        clock.place,
        f"{day} may have the day or the month first. Set `date_order` to day_first or "
        f"month_first, as in {settings.advice('date_order: day_first')}.",
    )


def _past_midnight(wall: Floats) -> Floats:
    """Count times of day on through the days."""
    return wall + DAY * np.cumsum(np.diff(wall, prepend=wall[0]) < -DAY / 2)
