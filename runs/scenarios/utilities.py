"""An entry of `utilities`."""

from typing import Self

from pydantic import model_validator

from dermarket.market.settings import Name, NonNegative, Number, Settings
from dermarket.runs.scenarios.timeline import PriceSpec, SeriesSpec


class UtilitySpec(Settings):
    """A buyer."""

    id: Name
    """Its name in the results."""
    demand_kw: SeriesSpec | None = None
    """A number, a list with one value for each period, or a series. By default the loads of an
    imported grid."""
    value_per_kwh: PriceSpec | None = None
    """What its first kWh is worth to it. Without this, it buys its demand at any price."""
    quadratic_value: NonNegative = 0.0
    """With value v, x kW are worth vx − qx² an hour. This is q."""
    bus: Name | None = None
    """Its bus. Without one, its demand is spread over the loads of an imported grid."""
    x_km: Number | None = None
    """Its place on a generated grid. By default the centre, or if there are several, random."""
    y_km: Number | None = None
    """See `x_km`."""

    @model_validator(mode="after")
    def _slope_has_a_value(self) -> Self:
        if self.quadratic_value and self.value_per_kwh is None:
            raise ValueError("quadratic_value needs a value_per_kwh. Add that, or remove it.")
        return self
