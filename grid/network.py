"""The grid: buses joined by resistive lines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dermarket.grid.ac_data import AcData
from dermarket.grid.arrays import Bools, Floats, Ints

# An impedance below this, in per unit of 1 MVA (ohms per kV²), counts as none. It would lose 10 mW
# of 1 MW, and beside ordinary lines it leaves the grid's equations to rounding.
COUPLER_PU = 1e-8


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses and lines as arrays, which stay small at a million buses. `graph` is the networkx form.

    Line arrays have one entry for each line, and name buses by their place in `buses`.
    Parallel lines and lines of zero resistance (closed switches) are allowed.
    """

    buses: Sequence[str]
    from_bus: Ints
    to_bus: Ints
    r_ohm: Floats
    x_ohm: Floats  # NaN where unknown
    limit_kw: Floats  # infinite where there is none
    voltage_kv: Floats  # line to line: the level that r_ohm and x_ohm refer to
    position_km: Floats | None = None  # (x, y) for each bus
    # Each line serves only its own two ends, as the papers' DER-to-utility lines do.
    dedicated: bool = False
    to_scale: bool = True  # if not, `position_km` is a diagram in no unit
    substation: int | None = None  # the bus that the grid's file joins to the grid above
    ac: AcData | None = None
    caveats: tuple[str, ...] = ()  # where it departs from its file, as warnings for each run

    @classmethod
    def from_graph(cls, graph: nx.Graph, voltage_kv: float) -> "Grid":
        """Build a grid from a networkx graph whose edges have `r_ohm`.

        Edges may also have `x_ohm`, `limit_kw` and `voltage_kv`, and nodes `x_km` and `y_km`.
        """
        number = {node: place for place, node in enumerate(graph)}
        edges = list(graph.edges(data=True))

        def column(name: str, default: float) -> Floats:
            return np.array([data.get(name, default) for _, _, data in edges], dtype=float)

        places = [[data.get(k, np.nan) for k in ("x_km", "y_km")] for data in graph.nodes.values()]
        position_km = np.array(places, dtype=float)
        return cls(
            buses=[str(node) for node in graph],
            from_bus=np.array([number[edge[0]] for edge in edges], dtype=np.intp),
            to_bus=np.array([number[edge[1]] for edge in edges], dtype=np.intp),
            r_ohm=np.array([data["r_ohm"] for _, _, data in edges], dtype=float),
            x_ohm=column("x_ohm", np.nan),
            limit_kw=column("limit_kw", np.inf),
            voltage_kv=column("voltage_kv", voltage_kv),
            position_km=position_km if np.isfinite(position_km).all() else None,
        )

    def part(self, keep: Bools) -> "Grid":
        """Return the grid of the buses in `keep`, in their order, with the lines between them."""
        number, lines = keep.cumsum() - 1, keep[self.from_bus] & keep[self.to_bus]
        ac, substation = self.ac, self.substation
        return replace(
            self,
            buses=[bus for bus, kept in zip(self.buses, keep, strict=True) if kept],
            from_bus=number[self.from_bus[lines]],
            to_bus=number[self.to_bus[lines]],
            r_ohm=self.r_ohm[lines],
            x_ohm=self.x_ohm[lines],
            limit_kw=self.limit_kw[lines],
            voltage_kv=self.voltage_kv[lines],
            position_km=None if self.position_km is None else self.position_km[keep],
            substation=None if substation is None or not keep[substation] else number[substation],
            ac=ac and ac.part(keep, lines),
        )

    def loading(self, flow_kw: Floats) -> Floats:
        """Return each line's flow as a share of its limit, or NaN if it has none."""
        rated = np.isfinite(self.limit_kw) & (self.limit_kw > 0)
        return np.asarray(np.abs(flow_kw) / np.where(rated, self.limit_kw, np.nan))

    def line_name(self, line: int) -> str:
        """Return a line's two ends, for messages."""
        return f"{self.buses[self.from_bus[line]]} – {self.buses[self.to_bus[line]]}"

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """The grid in networkx, with the attributes that `from_graph` reads."""
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.buses)
        if self.position_km is not None:
            for bus, (x_km, y_km) in zip(self.buses, self.position_km.tolist(), strict=True):
                graph.nodes[bus].update(x_km=x_km, y_km=y_km)
        names = ("r_ohm", "x_ohm", "limit_kw", "voltage_kv")
        for line, (start, end) in enumerate(zip(self.from_bus, self.to_bus, strict=True)):
            data = {name: float(getattr(self, name)[line]) for name in names}
            graph.add_edge(self.buses[start], self.buses[end], **data)
        return graph

    @cached_property
    def line_columns(self) -> dict[str, NDArray[Any]]:
        """The columns that name each line in a result table."""
        names, line = np.array(self.buses, dtype=object), np.arange(len(self.r_ohm))
        return {"line": line, "from_bus": names[self.from_bus], "to_bus": names[self.to_bus]}

    @cached_property
    def bus_number(self) -> dict[str, int]:
        """Each bus's place in `buses`."""
        return {bus: number for number, bus in enumerate(self.buses)}

    @cached_property
    def loss_per_kw(self) -> Floats:
        """Each line's k = R / (1000 kV²): it loses k·f² kW when it carries f kW."""
        return self.per_kw(self.r_ohm)

    def per_kw(self, ohm: Floats) -> Floats:
        """Return ohms on each line in per unit of 1 kVA, with a tiny value as 0."""
        value = ohm / (1000.0 * self.voltage_kv**2)
        return np.where(np.abs(value) < COUPLER_PU / 1000, 0.0, value)

    @cached_property
    def islands(self) -> Ints:
        """A label for each bus, equal for buses that a path joins."""
        return join_buses(len(self.buses), self.from_bus, self.to_bus)


def join_buses(count: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """Label `count` buses from 0 up, with one label for all that the given lines connect."""
    links = sparse.coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.intp)
