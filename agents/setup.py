"""Everything a model is built from: settings and plain arrays, with no file left to read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dermarket.agents.runtime.faults import MessageRules
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.loads import Loads
from dermarket.grid.network import Grid
from dermarket.grid.resistance import loss_coefficients
from dermarket.market.assets import Population
from dermarket.market.clearing.allocation.areas import Area
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.community.rules import CommunityRules
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.learning.rules import LearningRules
from dermarket.market.response.members import Response
from dermarket.market.settings import Count, Settings, Whole
from dermarket.market.tariffs import UpstreamTariff
from dermarket.market.weather import ForecastRules


class Engine(Settings):
    """Where the DERs live. The results are the same in every mode."""

    mode: Literal["agents", "fleet", "dask"] = "agents"
    """One agent for each DER, one fleet agent for all ordinary ones, or agents on dask workers."""
    workers: Count | None = Field(default=None, le=1024)
    """How many workers `dask` uses. By default two local ones, or all of a given scheduler's."""

    @model_validator(mode="after")
    def _workers_need_dask(self) -> Self:
        if self.workers is not None and self.mode != "dask":
            raise ValueError("only the mode dask has workers. Choose it, or remove engine.workers.")
        return self


class ModelSettings(Settings):
    """The blocks of a scenario that name no file."""

    currency: str = Field(default="", max_length=12)
    """A label for money, such as EUR. Nothing is converted."""
    seed: Whole = 0
    """The source of all randomness."""
    market: MarketRules = Field(default_factory=MarketRules)
    forecast: ForecastRules = Field(default_factory=ForecastRules)
    coalitions: CoalitionRules = Field(default_factory=CoalitionRules)
    community: CommunityRules | None = None
    learning: LearningRules = Field(default_factory=LearningRules)
    aggregators: list[Area] = Field(default_factory=list)
    """Several aggregators, each with its own utilities. By default there is one for all."""
    messages: MessageRules = Field(default_factory=MessageRules)
    engine: Engine = Field(default_factory=Engine)


@dataclass(frozen=True, eq=False)
class Buyer:
    """A utility's place and needs. Its number is its place in `Setup.buyers`.

    A market with no utility has one buyer without an id or a demand, which marks its place.
    """

    id: str
    demand_kw: Floats  # for each period
    bus: int | None = None
    loads: Loads | None = None  # over which its demand is spread, if it is not all at `bus`
    value_per_kwh: Floats | None = None  # for each period. Without it, the demand is fixed.
    quadratic_value: float = 0.0

    def placed_loads(self) -> Loads:
        """Return where on the grid its demand is, in proportion."""
        return self.loads or Loads.constant(np.array([self.bus or 0]), np.ones(1), np.zeros(1))


@dataclass(frozen=True, eq=False)
class Setup:
    """A scenario with its inputs read and checked. The model hands each agent only its own part."""

    settings: ModelSettings
    periods: int
    hours: float  # the length of a period
    ders: Population
    buyers: Sequence[Buyer]
    grid: Grid | None = None
    response: Response | None = None  # with it, the one buyer stands for the consumers
    flow: bool = False  # whether a grid operator prices the lines, so that no DER has a k
    upstream: UpstreamTariff | None = None
    other_kvar: Loads | None = None  # of a grid's loads that are DERs, beyond load_kvar_per_kw
    day_starts: Ints | None = None  # the first period of each day, where clocks may change
    learned: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by learner's id
    ac: bool = False  # whether that operator runs the AC power flow

    @property
    def slack(self) -> int:
        """The bus that holds its voltage: the substation, or else upstream's or a buyer's."""
        if self.grid is not None and self.grid.substation is not None:
            return self.grid.substation
        return (self.upstream.bus if self.upstream and self.ac else self.buyers[0].bus) or 0

    @property
    def has_demand_orders(self) -> bool:
        """Whether anybody but utilities with a fixed demand may buy."""
        valued = any(buyer.value_per_kwh is not None for buyer in self.buyers)
        return valued or self.upstream is not None or bool(self.ders.devices)

    @property
    def two_sided(self) -> bool:
        """Whether it has orders of demand, or prices that do not start at 0."""
        floor, costs = self.settings.market.price_floor, self.ders.cost_per_kwh
        return self.has_demand_orders or floor != 0 or bool(costs.min(initial=0.0) < 0)

    def loss_per_kw(self, buses: Ints | None = None) -> Floats:
        """Return the path model's k, with a row for each buyer and a column for each DER or bus."""
        k = np.zeros((len(self.buyers), len(self.ders if buses is None else buses)))
        for number, buyer in enumerate(self.buyers):
            if self.grid is not None and buyer.bus is not None and not self.flow:
                of_bus = loss_coefficients(self.grid, buyer.bus)
                k[number] = of_bus[self.ders.bus if buses is None else buses]
        return k

    def nearest_buyer(self, buses: Ints | None = None) -> Ints:
        """Return for each DER or bus the buyer to which the path model loses least."""
        return np.asarray(replace(self, flow=False).loss_per_kw(buses).argmin(axis=0))
