"""Makes prosumers of the loads in a grid's file."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid
from dermarket.runs.scenarios.population import KVAR_PER_KW, DerRows


def with_loads(
    ders: DerRows,
    grid: Grid,
    loads: Loads | None,
    periods: int,
    source: str,
    homes: Collection[str] = (),
) -> tuple[DerRows, dict[str, Floats], Loads]:
    """Return `ders` with `loads` among them, their profiles, and the kvar that those leave out.

    The loads at a bus in `homes` are one. A load that is alone at its bus with one DER goes behind
    that DER's meter.
    """
    if loads is None:
        raise InputError(f"{source}: grid.loads: the grid has no loads. Remove the key.")
    if grid.substation is not None:
        loads = loads.take(grid.islands[loads.bus] == grid.islands[grid.substation])
    of_file, loads = loads, _one_at_each_home(loads.take(loads.kw > 0), grid, homes)
    peak = np.maximum(loads.kw_factors.max(axis=0), 1.0)
    shares = np.broadcast_to(loads.kw_factors / peak, (periods, len(peak)))
    profiles = {f"grid load {number}": shares[:, number] for number in range(len(peak))}
    buses = np.array(grid.buses, dtype=object)[loads.bus]
    if len(ders) and "bus" not in ders.columns:
        remedy = "Add this column." if ders.side_km is None else "Give a table of DERs."
        raise ders.error(0, "bus", f"beside the grid's loads every DER needs a bus. {remedy}")

    der_buses = ders.columns.get("bus", np.empty(0, object))
    loaded = ders.columns.get("load_kw", np.zeros(len(ders))) > 0
    counts = Counter(der_buses)
    host = {bus: row for row, bus in enumerate(der_buses) if counts[bus] == 1 and not loaded[row]}
    alone = np.bincount(loads.bus)[loads.bus] == 1
    rows = np.array(
        [host.get(bus, -1) if own else -1 for bus, own in zip(buses, alone, strict=True)], np.intp
    )
    new = rows < 0
    rows[new] = len(ders) + np.arange(new.sum())

    ids, taken = [], set(ders.columns["id"])
    for bus in buses[new].tolist():
        name, number = f"load at {bus}", 1
        while name in taken:
            name = f"load {(number := number + 1)} at {bus}"
        ids.append(name)
        taken.add(name)
    own = {
        "bus": buses,
        "load_kw": loads.kw * peak[loads.profile],
        "load_profile": np.array(list(profiles), dtype=object)[loads.profile],
        KVAR_PER_KW: loads.kvar / loads.kw,
    }
    ders = ders.longer(ids, list(own), f"{source}: grid.loads")
    for name, cells in own.items():
        ders.columns[name][rows] = cells
    note = (
        f"{ders.note}; {len(rows)} loads of the grid, {(~new).sum()} of them behind a DER's meter"
    )
    return replace(ders, note=note), profiles, _other_kvar(of_file, loads)


def _other_kvar(of_file: Loads, loads: Loads) -> Loads:
    """Return the reactive power `of_file`, less what `loads` draw at their fixed power factors."""
    factors = np.hstack([of_file.kvar_factors, loads.kw_factors])
    profile = np.append(of_file.profile, loads.profile + of_file.kvar_factors.shape[1])
    kvar = np.append(of_file.kvar, -loads.kvar)
    return Loads(np.append(of_file.bus, loads.bus), 0 * kvar, kvar, profile, factors, factors)


def _one_at_each_home(loads: Loads, grid: Grid, homes: Collection[str]) -> Loads:
    """Add up a home's loads, such as its household, heat pump and charger, in a profile of its own.

    The sum's kvar per kW is weighted by energy, so that an idle charger has no say in it.
    """
    kw, kvar, profile = loads.kw.copy(), loads.kvar.copy(), loads.profile.copy()
    factors, keep = [*loads.kw_factors.T], np.ones(len(kw), bool)
    for bus in np.flatnonzero(np.bincount(loads.bus) > 1).tolist():
        if grid.buses[bus] in homes:
            rows = np.flatnonzero(loads.bus == bus)
            each = loads.kw_factors[:, profile[rows]] * kw[rows]
            ratio = np.average(kvar[rows] / kw[rows], weights=each.sum(axis=0) + 1e-12)
            first, total_kw = rows[0], kw[rows].sum()
            kw[first], kvar[first], profile[first] = total_kw, ratio * total_kw, len(factors)
            factors.append(each.sum(axis=1) / total_kw)
            keep[rows[1:]] = False
    shapes = np.column_stack(factors)
    return Loads(loads.bus, kw, kvar, profile, shapes, shapes).take(keep)
