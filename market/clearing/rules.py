"""The `market` block of a scenario."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, model_validator

from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.settings import Count, NonNegative, Number, Positive, Settings, Share


class MarketRules(Settings):
    """How the market finds its price."""

    # Further keys are the settings of a mechanism, and are checked against those.
    model_config = ConfigDict(extra="allow")

    mechanism: str = "open"
    """How DERs and the aggregator trade."""
    price_cap: Positive = 1.0
    """The highest price allowed, per kWh."""
    price_floor: Number = 0.0
    """The lowest price allowed, per kWh. It may be negative."""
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
    supply: Literal["divisible", "indivisible"] = "divisible"
    """Whether a DER may split its supply among several utilities in one period."""
    allocation: Literal["least_cost", "pooled", "by_place"] = "least_cost"
    """Who supplies whom: our best, or the paper's way for costs without or with regard to place."""
    cost_gap: bool = True
    """Whether a heuristic allocation is measured against the equilibrium, which takes rounds."""
    markup: NonNegative = 0.0
    """What the aggregator adds to a utility's price, as a share of it, up to the price cap."""
    markup_to_ders: Share = 0.0
    """The share of the mark-up that goes to the DERs, by energy. The aggregator keeps the rest."""

    @model_validator(mode="after")
    def _floor_is_below_cap(self) -> Self:
        if self.price_floor >= self.price_cap:
            raise ValueError("price_floor must be below price_cap. Lower it, or raise the cap.")
        return self

    @model_validator(mode="after")
    def _shared_markup_exists(self) -> Self:
        if self.markup_to_ders and not self.markup:
            raise ValueError("markup_to_ders shares out a mark-up of 0. Set market.markup.")
        return self

    @model_validator(mode="after")
    def _fixed_step_has_a_step(self) -> Self:
        if self.price_rule == "fixed_step" and self.step is None:
            raise ValueError("fixed_step needs its step φ. Set market.step, for example to 1e-6.")
        return self
