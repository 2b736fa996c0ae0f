"""The AC power flow of a grid, by pandapower. Needs the `grids` extra."""

import importlib
import warnings
from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.grid.flow import reactances
from dermarket.grid.network import AcData, Grid


def import_extra(module: str, purpose: str) -> Any:
    """Return a module of the `grids` extra, or raise an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, from the extra dermarket[grids]. Run `pip install "
            "pandapower simbench`, or in a clone `uv sync --all-extras`."
        ) from None


class AcState(NamedTuple):
    """A solved AC power flow."""

    voltage_pu: Floats  # at each bus
    loss_kw: Floats  # in each line's resistance
    loading: Floats  # each line's current over its rated current; NaN without a limit or impedance
    no_load_loss_kw: float  # in transformers' iron and other shunts


class AcModel:
    """A grid in pandapower, in per unit of 1 kV and 1 MVA, with `slack` holding the voltage."""

    def __init__(self, grid: Grid, slack: int) -> None:
        self._pandapower = pp = import_extra("pandapower", "The AC check")
        self._grid, count = grid, len(grid.buses)
        self._data = data = grid.ac or AcData(np.ones(len(grid.r_ohm)), np.zeros(count, complex))
        x_pu = np.where(grid.x_ohm == 0, 0.0, 1000 * reactances(grid)[0])
        self._z_pu = z_pu = 1000 * grid.loss_per_kw + 1j * x_pu
        self._real = real = z_pu != 0
        start, end, ratio = grid.from_bus[real], grid.to_bus[real], data.ratio[real]
        # An off-nominal ratio is the same as a longer line with a shunt at each end.
        series = z_pu[real] * ratio
        shunt_mva = data.shunt_kva / 1000
        np.add.at(shunt_mva, start, np.conj((1 / ratio - 1) / series))
        np.add.at(shunt_mva, end, np.conj((ratio - 1) / series))

        self._net = net = pp.create_empty_network(sn_mva=1.0, add_stdtypes=False)
        buses = pp.create_buses(net, count, vn_kv=1.0)
        pp.create_ext_grid(net, slack, vm_pu=data.slack_pu)
        pp.create_loads(net, buses, p_mw=0.0)
        pp.create_shunts(net, buses, q_mvar=shunt_mva.imag, p_mw=shunt_mva.real, vn_kv=1.0)
        if real.any():
            pp.create_lines_from_parameters(
                net, start, end, 1.0, series.real, series.imag, 0.0, 1.0
            )
        if not real.all():
            pp.create_switches(net, grid.from_bus[~real], grid.to_bus[~real], "b")

    def solve(self, load_kw: Floats, load_kvar: Floats) -> AcState | None:
        """Return the state with these net loads at the buses, or None if none is found."""
        net, grid, real = self._net, self._grid, self._real
        net.load["p_mw"], net.load["q_mvar"] = load_kw / 1000, load_kvar / 1000
        # Rounding in the stiffest line sets how closely the buses can be balanced.
        tolerance_mva = max(1e-10, 1e-14 / np.abs(self._z_pu[real]).min(initial=1.0))
        try:
            with warnings.catch_warnings(action="ignore"):  # of overflow, on the way to failing
                self._pandapower.runpp(
                    net, init="flat", numba=False, max_iteration=30, tolerance_mva=tolerance_mva
                )
        except self._pandapower.LoadflowNotConverged:
            return None
        magnitude = net.res_bus.vm_pu.to_numpy(float, copy=True)
        voltage = magnitude * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy(float)))
        drop = voltage[grid.from_bus] / self._data.ratio - voltage[grid.to_bus]
        current = np.abs(np.divide(drop, self._z_pu, out=np.zeros(len(drop), complex), where=real))
        return AcState(
            voltage_pu=magnitude,
            loss_kw=1000 * current**2 * self._z_pu.real,
            loading=grid.loading(np.where(real, 1000 * current, np.nan)),
            no_load_loss_kw=float(self._data.shunt_kva.real @ magnitude**2),
        )
