"""A table among a file's cells: its header, its rows, and the titles and notes around them."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, repeat
from typing import Self, TypeVar

import numpy as np
import pyarrow.compute as pc

from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError, listing
from dermarket.runs.readers.cells import MISSING, VALUE, Cells, Texts, flags, split_text
from dermarket.runs.readers.encodings import decode
from dermarket.runs.readers.files import FileSettings, once, read_bytes
from dermarket.runs.readers.units import Unit, any_unit, known_unit, split_header
from dermarket.runs.readers.workbooks import split_workbook

T = TypeVar("T")

MARGIN = 100  # how many rows of titles, or of notes, a table may have
_NOTE = re.compile(
    r"[#*©]|```|(sources?|notes?|quelle|fonte|legend|exported|generated|created|copyright|end of"
    r"|applied filters|filtri applicati|no filters)\b",
    re.IGNORECASE,
)
_MOST_HEADINGS = 5  # rows of a header
_SEPARATOR_NAMES = {";": "semicolons", "\t": "tabs", "|": "bars"}


@dataclass(frozen=True, eq=False)
class Frame:
    """A header and the rows under it."""

    cells: Cells
    top: int  # the header's row in `cells`
    header: list[str]
    below: list[list[str]]  # the further rows of the header, such as one of units
    rows: Ints
    end: int  # the row in `cells` at which the notes begin
    comments: int = 0

    @classmethod
    def under(cls, cells: Cells, top: int, stacked: bool = False) -> Self:
        """Return the table that has row `top` as its header and runs to the end of the file.

        A row of units belongs to the header, and if that may be `stacked`, any row of words.
        """
        header = [" ".join(name.split()) for name in cells.row(top)]
        below: list[list[str]] = []
        ahead = map(cells.row, range(top + 1, min(top + _MOST_HEADINGS + 1, len(cells))))
        # Only above times or numbered rows, or a row of words may be one of data.
        stacked = stacked and any(re.search(r"^\d|\d:\d", " ".join(row[:5])) for row in ahead)
        for number in range(top + 1, min(top + _MOST_HEADINGS, len(cells))):
            # A name that is merged over the header's rows is there once.
            names = chain(header, repeat(""))
            row = [
                "" if c == name else c for c, name in zip(cells.row(number), names, strict=False)
            ]
            words = stacked and len(header) > 1 and any(row[1:]) and all(map(_is_heading, row))
            if not (words or ((any(row) or not below) and is_units_row(row))):
                break
            below.append(row)
        rows = np.arange(top + 1 + len(below), len(cells))
        return cls(cells, top, header, below, rows, len(cells))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def lines(self) -> Ints:
        """Where each row stands in the file."""
        return self.cells.lines[self.rows]

    @cached_property
    def margins(self) -> list[str]:
        """The lines above the header and below the table."""
        rows = [*range(self.top), *range(self.end, len(self.cells))]
        return [", ".join(filter(None, self.cells.row(row))) for row in rows]

    def column(self, place: int) -> Texts:
        """Return the cells of one column."""
        return self.cells.column(place, self.rows)

    def cell(self, row: int, place: int) -> str:
        """Return one cell."""
        return str(self.cells.column(place, self.rows[[row]])[0].as_py())

    def sample(self, place: int) -> list[str]:
        """Return the distinct cells among a few hundred from all over a column."""
        rows = self.rows[:: len(self) // 300 + 1]
        return [cell for cell in self.cells.column(place, rows).unique().to_pylist() if cell]

    def headings(self, place: int) -> list[str]:
        """Return a column's name, and what the further rows of the header have under it."""
        return [row[place] for row in (self.header, *self.below) if any(row[place : place + 1])]

    def above(self, place: int) -> list[str]:
        """Return what stands over a column's name, in the rows of words that adjoin the header."""
        return [row[place] for row in self._upper_rows if any(row[place : place + 1])]

    @cached_property
    def _upper_rows(self) -> list[list[str]]:
        rows: list[list[str]] = []
        for number in range(self.top - 1, max(self.top - _MOST_HEADINGS, -1), -1):
            row = self.cells.row(number)
            if not any(row[1:]) or any(map(VALUE.fullmatch, row)):
                break
            rows.insert(0, row)
        return rows

    @cached_property
    def _units_rows(self) -> list[bool]:
        return [is_units_row(row) for row in self.below]

    def stated_units(self, place: int) -> list[Unit]:
        """Return the units that the rows of the header give for a column."""
        units = [split_header(self.header[place])[1]]
        for row, of_units in zip(self.below, self._units_rows, strict=True):
            units += [
                any_unit(c) if of_units else split_header(c)[1] for c in row[place : place + 1]
            ]
        return [unit for unit in units if unit]

    def error(self, row: int, place: int, problem: str) -> InputError:
        """Return an error that points at one cell."""
        where = self.cells.at(self.lines[row])
        return InputError(f"{where}, column {self.header[place] or place + 1}: {problem}")

    def only(self, keep: Ints) -> Self:
        """Return the table with just the rows `keep`."""
        return replace(self, rows=self.rows[keep])

    def without_notes(self, is_data: Callable[[list[str]], bool]) -> Self:
        """Drop comment lines, and the notes after the last row that `is_data`.

        An unfinished last row is not a note, and stays so that it is reported.
        """
        cells, last = self.cells, len(self)
        while last > max(len(self) - MARGIN, 0) and not self._holds_data(last - 1, is_data):
            last -= 1
        while last < len(self) and not self._opens_notes(self.rows[last]):
            last += 1
        rows, end = self.rows[:last], self.rows[last] if last < len(self) else self.end
        comment = flags(pc.starts_with(cells.column(0, rows), "# "))
        if comment.all():
            raise InputError(f"{cells.origin}: no data. It needs a header and at least one row.")
        return replace(self, rows=rows[~comment], end=int(end), comments=int(comment.sum()))

    def _holds_data(self, row: int, is_data: Callable[[list[str]], bool]) -> bool:
        texts = self.cells.row(self.rows[row])
        short = len(texts) < len(self.header) or self.cells.filled[self.rows[row]] == 1
        return is_data(texts + [""] * len(self.header)) and not (short and _NOTE.match(texts[0]))

    def _opens_notes(self, row: int) -> bool:
        first = next(filter(None, self.cells.row(row)))
        if VALUE.fullmatch(first) or re.fullmatch(r"#[A-Z/0]+[!?]?", first):
            return False
        apart = self.cells.lines[row] > self.cells.lines[row - 1] + 1
        alone = self.cells.filled[row] == 1
        short = self.cells.widths[row] < len(self.header)
        prose = ": " in first or (first.count(" ") > 2 and (apart or short))
        marked = _NOTE.match(first) and (alone or apart or ":" in first)
        remark = alone and apart and (short or " " in first)
        return bool(prose or marked or remark)

    def check_widths(self, needed: Collection[int]) -> None:
        """Refuse rows whose cells may have slipped, as after a decimal comma without quotes."""
        if self.cells.sheet:
            return
        width, widths = len(self.header), self.cells.widths[self.rows]
        wrong = widths <= max(needed, default=0)
        long = np.flatnonzero(widths > width)
        if self.cells.separator == "," and widths.min() < widths.max():
            wrong[long] = True
        for place in range(width, min(widths.max(), width + MARGIN)):
            wrong[long] |= flags(pc.not_equal(self.cells.column(place, self.rows[long]), ""))
        if wrong.any():
            row = wrong.argmax()
            raise InputError(
                f"{self.cells.at(self.lines[row])}: {widths[row]} cells, but the header has "
                f"{width}. Give the row a cell for each column, and put quotes around a cell that "
                "holds the separator."
            )

    def describe(self) -> list[str]:
        """Say what differs from a plain CSV file."""
        cells = self.cells
        notes = [
            cells.sheet and f"sheet '{cells.sheet}'",
            cells.encoding,
            _SEPARATOR_NAMES.get(cells.separator),
            self.top and f"header on line {cells.lines[self.top]}",
            self.comments and f"skipped {self.comments} that start with '# '",
            self.end < len(cells) and f"skipped from line {cells.lines[self.end]} on",
        ]
        return [str(note) for note in notes if note]


def _is_heading(cell: str) -> bool:
    return not cell or not (
        re.search(r"^\W?\d|\d[-/.:,]\d|^[#=]", cell) or re.fullmatch(MISSING, cell)
    )


def row_on_line(cells: Cells, line: int) -> int:
    """Return the row that the setting `header_row` names."""
    row = int(cells.lines.searchsorted(line))
    if row == len(cells) or cells.lines[row] != line:
        raise InputError(f"{cells.at(line)}: no header begins there. Correct `header_row`.")
    return row


def is_units_row(row: Sequence[str]) -> bool:
    """Return whether `row` holds units and no values."""
    filled = [cell for cell in row if cell not in ("", "-", "–")]
    if not filled:  # dashes for "no unit". In every column, they are missing values.
        return "" in row
    units = [c for c in filled if re.fullmatch(r"\[.*\]|\(.*\)", c) or known_unit(c)]
    telling = [cell for cell in units if len(cell) > 1 or cell in "W%€$£"]
    return bool(telling) and 2 * len(units) >= len(filled) and not any(map(VALUE.fullmatch, filled))


def first_rows(cells: Cells) -> Iterator[tuple[int, list[str]]]:
    """Return the numbered rows that may be the header."""
    return ((number, cells.row(number)) for number in range(min(len(cells), MARGIN)))


def sheets_of(settings: FileSettings) -> list[Cells]:
    """Return the sheets of a workbook that are not empty, or a CSV file as the only one."""
    path, sheet = settings.file, settings.sheet
    names = (sheet,) if isinstance(sheet, str) else tuple(sheet or ())
    sheets = once((path, settings.encoding, names), lambda: _split(settings, names))
    if not any(sheets):
        raise InputError(f"{path}: no data. It needs a header and at least one row.")
    return [cells for cells in sheets if cells]


def _split(settings: FileSettings, names: tuple[str, ...]) -> list[Cells]:
    path = settings.file
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        if settings.encoding:
            raise InputError(f"{path}: a workbook states its own encoding. Remove `encoding`.")
        return split_workbook(path, data, names)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"PAR1")):
        raise InputError(
            f"{path}: neither CSV nor .xlsx. If it is an .xls file, is compressed or has a "
            "password, save it as plain .xlsx or CSV."
        )
    if names:
        raise InputError(f"{path}: it is not a workbook, so it has no sheets. Remove `sheet`.")
    return [split_text(path, *decode(path, data, settings.encoding))]


def from_one_sheet(settings: FileSettings, find: Callable[[Cells], T]) -> T:
    """Return what `find` makes of the only sheet in which it finds its columns."""
    sheets = sheets_of(settings)
    found, problems = {}, []
    for cells in sheets:
        try:
            found[str(cells.sheet)] = find(cells)
        except InputError as error:
            problems.append(str(error))
    if len(found) > 1:
        raise InputError(
            f"{settings.file}: the sheets {listing(list(found))} all fit. Name one as `sheet`, as "
            f"in {settings.advice(f'sheet: {next(iter(found))}')}."
        )
    if not found:
        raise InputError("\n".join(problems[:5]))
    return found.popitem()[1]
