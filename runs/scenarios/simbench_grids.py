"""SimBench's grids with their DERs and profiles. Needs the `grids` extra."""

import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.ac import import_extra
from dermarket.grid.errors import InputError, suggest
from dermarket.grid.importers.pandapower_net import from_pandapower
from dermarket.market.streams import stream
from dermarket.runs.readers.series import Series
from dermarket.runs.scenarios.grid_files import Imported
from dermarket.runs.scenarios.population import DerRows

# SimBench has no costs. These ranges, per kWh, are our assumption. A DER's type holds the word.
_KINDS = {
    "wind": ("wind", 0.040, 0.085),
    "pv": ("pv", 0.040, 0.070),
    "lv_res": ("roof", 0.030, 0.110),
    "hydro": ("hydro", 0.050, 0.070),
    "river": ("hydro", 0.050, 0.070),
    "biomass": ("biomass", 0.080, 0.120),
    "": ("mixed", 0.030, 0.110),
}
_START = "2016-01-01 00:00"  # its profiles run on from here in steps of 15 minutes, in German time


def import_simbench(code: str, seed: int, source: str, storage: bool = False) -> Imported:
    """Return the grid `code`, with costs drawn from `seed`. `source` names the scenario.

    With `storage`, its stores are DERs too. At a home, one shares the row of the home's plant.
    """
    simbench = import_extra("simbench", f"{source}: grid.simbench")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(
            f"{source}: grid.simbench: there is no grid '{code}'. {suggest(code, codes)}"
        )

    def error(row: int, column: str, problem: str) -> InputError:
        return InputError(f"{source}: grid.simbench, the DERs' {column}: {problem}")

    try:
        imported, sgen, stores = _load(code, storage)
    except InputError as problem:
        raise InputError(
            f"{source}: grid.simbench: {code}: {problem} Choose another grid."
        ) from None
    kinds = [next(v for k, v in _KINDS.items() if k in str(kind).lower()) for kind in sgen.type]
    names, low, high = zip(*kinds, strict=True)
    columns = {
        "id": np.array([f"{name}{number}" for number, name in enumerate(names, 1)], dtype=object),
        "bus": sgen.bus.astype(str).to_numpy(object),
        "capacity_kw": (1000 * sgen.p_mw.to_numpy(float)).round(3),
        "cost_per_kwh": stream(seed, "rural costs").uniform(low, high).round(4),
        "profile": sgen.profile.to_numpy(object),
    }
    note = f"ders: SimBench's {len(sgen)}, with synthetic costs from seed {seed}"
    ders, kinds_in_file = DerRows(columns, error, note, imported=True), f"{len(sgen)} sgen"
    if len(stores):
        ders = _with_stores(ders, stores, imported.homes, f"{source}: grid.simbench")
        kinds_in_file += f" and {len(stores)} storage"
    return replace(imported, ders=ders, ders_are=kinds_in_file)


def _with_stores(
    ders: DerRows, stores: pd.DataFrame, homes: frozenset[str], origin: str
) -> DerRows:
    """SimBench's efficiency is a share in spite of its name. We take it for each direction."""
    cells = {
        "bus": stores.bus.astype(str).to_numpy(object),
        "storage_kwh": (1000 * stores.max_e_mwh).round(3),
        "storage_kw": (1000 * stores.sn_mva).round(3),
        "storage_efficiency": (stores.efficiency_percent**2).round(6),
        "storage_start_kwh": (10 * stores.soc_percent * stores.max_e_mwh).round(3),
    }
    hosts = {bus: row for row, bus in enumerate(ders.columns["bus"]) if bus in homes}
    rows = np.array([hosts.pop(bus, -1) for bus in cells["bus"]])
    new = np.flatnonzero(rows < 0)
    rows[new] = len(ders) + np.arange(len(new))
    ders = ders.longer([f"store{number + 1}" for number in new], list(cells), origin)
    for name, values in cells.items():
        ders.columns[name][rows] = values
    return replace(ders, note=f"{ders.note}; its {len(stores)} stores, without self-discharge")


@lru_cache(maxsize=2)
def _load(code: str, storage: bool) -> tuple[Imported, pd.DataFrame, pd.DataFrame]:
    """Return the grid, its plants and its stores. SimBench takes seconds to read them."""
    import simbench

    with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
        net = simbench.get_simbench_net(code)
    numbers, load_profiles = pd.factorize(net.load.profile)
    taken = ("sgen", "storage") if storage else ("sgen",)
    tables = {name: table for name, table in net.items() if name not in taken}
    case = from_pandapower(tables, pd.Series(numbers, net.load.index))
    start = pd.Timestamp(_START, tz="Europe/Berlin")

    def series(table: str, column: str, *bounds: Any) -> Series:
        values = net.profiles[table][column].clip(*bounds).to_numpy(float)
        return Series(f"SimBench {code}, profile {column}", values, start, 15.0)

    sgen = net.sgen[net.sgen.in_service & (net.sgen.p_mw >= 0)]
    table_of = {
        name: table for table in ("powerplants", "renewables") for name in net.profiles[table]
    }
    profiles = {name: series(table_of[name], name, 0, 1) for name in sorted(set(sgen.profile))}
    factors = [
        (series("load", f"{n}_pload", 0), series("load", f"{n}_qload")) for n in load_profiles
    ]
    below = {n: series("load", f"{name}_pload", None, 0) for n, name in enumerate(load_profiles)}
    fed_in = {n: s._replace(values=-s.values) for n, s in below.items() if s.values.any()}
    caveats = list(case.grid.caveats)
    if drawing := int((net.sgen.in_service & (net.sgen.p_mw < 0)).sum()):
        caveats.append(f"The grid's {drawing} sgen of negative power are left out.")
    if reactive := int((sgen.q_mvar.fillna(0) != 0).sum()):
        caveats.append(f"The reactive power of {reactive} of the grid's sgen is left out.")
    case = case._replace(grid=replace(case.grid, caveats=tuple(caveats)))
    name = f"SimBench {code} (simbench.de, ODbL)"
    homes = frozenset(net.bus.index[net.bus.vn_kv <= 1].astype(str))
    stores = net.storage[net.storage.in_service.astype(bool) & storage]
    return Imported(name, case, None, profiles, factors, fed_in, homes=homes), sgen, stores
