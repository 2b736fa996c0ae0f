"""Which row of a file is the header of its series."""

import re

from dermarket.grid.errors import InputError
from dermarket.runs.readers.cells import MISSING, VALUE, Cells
from dermarket.runs.readers.day_rows import clock_columns
from dermarket.runs.readers.frames import first_rows, is_units_row
from dermarket.runs.readers.stamps import is_time
from dermarket.runs.readers.time_columns import TIME_NAME
from dermarket.runs.readers.units import fold, split_header

COUNTERS = ("", "period", "hour", "step", "index", "t", "unnamed0")


def rows_naming(cells: Cells, column: str) -> list[int]:
    """Return the rows without values that hold the name `column`, the fullest first."""
    wanted = fold(column)
    rows = [
        number
        for number, row in first_rows(cells)
        if any(wanted in (fold(cell), fold(split_header(cell)[0])) for cell in row if cell)
        and not any(VALUE.fullmatch(cell) or is_time(cell) for cell in row[:50])
    ]
    return sorted(rows, key=lambda number: -cells.filled[number])


def header_row(cells: Cells, day_per_row: bool | None) -> int:
    """Return the row that names a time column above a time, or else the first above values."""
    candidates: list[tuple[bool, bool, int]] = []
    for number, row in first_rows(cells):
        following = map(cells.row, range(number + 1, min(number + 4, len(cells))))
        data = (one[:50] for one in following if not is_units_row(one))
        below, after = next(data, []), next(data, [])
        if day_per_row is not False and clock_columns(row):
            return number
        if day_per_row and sum(bool(re.search(r"\d", cell)) for cell in row) > 3:
            return number
        if any(map(is_time, row[:50])):
            continue
        named = (c for name, c in zip(row, below, strict=False) if TIME_NAME.fullmatch(fold(name)))
        if any(is_time(cell) or VALUE.fullmatch(cell) for cell in named):
            return number
        if _heads(row[:50], below) and not (len(row) == 1 < len(below)):
            # Above `Year,2026`, it is more likely one of the details that precede a table.
            detail = sum(map(bool, below)) == 2 and _is_word(below[0])
            timed = any(is_time(a) and is_time(b) for a, b in zip(below, after, strict=False))
            candidates.append((detail, not timed, number))
    if candidates:
        return min(candidates)[-1]
    if len(cells) == 1 and not any(map(VALUE.fullmatch, cells.row(0))):
        return 0
    raise InputError(
        f"{cells.origin}: no header above numbers. Add a line such as time,load_kw, or give its "
        "line as `header_row`. If each row holds a day, set `day_per_row: true`."
    )


def _spoilt(row: list[str]) -> bool:
    """Return whether `row` is a lone bad value, which must not be taken for the header."""
    return len(row) == 1 and bool(
        re.fullmatch(r"-?inf|#[A-Z/0]+[!?]?|\S* ?\d+[.,]\d+ ?\S*", row[0])
    )


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_time(cell) and not re.fullmatch(MISSING, cell)


def _heads(row: list[str], below: list[str]) -> bool:
    """Return whether `row` has a name for each value in the row below it."""
    counted = row[0].isalpha() and fold(row[0]) in COUNTERS  # then the other names may be numbers
    if (any(map(VALUE.fullmatch, row)) and not counted) or re.fullmatch(MISSING, "".join(row)):
        return False
    values = [n for n, cell in enumerate(below) if VALUE.fullmatch(cell) or is_time(cell)]
    gaps = bool(below) and all(re.fullmatch(MISSING, cell) for cell in below)
    named = all(any(row[place : place + 1]) for place in values if place)
    return named and bool(values or gaps or _spoilt(below))
