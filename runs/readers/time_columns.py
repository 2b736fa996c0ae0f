"""Which columns of a series hold its times."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import matches
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import Stamp, is_time, parse_range
from dermarket.runs.readers.units import fold

TIME_NAME = re.compile(
    r"(utc|local|start)?(time|timestamp|datetime|date|datum|datumvon|zeit|zeitstempel|mtu|snapshot)"
    r"(utc|local|[cew]e[st]{1,2}|cetcest)?|utc"
)
_END_NAME = re.compile(
    r"(?<![a-z])(end|ending|ende|bis|to|until)(?![a-z])|^end(time|date)|ending$|^he$"
)
_MIDNIGHT = " 00:00:00"  # which spreadsheets and pandas add to a date
_PARTS = {
    "year": "year|yr|jahr|anno",
    "month": "month|monat|mese",
    "day": "day|tag|giorno",
    "hour": "(hours?|hr|stunde|ora)(end|ending|beginning|ofday)?(h|utc|local|cet)?|he"
    "|(time|t|zeit)(in)?(h|hr|hours)",
    "minute": "minutes?(min)?|minuto|(time|t|zeit)(in)?min(s|utes)?",
}


class Clock(NamedTuple):
    """The columns that hold times."""

    place: int
    time_of_day: int | None  # where `place` holds dates alone
    end: int | None
    all: frozenset[int]
    parts: Mapping[str, int] = {}  # the columns of a time that is given as several numbers

    def texts(self, frame: Frame) -> list[str]:
        """Return each row's time, put together from its columns."""
        parts = {name: frame.column(place).to_pylist() for name, place in self.parts.items()}
        days: list[str] = frame.column(self.place).to_pylist()
        if "year" in parts:
            days = list(map(_date_text, parts["year"], parts["month"], parts["day"]))
        if self.time_of_day is not None:
            clocks = frame.column(self.time_of_day).to_pylist()
        elif parts.keys() & {"hour", "minute"}:
            hours, minutes = (parts.get(name, ["0"] * len(days)) for name in ("hour", "minute"))
            if self.place in (self.parts.get("hour"), self.parts.get("minute")):
                return [_clock_text(h, m, wrap=True) for h, m in zip(hours, minutes, strict=True)]
            clocks = list(map(_clock_text, hours, minutes))
        else:
            return days
        return [f"{d.removesuffix(_MIDNIGHT)} {t}" for d, t in zip(days, clocks, strict=True)]

    def counted_hours(self, frame: Frame) -> Floats | None:
        """Return the hours if they count through each day, up to 23 or 25 as clocks change."""
        if "hour" not in self.parts or "minute" in self.parts or self.place == self.parts["hour"]:
            return None
        cells = frame.column(self.parts["hour"])
        if not matches(cells, "0?[1-9]|1[0-9]|2[0-5]").all():
            return None
        hours = pd.Series(cells.to_pylist()).astype(float)
        days = hours.groupby(self.dates().texts(frame)).agg(["max", "nunique"])
        odd = (days["max"] == days["nunique"]) & days["max"].isin([23, 25])
        return np.asarray(hours) if odd.any() else None

    def dates(self) -> "Clock":
        """Return this clock without its hours."""
        return self._replace(parts={n: at for n, at in self.parts.items() if n != "hour"})

    def text(self, frame: Frame, row: int) -> str:
        """Return one row's time."""
        return self.texts(frame.only(np.array([row])))[0]


def names_an_end(header: str) -> bool:
    """Return whether a column's times are the ends of intervals, as in `HourEnding`."""
    return bool(_END_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def find_clock(frame: Frame) -> Clock | None:
    """Return the time columns, if there are any. Of several, one in UTC or with offsets leads."""
    stamps: dict[int, Stamp | None] = {}
    head = frame.only(np.arange(min(len(frame), 3)))
    rows = [frame.cells.row(row) for row in head.rows]
    for place, name in enumerate(frame.header):
        cell = next((row[place] for row in rows if place < len(row) and is_time(row[place])), "")
        if cell or TIME_NAME.fullmatch(fold(name)):
            stamps[place] = parse_range(cell)[0]
    parts = _parts(frame)
    if not any(stamp and stamp.day for stamp in stamps.values()) and (
        clock := _numbered_clock(head, parts, list(stamps))
    ):
        return clock
    if not stamps:
        return None
    ends = [place for place in stamps if names_an_end(frame.header[place])]
    clocks = [place for place, stamp in stamps.items() if stamp and not stamp.day]

    def rank(place: int) -> tuple[bool, ...]:
        stamp, name = stamps[place], frame.header[place]
        zoned = bool(stamp and stamp.zone) or "utc" in name.casefold()
        timed = bool(stamp and stamp.day)
        return not timed, place in ends, not zoned, not TIME_NAME.fullmatch(fold(name))

    place = min(stamps, key=rank)
    dates_alone = _dates_alone(frame, head, place)
    starts = sorted(clocks, key=ends.__contains__)
    time_of_day = starts[0] if starts and dates_alone and place not in clocks else None
    later = [end for end in ends if end not in (place, time_of_day)]
    numbered = dates_alone and time_of_day is None and any(map(is_time, head.sample(place)))
    parts = {n: at for n, at in parts.items() if numbered and n in ("hour", "minute")}
    every = frozenset({*stamps, *parts.values()})
    return Clock(place, time_of_day, next(iter(later), None), every, parts)


def _parts(frame: Frame) -> dict[str, int]:
    """Return the columns of numbers that are named as a part of a time."""
    names = [fold(name) for name in frame.header]
    parts = {
        part: place
        for place, name in enumerate(names)
        for part, pattern in _PARTS.items()
        if re.fullmatch(pattern, name)
        and (part == "month" or re.fullmatch(r"[\d.,]+", frame.cell(0, place)))
    }
    after = parts.get("hour", len(names)) + 1
    if names[after : after + 1] == ["min"] and "max" not in names:
        parts.setdefault("minute", after)
    return parts


def _numbered_clock(head: Frame, parts: dict[str, int], clocks: list[int]) -> Clock | None:
    """Return the clock of a file that has no written dates. Whole hours alone only count rows."""
    every = frozenset({*parts.values(), *clocks})
    if {"year", "month", "day"} <= parts.keys():
        return Clock(parts["year"], next(iter(clocks), None), None, every, parts)
    parts = {name: parts[name] for name in ("hour", "minute") if name in parts}
    fractions = any(re.search(r"[.,]0*[1-9]", c) for at in parts.values() for c in head.sample(at))
    if not clocks and ("minute" in parts or fractions):
        return Clock(next(iter(parts.values())), None, None, every, parts)
    return None


def _dates_alone(frame: Frame, head: Frame, place: int) -> bool:
    def untimed(cells: list[str]) -> bool:
        return not any(":" in cell.removesuffix(_MIDNIGHT) for cell in cells)

    if not any(cell.endswith(_MIDNIGHT) for cell in head.sample(place)):
        return untimed(head.sample(place))
    return untimed([c for c in frame.column(place).unique().to_pylist() if c[:1].isdigit()])


def _date_text(year: str, month: str, day: str) -> str:
    year, month, day = (text.removesuffix(".0") for text in (year, month, day))
    return f"{year}-{month}-{day}" if month.isdigit() else f"{day}-{month}-{year}"


def _clock_text(hour: str, minute: str, wrap: bool = False) -> str:
    """Write numbers as a time of day. With `wrap`, they may count on through the days."""
    if not all(re.fullmatch(r"[0-9]{1,9}([.,][0-9]*)?", text) for text in (hour, minute)):
        return f"{hour}:{minute}"  # which is refused as no time
    minutes = round(60 * float(hour.replace(",", ".")) + float(minute.replace(",", ".")))
    return "{:02}:{:02}".format(*divmod(minutes % 1440 if wrap else minutes, 60))
