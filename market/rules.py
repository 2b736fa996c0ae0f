"""The `market` block of a scenario."""

from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from dermarket.market.price_rules import PRICE_RULES
from dermarket.market.settings import Count, NonNegative, Positive, Settings, Share


class MarketRules(Settings):
    """How the market finds its price."""

    mechanism: str = "open"
    """How DERs and the aggregator trade."""
    price_cap: Positive = 1.0
    """The highest price allowed, per kWh."""
    demand_share: Share = 1.0
    """The share of each utility's `demand_kw` that the regulator has it buy in this market."""
    price_rule: Annotated[str, AfterValidator(PRICE_RULES.check)] = "adaptive"
    """How the aggregator chooses the next price to announce."""
    step: Positive | None = None
    """The step φ of `fixed_step`: price change per kWh for each kW of unmet demand."""
    max_rounds: Count = 5000
    """Price announcements after which a search gives up."""
    feed_in_tariff_per_kwh: NonNegative = 0.099
    """What the buyer pays under `feed_in`."""

    @model_validator(mode="after")
    def _fixed_step_has_a_step(self) -> Self:
        if self.price_rule == "fixed_step" and self.step is None:
            raise ValueError("fixed_step needs its step φ. Set market.step, for example to 1e-6.")
        return self
