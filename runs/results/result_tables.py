"""The tables of a result: in memory, on disk until they are asked for, or not recorded."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.runs.results.files import TableFile

LARGE_ROWS = 2_000_000  # a larger table is read only on request, and feeds no figure


class NotRecordedError(InputError, KeyError):
    """A table that the run made is not in its result."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(eq=False)
class Deferred:
    """A table that is built when it is first used, and once for all the shelves that hold it."""

    rows: int
    source: Callable[[], pd.DataFrame] | pd.DataFrame

    def read(self) -> pd.DataFrame:
        """Return the table."""
        if callable(self.source):
            self.source = self.source()
        return self.source


class ResultTables(Mapping[str, pd.DataFrame]):
    """DataFrames by name. `absent` says of each table that was left out why it was."""

    def __init__(
        self,
        entries: Mapping[str, pd.DataFrame | TableFile | Deferred],
        absent: Mapping[str, str] | None = None,
    ) -> None:
        self.entries = dict(entries)
        self.absent = dict(absent or {})
        self.missed: set[str] = set()  # the tables that somebody had to do without

    @classmethod
    def of(cls, tables: Mapping[str, pd.DataFrame]) -> "ResultTables":
        """Return `tables` as a shelf, without reading any."""
        return tables if isinstance(tables, ResultTables) else cls(tables)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self and name in self.absent:
            raise NotRecordedError(f"the table {name} {self.absent[name]}")
        if isinstance(entry := self.entries[name], TableFile | Deferred):
            self.entries[name] = entry.read()
        return self.entries[name]

    def __contains__(self, name: object) -> bool:
        if isinstance(name, str) and name in self.absent:
            self.missed.add(name)
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def rows(self, name: str) -> int:
        """Return the length of a table, without reading it."""
        entry = self.entries[name]
        return entry.rows if isinstance(entry, TableFile | Deferred) else len(entry)

    def without(self, reasons: Mapping[str, str]) -> "ResultTables":
        """Return a shelf that lacks the tables in `reasons`."""
        kept = {name: entry for name, entry in self.entries.items() if name not in reasons}
        return ResultTables(kept, {**self.absent, **reasons})

    def moved(self, folder: Path) -> "ResultTables":
        """Return this shelf with its files looked for in `folder`."""
        entries = {
            name: e._replace(path=folder.absolute() / e.path.name)
            if isinstance(e, TableFile)
            else e
            for name, e in self.entries.items()
        }
        return ResultTables(entries, self.absent)


def unrecorded(record: str) -> str:
    """Return the reason why a table is absent at that level of `output.record`."""
    return f"was not recorded, because output.record is {record}. Set it to all."
