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


def import_simbench(code: str, seed: int, source: str) -> Imported:
    """Return the grid `code`, with costs drawn from `seed`. `source` names the scenario."""
    simbench = import_extra("simbench", f"{source}: grid.simbench")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(
            f"{source}: grid.simbench: there is no grid '{code}'. {suggest(code, codes)}"
        )

    def error(row: int, column: str, problem: str) -> InputError:
        return InputError(f"{source}: grid.simbench, the DERs' {column}: {problem}")

    try:
        imported, sgen = _load(code)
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
    return replace(imported, ders=DerRows(columns, error, note, imported=True))


@lru_cache(maxsize=2)
def _load(code: str) -> tuple[Imported, pd.DataFrame]:
    """Return the grid and its table of DERs. SimBench takes seconds to read them."""
    import simbench

    with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
        net = simbench.get_simbench_net(code)
    numbers, load_profiles = pd.factorize(net.load.profile)
    tables = {name: table for name, table in net.items() if name != "sgen"}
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
    return Imported(name, case, None, profiles, factors, fed_in), sgen
