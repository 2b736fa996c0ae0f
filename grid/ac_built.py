"""A pandapower network built from a Grid, for grids that do not come from pandapower."""

from typing import Any

import numpy as np

from dermarket.grid.ac_data import AcData
from dermarket.grid.ac_network import AcNetwork, AcState
from dermarket.grid.arrays import Floats
from dermarket.grid.flow import reactances
from dermarket.grid.network import COUPLER_PU, Grid, join_buses


class BuiltNetwork(AcNetwork):
    """A grid in per unit of 1 kV and 1 MVA."""

    def __init__(self, pp: Any, grid: Grid, data: AcData) -> None:
        self._grid, self._data, lines = grid, data, data.lines
        start, end, count = grid.from_bus, grid.to_bus, len(grid.buses)
        reactance, guessed = reactances(grid)
        x_pu = np.where(guessed & ~np.isnan(grid.x_ohm), 0.0, 1000 * reactance)
        z_pu = 1000 * grid.loss_per_kw + 1j * x_pu
        self._turns = lines.ratio * np.exp(1j * np.radians(lines.shift_degree))
        trafo = self._turns != 1
        self._z_pu = z_pu = np.where(trafo & (z_pu == 0), 1j * COUPLER_PU, z_pu)
        line, coupler = (z_pu != 0) & ~trafo, (z_pu == 0) & (lines.element != "")
        self._shunt_kva = shunt_kva = data.buses.shunt_kva.copy()
        np.add.at(shunt_kva, start, lines.shunt_kva / 2 / lines.ratio**2)
        np.add.at(shunt_kva, end, lines.shunt_kva / 2)

        net = pp.create_empty_network(sn_mva=1.0, add_stdtypes=False)
        buses = pp.create_buses(net, count, vn_kv=1.0)
        pp.create_loads(net, buses, p_mw=0.0)
        mva = shunt_kva / 1000
        pp.create_shunts(net, buses, q_mvar=mva.imag, p_mw=mva.real, vn_kv=1.0)
        if line.any():
            z = z_pu[line]
            pp.create_lines_from_parameters(
                net, start[line], end[line], 1.0, z.real, z.imag, 0.0, 1.0
            )
        if trafo.any():
            z = 100 * z_pu[trafo]
            pp.create_transformers_from_parameters(
                net,
                start[trafo],
                end[trafo],
                sn_mva=1.0,
                vn_hv_kv=lines.ratio[trafo],
                vn_lv_kv=1.0,
                vkr_percent=z.real,
                vk_percent=np.copysign(np.abs(z), z.imag),
                pfe_kw=0.0,
                i0_percent=0.0,
                shift_degree=lines.shift_degree[trafo],
            )
        if coupler.any():
            pp.create_switches(net, start[coupler], end[coupler], "b")
        _hold_voltages(pp, net, data, join_buses(count, start[coupler], end[coupler]))
        starts = ("auto", "flat") if lines.shift_degree.any() else ("flat", "auto")
        super().__init__(pp, net, np.abs(z_pu[z_pu != 0]), starts)

    def _place(self, load_mw: Floats, load_mvar: Floats) -> None:
        self.net.load["p_mw"], self.net.load["q_mvar"] = load_mw, load_mvar

    def _state(self) -> AcState:
        grid, lines, buses = self._grid, self._data.lines, self.net.res_bus
        magnitude, real = buses.vm_pu.to_numpy(float, copy=True), self._z_pu != 0
        voltage = magnitude * np.exp(1j * np.radians(buses.va_degree.to_numpy(float)))
        near, far = voltage[grid.from_bus] / self._turns, voltage[grid.to_bus]
        current = np.divide(near - far, self._z_pu, out=np.zeros(len(far), complex), where=real)
        half = lines.shunt_kva.conj() / 2000
        sent = np.abs(current + half * near) / lines.ratio
        most = np.maximum(sent / lines.from_rating, np.abs(current - half * far) / lines.to_rating)
        return AcState(
            voltage_pu=magnitude,
            loss_kw=1000 * np.abs(current) ** 2 * self._z_pu.real,
            loading=grid.loading(np.where(real, 1000 * most, np.nan)) * lines.max_loading,
            no_load_loss_kw=float(self._shunt_kva.real @ magnitude**2),
        )


def _hold_voltages(pp: Any, net: Any, data: AcData, node: Any) -> None:
    """Add the substations, and then the generators. Buses that couplers join have one at most."""
    buses, held = data.buses, set()
    for set_pu in (buses.substation_pu, buses.generator_pu):
        for bus in np.flatnonzero(np.isfinite(set_pu)).tolist():
            if node[bus] in held:
                continue
            held.add(node[bus])
            if set_pu is buses.substation_pu:
                pp.create_ext_grid(net, bus, set_pu[bus], buses.substation_degree[bus])
            else:
                pp.create_gen(net, bus, p_mw=0.0, vm_pu=set_pu[bus])
