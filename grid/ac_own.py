"""A pandapower file's own network, with the market's powers in place of the file's."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.ac_data import AcData
from dermarket.grid.ac_network import AcNetwork, AcState
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import COUPLER_PU, Grid

# What the importer takes an empty cell for. pandapower would find no solution with one.
_BLANKS = {
    "line": {"c_nf_per_km": 0.0, "g_us_per_km": 0.0, "df": 1.0},
    "trafo": {"pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 0.0, "df": 1.0},
    "trafo3w": {"pfe_kw": 0.0, "i0_percent": 0.0, "shift_mv_degree": 0.0, "shift_lv_degree": 0.0},
    "shunt": {"p_mw": 0.0},
    "ext_grid": {"vm_pu": 1.0, "va_degree": 0.0},
}
_SIDES = ("hv", "mv", "lv")


class OwnNetwork(AcNetwork):
    """The tables of `data.pandapower`. Voltages and loadings are read from pandapower's results."""

    def __init__(self, pp: Any, grid: Grid, data: AcData) -> None:
        assert data.pandapower is not None
        if np.isnan(grid.x_ohm).any():
            raise ValueError("a line has no reactance")
        self._grid, self._data, net = grid, data, _network(pp, data.pandapower)
        self._outer = outer = np.flatnonzero(~data.buses.star_point)
        self._index = index = pd.Index([int(grid.buses[bus]) for bus in outer.tolist()])
        _hold_voltages(pp, net, index, data)
        # The file's loads stay, for their dependence on voltage. Other buses get an sgen.
        net.load = net.load[net.load.in_service & net.load.bus.isin(index)].assign(scaling=1.0)
        self._load_bus = outer[index.get_indexer(net.load.bus)]
        self._loads_at = np.bincount(self._load_bus, minlength=len(grid.buses))
        self._bare = outer[self._loads_at[outer] == 0]
        if len(self._bare):
            pp.create_sgens(net, index[self._loads_at[outer] == 0], p_mw=0.0)
        for ward in (net.ward, net.xward):
            ward["ps_mw"] = ward["qs_mvar"] = 0.0
        z_pu = _without_tiny_impedances(pp, net)
        self._places: dict[str, tuple[Ints, list[int]]] = {}
        words = pd.Series(data.lines.element, dtype=object).str.split()
        for kind, rows in words.groupby(words.map(lambda name: " ".join(name[::2]))):
            if kind:  # such as "line", or "trafo3w mv"
                self._places[kind] = rows.index.to_numpy(), [int(name[1]) for name in rows]
        of_grid = np.hypot(grid.r_ohm, grid.x_ohm) / grid.voltage_kv**2
        super().__init__(pp, net, np.append(z_pu, of_grid[of_grid >= COUPLER_PU]), ("auto", "flat"))

    def _place(self, load_mw: Floats, load_mvar: Floats) -> None:
        if (load_mw[self._data.buses.star_point] != 0).any():
            raise ValueError("power is traded at the star point of a transformer")
        for column, values in (("p_mw", load_mw), ("q_mvar", load_mvar)):
            self.net.load[column] = values[self._load_bus] / self._loads_at[self._load_bus]
            self.net.sgen[column] = -values[self._bare]

    def _state(self) -> AcState:
        grid, net, lines = self._grid, self.net, self._data.lines
        voltage = np.full(len(grid.buses), np.nan)
        voltage[self._outer] = net.res_bus.vm_pu.loc[self._index]
        loss_kw, loading = np.zeros(len(grid.r_ohm)), np.full(len(grid.r_ohm), np.nan)
        for kind, (places, rows) in self._places.items():
            table, _, side = kind.partition(" ")
            results = net[f"res_{table}"].loc[rows]
            if side:
                voltage[grid.to_bus[places]] = results.vm_internal_pu
                loading[places] = _winding_loading(net.trafo3w.loc[rows], results, side)
                continue
            if table == "switch":  # its results have a current, but no losses
                loss_kw[places] = 3000 * results.i_ka.fillna(0.0) ** 2 * grid.r_ohm[places]
            else:
                loss_kw[places] = 1000 * results.pl_mw.fillna(0.0)
            loading[places] = results.get("loading_percent", np.nan) / 100
        if np.isnan(voltage).any():
            raise ValueError(f"it leaves bus {grid.buses[np.isnan(voltage).argmax()]} unsupplied")
        squares = (voltage[grid.from_bus] / lines.ratio) ** 2 + voltage[grid.to_bus] ** 2
        iron_kw = lines.shunt_kva.real * squares / 2
        loss_kw = (loss_kw - iron_kw).clip(0)
        self._add_winding_losses(loss_kw, iron_kw)
        given_mw = sum(net[f"res_{name}"].p_mw.sum() for name in ("ext_grid", "gen", "sgen"))
        lost_kw = 1000 * float(given_mw - net.res_load.p_mw.sum())
        coupler = np.hypot(grid.r_ohm, grid.x_ohm) < COUPLER_PU * grid.voltage_kv**2
        loading[coupler | ~np.isfinite(grid.limit_kw) | np.isinf(loading)] = np.nan
        no_load_kw = (
            lost_kw - float(loss_kw.sum()) if self._data.no_load_kw or len(net.xward) else 0.0
        )
        return AcState(voltage, loss_kw, loading, no_load_kw)

    def _add_winding_losses(self, loss_kw: Floats, iron_kw: Floats) -> None:
        """Share out each three-winding transformer's copper loss, by its windings' I²R."""
        grid, weight = self._grid, np.zeros(len(loss_kw))
        copper_kw = np.zeros(len(loss_kw))
        for side in _SIDES:
            places, rows = self._places.get(f"trafo3w {side}", (np.zeros(0, np.intp), []))
            if rows:
                of_all_kw = np.bincount(grid.to_bus, iron_kw)[grid.to_bus[places]]
                copper_kw[places] = 1000 * self.net.res_trafo3w.pl_mw.loc[rows] - of_all_kw
                kv = self.net.bus.vn_kv.loc[self.net.trafo3w[f"{side}_bus"].loc[rows]].to_numpy()
                ka = self.net.res_trafo3w[f"i_{side}_ka"].loc[rows].to_numpy()
                weight[places] = (
                    grid.r_ohm[places] * (ka * kv * self._data.lines.ratio[places]) ** 2
                )
        total = np.bincount(grid.to_bus, weight)[grid.to_bus]
        loss_kw += copper_kw.clip(0) * weight / np.where(total > 0, total, 1.0)


def _network(pp: Any, source: Mapping[str, Any]) -> Any:
    """Return a network of copies of the tables, in the format of the installed pandapower."""
    net = pp.create_empty_network(add_stdtypes=False)
    empty = {name: net[name] for name in source if isinstance(net.get(name), pd.DataFrame)}
    for name, value in source.items():
        net[name] = value.copy() if isinstance(value, pd.DataFrame | dict) else value
    if version(net.format_version) < version(pp.__format_version__):
        pp.convert_format(net)
    for name, table in empty.items():
        if net[name].empty:
            net[name] = table
    for name, blanks in _BLANKS.items():
        net[name] = net[name].fillna(blanks)
    for name in ("trafo", "trafo3w"):  # its curves are objects, which are never loaded
        net[name] = net[name].drop(columns="tap_dependent_impedance", errors="ignore")
    return net


def version(text: Any) -> list[int]:
    """Return a version's numbers, which compare in order."""
    return [int(part) for part in str(text).split(".")[:3] if part.isdigit()]


def _hold_voltages(pp: Any, net: Any, index: pd.Index, data: AcData) -> None:
    """Keep the substations and generators for which `data` has a voltage."""
    outer = ~data.buses.star_point
    substation_pu = data.buses.substation_pu[outer]
    holding = index[np.isfinite(data.buses.generator_pu[outer])]
    gen = net.gen[net.gen.in_service & net.gen.bus.isin(index)]
    net.gen = gen[gen.slack | gen.bus.isin(holding)].assign(p_mw=0.0, scaling=1.0)
    net.ext_grid = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(index)].copy()
    if net.ext_grid.empty and not net.gen.slack.any():
        for place in np.flatnonzero(np.isfinite(substation_pu)):
            pp.create_ext_grid(net, index[place], substation_pu[place])


def _without_tiny_impedances(pp: Any, net: Any) -> Floats:
    """Make couplers of tiny lines and switches. Return the impedances that need a close balance.

    A transformer or an impedance may join two voltage levels, so it keeps a least impedance.
    """
    line, switch, trafo, branch = net.line, net.switch, net.trafo, net.impedance
    base_ohm = net.bus.vn_kv**2
    ohm = np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / line.parallel
    z_pu = (ohm / line.from_bus.map(base_ohm)).to_numpy(float)
    tiny = line[z_pu < COUPLER_PU]
    line.loc[tiny.index, "in_service"] = False
    line.loc[tiny.index, ["x_ohm_per_km", "length_km"]] = 1.0  # idle lines are divided by too
    switch.loc[switch.z_ohm < COUPLER_PU * switch.bus.map(base_ohm), "z_ohm"] = 0.0
    opened = switch.element[(switch.et == "l") & ~switch.closed]
    closed = tiny[tiny.in_service & ~tiny.index.isin(opened)]
    if len(closed):
        pp.create_switches(net, closed.from_bus.to_numpy(), closed.to_bus.to_numpy(), "b")
    least = 100 * COUPLER_PU * trafo.sn_mva * trafo.parallel
    ideal = trafo.vk_percent.abs() < least
    trafo["vk_percent"] = trafo.vk_percent.mask(ideal, least)
    short = np.hypot(branch.rft_pu, branch.xft_pu) < COUPLER_PU * branch.sn_mva
    branch["xft_pu"] = branch.xft_pu.mask(short, COUPLER_PU * branch.sn_mva)
    branch["xtf_pu"] = branch.xtf_pu.mask(short, branch.xft_pu)
    return np.append(z_pu[z_pu >= COUPLER_PU], [COUPLER_PU] * bool(ideal.any() or short.any()))


def _winding_loading(trafo: pd.DataFrame, results: pd.DataFrame, side: str) -> Floats:
    """Return one winding's loading. pandapower reports only the highest of the three."""
    loadings = {
        one: results[f"i_{one}_ka"] * trafo[f"vn_{one}_kv"] * math.sqrt(3) / trafo[f"sn_{one}_mva"]
        for one in _SIDES
    }
    share = (loadings[side] / pd.DataFrame(loadings).max(axis=1)).fillna(0.0)
    return np.asarray(share * results.loading_percent / 100, float)
