"""The grid above a local market, which sells and buys at its own prices."""

import math
from typing import NamedTuple

from dermarket.grid.arrays import Floats


class UpstreamTariff(NamedTuple):
    """Prices for each period, and limits. A direction that is closed has a limit of 0."""

    import_price_per_kwh: Floats
    export_price_per_kwh: Floats
    import_limit_kw: float = math.inf
    export_limit_kw: float = math.inf
    bus: int | None = None
