"""Tables with named columns, such as ders.csv and lines.csv."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError, listing
from dermarket.market.settings import LARGEST
from dermarket.runs.readers.cells import UNCALCULATED, VALUE, Cells, flags
from dermarket.runs.readers.files import TABLE_KEYS, FileSettings, settings_of
from dermarket.runs.readers.frames import Frame, first_rows, from_one_sheet, row_on_line
from dermarket.runs.readers.numbers import not_a_number, not_calculated, read_numbers
from dermarket.runs.readers.summaries import without_summary
from dermarket.runs.readers.units import Unit, fold, known_unit, split_header

_SUBTOTALS = pa.array(["subtotal", "sub-total", "sub total", "zwischensumme", "sous-total"])


class Column(NamedTuple):
    """A column that a table must or may have. Numbers are never NaN or infinite in the file.

    A name that ends in a unit, such as capacity_kw, refuses a file that states another.
    """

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
    lines: Ints  # where each row stands in the file
    sheet: str | None = None
    notes: Sequence[str] = ()

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, column: str, problem: str) -> InputError:
        """Return an error that points at one cell."""
        where = f"sheet '{self.sheet}', row" if self.sheet else "line"
        return InputError(f"{self.path}, {where} {self.lines[row]}, column {column}: {problem}")

    def describe(self) -> str:
        """Say what was understood of the file."""
        used = ", ".join(name for name in self.columns if name in self.given)
        ignored = [f"ignored {listing(self.ignored)}"] if self.ignored else []
        parts = [f"{len(self)} rows", f"columns {used}", *ignored, *self.notes]
        return f"{self.path.name}: {'; '.join(parts)}"


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    """Read and check `columns`. Others are ignored, unless one looks like a slip for ours."""
    settings = settings_of(path, TABLE_KEYS)
    frame, places = from_one_sheet(settings, lambda cells: _find(cells, columns, settings))
    numeric = [places[c.name] for c in columns if c.name in places and not c.text]
    texts = [place for place in places.values() if place not in numeric]
    required = [places[column.name] for column in columns if column.default is None]

    def is_complete(row: list[str]) -> bool:
        return all(row[place] for place in required)

    frame = frame.without_notes(
        lambda row: any(VALUE.fullmatch(row[place]) for place in numeric) or is_complete(row)
    )
    frame = without_summary(frame, numeric, is_complete, settings, "ids")
    frame.check_widths(numeric)
    values, notes = {}, frame.describe()
    for column in columns:
        if column.name not in places:
            kind = object if column.text else float
            values[column.name] = np.full(len(frame), column.default, kind)
            continue
        place = places[column.name]
        _check_cells(frame, place, column)
        if column.text:
            values[column.name] = _texts(frame, place, column)
        else:
            values[column.name], decimal = _numbers(frame, place, column, settings, texts)
            notes += ["decimal comma"] if decimal == "comma" else []
    ignored, notes = _others(frame, places), list(dict.fromkeys(notes))
    return Table(path, values, frozenset(places), ignored, frame.lines, frame.cells.sheet, notes)


def _find(
    cells: Cells, columns: Sequence[Column], settings: FileSettings
) -> tuple[Frame, dict[str, int]]:
    """Return the table under the row that names most of `columns`, and the place of each."""
    named: dict[int, dict[str, list[int]]] = {}
    given = [row_on_line(cells, settings.header_row)] if settings.header_row else []
    for number, row in [(top, cells.row(top)) for top in given] or first_rows(cells):
        named[number] = _match(row, columns)
        required = all(c.name in named[number] for c in columns if c.default is None)
        if required and len(named[number]) >= min(len(columns), 2):
            break
    top = max(named, key=lambda number: len(named[number]))
    frame = Frame.under(cells, top)
    for name, found in named[top].items():
        if len(found) > 1:
            raise InputError(f"{cells.origin}: column {name} appears twice. Remove one.")
    places = {name: found[0] for name, found in named[top].items()}
    for column in columns:
        if column.name not in places:
            _check_absent(cells, column, _others(frame, places))
    return frame, places


def _match(header: Sequence[str], columns: Sequence[Column]) -> dict[str, list[int]]:
    """Return the headers that are each column's name, or else its name with a unit."""
    whole = [fold(name) for name in header]
    known = {fold(column.name) for column in columns}
    stems = [
        fold(stem) if (unit or "[" in name) and fold(name) not in known else None
        for name in header
        for stem, unit in [split_header(name)]
    ]
    places = {}
    for column in columns:
        names = {fold(column.name), fold(split_header(column.name)[0])}
        found = [place for place, name in enumerate(whole) if name == fold(column.name)]
        if not found and not column.text:
            found = [place for place, stem in enumerate(stems) if stem in names]
        if found:
            places[column.name] = found
    return places


def _others(frame: Frame, places: dict[str, int]) -> list[str]:
    return [name for n, name in enumerate(frame.header) if name and n not in places.values()]


def _check_absent(cells: Cells, column: Column, others: list[str]) -> None:
    folded = {name.casefold().replace(" ", "_"): name for name in others}
    slips = difflib.get_close_matches(column.name, folded, n=1, cutoff=0.8)
    stem = split_header(column.name)[0]
    slips = slips or [name for name in folded if name == stem and len(stem) > 1]
    if slips:
        problem = f"unknown column '{folded[slips[0]]}'. Did you mean {column.name}?"
        raise InputError(f"{cells.origin}: {problem}")
    if column.default is None:
        found = f" The other columns are {listing(others)}." if others else ""
        raise InputError(f"{cells.origin}: no column {column.name}. Add it to the header.{found}")


def _check_cells(frame: Frame, place: int, column: Column) -> None:
    cells = frame.column(place)
    if column.default is None and (empty := flags(pc.equal(cells, ""))).any():
        raise frame.error(int(empty.argmax()), place, "the cell is empty. Fill it in.")
    if frame.cells.sheet and (formulas := flags(pc.ends_with(cells, UNCALCULATED))).any():
        row = int(formulas.argmax())
        raise frame.error(row, place, not_calculated(frame.cell(row, place)))
    if column.unique and (partial := flags(pc.is_in(pc.utf8_lower(cells), _SUBTOTALS))).any():
        problem = "this row may be a sum of other rows. Delete it, or if it is data, rename it."
        raise frame.error(int(partial.argmax()), place, problem)
    if column.unique and len(cells.unique()) < len(cells):
        first: dict[str, int] = {}
        for row, cell in enumerate(cells.to_pylist()):
            if first.setdefault(cell, row) != row:
                problem = f"'{cell}' is already on line {frame.lines[first[cell]]}. Rename one."
                raise frame.error(row, place, problem)


def _texts(frame: Frame, place: int, column: Column) -> NDArray[np.object_]:
    cells = frame.column(place)
    if column.unique:
        texts: NDArray[np.object_] = cells.to_numpy(zero_copy_only=False)
    else:  # one string for each name, not for each row
        coded = cells.dictionary_encode()
        texts = coded.dictionary.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]
    texts[flags(pc.equal(cells, ""))] = column.default
    return texts


def _numbers(
    frame: Frame, place: int, column: Column, settings: FileSettings, texts: Sequence[int]
) -> tuple[Floats, str]:
    numbers = read_numbers(frame, place, settings, text_columns=texts)
    empty = flags(pc.equal(frame.column(place), ""))
    if (unread := np.isnan(numbers.values) & ~empty).any():
        row = int(unread.argmax())
        raise frame.error(row, place, not_a_number(frame.cell(row, place), numbers))
    units = [*frame.stated_units(place), *filter(None, [numbers.unit])]
    if place + 1 < len(frame.header) and place + 1 not in texts:
        units += _units_beside(frame, place + 1)
    if numbers.shares is not None and split_header(column.name)[1]:
        units.append(Unit("%", "ratio", 0.01))
    divisor = max((_divisor(frame, column, unit) for unit in units), default=1)
    values = numbers.values / divisor
    if numbers.shares is not None:
        values[numbers.shares] = numbers.values[numbers.shares]
    if (outside := (values < column.minimum) | (values > column.maximum)).any():
        row = int(outside.argmax())
        low = values[row] < column.minimum
        bound = f"least {column.minimum:g}" if low else f"most {column.maximum:g}"
        problem = f"{frame.cell(row, place)} is out of range. It must be at {bound}."
        raise frame.error(row, place, problem)
    if empty.any():
        values[empty] = column.default
    return values, numbers.decimal


def _units_beside(frame: Frame, place: int) -> list[Unit]:
    """Return the units in a column that holds nothing else."""
    if not known_unit(frame.cell(0, place)):
        return []
    units = [known_unit(text) for text in frame.column(place).unique().to_pylist() if text]
    plain = [u for u in units if u and u.kind not in ("other", "money") and u.text.upper() != "W"]
    return plain if all(units) else []


def _divisor(frame: Frame, column: Column, stated: Unit) -> int:
    """Return 100 for a share in percent, or else 1. Refuse a unit that is not the column's."""
    own = split_header(column.name)[1]
    if own is None and stated.kind == "ratio" and column.maximum <= 1:
        return round(1 / stated.factor)
    if own is None and stated.factor == 1:
        return 1
    half_a_price = stated.kind in ("money", "energy") and stated.factor == 1  # EUR, or kWh
    if own and (own.agrees(stated) or (own.kind == "price" and half_a_price)):
        return 1
    wanted = own.text.replace("_", " ") if own else "kW, kWh and money per kWh"
    raise InputError(
        f"{frame.cells.origin}, column {column.name}: the file states {stated.text}, but the "
        f"column's unit is {wanted}. Convert the numbers, and correct the unit in the file."
    )
