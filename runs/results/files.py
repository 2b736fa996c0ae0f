"""A table as a CSV or Parquet file, written piece by piece."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dermarket.grid.errors import InputError
from dermarket.runs.results.empty import empty_table
from dermarket.runs.results.spreadsheet import csv_blocks, read_csv, text_columns


class TableFile(NamedTuple):
    """A table that is on disk."""

    path: Path
    rows: int
    text: Sequence[str]  # the columns that hold text
    stamp: tuple[int, int]  # tells this file from a later one of the same name
    types: Mapping[str, str] | None = None  # by column. An empty CSV file does not show them.

    @classmethod
    def at(
        cls, path: Path, rows: int, text: Sequence[str], types: Mapping[str, str] | None = None
    ) -> "TableFile":
        """Describe the file that is at `path` now."""
        return cls(path.absolute(), rows, text, _stamp(path), types)

    def read(self) -> pd.DataFrame:
        """Return the whole table."""
        self._check()
        try:
            if self.path.suffix == ".csv":
                table = read_csv(self.path, self.text)
            else:
                table = pq.ParquetFile(self.path).read().to_pandas()
            if not len(table):
                table = table.astype(self.types) if self.types else empty_table(table.columns)
        except (OSError, ValueError, KeyError, TypeError):
            table = None
        if table is None or len(table) != self.rows:
            raise InputError(
                f"{self.path}: cannot be opened: it is not as dermarket wrote it. Run its "
                "scenario.yaml again."
            )
        return table

    def copy(self, path: Path) -> "TableFile":
        """Copy the file to `path`, without holding it in memory."""
        self._check()
        shutil.copyfile(self.path, path)
        return self.at(path, self.rows, self.text, self.types)

    def _check(self) -> None:
        if not self.path.is_file() or _stamp(self.path) != self.stamp:
            raise InputError(
                f"{self.path} has changed or gone since its result was opened. Open it again."
            )


class TableWriter:
    """Appends pieces that all have the same columns and types. The suffix gives the format."""

    def __init__(self, path: Path, resources: ExitStack) -> None:
        self._path = path
        self._open = resources.enter_context(ExitStack())
        self._file = self._open.enter_context(path.open("wb"))
        self._parquet: Any = None
        self._rows = 0
        self._text: list[str] | None = None
        self._types: dict[str, str] = {}

    def write(self, piece: pd.DataFrame, text: list[str] | None = None) -> None:
        """Append `piece`. Name the columns of `text` if the first piece does not show them."""
        first = self._text is None
        if self._text is None:
            self._text = text_columns(piece) if text is None else text
            self._types = {str(name): str(kind) for name, kind in piece.dtypes.items()}
        self._rows += len(piece)
        if self._path.suffix == ".csv":
            self._file.writelines(csv_blocks(piece, header=first))
            return
        table = _arrow(piece)
        if first:
            fields = [f.with_type(pa.string()) if f.name in self._text else f for f in table.schema]
            repeating = [f.name for f in fields if not pa.types.is_floating(f.type)]
            self._parquet = self._open.enter_context(
                pq.ParquetWriter(self._file, pa.schema(fields), use_dictionary=repeating)
            )
        self._parquet.write_table(table.cast(self._parquet.schema))

    def close(self) -> TableFile:
        """Complete the file."""
        self._open.close()
        return TableFile.at(self._path, self._rows, self._text or [], self._types)


class Spool:
    """Takes pieces whose columns and types may differ, and joins them into one file at the end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pieces: list[Path] = []
        self._kinds: dict[str, set[pa.DataType]] = {}
        self._blank: dict[str, set[pa.DataType]] = {}  # of columns while they have no value
        self._everywhere: set[str] = set()  # columns with no gap

    def write(self, piece: pd.DataFrame) -> None:
        """Put `piece` aside on disk."""
        table = _arrow(piece)
        whole = {name for name in table.column_names if not table[name].null_count}
        self._everywhere = self._everywhere & whole if self._pieces else whole
        for field in table.schema:
            self._blank.setdefault(field.name, {field.type})
            self._kinds.setdefault(field.name, set()).update(
                [field.type] if table[field.name].null_count < len(table) else []
            )
        self._pieces.append(self._path.with_suffix(f".{len(self._pieces)}.piece"))
        pq.write_table(table, self._pieces[-1])

    def close(self) -> TableFile:
        """Write the file, in which a column that a piece lacks is empty."""
        kinds = {
            name: _common(found or self._blank[name], name in self._everywhere)
            for name, found in self._kinds.items()
        }
        text = [name for name, kind in kinds.items() if kind == pa.string()]
        with ExitStack() as resources:
            writer = TableWriter(self._path, resources)
            for file in self._pieces:
                table = pq.read_table(file)
                columns = {
                    name: table[name].cast(kind)
                    if name in table.column_names and table[name].null_count < len(table)
                    else pa.nulls(len(table), kind)
                    for name, kind in kinds.items()
                }
                piece = pa.table(columns).to_pandas(
                    types_mapper={pa.bool_(): pd.BooleanDtype()}.get
                )
                writer.write(piece, text)
                file.unlink()
            return writer.close()


def write_table(table: pd.DataFrame, path: Path) -> TableFile:
    """Write a whole table."""
    with ExitStack() as resources:
        writer = TableWriter(path, resources)
        writer.write(table)
        return writer.close()


def _common(kinds: Iterable[pa.DataType], whole: bool) -> pa.DataType:
    """Return the type that holds all of `kinds`. As in pandas, integers with gaps are floats."""
    kinds = list(kinds)
    if all(map(pa.types.is_boolean, kinds)):
        return pa.bool_()
    if whole and all(map(pa.types.is_integer, kinds)):
        return pa.int64()
    numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds)
    return pa.float64() if numbers else pa.string()


def _arrow(table: pd.DataFrame) -> pa.Table:
    columns = {}
    for name, column in table.items():
        try:
            columns[name] = pa.array(column, from_pandas=True)
            if not pa.types.is_nested(columns[name].type):
                continue
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            pass
        columns[name] = pa.array([*map(str, column)], pa.string(), mask=column.isna().to_numpy())
    return pa.table(columns)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size
