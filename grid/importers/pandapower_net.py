"""A pandapower network's tables as a grid, with its switches as they are set."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import ImportedGrid, assemble, generators_left_out
from dermarket.grid.importers.pandapower_contents import GENERATORS, for_ac_check, unused
from dermarket.grid.importers.pandapower_tables import ElementTable, LiveElements
from dermarket.grid.importers.pandapower_trafos import three_windings, two_windings

_REFUSED = ("dcline", "tcsc", "vsc", "line_dc")
_NO_LIMIT_KA = 1e3  # converted cases write 99999 for none
_KM_PER_DEGREE = 111.2


def from_pandapower(net: Mapping[str, Any], load_profile: pd.Series | None = None) -> ImportedGrid:
    """Convert a network. Buses are named by their index. `load_profile` numbers loads' profiles."""
    for name in _REFUSED:
        if len(ElementTable(net, name)):
            raise InputError(f"{name} elements are not modelled. Take them out of service.")
    network = LiveElements(net)
    with np.errstate(all="ignore"):  # what is not finite is reported with its row
        switched = [_lines(network), two_windings(network)]
        stars, windings = three_windings(network)
        parts = [part[part.from_on & part.to_on] for part in switched]
        parts += [_couplers(network), _impedances(network), *windings]
        shunts = pd.concat([_shunts(network), *map(_open_ended, switched)])
        loads = _loads(network, load_profile)
    lines = _joined([part if "ratio" in part else part.assign(ratio=1.0) for part in parts])
    buses, to_scale = _buses(network)
    buses["shunt_kva"] = shunts.groupby(level=0).sum().reindex(buses.index, fill_value=0j)
    caveats = _caveats(network)
    below_zero = lines.index.astype(str).str.startswith("trafo3w") & (lines.r_ohm < 0)
    if below_zero.any():
        lines.loc[below_zero, "r_ohm"] = 0.0
        caveats.append(
            "The market takes a negative resistance in a three-winding transformer's star as 0."
        )
    return assemble(
        _joined([buses, stars]),
        lines,
        loads,
        _substations(network),
        caveats=caveats,
        unused=unused(network),
        to_scale=to_scale,
        pandapower=for_ac_check(network),
    )


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1])


def _substations(network: LiveElements) -> list[tuple[str, float, float]]:
    gen = network.live("gen", "bus")
    return [
        row
        for feed in (network.live("ext_grid", "bus"), gen.keep(gen.get("slack", 0.0)))
        for row in zip(
            feed.ids("bus"), feed.get("vm_pu", 1.0), feed.get("va_degree", 0.0), strict=True
        )
    ]


def _caveats(network: LiveElements) -> list[str]:
    counts = [f"{n} {name}" for name in GENERATORS if (n := len(ElementTable(network.net, name)))]
    caveats = [generators_left_out(" and ".join(counts))] if counts else []
    load = network.live("load", "bus")
    shares = [load.get(name, 0.0) for name in load.rows if str(name).startswith("const_")]
    if count := int(np.any(shares, axis=0).sum()):
        caveats.append(f"The market takes {count} voltage-dependent loads as constant powers.")
    for name in ("svc", "ssc", "xward"):
        if count := len(network.live(name, "bus")):
            caveats.append(
                f"Only the AC check has the voltage control of the grid's {count} {name}."
            )
    return caveats


def _loads(network: LiveElements, profile: pd.Series | None) -> pd.DataFrame:
    """Return everything that draws a set power, as pandapower's balanced power flow sums it."""

    def rows(table: ElementTable, mw: Any, mvar: Any) -> pd.DataFrame:
        scale = 1000 * table.get("scaling", 1.0)
        return table.frame(bus=table.ids("bus"), kw=mw * scale, kvar=mvar * scale)

    load, phases, motor = (network.live(n, "bus") for n in ("load", "asymmetric_load", "motor"))
    parts = [rows(load, load.get("p_mw"), load.get("q_mvar", 0.0))]
    if profile is not None:
        parts[0]["profile"] = profile[load.rows.index].to_numpy()
    mw, mvar = (sum(phases.get(n.format(p), 0.0) for p in "abc") for n in ("p_{}_mw", "q_{}_mvar"))
    parts.append(rows(phases, mw, mvar))
    mw = motor.get("pn_mech_mw") * motor.get("loading_percent", 100.0)
    mw /= motor.get("efficiency_percent", 100.0)
    parts.append(rows(motor, mw, np.abs(mw) * np.sqrt(motor.get("cos_phi") ** -2 - 1)))
    for ward in (network.live(name, "bus") for name in ("ward", "xward")):
        parts.append(rows(ward, ward.get("ps_mw", 0.0), ward.get("qs_mvar", 0.0)))
    return _joined(parts)


def _rating_kw(table: ElementTable, column: str, kv: Floats) -> Floats:
    ka = table.get(column, np.inf)
    return np.where(ka < _NO_LIMIT_KA, 1000 * math.sqrt(3) * kv * ka, np.inf)


def _setting(settings: Mapping[str, Any], name: str, default: float) -> float:
    if not isinstance(value := settings.get(name, default), int | float | np.number):
        raise InputError(f"{name} is '{value}'. Write a number like {default:g}.")
    return float(value)


def _lines(network: LiveElements) -> pd.DataFrame:
    line = network.live("line")
    line.keep(network.is_on(line.get("from_bus")) | network.is_on(line.get("to_bus")))
    km, parallel = line.get("length_km"), line.get("parallel", 1.0)
    kv, ohm_per_km = network.kv(line.get("from_bus")), line.get("r_ohm_per_km")
    if network.options.get("consider_line_temperature"):
        alpha = line.get("alpha", 0.0) if "alpha" in line.rows else 4.03e-3
        ohm_per_km *= 1 + alpha * (line.get("temperature_degree_celsius") - 20)
    farad, hz = 1e-9 * line.get("c_nf_per_km", 0.0), _setting(network.net, "f_hz", 50.0)
    siemens = 1e-6 * line.get("g_us_per_km", 0.0) - 2j * math.pi * hz * farad
    return line.frame(
        **network.ends(line, "from_bus", "to_bus", "l"),
        **line.limits(_rating_kw(line, "max_i_ka", kv)),
        r_ohm=ohm_per_km * (km / parallel),
        x_ohm=line.get("x_ohm_per_km", np.nan) * (km / parallel),
        voltage_kv=kv,
        ratio=1.0,
        shunt_kva=1000 * kv**2 * siemens * km * parallel,
    )


def _open_ended(branches: pd.DataFrame) -> pd.Series:
    """Return what the branches that are connected at one end only draw from the bus there."""
    rows = branches[branches.from_on != branches.to_on]
    half, at_start = rows.shunt_kva.to_numpy(complex) / 2, rows.from_on.to_numpy(bool)
    series = (rows.r_ohm - 1j * rows.x_ohm.fillna(0.0)) / (1000 * rows.voltage_kv**2)
    kva = half + half / (1 + half * series.to_numpy(complex))
    kva /= np.where(at_start, rows.ratio**2, 1.0)
    return pd.Series(kva, np.where(at_start, rows.from_bus, rows.to_bus), complex)


def _couplers(network: LiveElements) -> pd.DataFrame:
    switch = network.live("switch", "bus")
    switch.keep((switch.text("et") == "b") & (switch.get("closed") != 0))
    switch.keep(network.is_on(switch.get("element")))
    r_to_x, kv = _setting(network.options, "switch_rx_ratio", 2.0), network.kv(switch.get("bus"))
    x_ohm = switch.get("z_ohm", 0.0) / math.hypot(1, r_to_x)
    return switch.frame(
        from_bus=switch.ids("bus"),
        to_bus=switch.ids("element"),
        r_ohm=x_ohm * r_to_x,
        x_ohm=x_ohm,
        limit_kw=_rating_kw(switch, "in_ka", kv),
        voltage_kv=kv,
    )


def _impedances(network: LiveElements) -> pd.DataFrame:
    branch = network.live("impedance", "from_bus", "to_bus")
    r_pu, x_pu, kv = branch.get("rft_pu"), branch.get("xft_pu"), network.kv(branch.get("to_bus"))
    for row in branch.rows.index[(r_pu != branch.get("rtf_pu")) | (x_pu != branch.get("xtf_pu"))]:
        raise InputError(
            f"impedance {row} differs by direction, which is not modelled. Even it out."
        )
    base_ohm = kv**2 / branch.get("sn_mva")
    return branch.frame(
        from_bus=branch.ids("from_bus"),
        to_bus=branch.ids("to_bus"),
        r_ohm=r_pu * base_ohm,
        x_ohm=x_pu * base_ohm,
        limit_kw=np.inf,
        voltage_kv=kv,
        shunt_kva=_end_kva(branch, "f") + _end_kva(branch, "t"),
    )


def _end_kva(impedance: ElementTable, end: str) -> Any:
    pu = impedance.get(f"g{end}_pu", 0.0) - 1j * impedance.get(f"b{end}_pu", 0.0)
    return 1000 * pu * impedance.get("sn_mva")


def _shunts(network: LiveElements) -> pd.Series:
    """Return what each shunt draws at nominal voltage, by its bus."""
    shunt = network.live("shunt", "bus")
    kv, rated_kv = network.kv(shunt.get("bus")), shunt.get("vn_kv", 0.0)
    mw, mvar = (
        network.at_step(shunt, "shunt", "step", name, shunt.get(name, 0.0) * shunt.get("step", 1.0))
        for name in ("p_mw", "q_mvar")
    )
    scale = 1000 * (kv / np.where(rated_kv > 0, rated_kv, kv)) ** 2
    parts = [(shunt.ids("bus"), (mw + 1j * mvar) * scale)]
    for ward in (network.live(name, "bus") for name in ("ward", "xward")):
        mva = ward.get("pz_mw", 0.0) + 1j * ward.get("qz_mvar", 0.0)
        parts.append((ward.ids("bus"), 1000 * mva))
    branch = network.live("impedance", "from_bus", "to_bus")  # its two ends may differ
    more = (_end_kva(branch, "t") - _end_kva(branch, "f")) / 2
    parts += [(branch.ids("to_bus"), more), (branch.ids("from_bus"), -more)]
    return pd.concat([pd.Series(kva, buses, complex) for buses, kva in parts])


def _buses(network: LiveElements) -> tuple[pd.DataFrame, bool]:
    """Return the buses with their places and voltages, and whether the places are in km."""
    places = _coordinates(network)
    known = places[np.isfinite(places).all(axis=1)]
    # The file does not say what its coordinates are. A small patch far from (0, 0) is in degrees.
    span = np.ptp(known, axis=0).max() if len(known) else np.inf
    degrees = bool(span < 3 < np.abs(known).max() and (np.abs(known) <= (180, 90)).all())
    if degrees:
        places = (places - known[0]) * _KM_PER_DEGREE * [math.cos(math.radians(known[0, 1])), 1]
    buses = pd.DataFrame(places, network.bus.rows.index.map(str), ["x_km", "y_km"])
    buses["min_voltage_pu"] = network.bus.get("min_vm_pu", np.nan)
    buses["max_voltage_pu"] = network.bus.get("max_vm_pu", np.nan)
    gen = network.live("gen", "bus")
    set_pu = dict(zip(gen.ids("bus"), gen.get("vm_pu", 1.0), strict=True))
    buses["generator_pu"] = [set_pu.get(bus, np.nan) for bus in buses.index]
    return buses, degrees


def _coordinates(network: LiveElements) -> Floats:
    rows = network.bus.rows
    if "geo" not in rows:
        old = ElementTable(network.net, "bus_geodata")
        places = pd.DataFrame({axis: old.get(axis, np.nan) for axis in "xy"}, old.rows.index)
        return np.asarray(places[~places.index.duplicated()].reindex(rows.index), float)
    return np.array([_point(geo) for geo in rows.geo], float).reshape(-1, 2)


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, LookupError, TypeError):
        return math.nan, math.nan  # places serve only for drawing
