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
from dermarket.runs.readers.clocks import TIME_NAME, Clock, find_clock
from dermarket.runs.readers.exports import Export, recognise
from dermarket.runs.readers.frames import Frame, first_rows, is_units_row
from dermarket.runs.readers.stamps import is_time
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
        numbers = [place for place in numbers if fold(header[place]) not in _COUNTERS] or numbers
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
        frame = frame.without_notes(lambda row: any(map(VALUE.fullmatch, row)))
    return SeriesTable(frame, clock, recognise(frame))


def _spoilt(row: list[str]) -> bool:
    """Return whether `row` is a lone bad value, which must not be taken for the header."""
    return len(row) == 1 and bool(re.fullmatch(r"#[A-Z/0]+[!?]?|\S* ?\d+[.,]\d+ ?\S*", row[0]))


def _header_row(cells: Cells) -> int:
    """Return the row that names a time column above a time, or else the first above values."""
    rows = [row[:50] for _, row in first_rows(cells)]
    above_values = []
    for number, row in enumerate(rows):
        below = next((r for r in rows[number + 1 : number + 3] if not is_units_row(r)), [])
        if any(map(is_time, row)):
            continue
        pairs = list(zip(row + [""] * len(below), below, strict=False))
        named = [cell for name, cell in pairs if TIME_NAME.fullmatch(fold(name))]
        if any(is_time(cell) or VALUE.fullmatch(cell) for cell in named):
            return number
        values = [n for n, cell in enumerate(below) if VALUE.fullmatch(cell) or is_time(cell)]
        gaps = below and all(re.fullmatch(MISSING, cell) for cell in below)
        covered = all(pairs[place][0] for place in values if place) or len(row) == 1 == len(values)
        alone = len(row) == 1 and len(below) > 1 and cells.separator
        words = not any(map(VALUE.fullmatch, row)) and not re.fullmatch(MISSING, "".join(row))
        if words and (values or gaps or _spoilt(below)) and covered and not alone:
            above_values.append(number)
    if above_values:
        return above_values[0]
    if len(rows) == 1 and not any(map(VALUE.fullmatch, rows[0])):
        return 0
    raise InputError(f"{cells.origin}: no header above numbers. Add a line such as time,load_kw.")
