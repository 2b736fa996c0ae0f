"""Which columns of a series hold its times: those that the scenario names, or else the file."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dermarket.grid.errors import InputError
from dermarket.runs.readers.counters import calendar_columns, counts_a_day, whole_numbers
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import (
    Stamp,
    clock_text,
    date_text,
    is_time,
    is_yearless,
    parse_range,
)
from dermarket.runs.readers.time_formats import standard_text
from dermarket.runs.readers.units import fold
from dermarket.runs.readers.zones import is_zone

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
_THING = re.compile(
    r"meter|z[äa]e?hler|contatore|compteur|house|haus|home|customer|kunde|client|consumer|user|site"
    r"|building|flat|apartment|feeder|bus(?![a-z])|node|station|plant|turbine|inverter|device"
    r"|channel|sensor|scenario|zone|area|region|^(id|der|unit|m)$"
)
_PERIOD = re.compile(r"period|interval|hour|stunde|slot|step|time|zeit")
_HEAD = 5000  # how many rows show what a column is


class Clock(NamedTuple):
    """The columns that hold times: a date, and a time of day as text or as numbers."""

    date: tuple[int, ...] = ()  # as text, perhaps with its time, or [year,] month and day
    time_of_day: int | None = None
    numbers: Mapping[str, int] = {}  # hour or period, and minute or part of the hour
    end: int | None = None
    zone: int | None = None
    others: frozenset[int] = frozenset()  # the same times once more, as in another zone
    form: str | None = None  # that the columns `date` have together

    @property
    def places(self) -> list[int]:
        """The columns that make up a row's time."""
        every = (*self.date, self.time_of_day, *self.numbers.values())
        return [place for place in every if place is not None]

    @property
    def place(self) -> int:
        """The first of them."""
        return self.places[0]

    @property
    def all(self) -> frozenset[int]:
        """The columns that hold no series."""
        return self.others.union(p for p in (*self.places, self.end, self.zone) if p is not None)

    def written(self, frame: Frame) -> list[str]:
        """Return what the columns of dates and of times of day say together, in each row."""
        columns = [frame.column(place).to_pylist() for place in self.date]
        if self.form:
            days = _formatted(frame, self.date, self.form)
        elif len(columns) > 1:
            days = list(map(_date_from_parts, *columns))
        else:
            days = columns[0] if columns else [""] * len(frame)
        if self.time_of_day is None and not self.numbers:
            return days
        dates = {day: date_text(day.removesuffix(_MIDNIGHT)) for day in set(days)}
        if self.time_of_day is None:
            return [dates[day] for day in days]
        cells = frame.column(self.time_of_day).to_pylist()
        clocks = {cell: clock_text(cell) or cell for cell in set(cells)}
        return [f"{dates[d]} {clocks[c]}".strip() for d, c in zip(days, cells, strict=True)]

    def text(self, frame: Frame, row: int) -> str:
        """Return one row's time as the file has it."""
        return " ".join(frame.cell(row, place).removesuffix(_MIDNIGHT) for place in self.places)


def names_an_end(header: str) -> bool:
    """Return whether a column's times are the ends of intervals, as in `HourEnding`."""
    return bool(_END_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", header).casefold()))


def given_clock(frame: Frame, places: Sequence[int], form: str | None) -> Clock:
    """Return the clock of the columns `places`: the date first, and then ever shorter spans."""
    head = frame.only(np.arange(min(len(frame), _HEAD)))
    cells = [frame.cell(0, place) for place in places]
    if form:
        joined = (_joined(cells[:count]) for count in range(1, len(cells) + 1))
        count = next(
            (n for n, text in enumerate(joined, 1) if standard_text(text, form)), len(cells)
        )
    elif _part(frame.header[places[0]]) in ("hour", "minute"):
        count = 0
    elif len(cells) > 1 and re.fullmatch(r"\d{4}(\.0)?", cells[0]):
        count = 3
    elif len(cells) > 1 and re.fullmatch(r"\d\d?(\.0)?|[^\W\d]+", cells[0]):
        count = 2
    else:
        count = 1
    clock, rest = Clock(tuple(places[:count]), form=form), list(places[count:])
    if rest and count and not dates_alone(head, clock):
        clock = clock._replace(end=rest.pop(0))
    elif rest and clock_text(cells[count]):
        clock = clock._replace(time_of_day=rest.pop(0))
        clock = clock._replace(end=rest.pop(0) if rest else None)
    elif rest:
        named = _part(frame.header[rest[0]])
        first = named if named in ("hour", "minute") else "hour" if rest[1:] else "period"
        numbers: dict[str, int] = {first: rest.pop(0)}
        if rest:
            second = "minute" if _part(frame.header[rest[0]]) == "minute" else "part"
            numbers[second] = rest.pop(0)
        clock = clock._replace(numbers=numbers)
    if rest or count > len(cells):
        raise InputError(
            f"{frame.cells.origin}: `time_columns` do not make up a time. List the date, or the "
            "year, month and day, and then the time, or the hour and minute. Or set `time_format`."
        )
    others = {p for p in range(len(frame.header)) if is_time(frame.cell(0, p))}
    return clock._replace(others=frozenset(others), zone=_zone_column(head))


def find_clock(frame: Frame, spared: Collection[int] = ()) -> Clock | None:
    """Return the time columns, if there are any. Numbers in the columns `spared` are no times."""
    head = frame.only(np.arange(min(len(frame), _HEAD)))
    rows = [frame.cells.row(row) for row in head.rows[:3]]
    stamps: dict[int, Stamp | None] = {}
    for place, name in enumerate(frame.header):
        cell = next((row[place] for row in rows if place < len(row) and is_time(row[place])), "")
        if cell or TIME_NAME.fullmatch(fold(name)):
            stamps[place] = parse_range(cell)[0]
    parts = _named_parts(frame)
    free = [place for place in range(min(len(frame.header), 50)) if place not in spared]
    ends = [place for place in stamps if names_an_end(frame.header[place])]
    clocks = sorted((p for p, s in stamps.items() if s and not s.day), key=ends.__contains__)
    date = _date_columns(head, stamps, parts, free)
    numbers: dict[str, int] = {name: parts[name] for name in ("hour", "minute") if name in parts}
    clock = Clock(date, others=frozenset(stamps), zone=_zone_column(head))
    if not date and clocks:
        clock = clock._replace(date=(clocks[0],))
    elif not date:  # whole hours alone only count the rows
        split = any(re.search(r"[.,]0*[1-9]", c) for p in numbers.values() for c in head.sample(p))
        return Clock(numbers=numbers) if split or "minute" in numbers else None
    elif dates_alone(head, clock):
        free = [place for place in free if place not in date]
        days = clock.written(head)
        clocks += [p for p in free if len(set(days)) < len(days) and _all_clocks(head, p)]
        if clocks:
            clock = clock._replace(time_of_day=clocks[0], others=clock.others | {*clocks})
        elif "hour" in numbers or "minute" in numbers:
            clock = clock._replace(numbers=numbers)
        else:
            counters = (place for place in free if not _numbers_things(head, place))
            period = next((place for place in counters if counts_a_day(head, place, days)), None)
            hours = [p for p in free if p in stamps and re.fullmatch(r"\d{1,4}", head.cell(0, p))]
            numbers = (
                {"period": period} if period is not None else {"hour": hours[0]} if hours else {}
            )
            clock = clock._replace(numbers=numbers)
    return clock._replace(end=next((end for end in ends if end not in clock.places), None))


def _numbers_things(head: Frame, place: int) -> bool:
    """Return whether a column's name or prefix says that it numbers meters or the like."""
    names = (
        re.sub(r"[\W\d_]+$", "", t).casefold() for t in (head.header[place], head.cell(0, place))
    )
    return any(_THING.search(name) and not _PERIOD.search(name) for name in names)


def _date_columns(
    head: Frame, stamps: Mapping[int, Stamp | None], parts: Mapping[str, int], free: list[int]
) -> tuple[int, ...]:
    """Return the columns of the date. Of several written ones, one in UTC or with offsets leads."""

    def rank(place: int) -> tuple[bool, ...]:
        stamp, name = stamps[place], head.header[place]
        zoned = bool(stamp and stamp.zone) or "utc" in name.casefold()
        return names_an_end(name), not zoned, not TIME_NAME.fullmatch(fold(name))

    if written := [place for place, stamp in stamps.items() if stamp and stamp.day]:
        return (min(written, key=rank),)
    if {"month", "day"} <= parts.keys():
        return tuple(parts[name] for name in ("year", "month", "day") if name in parts)
    for place in free[:5]:
        cells = head.sample(place)[:20]
        compact = all(
            len(cell) == 8 and cell.isdigit() and date_text(cell) != cell for cell in cells
        )
        yearless = all(map(is_yearless, cells)) and not _all_clocks(head, place)
        yearless &= len(cells) > 1 or len("".join(cells)) > 3  # not a label such as 1/2
        if cells and (compact or yearless):
            return (place,)
    # Such as serial numbers, or times in a form that is reported as unknown.
    unread = [place for place, stamp in stamps.items() if not stamp and head.cell(0, place)]
    if unread:
        return (min(unread, key=rank),)
    return calendar_columns(head, free[:8]) or (() if any(stamps.values()) else (*stamps,)[:1])


def counted_by(frame: Frame, count: int) -> Literal["hours", "dates"] | None:
    """Return what the first `count` columns of a series without times number its rows by."""
    parts = _named_parts(frame)
    if "month" in parts and len(frame.sample(parts["month"])) > 1:
        return "dates"
    head = frame.only(np.arange(min(len(frame), _HEAD)))
    for place in range(1, count):  # such as a year, the day of the year, and the hour
        before = [head.column(other).to_pylist() for other in range(place)]
        dated = place > 1 or re.fullmatch(r"\d{4,5}", before[0][0])
        if dated and counts_a_day(head, place, list(map(" ".join, zip(*before, strict=True)))):
            return "dates"
    if any(
        re.fullmatch(r"\d\d? ?- ?\d\d?", frame.cell(0, place)) and _all_clocks(frame, place)
        for place in range(min(count, 3))
    ):
        return "hours"
    hours = whole_numbers(frame, parts["hour"]) if "hour" in parts else None
    return "hours" if hours is not None and (np.diff(hours) % 24 == 1).all() else None


def _part(header: str) -> str | None:
    return next((part for part, name in _PARTS.items() if re.fullmatch(name, fold(header))), None)


def _named_parts(frame: Frame) -> dict[str, int]:
    """Return the columns of numbers that are named as a part of a time."""
    parts = {
        part: place
        for place, part in enumerate(map(_part, frame.header))
        if part and (part == "month" or re.fullmatch(r"[\d.,]+", frame.cell(0, place)))
    }
    names = [fold(name) for name in frame.header]
    after = parts.get("hour", len(names)) + 1
    if names[after : after + 1] == ["min"] and "max" not in names:
        parts.setdefault("minute", after)
    return parts


def _all_clocks(head: Frame, place: int) -> bool:
    """Return whether a column holds times of day. Of 00.15, the zeros tell that it is no number."""
    if not clock_text(head.cell(0, place)):
        return False
    cells = [cell for cell in head.sample(place) if re.search(r"\d", cell)]
    telling = any(not re.fullmatch(r"[1-9]\d?\.\d\d|0\.\d\d", cell) for cell in cells)
    return telling and len(cells) > 1 and all(map(clock_text, cells))


def _zone_column(head: Frame) -> int | None:
    for place, (name, cell) in enumerate(
        zip(head.header, head.cells.row(head.rows[0]), strict=False)
    ):
        if is_zone(cell, name) and all(is_zone(one, name) for one in head.sample(place)):
            return place
    return None


def dates_alone(head: Frame, clock: Clock) -> bool:
    """Return whether the columns of the date hold no time of day."""
    if clock.form or len(clock.date) > 1:
        return not re.search("%[HI]", clock.form or "")
    cells = [c for c in head.column(clock.date[0]).unique().to_pylist() if re.search(r"\d", c)]
    if any(re.fullmatch(r"\d{5}[.,]0*[1-9]\d*|\d{9,}(\.0)?", cell) for cell in cells):
        return False  # a serial number with a fraction of a day, or a Unix time
    stamps = (parse_range(cell.removesuffix(_MIDNIGHT))[0] for cell in cells)
    timed = any(":" in cell.removesuffix(_MIDNIGHT) for cell in cells)
    return not (timed or any(stamp and stamp.seconds for stamp in stamps))


def _date_from_parts(*parts: str) -> str:
    *year, month, day = (text.removesuffix(".0") for text in parts)
    if not month.isdigit():
        return " ".join([day, month, *year])
    return f"{year[0] if year else '-'}-{month}-{day}"


def _joined(cells: Sequence[str]) -> str:
    return " ".join(cell.removesuffix(".0") for cell in cells)


def _formatted(frame: Frame, places: Sequence[int], form: str) -> list[str]:
    columns = [frame.column(place).to_pylist() for place in places]
    texts = list(map(_joined, zip(*columns, strict=True)))
    standard = {text: standard_text(text, form) or "" for text in dict.fromkeys(texts)}
    for text in (text for text, found in standard.items() if not found):
        problem = f"'{text[:80]}' does not fit `time_format: '{form}'`. Correct one of them."
        raise frame.error(texts.index(text), places[0], problem)
    return [standard[text] for text in texts]
