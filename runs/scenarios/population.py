"""DERs, from a table or from a seeded generator."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Discriminator, Field, Tag, model_validator
from scipy.special import ndtr, ndtri

from dermarket.agents.prosumer import DER_CLASSES
from dermarket.grid.arrays import Floats, Ints, beyond_rounding
from dermarket.grid.errors import InputError, suggest
from dermarket.market.assets import Population
from dermarket.market.registry import OWN_NAME_ADVICE
from dermarket.market.settings import LARGEST, Count, Name, NonNegative, Positive, Settings, Share
from dermarket.market.strategies import STRATEGIES
from dermarket.market.streams import stream
from dermarket.runs.readers.tables import Column, read_table

_COLUMNS = [
    Column("id", text=True, unique=True),
    Column("capacity_kw"),
    Column("cost_per_kwh"),
    Column("transformer_loss", default=0.0, maximum=1.0),
    Column("quadratic_cost", default=0.0),
    Column("bus", text=True, default=""),
    Column("x_km", default=math.nan, minimum=-LARGEST),
    Column("y_km", default=math.nan, minimum=-LARGEST),
    Column("profile", text=True, default=""),
    Column("metered_profile", text=True, default=""),
    Column("forecast_error", default=math.nan),
    Column("storage_kwh", default=0.0),
    Column("storage_kw", default=math.nan),
    Column("storage_efficiency", default=math.nan, minimum=0.01, maximum=1.0),
    Column("storage_start_kwh", default=0.0),
]
# These reach the agents as Population.extras, when the file has them.
_EXTRAS = [
    Column("coalition", text=True, default=""),
    Column("levelised_cost_per_kwh", default=math.nan),
    Column("type", text=True, default=""),
    Column("min_kw", default=0.0),
    Column("aggregator", text=True, default=""),
    Column("agent", text=True, default=""),
    Column("strategy", text=True, default=""),
]
DER_COLUMNS = _COLUMNS + _EXTRAS


class Distribution(Settings):
    """Uniform between `min` and `max`, or with `mean` and `std` a normal cut off at them."""

    min: NonNegative
    """The lowest value."""
    max: NonNegative
    """The highest value."""
    mean: NonNegative | None = None
    """The mean of the normal before it is cut off."""
    std: Positive | None = None
    """Its standard deviation."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min > self.max:
            raise ValueError("min is above max. Swap them.")
        if (self.mean is None) != (self.std is None):
            raise ValueError("give both mean and std for a normal, or neither for a uniform.")
        if self.mean is not None and not self.min <= self.mean <= self.max:
            raise ValueError("mean must lie between min and max.")
        return self

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return `count` values. A larger count keeps the first ones."""
        if self.mean is None or self.std is None:
            return rng.uniform(self.min, self.max, count)
        low, high = ndtr((np.array([self.min, self.max]) - self.mean) / self.std)
        values: Floats = self.mean + self.std * ndtri(rng.uniform(low, high, count))
        return values.clip(self.min, self.max)


Spread = Annotated[
    Annotated[NonNegative, Tag("<number>")] | Annotated[Distribution, Tag("<block>")],
    Discriminator(lambda v: "<block>" if isinstance(v, dict | Distribution) else "<number>"),
]


class GeneratedDers(Settings):
    """A synthetic population, spread evenly over a square whose centre is (0, 0)."""

    count: Count
    """How many DERs."""
    capacity_kw: Spread = Distribution(min=1, max=30, mean=15, std=5)
    """A number or a distribution."""
    cost_per_kwh: Spread = Distribution(min=0.03, max=0.09)
    """A number or a distribution."""
    transformer_loss: Spread = 0.0
    """A number or a distribution."""
    quadratic_cost: Spread = 0.0
    """A number or a distribution."""
    storage_kwh: Spread | None = None
    """Each DER's store: a number or a distribution. It starts empty."""
    storage_kw: Spread | None = None
    """The store's power limit. By default it fills in an hour."""
    storage_efficiency: Annotated[Share, Field(ge=0.01)] | None = None
    """The store's round-trip efficiency. By default 0.9."""
    profiles: list[Name] = Field(default_factory=list)
    """Each DER gets one of these at random. With none it can always produce its capacity."""
    side_km: Positive = 150.0
    """The side of the square."""


@dataclass(frozen=True)
class DerRows:
    """The columns of ders.csv, before bus and profile names are looked up."""

    columns: Mapping[str, NDArray[Any]]  # optional ones only where given
    error: Callable[[int, str, str], InputError]  # from a row, a column and the problem
    note: str
    side_km: float | None = None  # of a generated population

    def __len__(self) -> int:
        return len(self.columns["id"])

    @property
    def position_km(self) -> Floats | None:
        """(x, y) for each DER, if all have a place."""
        if "x_km" not in self.columns or "y_km" not in self.columns:
            return None
        places = np.column_stack([self.columns["x_km"], self.columns["y_km"]])
        return places if np.isfinite(places).all() else None

    def names(self, column: str) -> list[str]:
        """Return the distinct names in a text column."""
        return [name for name in dict.fromkeys(self.columns.get(column, ())) if name]

    def look_up(self, column: str, numbers: Mapping[str, int], kind: str, hint: str = "") -> Ints:
        """Return the number of each DER's name in `column`, which must be among `numbers`."""
        names = self.columns[column]
        found = np.fromiter((numbers.get(name, -1) for name in names), np.intp, len(names))
        if found.min() < 0:
            row = int(found.argmin())
            der = f"DER '{self.columns['id'][row]}'"
            problem = f"{der} names the unknown {kind} '{names[row]}'"
            advice = suggest(names[row], (name for name in numbers if name)) + hint
            raise self.error(
                row, column, f"{problem if names[row] else f'{der} has none'}. {advice}"
            )
        return found

    def population(
        self, profiles: Mapping[str, Floats], periods: int, bus: Ints | None
    ) -> Population:
        """Return the population, given the share of capacity by period for each profile."""
        columns = self.columns
        for column, registry in (("agent", DER_CLASSES), ("strategy", STRATEGIES)):
            if column in columns:
                known = ["", *registry, *filter(registry.excuses, self.names(column))]
                self.look_up(column, dict.fromkeys(known, 0), registry.kind, f" {OWN_NAME_ADVICE}")
        numbers = {name: number for number, name in enumerate(["", *profiles])}
        return Population(
            ids=columns["id"],
            capacity_kw=beyond_rounding(columns["capacity_kw"], 0.0),
            cost_per_kwh=columns["cost_per_kwh"],
            transformer_loss=columns.get("transformer_loss", np.zeros(len(self))),
            quadratic_cost=columns.get("quadratic_cost", np.zeros(len(self))),
            profile=self.look_up("profile", numbers, "profile")
            if "profile" in columns
            else np.zeros(len(self), np.intp),
            availability=np.column_stack([np.ones(periods), *profiles.values()]),
            bus=bus,
            position_km=self.position_km,
            extras={c.name: columns[c.name] for c in _EXTRAS if c.name in columns},
        )


def load_ders(spec: Path | GeneratedDers, seed: int, source: str) -> DerRows:
    """Read or generate the DERs of the scenario `source`."""
    if isinstance(spec, Path):
        table = read_table(spec, DER_COLUMNS)
        return DerRows({name: table[name] for name in table.given}, table.error, table.describe())
    columns: dict[str, NDArray[Any]] = {
        "id": np.array([f"der{number}" for number in range(spec.count)], dtype=object)
    }
    for name in (column.name for column in DER_COLUMNS if not column.text):
        spread = getattr(spec, name, None)
        if isinstance(spread, Distribution):
            columns[name] = spread.draw(stream(seed, f"ders {name}"), spec.count)
        elif spread is not None:
            columns[name] = np.full(spec.count, spread)
    for name in ("x_km", "y_km"):
        columns[name] = spec.side_km * (stream(seed, f"ders {name}").random(spec.count) - 0.5)
    if spec.profiles:
        choice = stream(seed, "ders profile").integers(len(spec.profiles), size=spec.count)
        columns["profile"] = np.array(spec.profiles, dtype=object)[choice]

    def error(row: int, column: str, problem: str) -> InputError:
        return InputError(f"{source}: ders, {column}: {problem}")

    return DerRows(columns, error, f"ders: {spec.count} synthetic, from seed {seed}", spec.side_km)
