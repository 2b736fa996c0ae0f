"""The `grid` block, and the places of DERs and utilities on the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.branch_flow import WIDEST_PU
from dermarket.grid.errors import InputError, listing, suggest
from dermarket.grid.generate import direct_lines, radial_feeder
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid
from dermarket.market.settings import LARGEST, Name, NonNegative, Positive, Settings
from dermarket.market.streams import stream
from dermarket.runs.readers.files import InputFile
from dermarket.runs.readers.tables import Column, read_table
from dermarket.runs.scenarios.grid_caveats import model_caveats
from dermarket.runs.scenarios.grid_files import GRAPHML, SUFFIXES, Imported, import_file
from dermarket.runs.scenarios.population import DerRows
from dermarket.runs.scenarios.timeline import Timeline
from dermarket.runs.scenarios.utilities import UtilitySpec

LINE_COLUMNS = [
    Column("from_bus", text=True),
    Column("to_bus", text=True),
    Column("r_ohm"),
    Column("x_ohm", default=math.nan),
    Column("limit_kw", default=math.inf),
    Column("voltage_kv", default=math.nan, minimum=1e-3),
]
BUS_COLUMNS = [
    Column("bus", text=True, unique=True),
    Column("x_km", minimum=-LARGEST),
    Column("y_km", minimum=-LARGEST),
]
_OHM_PER_KM = 0.2
VoltagePu = Annotated[Positive, Field(ge=WIDEST_PU[0], le=WIDEST_PU[1])]


class GridSpec(Settings):
    """A grid from a table of lines, from another program's file, from SimBench, or generated."""

    lines: InputFile | None = None
    """A lines.csv."""
    file: InputFile | None = None
    """A pandapower .json, a MATPOWER .m or a .graphml file."""
    simbench: Name | None = None
    """A SimBench code, such as 1-MV-rural--0-sw. It brings DERs, loads and profiles too."""
    buses: InputFile | None = None
    """A buses.csv with the places at which to draw them."""
    generate: Literal["direct", "radial"] | None = None
    """A straight line from each DER to each utility, or a feeder that links nearest neighbours."""
    voltage_kv: Positive | None = None
    """The line-to-line voltage in kV of lines that do not give their own."""
    ohm_per_km: NonNegative = _OHM_PER_KM
    """The resistance of generated lines, in ohms per km."""
    loads: Literal["utility", "prosumers"] = "utility"
    """Whether a utility buys for the loads in the grid's file, or each is a prosumer at its bus."""
    losses: Literal["path", "flow", "ac"] = "path"
    """Under `path`, each DER sees the losses of its own flow alone, and lines have no limits.
    Under `flow`, a grid operator prices each bus by total flows and line limits.
    Under `ac`, it does so by the AC power flow, with voltage limits and reactive power."""
    min_voltage_pu: VoltagePu | None = None
    """Under `ac`, the lowest voltage at any bus. By default those of the grid's file, or none."""
    max_voltage_pu: VoltagePu | None = None
    """Under `ac`, the highest voltage at any bus. By default those of the grid's file, or none."""
    substation_voltage_pu: VoltagePu | None = None
    """Under `ac`, the voltage that the substation holds. By default its file's, or 1."""
    line_limits: Literal["current", "apparent_power"] = "current"
    """Under `ac`, whether a line's limit is the current of so many kVA at 1 pu, or so many kVA."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(s is not None for s in (self.lines, self.file, self.simbench, self.generate)) != 1:
            raise ValueError("give one of `lines`, `file`, `simbench` and `generate`.")
        suffix = self.file.suffix.lower() if self.file else ""
        if self.file and suffix not in SUFFIXES:
            raise ValueError(
                f"{self.file.name} is not a pandapower .json, a MATPOWER .m or a .graphml file. "
                "A table of lines goes under `lines`."
            )
        if self.voltage_kv is None and self.generate:
            raise ValueError("a generated grid needs `voltage_kv`. Add it.")
        if self.voltage_kv and not (self.lines or self.generate or suffix in GRAPHML):
            raise ValueError("this grid has its own voltages. Remove `voltage_kv`.")
        if self.loads == "prosumers" and not (self.file or self.simbench):
            raise ValueError("only a `file` or `simbench` grid has loads. Remove `loads`.")
        if self.generate and self.buses:
            raise ValueError("a generated grid places its own buses. Remove `buses`.")
        if not self.generate and self.ohm_per_km != _OHM_PER_KM:
            raise ValueError("`ohm_per_km` is for a generated grid. Remove it.")
        if (
            self.min_voltage_pu
            and self.max_voltage_pu
            and self.min_voltage_pu >= self.max_voltage_pu
        ):
            raise ValueError("`min_voltage_pu` must be below `max_voltage_pu`. Lower it.")
        return self


class Placement(NamedTuple):
    """A grid, and the bus of each DER and each utility."""

    grid: Grid
    der_bus: Ints
    utility_bus: list[int]
    notes: list[str]
    loads: Loads | None = None  # those of the grid's file


def import_grid(
    spec: GridSpec | None, seed: int, source: str, storage: bool = False
) -> Imported | None:
    """Return the grid that comes from another program, if the scenario `source` has one."""
    if spec and spec.simbench:
        from dermarket.runs.scenarios.simbench_grids import import_simbench

        return import_simbench(spec.simbench, seed, source, storage)
    return import_file(spec.file, spec.voltage_kv) if spec and spec.file else None


def load_grid(
    spec: GridSpec,
    ders: DerRows,
    utilities: Sequence[UtilitySpec],
    seed: int,
    source: str,
    imported: Imported | None = None,
    timeline: Timeline | None = None,
) -> Placement:
    """Read or generate the grid of the scenario `source`, and check that all can reach all."""
    if imported is not None and timeline is not None:
        name, grid, loads = imported.name, imported.case.grid, imported.loads(timeline)
        notes = [imported.describe()]
        grid = replace(grid, caveats=(*grid.caveats, *imported.caveats(timeline, ders.imported)))
    elif spec.lines is not None:
        name, loads, (grid, notes) = spec.lines.name, None, _read(spec, spec.lines)
    else:
        return _generate(spec, ders, utilities, seed, source)
    if spec.buses:
        grid = _with_places(grid, spec.buses, notes)
    prosumers = spec.loads == "prosumers"
    utility_bus = [
        _utility_bus(grid, None if prosumers else loads, utility, f"{source}: utilities.{number}")
        for number, utility in enumerate(utilities)
    ]
    live = grid.islands == grid.islands[utility_bus[0]]
    if "bus" in ders.columns:
        der_bus = ders.look_up("bus", grid.bus_number, "bus")
    elif ders.side_km is not None:
        choice = stream(seed, "ders bus").integers(live.sum(), size=len(ders), dtype=np.intp)
        der_bus = np.flatnonzero(live)[choice]
    else:
        raise ders.error(0, "bus", "on a grid every DER needs a bus. Add this column.")
    for utility, bus in zip(utilities, utility_bus, strict=True):
        cut_off = np.flatnonzero(grid.islands[der_bus] != grid.islands[bus])
        if len(cut_off):
            raise ders.error(
                int(cut_off[0]),
                "bus",
                f"no path leads from DER {listing(ders.columns['id'][cut_off].tolist())} to "
                f"{_named(utility)}. Join bus '{grid.buses[der_bus[cut_off[0]]]}' to bus "
                f"'{grid.buses[bus]}' in {name}, or remove the DER.",
            )
    placed = _live_part(Placement(grid, der_bus, utility_bus, notes, loads), live, source)
    if prosumers:
        placed = placed._replace(loads=None)
    return _with_caveats(placed, spec, utilities)


def _named(utility: UtilitySpec) -> str:
    return f"utility '{utility.id}'" if utility.id else "the market's bus"


def _utility_bus(grid: Grid, loads: Loads | None, utility: UtilitySpec, where: str) -> int:
    """Return its bus. One that buys for the grid's loads stands at the substation by default."""
    if not utility.id:  # a market without a utility stands where the upstream grid is connected
        return grid.bus_number.get(utility.bus or "", grid.substation or 0)
    if utility.demand_kw is None and loads is None:
        raise InputError(f"{where}.demand_kw: the grid has no loads to take it from. Give it.")
    if utility.bus is None and loads is not None:
        return int(loads.bus[loads.kw.argmax()] if grid.substation is None else grid.substation)
    if utility.bus not in grid.bus_number:
        problem = f"the unknown bus '{utility.bus}'" if utility.bus else "no bus"
        advice = suggest(utility.bus or "", grid.buses)
        raise InputError(f"{where}.bus: utility '{utility.id}' names {problem}. {advice}")
    return grid.bus_number[utility.bus]


def _live_part(placed: Placement, live: Bools, source: str) -> Placement:
    """Leave out the buses that no path joins to the market."""
    if live.all():
        return placed
    grid, der_bus, utility_bus, notes, loads = placed
    number, part = live.cumsum() - 1, grid.part(live)
    if loads is not None:
        if lost_kw := loads.kw[~live[loads.bus]].sum():
            caveat = f"No path leads to {lost_kw:,.1f} kW of the grid's loads, which are left out."
            part = replace(part, caveats=(caveat, *part.caveats))
        loads = loads.take(live[loads.bus])
        if not loads.kw.any():
            raise InputError(
                f"{source}: grid: no path leads to any of its loads. Check its switches."
            )
        loads = loads._replace(bus=number[loads.bus])
    dead = listing([grid.buses[bus] for bus in np.flatnonzero(~live).tolist()])
    notes = [*notes, f"grid: no path leads to bus {dead}; left out"]
    return Placement(part, number[der_bus], number[utility_bus].tolist(), notes, loads)


def _with_caveats(placed: Placement, spec: GridSpec, utilities: Sequence[UtilitySpec]) -> Placement:
    grid, caveats = placed.grid, list(placed.grid.caveats)
    if placed.loads is not None and all(u.bus and u.demand_kw is not None for u in utilities):
        caveats.append(
            "The loads in the grid's file are left out: each utility's demand is at its own bus. "
            "Remove a utility's `bus` to spread its demand over those loads."
        )
    placeless = [bus for u, bus in zip(utilities, placed.utility_bus, strict=True) if not u.bus]
    if placeless and grid.substation is None and not utilities[0].id:
        caveats.append(
            f"No substation or utility marks where the market stands, so the first bus, "
            f"'{grid.buses[placeless[0]]}', does. Path losses and the energy price depend on that. "
            "Set upstream.bus, or add a utility with a `bus` and a demand of 0."
        )
    elif placeless and grid.substation is None:
        caveats.append(
            "The grid's file names no substation, so the bus of its largest load, "
            f"'{grid.buses[placeless[0]]}', stands for one. Path losses and AC voltages depend on "
            "that. Mark the substation in the file, or give the utility a `bus`."
        )
    if spec.losses != "ac":
        caveats += model_caveats(grid, placed.loads, spec.losses == "flow")
    return placed._replace(grid=replace(grid, caveats=tuple(caveats)), notes=placed.notes + caveats)


def _with_places(grid: Grid, path: Path, notes: list[str]) -> Grid:
    places = read_table(path, BUS_COLUMNS)
    row_of = {bus: row for row, bus in enumerate(places["bus"])}
    if missing := [bus for bus in grid.buses if bus not in row_of]:
        raise InputError(f"{path}: no row for bus {listing(missing)}. Add one for each.")
    notes.append(places.describe())
    position_km = np.column_stack([places["x_km"], places["y_km"]])[[row_of[b] for b in grid.buses]]
    return replace(grid, position_km=position_km, to_scale=True)


def _read(spec: GridSpec, path: Path) -> tuple[Grid, list[str]]:
    lines = read_table(path, LINE_COLUMNS)
    ends = np.column_stack([lines["from_bus"], lines["to_bus"]]).ravel().tolist()
    number = {bus: place for place, bus in enumerate(dict.fromkeys(ends))}
    from_bus, to_bus = np.array([number[bus] for bus in ends], dtype=np.intp).reshape(-1, 2).T
    for row in np.flatnonzero(from_bus == to_bus):
        raise lines.error(int(row), "to_bus", "the line ends where it starts. Name another bus.")
    voltage_kv = np.nan_to_num(lines["voltage_kv"], nan=spec.voltage_kv or 0.0)
    for row in np.flatnonzero(voltage_kv == 0):
        raise lines.error(int(row), "voltage_kv", "the line has none. Add it, or grid.voltage_kv.")
    electrics = lines["r_ohm"], lines["x_ohm"], lines["limit_kw"], voltage_kv
    return Grid(list(number), from_bus, to_bus, *electrics), [lines.describe()]


def _generate(
    spec: GridSpec, ders: DerRows, utilities: Sequence[UtilitySpec], seed: int, source: str
) -> Placement:
    """Give each utility and then each DER a bus of its own."""
    assert spec.voltage_kv is not None
    der_km = ders.position_km
    if der_km is None:
        raise InputError(f"{source}: grid.generate needs x_km and y_km for every DER. Add them.")
    position_km = np.vstack([_utility_places(utilities, der_km, ders.side_km, seed), der_km])
    buyers = len(utilities)
    buses = [f"b{number}" for number in range(len(position_km))]
    utility_bus = list(range(buyers))
    for number, utility in enumerate(utilities):
        if utility.id and utility.bus not in (None, buses[number]):
            raise InputError(
                f"{source}: utilities.{number}.bus: on a generated grid a utility gets a bus of "
                "its own. Remove `bus`, and place it with x_km and y_km."
            )
    if spec.generate == "direct":
        grid = direct_lines(buses, position_km, buyers, spec.ohm_per_km, spec.voltage_kv)
    else:
        grid = radial_feeder(buses, position_km, spec.ohm_per_km, spec.voltage_kv)
    note = f"grid: synthetic, {spec.generate}, {len(buses)} buses at {spec.voltage_kv:g} kV"
    return Placement(grid, np.arange(buyers, len(buses)), utility_bus, [note])


def _utility_places(
    utilities: Sequence[UtilitySpec], der_km: Floats, side_km: float | None, seed: int
) -> Floats:
    low, high = (-side_km / 2, side_km / 2) if side_km else (der_km.min(0), der_km.max(0))
    shares = stream(seed, "utility places").random((len(utilities), 2))
    default = low + (high - low) * (shares if len(utilities) > 1 else np.full((1, 2), 0.5))
    given = np.array([[utility.x_km, utility.y_km] for utility in utilities], dtype=float)
    return np.where(np.isnan(given), default, given)
