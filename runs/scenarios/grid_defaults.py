"""What a scenario may leave out when its grid comes with loads, or with DERs too."""

from typing import Any

import numpy as np

from dermarket.agents.setup import Buyer
from dermarket.grid.arrays import Floats, beyond_rounding
from dermarket.runs.scenarios.grids import Placement
from dermarket.runs.scenarios.utilities import UtilitySpec


def with_default_buyer(data: Any) -> Any:
    """Return a scenario's keys, with one utility for an imported grid's loads if it names none."""
    grid = data.get("grid") if isinstance(data, dict) else None
    imported = isinstance(grid, dict) and (grid.get("file") or grid.get("simbench"))
    if imported and not data.get("utilities") and not data.get("consumers"):
        return data | {"utilities": [{"id": "loads"}]}
    return data


def place_buyer(
    utility: UtilitySpec, number: int, given_kw: Floats, share: float, placed: Placement | None
) -> Buyer:
    """Return the buyer of `share` of its demand, at its bus or spread over the grid's loads."""
    given_kw = beyond_rounding(given_kw, given_kw.max())
    if placed is None:
        return Buyer(utility.id, given_kw * share)
    loads = placed.loads if utility.bus is None or utility.demand_kw is None else None
    if utility.demand_kw is None and loads is not None:
        given_kw = np.broadcast_to(loads.total_kw(), given_kw.shape)
    return Buyer(utility.id, given_kw * share, placed.utility_bus[number], loads)
