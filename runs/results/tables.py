"""Empties a model's ledger into tables as the run goes on, in memory or on disk."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.agents.ledger import Later
from dermarket.agents.simulation import Simulation
from dermarket.market.accounts import Outcome
from dermarket.runs.results.dispatch import DerTotals, count_rows, dispatch_rows
from dermarket.runs.results.empty import empty_table
from dermarket.runs.results.files import Spool, TableFile, TableWriter
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import Deferred, ResultTables, unrecorded
from dermarket.runs.results.trace import TRACE_COLUMNS, trace_table
from dermarket.runs.results.transfers import TransferRows
from dermarket.runs.scenarios.output import DETAIL
from dermarket.runs.scenarios.scenario import Scenario

_ROUND_COLUMNS = [
    "period",
    "round",
    "phase",
    "sender",
    "price_per_kwh",
    "supply_kw",
    "demand_kw",
    "utility",
    "step",
]
# A table goes to disk once it holds this many rows, or this many of the ledger's entries.
BUFFER_ROWS = 131_072
BUFFER_ENTRIES = 8_192

_EAGER = {"prices", "rounds", "dispatch", "transfers", "messages"}  # which hold no Later
_MOST_WAITING = 2_000_000  # columns that are not yet worked out, times DERs

Entry = Mapping[str, Any]
_Rows = Callable[[int, Sequence[Outcome]], Entry]


class Recorder(ExitStack):
    """Collects the tables of one run. With a `folder`, long tables go there piece by piece."""

    def __init__(self, scenario: Scenario, folder: Path | None = None) -> None:
        super().__init__()
        self._scenario = scenario
        self._output = scenario.spec.output
        self._folder = folder
        self._period = 0
        self._outcomes: defaultdict[int, list[Outcome]] = defaultdict(list)
        self._closed: list[list[Outcome]] = []  # by period, and far smaller than their dispatch
        self._totals = DerTotals(scenario.setup)
        self._entries: dict[str, list[Entry]] = {
            "prices": [],
            "dispatch": [],
            "rounds": [],
            "transfers": [],
        }
        setup, transfers = scenario.setup, TransferRows(scenario.setup)
        # The tables that are derived from a period's outcomes: their rows, and how many those are.
        self._derived: dict[str, tuple[_Rows, Callable[[Sequence[Outcome]], int]]] = {
            "dispatch": (partial(dispatch_rows, setup), partial(count_rows, setup)),
            "transfers": (transfers.rows, transfers.count),
        }
        self._waiting: list[Later] = []  # columns that hold on to their period's bids
        self._rows: defaultdict[str, int] = defaultdict(int)
        self.files: dict[str, TableFile] = {}  # the tables that are complete on disk
        self._writers: dict[str, TableWriter | Spool] = {}
        if scenario.spec.messages.trace:
            self._entries["messages"] = []

    def collect(self, model: Simulation) -> None:
        """Take from `model`, which is between two periods, all that it has recorded."""
        ledger = model.ledger
        for name, entries in ledger.tables.items():
            if entries:
                self._add(name, entries)
                entries.clear()
        for period, outcome in ledger.outcomes:
            assert period >= self._period, "an outcome came after its period was closed"
            self._totals.add(outcome)
            self._outcomes[period].append(outcome)
        ledger.outcomes.clear()
        for period in range(self._period, model.period):
            outcomes = self._outcomes.pop(period, [])
            if not self._output.keeps("dispatch"):
                continue
            if self._folder is None:
                self._closed.append(outcomes)
            else:
                for name, (rows, _) in self._derived.items():
                    self._add(name, [rows(period, outcomes)])
        self._period = model.period
        if model.post.trace:
            trace = trace_table(model.post)
            self._add("messages", [{name: column.to_numpy() for name, column in trace.items()}])
            model.post.trace.clear()

    def tables(self) -> ResultTables:
        """Return the tables that the summary is made from. Call it once, after the last period."""
        tables: dict[str, pd.DataFrame | TableFile | Deferred] = {}
        for name in filter(self._gathers, self._entries):
            if name in self._writers:
                self._flush(name)
                tables[name] = self.files[name] = self._writers[name].close()
            elif name in self._derived and self._folder is None:
                rows, count = self._derived[name]
                size = sum(map(count, self._closed))
                tables[name] = Deferred(size, partial(_of_periods, rows, self._closed))
            elif _later(entries := self._entries[name]):
                size = sum(1 if (rows_ := _length(entry)) is None else rows_ for entry in entries)
                tables[name] = Deferred(size, partial(_frame, entries))
            else:
                tables[name] = self._take(name)
        tables["der_totals"] = self._totals.table()
        reason = unrecorded(self._output.record)
        return ResultTables(tables, {name: reason for name in self._entries if name not in tables})

    def result(self, summary: Mapping[str, Any], tables: ResultTables) -> RunRecord:
        """Return the result, with those of `tables` that `output.record` asks for."""
        reason = unrecorded(self._output.record)
        dropped = {name: reason for name in tables if not self._output.keeps(name)}
        for name in dropped.keys() & self.files.keys():
            self.files.pop(name).path.unlink()
        return RunRecord(self._scenario, summary, tables.without(dropped))

    def _gathers(self, name: str) -> bool:
        return name not in DETAIL or self._output.keeps(name)

    def _add(self, name: str, entries: Sequence[Entry]) -> None:
        buffer = self._entries.setdefault(name, [])
        if not self._gathers(name):
            return
        buffer += entries
        self._waiting += _later(entries) if name not in _EAGER else ()
        if len(self._waiting) * len(self._scenario.setup.ders) > _MOST_WAITING:
            while self._waiting:
                self._waiting.pop()()
        if self._folder is not None:
            self._rows[name] += sum(_length(entry) or 0 for entry in entries)
            if self._rows[name] >= BUFFER_ROWS or len(buffer) >= BUFFER_ENTRIES:
                self._flush(name)

    def _flush(self, name: str) -> None:
        if name not in self._writers:
            assert self._folder is not None
            path = self._folder / f"{name}.{self._output.format}"
            self._writers[name] = TableWriter(path, self) if name in self._derived else Spool(path)
        if self._entries[name]:
            self._writers[name].write(self._take(name))

    def _take(self, name: str) -> pd.DataFrame:
        entries, self._entries[name], self._rows[name] = self._entries[name], [], 0
        if not entries:
            return empty_table(TRACE_COLUMNS if name == "messages" else _ROUND_COLUMNS)
        table = _frame(entries)
        if name == "prices":
            table.insert(1, "time", self._times[table.period])
        return table

    @cached_property
    def _times(self) -> NDArray[np.object_]:
        return np.array(self._scenario.timeline.labels(), dtype=object)


def _of_periods(rows: _Rows, periods: Sequence[Sequence[Outcome]]) -> pd.DataFrame:
    return _frame([rows(*pair) for pair in enumerate(periods)])


def _later(entries: Sequence[Entry]) -> list[Later]:
    return [value for entry in entries for value in entry.values() if type(value) is Later]


def _length(entry: Entry) -> int | None:
    """Return the length of an entry's arrays and lists, if it has any."""
    for value in entry.values():
        if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
            return len(value)
    return None


def _frame(entries: Sequence[Entry]) -> pd.DataFrame:
    def shape(entry: Entry) -> list[str]:
        return [] if _length(entry) is None else list(entry)

    if _later(entries):
        entries = [{n: v() if isinstance(v, Later) else v for n, v in e.items()} for e in entries]
    runs = [(names, list(alike)) for names, alike in groupby(entries, shape)]
    frames = [_join(alike) if names else pd.DataFrame(alike) for names, alike in runs]
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)


def _join(entries: Sequence[Entry]) -> pd.DataFrame:
    """Join entries that have the same columns, some of them arrays."""
    sized = [(entry, length) for entry in entries if (length := _length(entry))]
    sized = sized or [(entries[0], 0)]
    columns = {
        name: np.concatenate([_spread(entry[name], length) for entry, length in sized])
        for name in entries[0]
    }
    return pd.DataFrame(columns, copy=False)


def _spread(value: Any, length: int) -> NDArray[Any]:
    if isinstance(value, list | tuple):
        value = pd.Series(value).to_numpy()
    elif not np.ndim(value):
        value = np.full(length, value, dtype=object if isinstance(value, str) else None)
    array = np.asarray(value)
    return array.astype(object) if array.dtype.kind == "U" else array
