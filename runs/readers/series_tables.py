"""Finds the table that holds a series: its header, its time columns and its last row."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.readers.cells import MISSING, VALUE, Cells
from dermarket.runs.readers.day_rows import clock_columns, one_interval_per_row
from dermarket.runs.readers.exports import recognise
from dermarket.runs.readers.files import FileSettings, once
from dermarket.runs.readers.frames import Frame, row_on_line
from dermarket.runs.readers.headers import header_row, rows_naming
from dermarket.runs.readers.selection import Labels, SeriesTable
from dermarket.runs.readers.stamps import is_time
from dermarket.runs.readers.summaries import without_summary
from dermarket.runs.readers.time_columns import Clock, dates_alone, find_clock, given_clock
from dermarket.runs.readers.units import fold, split_header


def find_series(
    cells: Cells,
    settings: FileSettings,
    column: str | None,
    where: Mapping[str, str | list[str]],
) -> tuple[SeriesTable, int, Labels]:
    """Return the table, the column of values, and the labels of the rows."""

    def under(top: int) -> tuple[SeriesTable, int, Labels]:
        key = cells, top, repr(settings)
        table = once(key, lambda: _table(cells, top, settings, ()))
        # A column that the scenario names is no counter of periods, however much it looks like one.
        named = {table.place_of(name, times=True) for name in (column, *where) if name}
        if table.clock and (spared := frozenset(named & table.clock.all)):
            table = once((key, spared), lambda: _table(cells, top, settings, spared))
        return table, *table.select(column, where)

    if settings.header_row:
        return under(row_on_line(cells, settings.header_row))
    try:
        top = once((cells, settings.day_per_row), lambda: header_row(cells, settings.day_per_row))
        return under(top)
    except InputError:
        if column and (rows := rows_naming(cells, column)):
            return under(rows[0])
        raise


def find_table(cells: Cells, settings: FileSettings) -> SeriesTable:
    """Return the table, for a reader that has yet to learn what its columns are."""
    if settings.header_row:
        top = row_on_line(cells, settings.header_row)
    else:
        top = once((cells, settings.day_per_row), lambda: header_row(cells, settings.day_per_row))
    table = once((cells, top, repr(settings)), lambda: _table(cells, top, settings, ()))
    if not table.value_columns:
        raise InputError(f"{cells.origin}: no column holds numbers. Check it, or `header_row`.")
    return table


def _table(
    cells: Cells, top: int, settings: FileSettings, spared: Collection[int | None]
) -> SeriesTable:
    frame = Frame.under(cells, top, stacked=True)
    wide = (
        bool(clock_columns(frame.header)) if settings.day_per_row is None else settings.day_per_row
    )
    clock = _clock(frame, settings, spared, wide) if frame else None
    if clock:
        has_time = _has_digit_in(clock.date[-1] if clock.date else clock.place)
        numeric = [place for place in range(len(frame.header)) if place not in clock.all]
        frame = without_summary(frame.without_notes(has_time), numeric, has_time, settings, "times")
    else:
        frame = frame.without_notes(
            lambda row: (
                any(map(VALUE.fullmatch, row)) or bool(row[0] and re.fullmatch(MISSING, row[0]))
            )
        )
    timed = clock and clock.date and not dates_alone(frame, clock) if wide else False
    if not wide or (timed and not settings.day_per_row):
        return SeriesTable(frame, clock, recognise(frame))
    long, numbered = one_interval_per_row(frame)
    if not (clock and clock.date and all(frame.header[p] in long.header for p in clock.date)):
        raise InputError(
            f"{cells.origin}: each row holds a day, but no column holds its date. Name that column "
            "in `time_columns`, with a `time_format` such as '%d.%m.%Y'."
        )
    date = tuple(long.header.index(frame.header[place]) for place in clock.date)
    interval = len(long.header) - 2
    clock = Clock(date, form=clock.form)
    clock = (
        clock._replace(numbers={"period": interval})
        if numbered
        else clock._replace(time_of_day=interval)
    )
    return SeriesTable(long, clock, recognise(long), values=interval + 1)


def _has_digit_in(place: int) -> Callable[[list[str]], bool]:
    def has_time(row: list[str]) -> bool:
        cell = row[place]
        return cell[:1].isdigit() or is_time(cell) or bool(re.fullmatch(r"\S+,? ?\d[^a-z]*", cell))

    return has_time


def _clock(
    frame: Frame, settings: FileSettings, spared: Collection[int | None], wide: bool
) -> Clock | None:
    names, form = settings.time_columns, settings.time_format
    if names is not None:
        places = [_place(frame, name) for name in ([names] if isinstance(names, str) else names)]
        return given_clock(frame, places, form) if places else None
    values = [n for n, name in enumerate(frame.header) if wide and re.search(r"\d", name)]
    clock = find_clock(frame, [*values, *(place for place in spared if place is not None)])
    return given_clock(frame, clock.places if clock else [0], form) if form else clock


def _place(frame: Frame, name: str) -> int:
    """Return the column that is called `name`, or that has this number from the left."""
    spellings: Sequence[Callable[[str], str]] = (str, fold, lambda t: fold(split_header(t)[0]))
    for spell in spellings:
        for place in range(len(frame.header)):
            if spell(name) in map(spell, frame.headings(place)):
                return place
    if name.isdecimal() and 1 <= int(name) <= len(frame.header):
        return int(name) - 1
    advice = suggest(name, filter(None, frame.header))
    raise InputError(f"{frame.cells.origin}: `time_columns`: no column '{name}'. {advice}")
