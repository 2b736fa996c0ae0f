"""The cells of a CSV file or of one sheet, before any of them has a meaning."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.runs.readers import limits

Texts: TypeAlias = Any  # a pyarrow array of strings
Flags: TypeAlias = NDArray[np.bool_]

_PADDING = " \t\r\n\0\xa0\u2009\u200b\u202f\u3000\ufeff"
_SEPARATORS = "\t;,|"  # a tie goes to the earlier one
_END = "\0end of file"
UNCALCULATED = "(a formula that was never calculated)"
# What exports and spreadsheets write where they have no value.
MISSING = r"(?i:|-+|–|\?|n/?[ae]|n\.a\.|nan|null|none|#n/a|#nv)"
# A number or a time, in any notation.
VALUE = re.compile(
    r"[-+−€$£(]?\s?[.,]?\d[\d\s.,．，:'’/TZ+-]*([eE][-+]?\d+)?\)?\s?([%€$£]|[kMG]?Wh?|[AP]M)?"
    r"(\s?\([A-Z/]+\).*)?|(\d\d?[ -])?[^\W\d_]{3,9}\.?[ -](\d\d?,? )?\d{4}\b.*:.*"
    rf"|=.* {re.escape(UNCALCULATED)}"
)


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows that are not empty, as trimmed text. They may differ in length."""

    path: Path
    flat: Texts  # row after row
    starts: Ints  # each row's first place in `flat`
    widths: Ints
    filled: Ints  # how many cells of each row are not empty
    lines: Ints
    separator: str = ""  # none in a workbook or a single column
    encoding: str = ""
    sheet: str | None = None
    formats: tuple[str, ...] = ("",)  # a workbook's number formats
    styles: NDArray[np.uint16] | None = None  # each cell's, or 0 unless it is stored as a number

    @classmethod
    def of(cls, path: Path, rows: Iterable[tuple[int, Sequence[str]]], **details: Any) -> Self:
        """Collect numbered rows. Arrow holds them in a tenth of the memory of Python's strings."""
        lines: list[int] = []
        chunks = [pa.array([], pa.large_list(pa.large_string()))]
        batch, cells, packed = [], 0, 0
        for line, row in rows:
            lines.append(line)
            batch.append(row)
            cells += len(row) or 1
            if cells > limits.CELLS:
                raise InputError(
                    f"{path}: past the limit of {limits.CELLS:,} cells. Cut it down to the "
                    "columns and rows that the run needs."
                )
            if cells > packed + 2000:
                chunks.append(pa.array(batch, chunks[0].type))
                batch, packed = [], cells
        ragged = pa.concat_arrays([*chunks, pa.array(batch, chunks[0].type)])
        del chunks
        flat = pc.utf8_trim(ragged.values, _PADDING)
        edges = np.array(ragged.offsets, dtype=np.intp)
        counts = np.cumsum(np.append(False, flags(pc.not_equal(flat, ""))), dtype=np.int32)
        filled = np.diff(counts[edges]).astype(np.intp)
        columns = edges[:-1], np.diff(edges), filled, np.array(lines, dtype=np.intp)
        starts, widths, filled, numbers = (column[filled > 0] for column in columns)
        return cls(path, flat, starts, widths, filled, numbers, **details)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def origin(self) -> str:
        """The file, and the sheet if there is one."""
        return f"{self.path}, sheet '{self.sheet}'" if self.sheet else str(self.path)

    def at(self, line: int) -> str:
        """Name a line for a message."""
        return f"{self.origin}, {'row' if self.sheet else 'line'} {line}"

    def row(self, number: int) -> list[str]:
        """Return the cells of one row."""
        return list(self.flat.slice(self.starts[number], self.widths[number]).to_pylist())

    def column(self, place: int, rows: Ints) -> Texts:
        """Return one cell of each of `rows`, which is empty where the row is too short."""
        places = pa.array(self.starts[rows] + place, mask=self.widths[rows] <= place)
        return self.flat.take(places).fill_null("")

    def styles_of(self, place: int, rows: Ints) -> NDArray[np.uint16]:
        """Return the format of each cell of `column(place, rows)`, or 0 for text."""
        if self.styles is None:
            return np.zeros(len(rows), np.uint16)
        stored = self.styles.take(self.starts[rows] + place, mode="clip")
        return np.where(self.widths[rows] > place, stored, 0)


def flags(array: Any) -> Flags:
    """Return Arrow's booleans as NumPy's."""
    return np.array(array.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def matches(texts: Texts, pattern: str) -> Flags:
    """Return which of `texts` match the whole of `pattern`."""
    return flags(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def split_text(path: Path, text: str, encoding: str) -> Cells:
    """Return the cells of a CSV text, whose separator is found from its first lines."""
    text = text.replace("\r\r\n", "\n")  # Python's csv module on Windows, without newline=""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    separator = declared[1] if declared else _find_separator(text[:200_000])
    rows = _records(path, text, separator or ";")
    return Cells.of(path, rows, separator=separator, encoding=encoding)


def _find_separator(head: str) -> str:
    """Return the separator that gives a header and the most whole values, or none."""
    scores = {}
    lines = list(islice(io.StringIO(head, newline=""), 120))
    for separator in (one for one in _SEPARATORS if any(one in line for line in lines)):
        rows = []
        try:
            for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
                rows += [[cell.strip() for cell in row[:20]]] if len(row) > 1 else []
        except csv.Error:
            pass  # the rows so far decide, and the full reading reports the fault
        if any(cell and not VALUE.fullmatch(cell) for row in rows for cell in row):
            # A cell such as `5;0` shows that the row was cut at its decimal commas.
            whole = [row for row in rows if not re.search(r"\d[;\t]-?\d", " ".join(row))]
            values = sum(bool(VALUE.fullmatch(cell)) for row in whole for cell in row)
            scores[separator] = values, 0 if values else len(rows)
    return max(scores, key=scores.__getitem__, default="")


def _records(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    stream = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    # A quote that is never closed swallows the rest of the file, and this last line with it.
    reader = csv.reader(chain(stream, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if row and row[-1].endswith(_END):
                if row == [_END]:
                    return
                break
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        pass  # a cell longer than any real one
    raise InputError(
        f'{path}, line {line}: a cell does not end. Close its quote ("), or save the file as CSV.'
    )
