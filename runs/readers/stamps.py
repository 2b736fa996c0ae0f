"""One written time, such as `27.10.2019 02:00 - 27.10.2019 03:00 (CET/CEST)`."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

DAY = 86_400
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569  # the serial number of 1970-01-01
_MONTH_NAMES = (
    "jan gen|feb|mar mär mrz|apr|may mai mag|jun giu|jul lug|aug ago|sep set|oct okt ott|nov"
    "|dec dez dic"
)
_MONTHS = {
    name: n for n, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split(" ")
}
_OFFSET_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_OFFSET_HOURS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)|(?:19|2[01])\d{{6}}"
    rf"|\d\d?\.?[ -]{_MONTH}[ -](?:\d{{4}}|\d\d(?!:))|{_MONTH} \d\d?,? \d{{4}}"
)
_CLOCK = r"(\d\d?)[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?\s?([AP]M)?"
_ZONE = r"\s*\(?((?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{1,4}(?:/[A-Z]{3,4})?)\)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_YEARLESS = rf"--\d\d?-\d\d?|\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?\.?[ -]{_MONTH}|{_MONTH}[ -]\d\d?"
_AT = r"(?:,?\s+(?:[^\W\d_]{1,5}\.?\s)?|[T:_])"  # perhaps with a word, such as at or Kl.
_STAMP = re.compile(rf"{_WEEKDAY}({_DATE})(?:{_AT}{_CLOCK})?(?:{_ZONE})?", re.IGNORECASE)
_STAMP_WITHOUT_YEAR = re.compile(
    rf"{_WEEKDAY}({_YEARLESS})(?:,?\s+(?=\d\d?:){_CLOCK}(?:{_ZONE})?)?", re.IGNORECASE
)
_HOUR = r"(\d\d?)(?:[:.h](\d\d)(?::00)?| ?h)?"
_HOURS = re.compile(rf"(?:[^\W\d_]{{1,5}}\.? ?)?{_HOUR}(?: ?[-–] ?{_HOUR})?(?: [^\W\d_]{{1,3}})?")
_ENDS_IN_HOURS = re.compile(r"(.*\d{4}.*\s)(\d\d? ?[-–] ?\d\d?)")
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_RANGE = re.compile(r"\s[-–]\s|(?<=^\d\d:\d\d)[-–]")
_CLOCK_ALONE = re.compile(rf"(?=\d\d?:){_CLOCK}", re.IGNORECASE)


class Stamp(NamedTuple):
    """A time whose date may still be read in two ways."""

    day: str  # empty for a time of day
    seconds: int  # since midnight
    zone: str = ""


def parse_stamp(text: str) -> Stamp | None:
    """Return one time, or None if `text` is not one."""
    if found := _STAMP.fullmatch(text) or _STAMP_WITHOUT_YEAR.fullmatch(text):
        day, *clock, zone = found.groups()
    elif found := _CLOCK_ALONE.fullmatch(text):
        day, clock, zone = "", list(found.groups()), ""
    else:
        return None
    hour, minute, second = (int(part or 0) for part in clock[:3])
    if clock[3] and hour <= 12:
        hour = hour % 12 + (12 if clock[3].upper() == "PM" else 0)
    seconds = 3600 * hour + 60 * minute + second
    valid = minute < 60 and second < 60 and seconds <= DAY
    return Stamp(day, seconds, (zone or "").upper()) if valid else None


def parse_range(text: str) -> tuple[Stamp | None, Stamp | None]:
    """Return the start of a time or a range, and the end of a range."""
    if ":" not in text and (found := _ENDS_IN_HOURS.fullmatch(text)):
        text = found[1] + (clock_text(found[2]) or found[2])
    start, *end = _RANGE.split(text, maxsplit=1)
    return parse_stamp(start), parse_stamp(end[0]) if end else None


def is_time(text: str) -> bool:
    """Return whether `text` is a date or a time, and could not be a number."""
    stamp = None if text.isdigit() else parse_range(text)[0]
    return bool(stamp and (has_year(stamp.day) or ":" in text))


def has_year(day: str) -> bool:
    """Return whether the date of a Stamp has a year."""
    return day.isdigit() or len(_PARTS.findall(day)) == 3


def is_yearless(text: str) -> bool:
    """Return whether `text` is a day and a month, such as 01.06. or Jun 1."""
    fits = re.fullmatch(_YEARLESS, text)
    return bool(fits) and any(day_number(text, first) is not None for first in (True, False))


def clock_text(text: str) -> str | None:
    """Return a time of day or a range, such as 0h15 or 23-00, as 00:15 or 23:00 - 00:00."""
    text = re.sub(r"(?i)\b(?<![:.])(\d\d?) ?([ap]m)\b", r"\1:00 \2", text)
    zone = re.fullmatch(r"(.*\d) ([A-Z]{3,4})", text)
    if zone and (clock := clock_text(zone[1])):
        return f"{clock} {zone[2]}"
    found = _HOURS.fullmatch(text) if not re.search("(?i)[ap]m", text) else None
    if not found:
        stamp = parse_range(text)[0]
        return text if stamp and not stamp.day else None
    start, end = (f"{int(found[n] or 0):02}:{found[n + 1] or '00'}" for n in (1, 3))
    if not (parse_stamp(start) and parse_stamp(end)):
        return None
    if found[3] is None:
        return start if found[2] else None
    return f"{start} - {end}" if end > start or end == "00:00" else None


def date_text(text: str) -> str:
    """Return a date that is a whole number, such as 45717 or 20250301, in ISO 8601."""
    digits = text.removesuffix(".0")
    days = None
    if re.fullmatch("[2-7][0-9]{4}", digits):
        days = int(digits) - _SPREADSHEET_EPOCH
    elif re.fullmatch("[0-9]{8}", digits):
        days = day_number(digits, True)
    return text if days is None else date.fromordinal(_EPOCH + days).isoformat()


def from_number(value: float) -> tuple[int, bool] | None:
    """Return a spreadsheet's serial number or a Unix time in seconds, and whether it is UTC."""
    if 20_000 < value < 80_000:
        seconds = (value - _SPREADSHEET_EPOCH) * DAY
        minutes = round(seconds / 60)  # a CSV file may hold too few decimals for the seconds
        return (60 * minutes if abs(seconds - 60 * minutes) < 5 else round(seconds)), False
    for per_second in (1, 1000):
        if 3e8 < value / per_second < 4e9:
            return round(value / per_second), True
    return None


@lru_cache(maxsize=4096)
def day_number(day: str, day_first: bool) -> int | None:
    """Return the days since 1970, or None if there is no such date between 1900 and 2200.

    A date without a year is taken in a leap year.
    """
    parts = [day[:4], day[4:6], day[6:]] if day.isdigit() else _PARTS.findall(day)
    if len(parts) == 2:
        parts = ["2000", *parts] if day.startswith("--") else [*parts, "2000"]
    if len(parts[0]) != 4 or not parts[0].isdigit():
        named = [not part.isdigit() for part in parts]
        month_first = named[0] or not (day_first or named[1])
        parts = [parts[2], *(parts[:2] if month_first else parts[1::-1])]
    year, month = int(parts[0]), parts[1]
    year += 0 if len(parts[0]) == 4 else 2000 if year < 70 else 1900
    try:
        number = int(month) if month.isdigit() else _MONTHS[month[:3].casefold()]
        days = date(year, number, int(parts[2])).toordinal() - _EPOCH
    except (KeyError, ValueError):
        return None
    return days if 1900 <= year <= 2200 else None


def offset_seconds(zone: str) -> int | None:
    """Return the offset that `zone` stands for, as in +01:00, UTC+1 or CEST."""
    if found := re.fullmatch(r"(?:UTC|GMT)? ?([-+])(\d\d?):?([0-5]\d)?", zone):
        seconds = 3600 * int(found[2]) + 60 * int(found[3] or 0)
        return None if seconds >= DAY else seconds if found[1] == "+" else -seconds
    return 3600 * _OFFSET_HOURS[zone] if zone in _OFFSET_HOURS else None
