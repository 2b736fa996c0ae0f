"""Series without time columns, whose rows follow one another."""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.runs.readers.axes import Axis
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import from_number
from dermarket.runs.readers.summaries import without_summary

_NUMBER = re.compile(r"[-+]?[\d.,'’ ]*\d([eE][-+]?\d+)?")
# A time of day, a year with a further number or a word, or three numbers.
_LIKE_A_TIME = re.compile(
    r"(?<!\d)(\d\d?[:h]\d\d|(19|20)\d\d\D{1,3}\d\d?|\d\d?\D+(19|20)\d\d|\d\d?\D\d\d?\D+\d\d?)(?!\d)"
    r"|^[^\W\d]{3,}\W+(19|20)\d\d$|^\d\d?\.? ?[^\W\d]{3,}\.?,? \d"
)


def unread_times(frame: Frame) -> Iterator[tuple[int, InputError]]:
    """Return each column that looks like dates or times, with the error for passing it over."""
    head = frame.only(np.arange(min(len(frame), 5)))
    for place, cell in enumerate(frame.cells.row(frame.rows[0])[: len(frame.header)]):
        if _NUMBER.fullmatch(cell):
            telling = place < 2 or bool(re.match(r"\d{10}", cell))  # too long for a load
            timed = telling and _numbers_are_times(head.column(place).to_pylist())
        else:
            timed = bool(_LIKE_A_TIME.search(cell)) and (
                bool(re.search(r"\d:\d\d", cell)) or len(frame.sample(place)) > 1
            )
        if timed:
            name = frame.header[place] or place + 1
            problem = (
                f"'{cell[:80]}' is not a time in a known form. Set `time_columns: [{name}]`, with "
                "a `time_format` such as '%d.%m.%Y %H:%M' unless it is a serial number or a Unix "
                "time. To take each row as one period, set `time_columns: []`."
            )
            yield place, frame.error(0, place, problem)


def _numbers_are_times(cells: list[str]) -> bool:
    """Return whether numbers run like serial numbers, Unix times, or digits such as 2025060213."""
    if all(re.fullmatch(r"(19|20)\d\d[01]\d([0-3]\d\d{0,6})?", cell) for cell in cells):
        return len(set(cells)) > 1
    if len(cells) < 3 or not all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in cells):
        return False
    times = [from_number(float(cell.replace(",", "."))) for cell in cells]
    steps = np.diff([time[0] for time in times if time])
    return all(times) and np.ptp(steps) < 60 and 0 < abs(steps[0]) <= 86_400


def untimed_axis(frame: Frame, settings: FileSettings) -> Axis | None:
    """Return the axis that the settings give the rows, or None if each is one period."""
    for key in ("timezone", "date_order", "time_marks"):
        if getattr(settings, key) and not (key == "timezone" and settings.typical_year):
            raise InputError(
                f"{frame.cells.origin}: `{key}` is set, but no column holds times. Remove it, or "
                "name the columns in `time_columns`."
            )
    rows, minutes = rows_as_periods(frame), settings.step_minutes
    if settings.typical_year:
        days = 366 if len(rows) % 366 == 0 else 365
        if not minutes and days * 1440 % len(rows):
            raise InputError(
                f"{frame.cells.origin}: {len(rows)} rows do not fill a year evenly. Set "
                "`step_minutes`, or add columns for the month and the day."
            )
        minutes = minutes or days * 1440 // len(rows)
        first = pd.Timestamp(2004 if len(rows) * minutes == 366 * 1440 else 2001, 1, 1)
        return Axis(rows, np.full(len(rows), minutes / 60), first, minutes)
    return Axis(rows, np.full(len(rows), minutes / 60), None, minutes) if minutes else None


def rows_as_periods(frame: Frame) -> Ints:
    """Return the row for each period. In a single column, a blank line is an empty cell."""
    if len(frame.header) > 1:
        return np.arange(len(frame))
    skipped = frame.rows - frame.rows[0] - np.arange(len(frame))  # comments
    periods = frame.lines - frame.lines[0] - skipped
    rows = np.full(periods[-1] + 1, -1, np.intp)
    rows[periods] = np.arange(len(frame))
    return rows


def without_untimed_summary(frame: Frame, place: int, settings: FileSettings) -> Frame:
    """Drop the summary under a series without times, where it would be a further period."""
    head = frame.only(np.arange(min(len(frame) - 1, 5)))
    counter = next(
        (p for p in range(min(place, 5) if len(head) > 1 else 0) if _counts(head, p)), None
    )
    if counter is None:
        return without_summary(frame, [place], lambda row: bool(row[place]), settings, "none")
    frame = without_summary(
        frame, [place], lambda row: bool(re.search(r"\d", row[counter])), settings, "times"
    )
    if not re.search(r"\d", frame.cell(-1, counter)):
        problem = "unlike those above, this row has no number. Number it, or if it is a summary, "
        raise frame.error(-1, counter, problem + "delete it.")
    return frame


def _counts(head: Frame, place: int) -> bool:
    """Return whether a column numbers the rows, as with 1, 2, 3 or 0-1, 1-2, 2-3."""
    cells = takewhile(lambda cell: re.search(r"\d", cell), head.column(place).to_pylist())
    found = [re.fullmatch(r"\D*(\d{1,9})(\.0*|[^\d.,].*)?", cell) for cell in cells]
    steps = np.diff([int(one[1]) for one in found if one])
    return all(found) and len(steps) > 0 and bool((steps == 1).all())
