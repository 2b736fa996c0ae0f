"""The `vpp` block of a scenario, and the rules of the `remuneration` block."""

from typing import Literal, Self, TypeAlias

from pydantic import Field, model_validator

from dermarket.market.settings import Count, Name, NonNegative, Positive, Settings, Share

Feature: TypeAlias = Literal["price_per_kwh", "scheduled_kw", "capacity_kw", "cost_per_hour"]
Method: TypeAlias = Literal["individual", "type", "single_linkage", "fuzzy_c_means", "cheapest"]


class ResponseRules(Settings):
    """What the two demand-response models share."""

    bus: Name | None = None
    """Where the DERs deliver. Needed on a grid from a file."""
    unserved_cost_per_kwh: Positive = 4.0
    """What load that nobody covers costs."""
    groups: Count = Field(default=5, le=50)
    """K, the number of tariff groups in each program."""
    features: list[Feature] = Field(default=["price_per_kwh", "scheduled_kw"], min_length=1)
    """What resources are clustered on: price_per_kwh, scheduled_kw, capacity_kw, cost_per_hour."""
    scaling: Literal["standard", "none"] = "standard"
    """Whether each feature is divided by its standard deviation before clustering."""

    @model_validator(mode="after")
    def _features_differ(self) -> Self:
        if len(set(self.features)) < len(self.features):
            raise ValueError("a feature is listed twice. Remove one.")
        return self


class VppRules(ResponseRules):
    """A virtual power player schedules DERs, suppliers and two demand-response programs."""

    supplier_cost: NonNegative = 1.0
    """A factor on the suppliers' regular prices."""
    dg_cost: NonNegative = 1.0
    """A factor on the DERs' costs."""
    load: NonNegative = 1.0
    """A factor on every consumer's load."""
    idr_capacity: NonNegative = 1.0
    """A factor on what consumers can give in the incentive program (IDR)."""
    rtp_capacity: NonNegative = 1.0
    """A factor on what consumers can give under real-time pricing (RTP)."""
    alpha_dg: Share = 1.0
    """The most that DERs may cover, as a share of the initial load."""
    alpha_idr: Share = 1.0
    """The most that IDR may cover, as a share of the initial load."""
    alpha_rtp: Share = 1.0
    """The most that RTP may cover, as a share of the initial load."""
    dg_minimum: Share = 0.0
    """The share of what it can deliver that every DER must deliver. `min_kw` may ask for more."""
    dg_total_kw: NonNegative | None = None
    """The most from all DERs together."""
    regular_total_kw: NonNegative | None = None
    """The most regular supply from all suppliers together."""
    additional_total_kw: NonNegative | None = None
    """The most additional supply from all suppliers together."""
    joint_limit: Share = 1.0
    """The share of its load that a consumer may give in IDR and RTP together."""
    max_rise_per_kwh: NonNegative | None = None
    """The most by which any RTP consumer's price may rise."""
    pay: Method = "individual"
    """Who shares a tariff in the bills and in dispatch.csv. It does not change the schedule."""
    compare_tariffs: bool = True
    """Whether to work out every way of paying, for each K up to `groups`. Turn it off in sweeps."""


class DayRules(ResponseRules):
    """An aggregator plans each day ahead, and bids its resources in groups."""

    shifting: bool = True
    """Whether load may move between periods. If so, the day is also planned without it."""
    comparison_supply_kw: NonNegative = 0.0
    """What each supplier adds, up to its capacity, in a further plan without shifting."""
    mip_gap: Share = 1e-4
    """The share by which a plan may cost more than the best one."""
    max_seconds: Positive = 60.0
    """The time after which the solver returns its best plan so far, with a warning."""

    @model_validator(mode="after")
    def _compares_with_shifting(self) -> Self:
        if self.comparison_supply_kw and not self.shifting:
            raise ValueError(
                "without shifting there is no comparison. Set comparison_supply_kw to 0."
            )
        return self
