"""A pandapower network's tables as a grid, with its switches as they are set."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import Case, assemble

_LEFT_OUT = ("sgen", "gen", "storage", "asymmetric_sgen")
_UNMODELLED_LOADS = ("motor", "ward", "xward", "asymmetric_load", "svc", "ssc")
_REFUSED = ("dcline", "tcsc", "vsc", "line_dc")
TABLES = (
    *("bus", "bus_geodata", "line", "trafo", "trafo3w", "impedance", "switch"),
    *("load", "shunt", "ext_grid", *_LEFT_OUT, *_UNMODELLED_LOADS, *_REFUSED),
)
_NO_LIMIT_KA = 1e3  # converted cases write 99999 for none
_SWITCH_R_TO_X = 2.0  # as pandapower's power flow assumes
_KM_PER_DEGREE = 111.2


class _Table:
    """The rows of one table that are in service, with its columns as checked numbers."""

    def __init__(self, net: Mapping[str, Any], name: str) -> None:
        self.name, self.rows = name, net.get(name, pd.DataFrame())
        self.keep(self.get("in_service", 1.0) != 0)

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, rows: Any) -> "_Table":
        """Drop all but `rows`."""
        self.rows = self.rows[np.asarray(rows, bool)]
        return self

    def get(self, column: str, default: float | None = None) -> Floats:
        """Return a column of numbers. Without a default, every row needs one."""
        cells = self.rows.get(column, pd.Series(None, self.rows.index, object))
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        wrong = np.isnan(values) & (cells.notna().to_numpy() | (default is None))
        for row in self.rows.index[wrong]:
            raise InputError(f"{self.name} {row} has no number for {column}. Fill it in.")
        return np.where(np.isnan(values), default or 0.0, values)

    def text(self, column: str, default: str = "") -> Any:
        """Return a column of words."""
        return np.array([str(cell) for cell in self.rows.get(column, [default] * len(self))], str)

    def frame(self, **columns: Any) -> pd.DataFrame:
        """Return `columns` with an index that names each row."""
        return pd.DataFrame(columns, [f"{self.name} {row}" for row in self.rows.index])


class _Network:
    """Finds the elements whose buses are in service and whose switches are closed."""

    def __init__(self, net: Mapping[str, Any]) -> None:
        self.net, self.bus, self.switch = net, _Table(net, "bus"), _Table(net, "switch")
        self._off = net["bus"].index.difference(self.bus.rows.index)
        self._kv = dict(zip(self.bus.rows.index, self.bus.get("vn_kv"), strict=True))

    def live(self, name: str, *ends: str, switch: str = "") -> _Table:
        """Return a table without the rows that a bus at `ends`, or a switch, cuts off."""
        table = _Table(self.net, name)
        for end in ends:
            table.keep(self.is_on(table.get(end)))
        return table.keep(~table.rows.index.isin(self.opened(switch, "element")))

    def is_on(self, buses: Floats) -> Any:
        """Return whether each of `buses` is in service."""
        return ~np.isin(buses, self._off)

    def opened(self, kind: str, column: str) -> Floats:
        """Return a column of the open switches of one kind."""
        switch = self.switch
        rows = np.flatnonzero((switch.text("et") == kind) & (switch.get("closed") == 0))
        return switch.get(column)[rows]

    def kv(self, buses: Floats) -> Floats:
        """Return nominal voltages. A bus that does not exist is reported later."""
        return np.array([self._kv.get(bus, 1.0) for bus in buses.tolist()])


def from_pandapower(net: Mapping[str, Any], load_profile: pd.Series | None = None) -> Case:
    """Convert a network. Buses are named by their index. `load_profile` numbers loads' profiles."""
    for name in _REFUSED:
        if len(_Table(net, name)):
            raise InputError(f"{name} elements are not modelled. Take them out of service.")
    network = _Network(net)
    with np.errstate(all="ignore"):  # what is not finite is reported with its row
        parts = [_lines(network), _trafos(network), _couplers(network), _impedances(network)]
        stars, windings = _three_windings(network)
    lines = pd.concat([part for part in (*parts, *windings) if len(part)] or parts[:1])
    buses, to_scale = _buses(network)
    load = network.live("load", "bus")
    scale = 1000 * load.get("scaling", 1.0)
    loads = load.frame(bus=_ids(load, "bus"), kw=load.get("p_mw") * scale)
    loads["kvar"] = load.get("q_mvar", 0.0) * scale
    if load_profile is not None:
        loads["profile"] = load_profile[load.rows.index].to_numpy()
    feeds, gen = network.live("ext_grid", "bus"), network.live("gen", "bus")
    feeds = feeds if len(feeds) else gen.keep(gen.get("slack", 0.0))
    counts = {name: len(_Table(net, name)) for name in (*_LEFT_OUT, *_UNMODELLED_LOADS)}
    caveats = [f"The grid's {counts[n]} {n} are left out." for n in _UNMODELLED_LOADS if counts[n]]
    below_zero = lines.index.str.startswith("trafo3w") & (lines.r_ohm < 0)
    if below_zero.any():
        lines.loc[below_zero, "r_ohm"] = 0.0
        caveats.append("A negative resistance in a three-winding transformer's star is taken as 0.")
    return assemble(
        pd.concat([buses, stars]) if len(stars) else buses,
        lines.fillna({"ratio": 1.0, "shunt_kva": 0j}),
        loads,
        list(zip(_ids(feeds, "bus"), feeds.get("vm_pu", 1.0).tolist(), strict=True)),
        [f"{counts[name]} {name} left out" for name in _LEFT_OUT if counts[name]],
        _load_caveats(load),
        to_scale=to_scale,
        caveats=tuple(caveats),
    )


def _load_caveats(load: _Table) -> tuple[str, ...]:
    shares = [load.get(name, 0.0) for name in load.rows if str(name).startswith("const_")]
    count = int(np.any(shares, axis=0).sum())
    text = f"The AC check takes {count} voltage-dependent loads as constant powers."
    return (text,) if count else ()


def _ids(table: _Table, column: str) -> list[str]:
    return [f"{number:.15g}" for number in table.get(column)]


def _usable(table: _Table) -> Floats:
    """Return how many times one unit's rating a branch may carry."""
    percent = table.get("max_loading_percent", 0.0)
    share = np.where(percent > 0, percent / 100, 1.0)
    return table.get("parallel", 1.0) * table.get("df", 1.0) * share


def _rating_kw(table: _Table, column: str, kv: Floats) -> Floats:
    ka = table.get(column, np.inf)
    return np.where(ka < _NO_LIMIT_KA, 1000 * math.sqrt(3) * kv * ka, np.inf)


def _lines(network: _Network) -> pd.DataFrame:
    line = network.live("line", "from_bus", "to_bus", switch="l")
    km, parallel, kv = (
        line.get("length_km"),
        line.get("parallel", 1.0),
        network.kv(line.get("from_bus")),
    )
    hz = network.net["f_hz"] if isinstance(network.net["f_hz"], int | float) else 50.0
    siemens = 1e-6 * line.get("g_us_per_km", 0.0) - 2e-9j * math.pi * hz * line.get(
        "c_nf_per_km", 0.0
    )
    return line.frame(
        from_bus=_ids(line, "from_bus"),
        to_bus=_ids(line, "to_bus"),
        r_ohm=line.get("r_ohm_per_km") * (km / parallel),
        x_ohm=line.get("x_ohm_per_km", np.nan) * (km / parallel),
        limit_kw=_rating_kw(line, "max_i_ka", kv) * _usable(line),
        voltage_kv=kv,
        shunt_kva=1000 * kv**2 * siemens * km * parallel,
    )


def _winding_kv(trafo: _Table, side: str) -> Floats:
    """Return a winding's rated voltage at the tap that is set."""
    neutral = trafo.get("tap_neutral", 0.0)
    steps = np.nan_to_num(trafo.get("tap_pos", np.nan) - neutral)
    acts = np.isin(trafo.text("tap_changer_type", "Ratio"), ("Ratio", "Symmetrical"))
    acts &= (trafo.text("tap_side") == side) & (trafo.get("tap_phase_shifter", 0.0) == 0)
    turn = np.exp(1j * np.radians(trafo.get("tap_step_degree", 0.0)))
    change = acts * steps * trafo.get("tap_step_percent", 0.0) / 100 * turn
    return np.asarray(trafo.get(f"vn_{side}_kv") * np.abs(1 + change))


def _impedance_per_mva(trafo: _Table, suffix: str, mva: Floats) -> Any:
    """Return a short-circuit impedance in ohms at 1 kV."""
    whole, real = trafo.get(f"vk{suffix}_percent"), trafo.get(f"vkr{suffix}_percent")
    for row in trafo.rows.index[np.abs(real) > np.abs(whole)]:
        raise InputError(f"{trafo.name} {row}: vkr{suffix}_percent is above vk. Swap or mend them.")
    return (real + 1j * np.sign(whole) * np.sqrt(whole**2 - real**2)) / (100 * mva)


def _no_load_kva(trafo: _Table, mva: Floats) -> Any:
    kw, kva = trafo.get("pfe_kw", 0.0), 10 * trafo.get("i0_percent", 0.0) * mva
    return kw + 1j * np.sqrt(np.maximum(kva**2 - kw**2, 0))


def _trafos(network: _Network) -> pd.DataFrame:
    trafo = network.live("trafo", "hv_bus", "lv_bus", switch="t")
    mva, parallel = trafo.get("sn_mva"), trafo.get("parallel", 1.0)
    high, low = _winding_kv(trafo, "hv"), _winding_kv(trafo, "lv")
    ohm, kv = (
        _impedance_per_mva(trafo, "", mva) * low**2 / parallel,
        network.kv(trafo.get("lv_bus")),
    )
    return trafo.frame(
        from_bus=_ids(trafo, "hv_bus"),
        to_bus=_ids(trafo, "lv_bus"),
        r_ohm=ohm.real,
        x_ohm=ohm.imag,
        limit_kw=1000 * mva * _usable(trafo),
        voltage_kv=kv,
        ratio=high / low * kv / network.kv(trafo.get("hv_bus")),
        shunt_kva=_no_load_kva(trafo, mva) * parallel,
    )


def _three_windings(network: _Network) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Return a bus for the star point of each three-winding transformer, and the lines to it."""
    trafo, sides = network.live("trafo3w"), ("hv", "mv", "lv")
    mva = [trafo.get(f"sn_{side}_mva") for side in sides]
    # The value named for a side is measured between it and the next.
    pair = [
        _impedance_per_mva(trafo, f"_{sides[n]}", np.minimum(mva[n], mva[n - 2])) for n in range(3)
    ]
    stars = trafo.frame(shunt_kva=_no_load_kva(trafo, mva[0]))
    opened = set(zip(network.opened("t3", "element"), network.opened("t3", "bus"), strict=True))
    windings = []
    for n, side in enumerate(sides):
        bus, ohm = trafo.get(f"{side}_bus"), (pair[n] + pair[n - 1] - pair[n - 2]) / 2
        winding = trafo.frame(
            from_bus=_ids(trafo, f"{side}_bus"),
            to_bus=stars.index,
            r_ohm=ohm.real,
            x_ohm=ohm.imag,
            limit_kw=1000 * mva[n] * _usable(trafo),
            voltage_kv=1.0,
            ratio=_winding_kv(trafo, side) / network.kv(bus),
        )
        closed = np.array(
            [key not in opened for key in zip(trafo.rows.index, bus, strict=True)], bool
        )
        windings.append(winding[closed & network.is_on(bus)])
    return stars, windings


def _couplers(network: _Network) -> pd.DataFrame:
    switch = network.live("switch", "bus")
    switch.keep((switch.text("et") == "b") & (switch.get("closed") != 0))
    switch.keep(network.is_on(switch.get("element")))
    x_ohm, kv = (
        switch.get("z_ohm", 0.0) / math.hypot(1, _SWITCH_R_TO_X),
        network.kv(switch.get("bus")),
    )
    return switch.frame(
        from_bus=_ids(switch, "bus"),
        to_bus=_ids(switch, "element"),
        r_ohm=x_ohm * _SWITCH_R_TO_X,
        x_ohm=x_ohm,
        limit_kw=_rating_kw(switch, "in_ka", kv),
        voltage_kv=kv,
    )


def _impedances(network: _Network) -> pd.DataFrame:
    branch = network.live("impedance", "from_bus", "to_bus")
    r_pu, x_pu, kv = branch.get("rft_pu"), branch.get("xft_pu"), network.kv(branch.get("to_bus"))
    for row in branch.rows.index[(r_pu != branch.get("rtf_pu")) | (x_pu != branch.get("xtf_pu"))]:
        raise InputError(
            f"impedance {row} differs by direction, which is not modelled. Even it out."
        )
    base_ohm = kv**2 / branch.get("sn_mva")
    return branch.frame(
        from_bus=_ids(branch, "from_bus"),
        to_bus=_ids(branch, "to_bus"),
        r_ohm=r_pu * base_ohm,
        x_ohm=x_pu * base_ohm,
        limit_kw=np.inf,
        voltage_kv=kv,
    )


def _buses(network: _Network) -> tuple[pd.DataFrame, bool]:
    """Return the buses with their places and shunts, and whether the places are in km."""
    places = _coordinates(network)
    known = places[np.isfinite(places).all(axis=1)]
    # The file does not say what its coordinates are. A small patch far from (0, 0) is in degrees.
    span = np.ptp(known, axis=0).max() if len(known) else np.inf
    degrees = bool(span < 3 < np.abs(known).max() and (np.abs(known) <= (180, 90)).all())
    if degrees:
        places = (places - known[0]) * _KM_PER_DEGREE * [math.cos(math.radians(known[0, 1])), 1]
    buses = pd.DataFrame(places, network.bus.rows.index.map(str), ["x_km", "y_km"])
    shunt = network.live("shunt", "bus")
    kv, rated_kv = network.kv(shunt.get("bus")), shunt.get("vn_kv", 0.0)
    scale = 1000 * shunt.get("step", 1.0) * (kv / np.where(rated_kv > 0, rated_kv, kv)) ** 2
    kva = pd.Series((shunt.get("p_mw", 0.0) + 1j * shunt.get("q_mvar")) * scale, _ids(shunt, "bus"))
    buses["shunt_kva"] = kva.groupby(level=0).sum().reindex(buses.index, fill_value=0j)
    return buses, degrees


def _coordinates(network: _Network) -> Floats:
    rows = network.bus.rows
    if "geo" not in rows:
        old = _Table(network.net, "bus_geodata")
        places = pd.DataFrame({axis: old.get(axis, np.nan) for axis in "xy"}, old.rows.index)
        return np.asarray(places[~places.index.duplicated()].reindex(rows.index), float)
    return np.array([_point(geo) for geo in rows.geo], float).reshape(-1, 2)


def _point(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, LookupError, TypeError):
        return math.nan, math.nan  # places serve only for drawing
