"""Finds a series in a table: its column, and in a long table its rows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError, listing, suggest
from dermarket.runs.readers.cells import MISSING, VALUE
from dermarket.runs.readers.counters import whole_day
from dermarket.runs.readers.exports import Portal
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.headers import COUNTERS
from dermarket.runs.readers.time_columns import Clock
from dermarket.runs.readers.units import fold, split_header

Labels: TypeAlias = dict[int, tuple[str, ...]]  # those that the rows may have, by column


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """A table of series."""

    frame: Frame
    clock: Clock | None
    export: Portal
    values: int | None = None  # the column of values, if the layout leaves no choice

    @cached_property
    def names(self) -> list[dict[str, list[int]]]:
        """The columns by each name that they go by, from the fullest form to the shortest."""
        forms: list[dict[str, list[int]]] = [{}, {}, {}, {}, {}]
        for place, header in enumerate(self.frame.header):
            stem = split_header(header)[0]
            parts = {fold(part) for part in re.split(r" - |[()]", stem)}
            stack = self._stack(place)
            spellings = (
                [header],
                [fold(header)],
                [fold(stem)],
                parts,
                {fold("".join(some)) for count in (1, 2, 3) for some in combinations(stack, count)},
            )
            for form, names in zip(forms, spellings, strict=True):
                for name in filter(None, names):
                    form.setdefault(name, []).append(place)
        return forms

    def name_of(self, place: int) -> str:
        """Name a column for a message."""
        frame = self.frame
        return " ".join(
            [*frame.above(place), frame.header[place]] if frame.below else [frame.header[place]]
        )

    def _stack(self, place: int) -> list[str]:
        """Return a column's names in all the rows of the header, without units."""
        texts = (*self.frame.above(place), *self.frame.headings(place))
        return [name for text in texts if (name := split_header(text)[0])]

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

    @cached_property
    def value_columns(self) -> list[int]:
        """The columns of numbers that do not just count the rows."""
        header, numbers = self.frame.header, self.kinds[0]
        return [place for place in numbers if fold(header[place]) not in COUNTERS] or [
            place for place in numbers if not header[place]
        ]

    def place_of(self, name: str, times: bool = False) -> int | None:
        """Return the column that goes by `name`. A time column counts only with `times`."""
        skipped = self.clock.all if self.clock else ()
        for form, key in zip(self.names, [name, *[fold(name)] * 4], strict=True):
            places = [place for place in form.get(key, []) if place not in skipped]
            if len(places) > 1:
                headers = [self.frame.header[place] for place in places]
                if len(set(headers)) == 1:
                    headers = [" ".join(self._stack(place)) for place in places]
                advice = "Give the whole name." if len(set(headers)) > 1 else "Rename one."
                problem = f"'{name}' fits the columns {listing(headers)}. {advice}"
                raise InputError(f"{self.frame.cells.origin}: {problem}")
            if places:
                return places[0]
        return next((f[fold(name)][0] for f in self.names if times and fold(name) in f), None)

    def select(
        self, column: str | None, where: Mapping[str, str | list[str]]
    ) -> tuple[int, Labels]:
        """Return the column of values, and the labels that the rows have in other columns."""
        origin, header = self.frame.cells.origin, self.frame.header
        labels = dict(self._where(name, wanted) for name, wanted in where.items())
        if column and (place := self.place_of(column)) is not None:
            return place, labels
        numbers = [place for place in self.value_columns if place not in labels]
        numbers = numbers if self.values is None else [self.values]
        if not numbers:
            raise InputError(f"{origin}: no column holds numbers. Check the file, or `header_row`.")
        choices = [header[place] for place in numbers]
        if column:
            labels |= self._rows_called(column, choices)
        if len(numbers) == 1:
            return numbers[0], labels
        advice = "Set `column`"
        if column:
            advice += f", and choose the rows with `where: {{{header[[*labels][-1]]}: {column}}}`"
        elif any(whole_day(len(numbers) - spare) for spare in range(4)):
            advice += ", or if each row holds a day, `day_per_row: true`"
        problem = f"several columns hold numbers. {advice}. {suggest('', choices)}"
        raise InputError(f"{origin}: {problem}")

    def _where(self, name: str, wanted: str | list[str]) -> tuple[int, tuple[str, ...]]:
        origin, clock = self.frame.cells.origin, self.clock
        if (place := self.place_of(name, times=True)) is None:
            advice = suggest(name, self.frame.header)
            raise InputError(f"{origin}: `where`: no column '{name}'. {advice}")
        if clock and place in clock.all and not (place in clock.date and len(clock.date) > 1):
            raise InputError(
                f"{origin}: `where` cannot take the time column '{name}'. Choose the days with "
                "periods.start and periods.count."
            )
        found = []
        for label in [wanted] if isinstance(wanted, str) else wanted:
            if (own := self._label(place, label)) is None:
                advice = suggest(label, self._labels(place))
                raise InputError(f"{origin}: no row has '{label}' in column {name}. {advice}")
            found += self._spacings(place, own)
        return place, tuple(dict.fromkeys(found))

    def _rows_called(self, name: str, columns: list[str]) -> Labels:
        """In a long table, a series goes by its label."""
        for place in self.kinds[1]:
            if found := self._label(place, name):
                return {place: tuple(self._spacings(place, found))}
        labels = [label for place in self.kinds[1] for label in islice(self._labels(place), 50)]
        advice = suggest(name, [*(split_header(c)[0] or c for c in columns), *labels])
        if self.frame.top or self.frame.below:
            line = self.frame.cells.lines[self.frame.top]
            advice += f" If line {line} is not the header, set `header_row`."
        raise InputError(f"{self.frame.cells.origin}: no column '{name}'. {advice}")

    def _spacings(self, place: int, label: str) -> list[str]:
        return [one for one in self._labels(place) if one.split() == label.split()]

    def _labels(self, place: int) -> list[str]:
        return [label for label in self.frame.column(place).unique().to_pylist() if label]

    def _label(self, place: int, wanted: str) -> str | None:
        labels = self._labels(place)
        alike = [label for label in labels if fold(label) == fold(wanted)]
        return wanted if wanted in labels else alike[0] if len(alike) == 1 else None

    def rows_with(self, labels: Labels) -> tuple[Frame, Ints]:
        """Return the rows that have one of the `labels` in each column, grouped by which."""
        frame, groups = self.frame, np.zeros(len(self.frame), np.intp)
        for place, some in labels.items():
            which = pc.index_in(frame.column(place), pa.array(some, pa.large_string()))
            numbers = which.fill_null(-1).to_numpy()
            keep = np.flatnonzero(numbers >= 0)
            frame, groups = frame.only(keep), (groups * len(some) + numbers)[keep]
        if not frame:
            wanted = listing([" or ".join(some) for some in labels.values()])
            raise InputError(f"{frame.cells.origin}: no row has all of {wanted}. Change `where`.")
        return frame, groups
