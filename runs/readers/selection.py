"""Finds a series in a file: its header, its column, and in a long table its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dermarket.grid.errors import InputError, listing, suggest
from dermarket.runs.readers.cells import VALUE, Cells, flags
from dermarket.runs.readers.exports import Export, recognise
from dermarket.runs.readers.frames import Frame, first_rows, is_units_row
from dermarket.runs.readers.stamps import is_time
from dermarket.runs.readers.time_columns import TIME_NAME, Clock, find_clock
from dermarket.runs.readers.units import fold, split_header

# What exports and spreadsheets write where they have no value.
MISSING = r"(?i:|-+|–|\?|n/?[ae]|n\.a\.|nan|null|none|#n/a|#nv)"
_COUNTERS = ("", "period", "hour", "step", "index", "t", "unnamed0")


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """A table of series."""

    frame: Frame
    clock: Clock | None
    export: Export

    @cached_property
    def names(self) -> list[dict[str, list[int]]]:
        """The columns by each name that they go by, from the fullest form to the shortest."""
        forms: list[dict[str, list[int]]] = [{}, {}, {}, {}]
        for place, header in enumerate(self.frame.header):
            stem = split_header(header)[0]
            parts = {fold(part) for part in re.split(r" - |[()]", stem)}
            spellings = [header], [fold(header)], [fold(stem)], parts
            for form, names in zip(forms, spellings, strict=True):
                for name in filter(None, names):
                    if not (self.clock and place in self.clock.all):
                        form.setdefault(name, []).append(place)
        return forms

    @cached_property
    def kinds(self) -> tuple[list[int], list[int]]:
        """The columns of numbers, and those of labels."""
        numbers, labels = [], []
        for place in range(len(self.frame.header)):
            cells = self.frame.sample(place)
            if self.clock and place in self.clock.all:
                continue
            if any(map(VALUE.fullmatch, cells)):
                numbers.append(place)
            elif not all(re.fullmatch(MISSING, cell) for cell in cells):
                labels.append(place)
        return numbers, labels

    def place_of(self, name: str) -> int | None:
        """Return the column that goes by `name`."""
        for form, key in zip(self.names, [name, *[fold(name)] * 3], strict=True):
            places = form.get(key, [])
            if len(places) > 1:
                headers = [self.frame.header[place] for place in places]
                advice = "Give the whole name." if len(set(headers)) > 1 else "Rename one."
                problem = f"'{name}' fits the columns {listing(headers)}. {advice}"
                raise InputError(f"{self.frame.cells.origin}: {problem}")
            if places:
                return places[0]
        return None

    def select(self, column: str | None, where: Mapping[str, str]) -> tuple[int, dict[int, str]]:
        """Return the column of values, and the label that the rows have in other columns."""
        origin, header = self.frame.cells.origin, self.frame.header
        labels = {}
        for name, label in where.items():
            if (place := self.place_of(name)) is None:
                raise InputError(f"{origin}: `where`: no column '{name}'. {suggest(name, header)}")
            if (found := self._label(place, label)) is None:
                advice = suggest(label, self._labels(place))
                raise InputError(f"{origin}: no row has '{label}' in column {name}. {advice}")
            labels[place] = found
        if column and (place := self.place_of(column)) is not None:
            return place, labels
        numbers = [place for place in self.kinds[0] if place not in labels]
        numbers = [place for place in numbers if fold(header[place]) not in _COUNTERS] or [
            place for place in numbers if not header[place]
        ]
        if not numbers:
            raise InputError(f"{origin}: no column holds numbers. Check the file.")
        choices = [header[place] for place in numbers]
        if column:
            labels |= self._rows_called(column, choices)
        if len(numbers) == 1:
            return numbers[0], labels
        advice = "Set `column`"
        if column:
            advice += f", and choose the rows with `where: {{{header[[*labels][-1]]}: {column}}}`"
        problem = f"several columns hold numbers. {advice}. {suggest('', choices)}"
        raise InputError(f"{origin}: {problem}")

    def _rows_called(self, name: str, columns: list[str]) -> dict[int, str]:
        """In a long table, a series goes by its label."""
        for place in self.kinds[1]:
            if found := self._label(place, name):
                return {place: found}
        labels = [label for place in self.kinds[1] for label in islice(self._labels(place), 50)]
        advice = suggest(name, [*(split_header(c)[0] or c for c in columns), *labels])
        raise InputError(f"{self.frame.cells.origin}: no column '{name}'. {advice}")

    def _labels(self, place: int) -> list[str]:
        return [label for label in self.frame.column(place).unique().to_pylist() if label]

    def _label(self, place: int, wanted: str) -> str | None:
        labels = self._labels(place)
        alike = [label for label in labels if fold(label) == fold(wanted)]
        return wanted if wanted in labels else alike[0] if len(alike) == 1 else None

    def rows_with(self, labels: Mapping[int, str]) -> Frame:
        """Return the rows that have all of `labels`."""
        frame = self.frame
        for place, label in labels.items():
            same = pc.equal(frame.column(place), pa.scalar(label, pa.large_string()))
            frame = frame.only(np.flatnonzero(flags(same)))
        if not frame:
            wanted = listing(list(labels.values()))
            raise InputError(f"{frame.cells.origin}: no row has all of {wanted}. Change `where`.")
        return frame


def find_series_table(cells: Cells) -> SeriesTable:
    """Return the table of series in `cells`."""
    frame = Frame.under(cells, _header_row(cells))
    clock = find_clock(frame) if frame else None
    if clock:
        place = clock.place
        frame = frame.without_notes(lambda row: row[place][:1].isdigit() or is_time(row[place]))
    else:
        frame = frame.without_notes(
            lambda row: (
                any(map(VALUE.fullmatch, row)) or bool(row[0] and re.fullmatch(MISSING, row[0]))
            )
        )
    return SeriesTable(frame, clock, recognise(frame))


def _spoilt(row: list[str]) -> bool:
    """Return whether `row` is a lone bad value, which must not be taken for the header."""
    return len(row) == 1 and bool(re.fullmatch(r"#[A-Z/0]+[!?]?|\S* ?\d+[.,]\d+ ?\S*", row[0]))


def _header_row(cells: Cells) -> int:
    """Return the row that names a time column above a time, or else the first above values."""
    candidates: list[tuple[bool, int]] = []
    for number, row in first_rows(cells):
        following = map(cells.row, range(number + 1, min(number + 3, len(cells))))
        below = next((one for one in following if not is_units_row(one)), [])[:50]
        if any(map(is_time, row[:50])):
            continue
        named = (c for name, c in zip(row, below, strict=False) if TIME_NAME.fullmatch(fold(name)))
        if any(is_time(cell) or VALUE.fullmatch(cell) for cell in named):
            return number
        if _heads(row[:50], below) and not (len(row) == 1 < len(below)):
            # Above `Year,2026`, it is more likely one of the details that precede a table.
            candidates.append((len(below) == 2 and _is_word(below[0]), number))
    if candidates:
        return min(candidates)[1]
    if len(cells) == 1 and not any(map(VALUE.fullmatch, cells.row(0))):
        return 0
    raise InputError(f"{cells.origin}: no header above numbers. Add a line such as time,load_kw.")


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_time(cell) and not re.fullmatch(MISSING, cell)


def _heads(row: list[str], below: list[str]) -> bool:
    """Return whether `row` has a name for each value in the row below it."""
    counted = row[0].isalpha() and fold(row[0]) in _COUNTERS  # then the other names may be numbers
    if (any(map(VALUE.fullmatch, row)) and not counted) or re.fullmatch(MISSING, "".join(row)):
        return False
    values = [n for n, cell in enumerate(below) if VALUE.fullmatch(cell) or is_time(cell)]
    gaps = bool(below) and all(re.fullmatch(MISSING, cell) for cell in below)
    named = all(any(row[place : place + 1]) for place in values if place)
    return named and bool(values or gaps or _spoilt(below))
