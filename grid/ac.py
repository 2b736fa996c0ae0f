"""The AC power flow of a grid, by pandapower. Needs the `grids` extra."""

import importlib
import warnings
from typing import Any

import numpy as np
import pandas as pd

from dermarket.grid.ac_built import BuiltNetwork
from dermarket.grid.ac_data import AcData
from dermarket.grid.ac_network import AcNetwork, AcState
from dermarket.grid.ac_own import OwnNetwork, version
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError, listing
from dermarket.grid.network import Grid, join_buses


def import_extra(module: str, purpose: str) -> Any:
    """Return a module of the `grids` extra, or raise an error with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, from the extra dermarket[grids]. Run `pip install "
            "pandapower simbench`, or in a clone `uv sync --all-extras`."
        ) from None


class AcModel:
    """A grid in pandapower: its file's own tables if it has them, or else built from its lines.

    Every substation holds its voltage, or `slack` if there is none. A generator of the file holds
    its voltage if its bus is in `der_bus`, since the DER there stands for it.
    """

    def __init__(self, grid: Grid, slack: int, der_bus: Ints | None = None) -> None:
        self._pandapower, self._grid = import_extra("pandapower", "The AC check"), grid
        if version(self._pandapower.__version__) < [3, 2] and version(pd.__version__) >= [3]:
            raise InputError(
                f"The AC check needs a newer pandapower: {self._pandapower.__version__} fails with "
                'pandas 3. Run `pip install "pandapower>=3.2.1"`.'
            )
        data = grid.ac or AcData.plain(len(grid.buses), len(grid.r_ohm))
        buses, number = data.buses, np.arange(len(grid.buses))
        if np.isnan(buses.substation_pu).all():
            stand_in = np.where(number == slack, 1.0, np.nan)
            buses = buses._replace(substation_pu=stand_in, substation_degree=0 * stand_in)
        holds = np.isin(number, [] if der_bus is None else der_bus) & np.isnan(buses.substation_pu)
        buses = buses._replace(generator_pu=np.where(holds, buses.generator_pu, np.nan))
        self.data = data._replace(buses=buses)
        self.caveats = _caveats(grid, self.data)  # on how the check departs from the market or file
        self._network: AcNetwork | None = None

    def solve(self, load_kw: Floats, load_kvar: Floats) -> AcState | None:
        """Return the state with these net loads at the buses, or None if none is found."""
        own = self.data.pandapower is not None
        try:
            if self._network is None:
                kind = OwnNetwork if own else BuiltNetwork
                with warnings.catch_warnings(action="ignore"):  # of pandapower's use of pandas
                    self._network = kind(self._pandapower, self._grid, self.data)
            return self._network.solve(load_kw, load_kvar)
        except MemoryError:
            raise
        except Exception as error:  # pandapower raises every kind for tables that it cannot take
            if not own:
                raise
            self.caveats.append(
                f"pandapower cannot solve the file's own tables ({type(error).__name__}: {error}). "
                "The AC check uses the grid as it was read, with loads of constant power and no "
                "svc, ssc or xward voltage control."
            )
            self.data, self._network = self.data._replace(pandapower=None), None
            return self.solve(load_kw, load_kvar)


def _caveats(grid: Grid, data: AcData) -> list[str]:
    caveats, real = [], data.lines.element != ""
    fed = np.isfinite(data.buses.substation_pu)
    island = join_buses(len(grid.buses), grid.from_bus[real], grid.to_bus[real])[fed]
    coupler = real & (grid.r_ohm == 0) & (grid.x_ohm == 0)
    node = join_buses(len(grid.buses), grid.from_bus[coupler], grid.to_bus[coupler])[fed]
    if len(set(node)) > len(set(island)):
        caveats.append(
            f"In the AC check, each of the grid's {fed.sum()} substations holds its own voltage, "
            "so they share the supply in a way that the market did not choose."
        )
    holding = np.flatnonzero(np.isfinite(data.buses.generator_pu)).tolist()
    if held := [grid.buses[bus] for bus in holding]:
        caveats.append(
            f"In the AC check, the DERs at bus {listing(held)} hold the voltage that the file's "
            "generators have there, with the reactive power that this takes."
        )
    return caveats
