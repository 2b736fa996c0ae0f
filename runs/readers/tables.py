"""Tables with named columns, such as ders.csv and lines.csv."""

import csv
import difflib
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.errors import InputError, listing
from dermarket.market.settings import LARGEST
from dermarket.runs.readers.files import read_text


class Column(NamedTuple):
    """A column that a table must or may have. Numbers are never NaN or infinite in the file."""

    name: str
    text: bool = False
    default: float | str | None = None  # for an empty or absent cell; None makes it required
    minimum: float = 0.0
    maximum: float = LARGEST
    unique: bool = False


@dataclass(frozen=True)
class Table:
    """A table as read: an array for each column that was asked for."""

    path: Path
    columns: dict[str, NDArray[Any]]
    given: frozenset[str]  # the columns that are in the file
    ignored: list[str]  # the file's other columns
    lines: Sequence[int]  # where each row stands in the file

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, column: str, problem: str) -> InputError:
        """Return an error that points at one cell."""
        return InputError(f"{self.path}, line {self.lines[row]}, column {column}: {problem}")

    def describe(self) -> str:
        """Say what was understood of the file."""
        used = ", ".join(name for name in self.columns if name in self.given)
        ignored = f"; ignored {listing(self.ignored)}" if self.ignored else ""
        return f"{self.path.name}: {len(self)} rows; columns {used}{ignored}"


def read_rows(path: Path) -> tuple[list[str], list[list[str]], list[int]]:
    """Return a CSV file's header, its rows that are not empty, and their line numbers."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""))
    try:
        rows = [(reader.line_num, [c.strip() for c in row]) for row in reader if any(row)]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not CSV ({error}).") from None
    if len(rows) < 2:
        raise InputError(f"{path}: no data. It needs a header line and at least one row.")
    header = rows[0][1]
    for line, row in rows:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells, but the header has {len(header)}. "
                "Separate cells with commas, and write decimals with a point."
            )
    return header, [row for _, row in rows[1:]], [line for line, _ in rows[1:]]


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    """Read and check `columns`. Others are ignored, unless one looks like a slip for ours."""
    header, rows, lines = read_rows(path)
    names = [name.lower() for name in header]
    known = {column.name.lower() for column in columns}
    ignored = [name for name in header if name.lower() not in known]
    given = frozenset(column.name for column in columns if column.name.lower() in names)
    table = Table(path, {}, given, ignored, lines)
    for column in columns:
        if names.count(column.name.lower()) > 1:
            raise InputError(f"{path}: column {column.name} appears twice. Remove one.")
        if column.name in given:
            place = names.index(column.name.lower())
            table.columns[column.name] = _parse(table, column, [row[place] for row in rows])
        else:
            _check_absent(table, column)
            kind = object if column.text else float
            table.columns[column.name] = np.full(len(rows), column.default, kind)
    return table


def _check_absent(table: Table, column: Column) -> None:
    slips = difflib.get_close_matches(column.name, table.ignored, n=1, cutoff=0.8)
    if slips:
        raise InputError(f"{table.path}: unknown column '{slips[0]}'. Did you mean {column.name}?")
    if column.default is None:
        found = f" The other columns are {listing(table.ignored)}." if table.ignored else ""
        raise InputError(f"{table.path}: no column {column.name}. Add it to the header.{found}")


def _parse(table: Table, column: Column, cells: list[str]) -> NDArray[Any]:
    values: list[Any] = []
    first: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if not cell and column.default is None:
            raise table.error(row, column.name, "the cell is empty. Fill it in.")
        if column.unique and first.setdefault(cell, row) != row:
            problem = f"'{cell}' is already on line {table.lines[first[cell]]}. Rename one."
            raise table.error(row, column.name, problem)
        if not cell or column.text:
            values.append(cell or column.default)
        else:
            values.append(_number(table, row, column, cell))
    return np.array(values, dtype=object if column.text else float)


def _number(table: Table, row: int, column: Column, cell: str) -> float:
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise table.error(
            row, column.name, f"'{cell}' is not a finite number. Write one like 12.5."
        )
    if not column.minimum <= value <= column.maximum:
        bound = (
            f"least {column.minimum:g}" if value < column.minimum else f"most {column.maximum:g}"
        )
        raise table.error(row, column.name, f"{cell} is out of range. It must be at {bound}.")
    return value
