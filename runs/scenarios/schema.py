"""The scenario file's top level, and its utilities."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Discriminator, Field, Tag, model_validator

from dermarket.agents.setup import ModelSettings
from dermarket.market.response.rules import VppRules
from dermarket.market.settings import Name, Number, Settings
from dermarket.runs.readers.files import FileSettings, InputFile
from dermarket.runs.response.spec import RemunerationSpec, check_keys
from dermarket.runs.results.output import Output
from dermarket.runs.scenarios.grid_defaults import check_grid_defaults, with_default_buyer
from dermarket.runs.scenarios.grids import GridSpec
from dermarket.runs.scenarios.population import GeneratedDers
from dermarket.runs.scenarios.timeline import Periods, SeriesSpec


def _file_or_block(value: Any) -> str:
    return "<file>" if isinstance(value, str | Path) else "<block>"


_Ders = Annotated[
    Annotated[InputFile, Tag("<file>")] | Annotated[GeneratedDers, Tag("<block>")],
    Discriminator(_file_or_block),
]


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


class Spec(ModelSettings):
    """A scenario as written, checked but with its files unread."""

    description: str = ""
    """One line on what the scenario shows."""
    periods: Periods = Field(default_factory=Periods)
    ders: _Ders | None = None
    """A ders.csv, or a block that generates a synthetic population. By default SimBench's."""
    profiles: Annotated[
        Annotated[InputFile, Tag("<file>")] | Annotated[dict[Name, SeriesSpec], Tag("<block>")],
        Discriminator(_file_or_block),
    ] = Field(default_factory=dict)
    """Shares of capacity by profile name: a file with a column for each, or a series for each."""
    utilities: list[UtilitySpec] = Field(default_factory=list)
    """The buyers of a market. A scenario with consumers has none."""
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
    output: Output = Field(default_factory=Output)

    @model_validator(mode="before")
    @classmethod
    def _imported_loads_have_a_buyer(cls, data: Any) -> Any:
        return with_default_buyer(data)

    @model_validator(mode="after")
    def _is_one_model(self) -> Self:
        check_grid_defaults(self)
        check_keys(self)
        return self

    @model_validator(mode="after")
    def _utility_ids_differ(self) -> Self:
        seen = set()
        for utility in self.utilities:
            if utility.id in seen:
                raise ValueError(f"utilities: the id '{utility.id}' appears twice. Rename one.")
            seen.add(utility.id)
        return self
