"""A pandapower network's tables as checked numbers, and which of their rows are connected."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError


class ElementTable:
    """The rows of one table that are in service, with its columns as checked numbers."""

    def __init__(self, net: Mapping[str, Any], name: str) -> None:
        self.name, self.rows = name, net.get(name, pd.DataFrame())
        self.keep(self.get("in_service", 1.0) != 0)

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, rows: Any) -> "ElementTable":
        """Drop all but `rows`."""
        self.rows = self.rows[np.asarray(rows, bool)] if len(self) else self.rows
        return self

    def get(self, column: str, default: float | None = None) -> Floats:
        """Return a column of numbers. Without a default, every row needs one."""
        if not len(self) or (default is not None and column not in self.rows):
            return np.full(len(self), default or 0.0)
        cells = self.rows.get(column, pd.Series(None, self.rows.index, object))
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = np.isnan(values) & (cells.notna().to_numpy() | (default is None))
        for row in self.rows.index[wrong]:
            raise InputError(f"{self.name} {row} has no number for {column}. Fill it in.")
        return np.where(np.isnan(values), default or 0.0, values)

    def text(self, column: str, default: str = "") -> Any:
        """Return a column of words."""
        return np.array([str(cell) for cell in self.rows.get(column, [default] * len(self))], str)

    def ids(self, column: str) -> list[str]:
        """Return a column of buses by their names."""
        return [f"{number:.15g}" for number in self.get(column)]

    def frame(self, **columns: Any) -> pd.DataFrame:
        """Return `columns` with an index that names each row."""
        return pd.DataFrame(columns, [f"{self.name} {row}" for row in self.rows.index])

    def limits(self, rating_kw: Floats) -> dict[str, Floats]:
        """Return the columns for what branches may carry, given one unit's rating."""
        percent = self.get("max_loading_percent", 0.0)
        share = np.where(percent > 0, percent / 100, 1.0)
        usable = self.get("parallel", 1.0) * self.get("df", 1.0) * share
        return {"limit_kw": rating_kw * usable, "max_loading": share}


class LiveElements:
    """Finds the elements whose buses are in service and whose switches are closed."""

    def __init__(self, net: Mapping[str, Any]) -> None:
        self.net, self.bus, self.switch = net, ElementTable(net, "bus"), ElementTable(net, "switch")
        self._off = net["bus"].index.difference(self.bus.rows.index)
        all_kv = pd.to_numeric(net["bus"].get("vn_kv", pd.Series()), errors="coerce").dropna()
        self._kv = dict(all_kv) | dict(zip(self.bus.rows.index, self.bus.get("vn_kv"), strict=True))
        options = net.get("user_pf_options")
        self.options: Mapping[str, Any] = options if isinstance(options, dict) else {}

    def live(self, name: str, *ends: str) -> ElementTable:
        """Return a table without the rows that have a bus at `ends` out of service."""
        table = ElementTable(self.net, name)
        for end in ends:
            table.keep(self.is_on(table.get(end)))
        return table

    def is_on(self, buses: Floats) -> Bools:
        """Return whether each of `buses` is in service."""
        return ~np.isin(buses, self._off)

    def connected(self, branch: ElementTable, end: str, kind: str) -> Bools:
        """Return whether each branch is joined to the bus at `end`. `kind` is its switches' et."""
        switch, bus = self.switch, branch.get(end)
        rows = np.flatnonzero((switch.text("et") == kind) & (switch.get("closed") == 0))
        opened = set(zip(switch.get("element")[rows], switch.get("bus")[rows], strict=True))
        closed = [key not in opened for key in zip(branch.rows.index, bus, strict=True)]
        return np.logical_and(closed, self.is_on(bus))

    def ends(self, branch: ElementTable, start: str, end: str, kind: str) -> dict[str, Any]:
        """Return the columns for the branches' two buses, and for whether each is connected."""
        from_on, to_on = (self.connected(branch, side, kind) for side in (start, end))
        switch = self.switch
        opened = switch.get("element")[(switch.text("et") == kind) & (switch.get("closed") == 0)]
        astray = from_on & to_on & branch.rows.index.isin(opened)  # its switch is at neither bus
        buses = {"from_bus": branch.ids(start), "to_bus": branch.ids(end)}
        return buses | {"from_on": from_on & ~astray, "to_on": to_on}

    def kv(self, buses: Floats) -> Floats:
        """Return nominal voltages. A bus that does not exist is reported later."""
        return np.array([self._kv.get(bus, 1.0) for bus in buses.tolist()])

    def at_step(
        self, table: ElementTable, kind: str, step: str, column: str, otherwise: Floats
    ) -> Floats:
        """Return `column` of the `kind` characteristic table, for rows that take it from there."""
        flag = "step_dependency_table" if kind == "shunt" else "tap_dependency_table"
        listed, values = np.flatnonzero(table.get(flag, 0.0)), otherwise.copy()
        if not len(listed):
            return values
        steps = ElementTable(self.net, f"{kind}_characteristic_table")
        keys = zip(steps.get("id_characteristic"), steps.get("step"), strict=True)
        known = dict(zip(keys, steps.get(column, np.nan), strict=True))
        curve, position = table.get("id_characteristic_table", np.nan), table.get(step, np.nan)
        values[listed] = [known.get((curve[row], position[row]), np.nan) for row in listed]
        for row in listed[np.isnan(values[listed])]:
            raise InputError(
                f"{table.name} {table.rows.index[row]}: {steps.name} has no {column} for its "
                f"{step} {position[row]:g}. Add that step, or set {flag} to false."
            )
        return values
