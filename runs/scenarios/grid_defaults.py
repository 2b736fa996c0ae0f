"""What a scenario may leave out when its grid comes with loads, or with DERs too."""

from typing import Any

import numpy as np

from dermarket.agents.setup import Buyer
from dermarket.grid.arrays import Floats, beyond_rounding
from dermarket.grid.errors import InputError, suggest
from dermarket.runs.scenarios.grids import Placement
from dermarket.runs.scenarios.utilities import UtilitySpec


def with_default_buyer(data: Any) -> Any:
    """Return a scenario's keys, with one utility for an imported grid's loads if it names none."""
    grid = data.get("grid") if isinstance(data, dict) else None
    grid = grid if isinstance(grid, dict) else {}
    imported = (grid.get("file") or grid.get("simbench")) and grid.get("loads") != "prosumers"
    if imported and not data.get("utilities") and not data.get("consumers"):
        return data | {"utilities": [{"id": "loads"}]}
    return data


def is_default_buyer(utilities: list[UtilitySpec]) -> bool:
    """Return whether these are just the utility that `with_default_buyer` adds."""
    return [one.model_dump(exclude_defaults=True) for one in utilities] == [{"id": "loads"}]


def place_buyer(
    utility: UtilitySpec,
    number: int,
    given_kw: Floats,
    value_per_kwh: Floats,
    share: float,
    placed: Placement | None,
) -> Buyer:
    """Return the buyer of `share` of its demand, at its bus or spread over the grid's loads."""
    given_kw, bus, loads = beyond_rounding(given_kw, given_kw.max()), None, None
    if placed is not None:
        bus = placed.utility_bus[number]
        loads = placed.loads if utility.bus is None or utility.demand_kw is None else None
    if utility.demand_kw is None and loads is not None:
        given_kw = np.broadcast_to(loads.total_kw(), given_kw.shape)
    value = None if utility.value_per_kwh is None else value_per_kwh
    return Buyer(utility.id, given_kw * share, bus, loads, value, utility.quadratic_value)


def upstream_bus(name: str | None, placed: Placement | None, source: str) -> int | None:
    """Return the bus with that name, or else the substation, or else that of the first buyer."""
    if placed is None:
        return None
    grid = placed.grid
    if name is None:
        return placed.utility_bus[0] if grid.substation is None else grid.substation
    if name not in grid.bus_number:
        raise InputError(
            f"{source}: upstream.bus: the market's grid has no bus '{name}'. "
            + suggest(name, grid.buses)
        )
    return grid.bus_number[name]
