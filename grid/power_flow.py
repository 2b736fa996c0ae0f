"""The AC power flow that confirms a plan, by power-grid-model."""

from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import Complexes, Floats
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.network import COUPLER_PU, join_buses

_VOLTS = 1e3  # of every node. An impedance in per unit of 1 kVA is then in kilo-ohms.
_STIFF = 1e30  # the short-circuit power of a substation, in VA


class Solved(NamedTuple):
    """What the power flow finds."""

    voltage_pu: Floats  # at each bus
    loading: Floats  # of each line. NaN without a limit, and for a coupler.
    lacking_kw: float  # what the substations must add to the net loads' own balance


class PowerFlow:
    """A grid in power-grid-model. Buses that couplers join are one node."""

    def __init__(self, ac: AcGrid) -> None:
        import power_grid_model as pgm

        self._ac, self._pgm, grid, lines = ac, pgm, ac.grid, ac.data.lines
        coupler = (ac.z == 0) & (lines.ratio == 1) & (lines.shift_degree == 0)
        joined = coupler & ~ac.joint
        self._node = node = join_buses(ac.buses, grid.from_bus[joined], grid.to_bus[joined])
        coupler |= node[grid.from_bus] == node[grid.to_bus]  # a line beside one carries nothing
        self._branches = branch = np.flatnonzero(~coupler)
        self._nodes, self._count = int(node.max()) + 1, 0
        ohm = 1e3 * np.where(ac.z == 0, 1e-3j * COUPLER_PU, ac.z)[branch]
        siemens = lines.shunt_kva.conj()[branch] / 1e3
        shunt_kva = self._at_nodes(ac.data.buses.shunt_kva)
        np.add.at(shunt_kva, node[grid.from_bus[coupler]], lines.shunt_kva[coupler])
        self._shunt_kw, on = shunt_kva.real, {"node": np.arange(self._nodes), "status": 1}
        tables = {
            "node": self._table("node", self._nodes, u_rated=_VOLTS),
            "generic_branch": self._table(
                "generic_branch",
                len(branch),
                **{"from_node": node[grid.from_bus[branch]], "to_node": node[grid.to_bus[branch]]},
                **{"from_status": 1, "to_status": 1, "r1": ohm.real, "x1": ohm.imag},
                **{"g1": siemens.real, "b1": siemens.imag, "k": lines.ratio[branch]},
                theta=np.radians(lines.shift_degree[branch]),
            ),
            "shunt": self._table(
                "shunt", self._nodes, **on, g1=shunt_kva.real / 1e3, b1=-shunt_kva.imag / 1e3
            ),
            "source": self._table(
                "source", len(ac.held), node=node[ac.held], status=1, u_ref=ac.held_pu, sk=_STIFF
            ),
            "sym_load": self._table(
                "sym_load", self._nodes, **on, type=0, p_specified=0.0, q_specified=0.0
            ),
        }
        self._loads = pgm.initialize_array("update", "sym_load", self._nodes)
        self._loads["id"] = tables["sym_load"]["id"]
        self._model: Any = pgm.PowerGridModel(tables)

    def _table(self, kind: Any, count: int, **columns: Any) -> Any:
        table = self._pgm.initialize_array("input", kind, count)
        for name, cells in {"id": self._count + np.arange(count), **columns}.items():
            table[name] = cells
        self._count += count
        return table

    def _at_nodes(self, kva: Complexes) -> Complexes:
        sums = np.zeros(self._nodes, complex)
        np.add.at(sums, self._node, kva)
        return sums

    def solve(self, load_kva: Complexes) -> Solved | None:
        """Return the state with these net loads at the buses, or None if there is none."""
        from power_grid_model.errors import PowerGridError

        va, ac = 1e3 * self._at_nodes(load_kva), self._ac
        self._loads["p_specified"], self._loads["q_specified"] = va.real, va.imag
        self._model.update(update_data={"sym_load": self._loads})
        try:
            found = self._model.calculate_power_flow(
                error_tolerance=1e-8,
                max_iterations=50,
                output_component_types=["node", "generic_branch"],
            )
        except PowerGridError:
            return None
        voltage_pu, most_kva = found["node"]["u_pu"], np.full(ac.lines, np.nan)
        lost_kw = float(self._shunt_kw @ voltage_pu**2)
        if len(self._branches):
            ends = found["generic_branch"]
            lost_kw += float((ends["p_from"] + ends["p_to"]).sum()) / 1e3
            kind, factor = ("i", 3**0.5) if ac.data.limits_current else ("s", 1e-3)
            kva = factor * np.array([ends[f"{kind}_from"], ends[f"{kind}_to"]])
            most_kva[self._branches] = (kva / ac.end_rating[:, self._branches]).max(axis=0)
        lacking_kw = float(load_kva.real.sum()) + lost_kw
        return Solved(voltage_pu[self._node], ac.grid.loading(most_kva), lacking_kw)
