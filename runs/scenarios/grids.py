"""The `grid` block, and the places of DERs and utilities on the grid."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError, listing, suggest
from dermarket.grid.generate import direct_lines, radial_feeder
from dermarket.grid.network import Grid
from dermarket.market.settings import LARGEST, NonNegative, Positive, Settings
from dermarket.market.streams import stream
from dermarket.runs.readers.files import InputFile
from dermarket.runs.readers.tables import Column, read_table
from dermarket.runs.scenarios.population import DerRows

if TYPE_CHECKING:
    from dermarket.runs.scenarios.schema import UtilitySpec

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


class GridSpec(Settings):
    """A grid from a file of lines, or a generated one."""

    lines: InputFile | None = None
    """A lines.csv."""
    buses: InputFile | None = None
    """A buses.csv with the places at which to draw them."""
    generate: Literal["direct", "radial"] | None = None
    """A straight line from each DER to each utility, or a feeder that links nearest neighbours."""
    voltage_kv: Positive
    """The line-to-line voltage of lines that do not give their own."""
    ohm_per_km: NonNegative = 0.2
    """The resistance of generated lines."""
    losses: Literal["path"] = "path"
    """Each DER sees the losses of its own flow alone."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.lines is None) == (self.generate is None):
            raise ValueError("give either `lines` or `generate`.")
        return self


class Placement(NamedTuple):
    """A grid, and the bus of each DER and each utility."""

    grid: Grid
    der_bus: Ints
    utility_bus: list[int]
    notes: list[str]


def load_grid(
    spec: GridSpec, ders: DerRows, utilities: Sequence["UtilitySpec"], seed: int, source: str
) -> Placement:
    """Read or generate the grid of the scenario `source`, and check that all can reach all."""
    if spec.lines is None:
        return _generate(spec, ders, utilities, seed, source)
    grid, notes = _read(spec, spec.lines)
    utility_bus = []
    for number, utility in enumerate(utilities):
        if utility.bus not in grid.bus_number:
            problem = f"the unknown bus '{utility.bus}'" if utility.bus else "no bus"
            raise InputError(
                f"{source}: utilities.{number}.bus: utility '{utility.id}' names {problem}. "
                + suggest(utility.bus or "", grid.buses)
            )
        utility_bus.append(grid.bus_number[utility.bus])
    if "bus" in ders.columns:
        der_bus = ders.look_up("bus", grid.bus_number, "bus")
    elif ders.side_km is not None:
        der_bus = stream(seed, "ders bus").integers(len(grid.buses), size=len(ders), dtype=np.intp)
    else:
        raise ders.error(0, "bus", "on a grid every DER needs a bus. Add this column.")
    for utility, bus in zip(utilities, utility_bus, strict=True):
        cut_off = np.flatnonzero(grid.islands[der_bus] != grid.islands[bus])
        if len(cut_off):
            raise ders.error(
                int(cut_off[0]),
                "bus",
                f"no path leads from DER {listing(ders.columns['id'][cut_off].tolist())} to "
                f"utility '{utility.id}'. Join bus '{grid.buses[der_bus[cut_off[0]]]}' to bus "
                f"'{utility.bus}' in {spec.lines.name}, or remove the DER.",
            )
    return Placement(grid, der_bus, utility_bus, notes)


def _read(spec: GridSpec, path: Path) -> tuple[Grid, list[str]]:
    lines = read_table(path, LINE_COLUMNS)
    ends = np.column_stack([lines["from_bus"], lines["to_bus"]]).ravel().tolist()
    number = {bus: place for place, bus in enumerate(dict.fromkeys(ends))}
    from_bus, to_bus = np.array([number[bus] for bus in ends], dtype=np.intp).reshape(-1, 2).T
    for row in np.flatnonzero(from_bus == to_bus):
        raise lines.error(int(row), "to_bus", "the line ends where it starts. Name another bus.")
    notes, position_km = [lines.describe()], None
    if spec.buses:
        places = read_table(spec.buses, BUS_COLUMNS)
        row_of = {bus: row for row, bus in enumerate(places["bus"])}
        if missing := [bus for bus in number if bus not in row_of]:
            raise InputError(f"{spec.buses}: no row for bus {listing(missing)}. Add one for each.")
        position_km = np.column_stack([places["x_km"], places["y_km"]])[[row_of[b] for b in number]]
        notes.append(places.describe())
    voltage_kv = np.where(np.isnan(lines["voltage_kv"]), spec.voltage_kv, lines["voltage_kv"])
    electrics = lines["r_ohm"], lines["x_ohm"], lines["limit_kw"], voltage_kv
    return Grid(list(number), from_bus, to_bus, *electrics, position_km), notes


def _generate(
    spec: GridSpec, ders: DerRows, utilities: Sequence["UtilitySpec"], seed: int, source: str
) -> Placement:
    """Give each utility and then each DER a bus of its own."""
    der_km = ders.position_km
    if der_km is None:
        raise InputError(f"{source}: grid.generate needs x_km and y_km for every DER. Add them.")
    position_km = np.vstack([_utility_places(utilities, der_km, ders.side_km, seed), der_km])
    buyers = len(utilities)
    buses = [f"b{number}" for number in range(len(position_km))]
    utility_bus = list(range(buyers))
    for number, utility in enumerate(utilities):
        if utility.bus not in (None, buses[number]):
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
    utilities: Sequence["UtilitySpec"], der_km: Floats, side_km: float | None, seed: int
) -> Floats:
    low, high = (-side_km / 2, side_km / 2) if side_km else (der_km.min(0), der_km.max(0))
    shares = stream(seed, "utility places").random((len(utilities), 2))
    default = low + (high - low) * (shares if len(utilities) > 1 else np.full((1, 2), 0.5))
    given = np.array([[utility.x_km, utility.y_km] for utility in utilities], dtype=float)
    return np.where(np.isnan(given), default, given)
