"""Grids from other programs' files, and what they bring besides lines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dermarket.grid.ac_data import AcData
from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import ImportedGrid, generators_left_out
from dermarket.grid.loads import Loads
from dermarket.runs.readers.files import read_bytes, read_text
from dermarket.runs.readers.series import Series
from dermarket.runs.scenarios.population import DerRows
from dermarket.runs.scenarios.timeline import Periods, Timeline

GRAPHML = (".graphml", ".xml")
SUFFIXES = (".json", ".m", *GRAPHML)


@dataclass(frozen=True)
class Imported:
    """A grid with its loads. SimBench's also has DERs, and profiles for them and for the loads."""

    name: str
    case: ImportedGrid
    ders: DerRows | None = None
    profiles: Mapping[str, Series] = field(default_factory=dict)
    load_factors: Sequence[tuple[Series, Series]] = ()  # of kW and kvar, by profile number
    fed_in: Mapping[int, Series] = field(default_factory=dict)  # factors' parts below 0, as sizes
    ders_are: str = ""  # in the words of the grid's file, such as "27 sgen"
    homes: frozenset[str] = frozenset()  # the buses that are one customer's connection each

    @property
    def calendar(self) -> list[Series]:
        """A series that spans its profiles, if it has any."""
        return [kw for kw, _ in self.load_factors[:1]]

    def periods(self, given: Periods) -> Periods:
        """Return `given`, with one day in place of the profiles' whole year."""
        if not self.load_factors or given.count:
            return given
        minutes = given.minutes or 15
        return given.model_copy(update={"count": 1440 // minutes, "minutes": minutes})

    def loads(self, timeline: Timeline) -> Loads | None:
        """Return the loads in the periods of `timeline`."""
        if self.case.loads is None or not self.load_factors:
            return self.case.loads
        kw, kvar = (
            np.column_stack([timeline.sample(series) for series in side])
            for side in zip(*self.load_factors, strict=True)
        )
        return self.case.loads._replace(kw_factors=kw, kvar_factors=kvar)

    def caveats(self, timeline: Timeline, own_ders: bool) -> list[str]:
        """Return the warnings that depend on a scenario's periods and DERs."""
        caveats, loads = [], self.case.loads
        if self.ders is not None and not own_ders:
            caveats.append(generators_left_out(self.ders_are))
        if loads is not None:
            fed_kw = sum(
                timeline.sample(series).sum() * loads.kw[loads.profile == number].sum()
                for number, series in self.fed_in.items()
            )
            if (kwh := fed_kw * timeline.minutes / 60) >= 0.05:
                caveats.append(
                    f"Some of the grid's loads turn negative in these periods, and count as 0 "
                    f"then. The {kwh:,.1f} kWh that they feed in are left out."
                )
        return caveats

    def describe(self) -> str:
        """Say what was understood of the grid."""
        grid, loads, notes = self.case
        parts = [f"{len(grid.buses)} buses", f"{len(grid.r_ohm)} lines"]
        if loads is not None:
            parts.append(f"{len(loads.bus)} loads of {loads.kw.sum():,.1f} kW")
        if grid.substation is not None:
            parts.append(f"substation at bus {grid.buses[grid.substation]}")
        if grid.ac and (only := _only_in_ac(grid.ac)):
            notes = [*notes, f"only losses: ac and the AC check use its {', '.join(only)}"]
        return "; ".join([f"{self.name}: {', '.join(parts)}", *notes])


def _only_in_ac(ac: AcData) -> list[str]:
    """Name what a grid has that bears on voltages and reactive power."""
    present = {
        "taps": ~np.isclose(ac.lines.ratio, 1),
        "phase shifts": ac.lines.shift_degree,
        "charging and magnetising": ac.lines.shunt_kva,
        "shunts": ac.buses.shunt_kva,
        "voltage limits": np.isfinite([ac.buses.min_voltage_pu, ac.buses.max_voltage_pu]),
    }
    return [name for name, values in present.items() if np.any(values)]


def import_file(path: Path, voltage_kv: float | None) -> Imported:
    """Read a grid in the format that its suffix names. `voltage_kv` is for GraphML."""
    from dermarket.grid.importers import graphml, matpower, pandapower_json

    suffix = path.suffix.lower()
    content = read_text(path).encode() if suffix == ".json" else read_bytes(path)
    try:
        if suffix == ".json":
            case = pandapower_json.read_pandapower(content.decode())
        elif suffix == ".m":  # only its comments can be other than ASCII
            case = matpower.read_matpower(content.decode("utf-8-sig", errors="replace"))
        else:
            case = graphml.read_graphml(content, voltage_kv)
    except InputError as error:
        raise InputError(
            f"{path}{', ' if str(error).startswith('line ') else ': '}{error}"
        ) from None
    return Imported(path.name, case)
