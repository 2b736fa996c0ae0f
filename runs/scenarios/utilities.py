"""An entry of `utilities`."""

from dermarket.market.settings import Name, Number, Settings
from dermarket.runs.scenarios.timeline import SeriesSpec


class UtilitySpec(Settings):
    """A buyer."""

    id: Name
    """Its name in the results."""
    demand_kw: SeriesSpec | None = None
    """A number, a list with one value for each period, or a series. By default the loads of an
    imported grid."""
    bus: Name | None = None
    """Its bus. Without one, its demand is spread over the loads of an imported grid."""
    x_km: Number | None = None
    """Its place on a generated grid. By default the centre, or if there are several, random."""
    y_km: Number | None = None
    """See `x_km`."""
