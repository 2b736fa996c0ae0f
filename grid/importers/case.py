"""What every importer returns, and the checks that they share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dermarket.grid.ac_data import BUS_DEFAULTS, LINE_DEFAULTS, AcBuses, AcData, AcLines
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid, join_buses

_LARGEST = 1e15
_LINE_DEFAULTS = {"x_ohm": np.nan, "limit_kw": np.inf} | LINE_DEFAULTS
_JOINT = _LINE_DEFAULTS | {"r_ohm": 0.0, "x_ohm": 0.0, "voltage_kv": 1.0}


class ImportedGrid(NamedTuple):
    """A grid as its file describes it, with the loads on it."""

    grid: Grid
    loads: Loads | None
    notes: list[str]  # on what was left out


def assemble(
    buses: pd.DataFrame,
    lines: pd.DataFrame,
    loads: pd.DataFrame,
    substations: Sequence[tuple[Any, float, float]],
    notes: Sequence[str] = (),
    caveats: Sequence[str] = (),
    unused: Sequence[str] = (),
    to_scale: bool = True,
    pandapower: Mapping[str, Any] | None = None,
) -> ImportedGrid:
    """Check the elements that are in service, and make an ImportedGrid of them.

    Each table's index names its rows in messages. `buses` may have x_km, y_km and the fields of
    AcBuses. `lines` has from_bus, to_bus, r_ohm and voltage_kv, and may have x_ohm, limit_kw and
    the fields of AcLines. `loads` has bus, kw and kvar, and may have profile. Each of `substations`
    is a bus, its voltage in per unit and its angle. `unused` names what else the file holds.
    """
    if buses.empty:
        raise InputError("it has no bus in service. Name a file that holds a grid.")
    for bus in buses.index[buses.index.duplicated()]:
        raise InputError(f"bus {bus} appears twice. Give each bus a number of its own.")
    lines, buses = _filled(lines, _LINE_DEFAULTS), _filled(buses, BUS_DEFAULTS)
    _check_lines(lines)
    start, end = (_numbers(buses, lines[side]) for side in ("from_bus", "to_bus"))
    for name in lines.index[start == end]:
        raise InputError(f"{name} ends where it starts. Remove it.")
    given = pd.DataFrame(list(substations), columns=["bus", "pu", "degree"]).drop_duplicates("bus")
    feeds = _numbers(buses, given.bus.rename(lambda _: "a slack"))
    apart = _other_islands(feeds, join_buses(len(buses), start, end))
    warnings = [*caveats, *_load_caveats(loads)]
    if len(apart):
        warnings.append(
            f"The grid's {len(apart) + 1} separate parts are joined at their substations, "
            "without loss or limit."
        )
    if unused:
        warnings.append(f"These parts of the grid's file are not used: {', '.join(unused)}.")

    def column(name: str) -> Any:
        kind = complex if name == "shunt_kva" else float
        return np.append(lines[name].to_numpy(kind), np.full(len(apart), _JOINT[name]))

    of_buses = AcBuses._make(np.array(buses[name], type(v)) for name, v in BUS_DEFAULTS.items())
    of_buses.substation_pu[feeds], of_buses.substation_degree[feeds] = given.pu, given.degree
    elements = np.array([*lines.index, *[""] * len(apart)], object)
    of_lines = AcLines(**{name: column(name) for name in LINE_DEFAULTS}, element=elements)
    places = buses.reindex(columns=["x_km", "y_km"]).to_numpy(float)
    grid = Grid(
        buses=[str(bus) for bus in buses.index],
        from_bus=np.append(start, feeds[:1].repeat(len(apart))),
        to_bus=np.append(end, apart),
        r_ohm=column("r_ohm"),
        x_ohm=column("x_ohm"),
        limit_kw=column("limit_kw"),
        voltage_kv=column("voltage_kv"),
        position_km=places if np.isfinite(places).all() else None,
        to_scale=to_scale,
        substation=int(feeds[0]) if len(feeds) else None,
        ac=AcData(of_lines, of_buses, substations[0][1] if len(feeds) else 1.0, pandapower),
        caveats=tuple(warnings),
    )
    return ImportedGrid(grid, _loads(buses, loads), list(notes))


def generators_left_out(what: str) -> str:
    """Return the warning for generators of the file, such as "3 sgen"."""
    return f"The grid's {what} are left out: supply comes from `ders` alone."


def _filled(table: pd.DataFrame, defaults: Mapping[str, Any]) -> pd.DataFrame:
    """Add the columns that are missing, and fill the gaps that joining tables left in AC data."""
    given = {name: table[name] for name in defaults if name in table}
    for name in given.keys() & {*LINE_DEFAULTS, "star_point"} - {"ratio"}:
        given[name] = given[name].where(given[name].notna(), defaults[name])
    return table.assign(**{**defaults, **given})


def _load_caveats(loads: pd.DataFrame) -> list[str]:
    caveats, negative = [], loads.kw[loads.kw < 0]
    if len(negative):
        what = f"{len(negative)} negative loads, of {-negative.sum():,.1f} kW,"
        caveats.append(generators_left_out(what))
    if not (loads.kw > 0).any() and loads.kvar[loads.kw == 0].any():
        caveats.append("The grid's loads draw only reactive power, and are left out.")
    return caveats


def _other_islands(feeds: Ints, island: Ints) -> Ints:
    """Return one substation of each island but the first substation's."""
    return feeds[np.sort(np.unique(island[feeds], return_index=True)[1])[1:]]


def _loads(buses: pd.DataFrame, loads: pd.DataFrame) -> Loads | None:
    _require(loads, "kw", loads.kw.abs() <= _LARGEST, "a number")
    _require(loads, "kvar", loads.kvar.abs() <= _LARGEST, "a number")
    loads = loads[(loads.kw > 0) | ((loads.kw == 0) & (loads.kvar != 0))]
    if not loads.kw.any():
        return None
    kw, kvar = loads.kw.to_numpy(float), loads.kvar.to_numpy(float)
    result = Loads.constant(_numbers(buses, loads.bus), kw, kvar)
    return (
        result._replace(profile=loads.profile.to_numpy(np.intp)) if "profile" in loads else result
    )


def _check_lines(lines: pd.DataFrame) -> None:
    _require(lines, "voltage_kv", lines.voltage_kv.between(1e-3, _LARGEST), "above 0")
    _require(lines, "r_ohm", lines.r_ohm.between(0, _LARGEST), "a number, and not negative")
    _require(lines, "x_ohm", ~(lines.x_ohm.abs() > _LARGEST), "finite")
    _require(lines, "limit_kw", lines.limit_kw >= 0, "a number, and not negative")
    _require(lines, "ratio", lines.ratio.between(1e-3, 1e3), "near 1")
    _require(lines, "shift_degree", lines.shift_degree.abs() <= _LARGEST, "a number")


def _require(table: pd.DataFrame, column: str, valid: pd.Series, wanted: str) -> None:
    for name, value in table[column][~valid].items():
        raise InputError(f"{name}: its {column} comes to {value:g}. It must be {wanted}.")


def _numbers(buses: pd.DataFrame, named: pd.Series) -> Ints:
    numbers = np.asarray(buses.index.get_indexer(named), dtype=np.intp)
    for name, bus in named[numbers < 0].items():
        raise InputError(f"{name} names bus {bus}, which does not exist. Add it, or name another.")
    return numbers
