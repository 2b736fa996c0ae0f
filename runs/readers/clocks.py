"""What the time columns of a series say, and in which zone."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import Flags
from dermarket.runs.readers.exports import Export, legend_of
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import (
    DAY,
    Stamp,
    day_number,
    from_number,
    offset_seconds,
    parse_range,
    parse_stamp,
)
from dermarket.runs.readers.time_columns import Clock, names_an_end

_ZONE_NAME = re.compile(
    r"(?<![a-z])((?:utc|gmt)(?: ?[-+]\d\d?(?::\d\d)?)?|cet|mez|eet|wet)(?![a-z])", re.IGNORECASE
)
# ENTSO-E's "CET" and its kin follow summer time.
_REGIONS = {"CET": "Europe/Brussels", "MEZ": "Europe/Berlin", "EET": "Europe/Athens"}
_REGIONS |= {"WET": "Europe/Lisbon"}


class Times(NamedTuple):
    """A time for each row, in seconds since 1970, or since midnight if it is not `dated`."""

    seconds: Floats  # NaN for a time that the clocks skip
    lengths: Floats  # NaN where the file gives no end
    zone: tzinfo | None
    dated: bool
    marks_end: bool


def read_times(frame: Frame, clock: Clock, settings: FileSettings, export: Export) -> Times:
    """Read the time of each row."""
    if settings.time_marks != "start" and (hours := clock.counted_hours(frame)) is not None:
        plain = settings.model_copy(update={"time_marks": None})
        days = read_times(frame, clock.dates(), plain, export)
        return days._replace(seconds=days.seconds + 3600 * hours, marks_end=True)
    timed = clock.parts.get("hour", clock.place) if clock.time_of_day is None else clock.time_of_day
    texts, marks_end = clock.texts(frame), names_an_end(frame.header[timed])
    if "hour" in clock.parts:  # hours from 1 to 24 are each named for their end
        marks_end |= {text[-5:] for text in texts} & {"00:00", "24:00"} == {"24:00"}
    marks_end = settings.time_marks == "end" if settings.time_marks else marks_end
    lengths, offsets = np.full((2, len(texts)), np.nan)
    if _as_number(texts[0]):
        wall, suffixes, dated = _from_numbers(frame, clock, texts, offsets), set[str](), True
    else:
        starts, ends = _stamps(frame, clock, texts)
        day_first = _day_first(frame, clock, starts, settings, export)
        wall, dated = _wall(frame, clock, starts, day_first), bool(starts[0].day)
        lengths = _lengths(starts, ends, wall, day_first)
        suffixes = {stamp.zone for stamp in (*starts, *ends) if stamp}
        known = {zone: offset_seconds(zone) for zone in suffixes}
        offsets = np.array([known[stamp.zone] for stamp in starts], dtype=float)
    if marks_end and np.isfinite(lengths).any():
        raise frame.error(0, clock.place, "the file gives starts and ends. Remove `time_marks`.")
    if not dated:
        return Times(_past_midnight(wall), lengths, None, False, marks_end)
    stated = _stated_zone(frame, clock, suffixes, settings)
    shown = ZoneInfo(settings.timezone) if settings.timezone else None
    zone = stated or shown or (ZoneInfo(export.timezone) if export.timezone else None)
    bare = np.isnan(offsets)
    if zone is None and bare.any() and not bare.all():
        problem = "some times have an offset and some have none. Set `timezone` for the latter."
        raise frame.error(int((bare != bare[0]).argmax()), clock.place, problem)
    if zone is None and not bare[0]:
        zone = timezone(timedelta(seconds=offsets[wall.argmin()]))
    seconds = wall - np.nan_to_num(offsets)
    if zone and bare.any():
        seconds[bare] = (_ends_to_utc if marks_end else _to_utc)(wall[bare], zone)
    return Times(seconds, lengths, shown or zone, True, marks_end)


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
    advice = " If it only numbers the rows, call the column `period`." if text.isdigit() else ""
    return f"{what}. Write a time like 2016-05-27 13:00.{advice}"


def _stamps(frame: Frame, clock: Clock, texts: list[str]) -> tuple[list[Stamp], list[Stamp | None]]:
    if len({text[-6:] for text in texts[:3] if re.search(r":\d\d-\d\d:\d\d$", text)}) == 3:
        texts = [f"{text[:-6]} - {text[-5:]}" for text in texts]  # 13:00-14:00, not an offset
    starts: list[Stamp] = []
    ends = []
    for row, text in enumerate(texts):
        start, end = parse_range(text)
        if start is None or bool(start.day) != bool((starts[0] if starts else start).day):
            raise frame.error(row, clock.place, not_a_time(text))
        if start.zone and offset_seconds(start.zone.split("/")[0]) is None:
            problem = f"the zone {start.zone} is unknown. Write an offset, such as -05:00."
            raise frame.error(row, clock.place, problem)
        starts.append(start)
        ends.append(end)
    if clock.end is not None and not any(ends):
        ends = [parse_stamp(text) for text in frame.column(clock.end).to_pylist()]
    return starts, ends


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
        raise frame.error(row, clock.place, problem + (", and `date_order`." if swapped else "."))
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
    frame: Frame, clock: Clock, stamps: list[Stamp], settings: FileSettings, export: Export
) -> bool:
    """Settle the order of day and month from the dates themselves where they allow only one."""
    if settings.date_order:
        return settings.date_order == "day_first"
    days = [day for day in dict.fromkeys(stamp.day for stamp in stamps) if day]
    by_day, by_month = (
        np.array([day_number(day, first) for day in days], dtype=float) for first in (True, False)
    )
    impossible = np.isnan(by_day).sum(), np.isnan(by_month).sum()
    if any(impossible) or np.array_equal(by_day, by_month):
        return bool(impossible[0] <= impossible[1])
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


def _stated_zone(
    frame: Frame, clock: Clock, suffixes: set[str], settings: FileSettings
) -> tzinfo | None:
    """Return the zone that the header, a legend or a suffix such as (CET/CEST) names."""
    legend = legend_of(frame, clock.place) or ""
    if re.fullmatch(r"[A-Z]\w+(/[\w+-]+)+", legend) and legend[:3] not in _REGIONS:
        try:
            return ZoneInfo(legend)
        except (KeyError, ValueError, OSError):
            pass
    places = [p for p in (clock.place, clock.time_of_day, clock.parts.get("hour")) if p is not None]
    names = [row[place] for row in (frame.header, frame.units) for place in places if row[place:]]
    found = _ZONE_NAME.search(" ".join([*names, legend, *sorted(suffixes)]))
    if not found:
        return None
    name = found[1].upper()
    if name in _REGIONS:
        standard = f"Etc/GMT{-(offset_seconds(name) or 0) // 3600:+d}"
        return ZoneInfo(standard if settings.timezone == standard else _REGIONS[name])
    offset = offset_seconds(name)
    return timezone(timedelta(seconds=offset)) if offset else UTC


def _ends_to_utc(wall: Floats, zone: tzinfo) -> Floats:
    """Place ends. The one at a change of the clocks is written in the new time or in the old."""
    readings = _to_utc(wall, zone), _to_utc(wall - 1, zone) + 1
    return max(readings, key=lambda seconds: len(np.unique(seconds[np.isfinite(seconds)])))


def _to_utc(wall: Floats, zone: tzinfo) -> Floats:
    """Place local times. Of the hour that comes twice, the rows that come first are summer's."""
    local = pd.DatetimeIndex(wall.astype(np.int64).astype("datetime64[s]"))

    def place(summer: bool) -> Floats:
        placed = local.tz_localize(zone, np.full(len(local), summer), nonexistent="NaT")
        seconds = (placed - pd.Timestamp(0, tz="UTC")).total_seconds()
        return np.array(seconds, dtype=float)

    both = place(True), place(False)
    early, late = np.minimum(*both), np.maximum(*both)
    twice = np.flatnonzero(early < late)
    twice = twice[::-1] if wall[0] > wall[-1] else twice
    second: Flags = np.zeros(len(wall), bool)
    latest: dict[float, float] = {}  # for each autumn
    for row in twice:
        season = round(wall[row] / DAY / 30)
        second[row] = wall[row] <= latest.get(season, -np.inf)
        latest[season] = max(wall[row], latest.get(season, -np.inf))
    return np.where(second, late, early)
