"""What every importer returns, and the checks that they share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError
from dermarket.grid.loads import Loads
from dermarket.grid.network import AcData, Grid, join_buses

_LARGEST = 1e15
_LINE_DEFAULTS = {"x_ohm": np.nan, "limit_kw": np.inf, "ratio": 1.0, "shunt_kva": 0j}


class Case(NamedTuple):
    """A grid as its file describes it, with the loads on it."""

    grid: Grid
    loads: Loads | None
    notes: list[str]  # on what was left out


def assemble(
    buses: pd.DataFrame,
    lines: pd.DataFrame,
    loads: pd.DataFrame,
    substations: Sequence[tuple[Any, float]],
    notes: Sequence[str] = (),
    ac_caveats: tuple[str, ...] = (),
    **fields: Any,
) -> Case:
    """Check the elements that are in service, and make a Case of them.

    Each table's index names its rows in messages. `buses` may have x_km, y_km and shunt_kva.
    `lines` has from_bus, to_bus, r_ohm and voltage_kv, and may have x_ohm, limit_kw, ratio and
    shunt_kva. `loads` has bus, kw and kvar, and may have profile. `substations` are pairs of a bus
    and its voltage in per unit. `fields` go to the Grid.
    """
    if buses.empty:
        raise InputError("it has no bus in service. Name a file that holds a grid.")
    for bus in buses.index[buses.index.duplicated()]:
        raise InputError(f"bus {bus} appears twice. Give each bus a number of its own.")
    lines = lines.assign(**{k: v for k, v in _LINE_DEFAULTS.items() if k not in lines})
    _check_lines(lines)
    start, end = (_numbers(buses, lines[side]) for side in ("from_bus", "to_bus"))
    for name in lines.index[start == end]:
        raise InputError(f"{name} ends where it starts. Remove it.")
    shunt_kva = np.zeros(len(buses), complex) + np.asarray(buses.get("shunt_kva", 0j))
    np.add.at(shunt_kva, np.append(start, end), np.tile(lines.shunt_kva.to_numpy(complex) / 2, 2))

    feeds = _numbers(buses, pd.Series([bus for bus, _ in substations]).rename(lambda _: "a slack"))
    apart = _other_islands(feeds, join_buses(len(buses), start, end))
    if len(apart):
        joined = f"The grid's {len(apart) + 1} separate parts are joined at their substations, "
        fields["caveats"] = (*fields.get("caveats", ()), joined + "without loss or limit.")
    voltages = [pu for _, pu in substations] or [1.0]
    if len(set(voltages)) > 1 or len(set(feeds.tolist())) > len(apart) + 1:
        ac_caveats += (
            f"Of the grid's {len(feeds)} substations, only the one at bus {substations[0][0]} sets "
            f"the voltage in the AC check, at {voltages[0]:g} pu. Near the others, voltages and "
            "losses may be far off.",
        )

    def column(name: str, of_joints: float) -> Floats:
        return np.append(lines[name].to_numpy(float), np.full(len(apart), of_joints))

    places = buses.reindex(columns=["x_km", "y_km"]).to_numpy(float)
    grid = Grid(
        buses=[str(bus) for bus in buses.index],
        from_bus=np.append(start, feeds[:1].repeat(len(apart))),
        to_bus=np.append(end, apart),
        r_ohm=column("r_ohm", 0.0),
        x_ohm=column("x_ohm", 0.0),
        limit_kw=column("limit_kw", np.inf),
        voltage_kv=column("voltage_kv", 1.0),
        position_km=places if np.isfinite(places).all() else None,
        substation=int(feeds[0]) if len(feeds) else None,
        ac=AcData(column("ratio", 1.0), shunt_kva, voltages[0], ac_caveats),
        **fields,
    )
    negative = int((loads.kw < 0).sum())
    left_out = [f"{negative} negative loads left out, as generation"] if negative else []
    return Case(grid, _loads(buses, loads), [*notes, *left_out])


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


def _require(table: pd.DataFrame, column: str, valid: pd.Series, wanted: str) -> None:
    for name, value in table[column][~valid].items():
        raise InputError(f"{name}: its {column} comes to {value:g}. It must be {wanted}.")


def _numbers(buses: pd.DataFrame, named: pd.Series) -> Ints:
    numbers = np.asarray(buses.index.get_indexer(named), dtype=np.intp)
    for name, bus in named[numbers < 0].items():
        raise InputError(f"{name} names bus {bus}, which does not exist. Add it, or name another.")
    return numbers
