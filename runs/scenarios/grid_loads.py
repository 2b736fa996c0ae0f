"""Makes prosumers of the loads in a grid's file."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid
from dermarket.runs.scenarios.population import KVAR_PER_KW, DerRows


def with_loads(
    ders: DerRows, grid: Grid, loads: Loads | None, periods: int, source: str
) -> tuple[DerRows, dict[str, Floats]]:
    """Return `ders` with `loads` among them, and the profiles that those follow.

    A load that is alone at its bus with one DER goes behind that DER's meter.
    """
    if loads is None:
        raise InputError(f"{source}: grid.loads: the grid has no loads. Remove the key.")
    loads = loads.take(loads.kw > 0)
    peak = np.maximum(loads.kw_factors.max(axis=0), 1.0)
    shares = np.broadcast_to(loads.kw_factors / peak, (periods, len(peak)))
    profiles = {f"grid load {number}": shares[:, number] for number in range(len(peak))}
    buses = np.array(grid.buses, dtype=object)[loads.bus]
    if len(ders) and "bus" not in ders.columns:
        raise ders.error(
            0, "bus", "beside the grid's loads every DER needs a bus. Add this column."
        )

    der_buses = ders.columns.get("bus", np.empty(0, object))
    loaded = ders.columns.get("load_kw", np.zeros(len(ders))) > 0
    names, first, counts = np.unique(der_buses.astype(str), return_index=True, return_counts=True)
    host = {
        bus: row
        for bus, row, n in zip(names, first, counts, strict=True)
        if n == 1 and not loaded[row]
    }
    alone = np.bincount(loads.bus)[loads.bus] == 1
    rows = np.array(
        [host.get(bus, -1) if own else -1 for bus, own in zip(buses, alone, strict=True)]
    )
    new = rows < 0
    rows[new] = len(ders) + np.arange(new.sum())

    count = len(ders) + int(new.sum())
    columns = {
        name: _longer(cells, count, ders.default(name)) for name, cells in ders.columns.items()
    }
    own = {
        "bus": buses,
        "load_kw": loads.kw * peak[loads.profile],
        "load_profile": np.array(list(profiles), dtype=object)[loads.profile],
        KVAR_PER_KW: loads.kvar / loads.kw,
    }
    for name, cells in own.items():
        blank = "" if cells.dtype == object else 0.0
        columns.setdefault(name, np.full(count, blank, cells.dtype))[rows] = cells
    taken = set(ders.columns["id"])
    for row, bus in zip(rows[new].tolist(), buses[new].tolist(), strict=True):
        name, number = f"load at {bus}", 1
        while name in taken:
            name = f"load {(number := number + 1)} at {bus}"
        columns["id"][row] = name
        taken.add(name)

    def error(row: int, column: str, problem: str) -> InputError:
        if row < len(ders):
            return ders.error(row, column, problem)
        return InputError(f"{source}: grid.loads: {problem}")

    note = (
        f"{ders.note}; {len(rows)} loads of the grid, {(~new).sum()} of them behind a DER's meter"
    )
    return replace(ders, columns=columns, error=error, note=note), profiles


def _longer(cells: NDArray[Any], count: int, blank: float | str) -> NDArray[Any]:
    return np.append(cells, np.full(count - len(cells), blank, cells.dtype))
