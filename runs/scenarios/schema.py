"""The scenario file's top level, and which of its keys go together."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Discriminator, Field, Tag, field_validator, model_validator

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.agents.setup import ModelSettings
from dermarket.grid.errors import suggest
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.response.rules import DayRules, VppRules
from dermarket.market.settings import Name, UnknownKeyError
from dermarket.runs.readers.files import FileSettings, InputFile
from dermarket.runs.scenarios.grid_defaults import with_default_buyer
from dermarket.runs.scenarios.grids import GridSpec
from dermarket.runs.scenarios.learning import LearningSpec
from dermarket.runs.scenarios.meters import MetersSpec
from dermarket.runs.scenarios.output import Output
from dermarket.runs.scenarios.population import GeneratedDers
from dermarket.runs.scenarios.timeline import Periods, PriceSpec, SeriesSpec
from dermarket.runs.scenarios.upstream import UpstreamSpec
from dermarket.runs.scenarios.utilities import UtilitySpec
from dermarket.runs.scenarios.what_if import WhatIfFactors

_OWN = ("consumers", "suppliers", "vpp", "remuneration")
# Any other key must keep its default, so one that is added later is refused until it is listed.
_APPLY = {
    *_OWN,
    *("seed", "description", "periods", "ders", "profiles", "messages", "engine"),
    *("currency", "files", "output"),
    *("grid.lines", "grid.buses", "grid.generate", "grid.voltage_kv", "grid.ohm_per_km"),
}
_REASONS = {
    "utilities": "the consumers are the load",
    "market": "its operator has its own way of buying",
    "grid": "it takes only a table of lines or a generated grid, with path losses",
}


def _file_or_block(value: Any) -> str:
    return "<file>" if isinstance(value, str | Path) else "<block>"


_Ders = Annotated[
    Annotated[InputFile, Tag("<file>")] | Annotated[GeneratedDers, Tag("<block>")],
    Discriminator(_file_or_block),
]


class RemunerationSpec(DayRules):
    """An aggregator plans each day ahead, and bids its resources in groups."""

    market_price_per_kwh: PriceSpec
    """The price at which bids clear: a number, a list with one for each period, or a series."""


class Spec(ModelSettings):
    """A scenario as written, checked but with its files unread."""

    description: str = ""
    """One line on what the scenario shows."""
    periods: Periods = Field(default_factory=Periods)
    ders: _Ders | None = None
    """A ders.csv, or a block that generates a synthetic population. By default SimBench's."""
    meters: MetersSpec | None = None
    """A folder of meter exports, one wide table, or a block. Each member becomes a prosumer."""
    profiles: Annotated[
        Annotated[InputFile, Tag("<file>")] | Annotated[dict[Name, SeriesSpec], Tag("<block>")],
        Discriminator(_file_or_block),
    ] = Field(default_factory=dict)
    """Shares of capacity by profile name: a file with a column for each, or a series for each."""
    utilities: list[UtilitySpec] = Field(default_factory=list)
    """The buyers of a market. They are optional once there is an upstream grid or a load."""
    upstream: UpstreamSpec | None = None
    evs: InputFile | None = None
    """An evs.csv with charging sessions, for `day_ahead`."""
    learning: LearningSpec = Field(default_factory=LearningSpec)
    consumers: InputFile | None = None
    """A consumers.csv, for `vpp` or `remuneration`."""
    suppliers: InputFile | None = None
    """A suppliers.csv, for `vpp` or `remuneration`."""
    vpp: VppRules | None = None
    """Makes the scenario a virtual power player's, in place of a market."""
    remuneration: RemunerationSpec | None = None
    """Makes the scenario an aggregator's day with demand response, in place of a market."""
    grid: GridSpec | None = None
    """Without a grid there are no line losses."""
    files: list[FileSettings] = Field(default_factory=list)
    """How to read any of the files named above, where the file itself leaves that open."""
    what_if: WhatIfFactors = Field(default_factory=WhatIfFactors)
    output: Output = Field(default_factory=Output)

    @model_validator(mode="before")
    @classmethod
    def _imported_loads_have_a_buyer(cls, data: Any) -> Any:
        return with_default_buyer(data)

    @field_validator("market")
    @classmethod
    def _further_keys_are_a_mechanisms(cls, rules: MarketRules) -> MarketRules:
        keys = rules.model_extra or {}
        if MECHANISMS.excuses(rules.mechanism):
            return rules
        known = [*MarketRules.model_fields]
        for name, mechanism in MECHANISMS.items():
            known += (own := mechanism.settings.model_fields)
            if name == rules.mechanism or keys.keys() & own.keys():
                mechanism.read_options(keys)
        for key in keys:
            if key not in known and rules.mechanism in MECHANISMS:
                raise UnknownKeyError(key, suggest(key, known))
        return rules

    @model_validator(mode="after")
    def _is_one_model(self) -> Self:
        _check_grid_defaults(self)
        _check_keys(self)
        return self

    @model_validator(mode="after")
    def _utility_ids_differ(self) -> Self:
        seen = set()
        for utility in self.utilities:
            if utility.id in seen:
                raise ValueError(f"utilities: the id '{utility.id}' appears twice. Rename one.")
            seen.add(utility.id)
        return self


def _check_grid_defaults(spec: Spec) -> None:
    """Raise a ValueError if `spec` leaves out something that its grid does not bring."""
    grid = spec.grid
    prosumers = grid is not None and grid.loads == "prosumers"
    if not (spec.ders or spec.meters or prosumers or (grid and grid.simbench)):
        raise ValueError("ders: this key is missing. Add it.")
    without = [n for n, utility in enumerate(spec.utilities) if utility.demand_kw is None]
    if without and (prosumers or not (grid and (grid.file or grid.simbench))):
        raise ValueError(f"utilities.{without[0]}.demand_kw: this key is missing. Add it.")
    if len(without) > 1:
        raise ValueError(
            f"utilities.{without[1]}.demand_kw: only one utility can take the grid's loads as "
            "they are. Give the others a demand."
        )


def _check_keys(spec: Spec) -> None:
    """Raise a ValueError unless `spec` is either a market or one demand-response model."""
    blocks = [name for name in ("vpp", "remuneration") if getattr(spec, name)]
    if len(blocks) > 1:
        raise ValueError("vpp and remuneration are two models. Keep one of them.")
    if not blocks:
        if spec.consumers or spec.suppliers:
            raise ValueError(
                "consumers and suppliers need an operator. Add `vpp: {}` or a remuneration block."
            )
        return
    (block,) = blocks
    if spec.consumers is None:
        raise ValueError(f"consumers: {block} needs a consumers.csv. Add this key.")
    if getattr(spec, block).bus and not (spec.grid and spec.grid.lines):
        raise ValueError(f"{block}.bus: there is no grid from a file. Remove the bus, or add one.")
    for key in _changed_keys(spec, _APPLY | ({"market.max_rounds"} if spec.vpp else set())):
        reason = _REASONS.get(key.partition(".")[0], "it has no part in that model")
        raise ValueError(f"{key}: this does not go with {block}, because {reason}. Remove it.")


def _changed_keys(block: BaseModel, allowed: set[str], prefix: str = "") -> list[str]:
    keys = []
    for name in sorted(block.model_fields_set & type(block).model_fields.keys()):
        key, value = prefix + name, getattr(block, name)
        if key in allowed:
            continue
        default: Any = type(block).model_fields[name].get_default(call_default_factory=True)
        if isinstance(value, BaseModel) and (default or key == "grid"):
            keys += _changed_keys(value, allowed, f"{key}.")
        elif value != default:
            keys.append(key)
    return keys + [prefix + name for name in block.model_extra or () if prefix + name not in keys]
