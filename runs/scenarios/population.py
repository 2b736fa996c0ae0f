"""DERs, from a table or from a seeded generator."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator
from scipy.special import ndtr, ndtri

from dermarket.agents.prosumer import DER_CLASSES
from dermarket.grid.arrays import Floats, Ints, beyond_rounding
from dermarket.grid.errors import InputError, suggest
from dermarket.market.assets import Population
from dermarket.market.devices import DEVICES
from dermarket.market.registry import OWN_NAME_ADVICE
from dermarket.market.settings import (
    LARGEST,
    Count,
    Name,
    NonNegative,
    Number,
    Positive,
    Settings,
    Share,
)
from dermarket.market.strategies import STRATEGIES
from dermarket.market.streams import stream
from dermarket.runs.readers.tables import Column, Table, read_table

_COLUMNS = [
    Column("id", text=True, unique=True),
    Column("capacity_kw"),
    Column("cost_per_kwh", minimum=-LARGEST),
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
    Column("storage_end_kwh", default=math.nan),
    Column("storage_wear_per_kwh", default=0.0),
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
    Column("sharing_key", default=math.nan, maximum=1.0),
]
_PLANT = ("capacity_kw", "cost_per_kwh")  # which a row with a load may leave out
KVAR_PER_KW = "load_kvar_per_kw"
_EXTRAS.append(Column(KVAR_PER_KW, default=0.0, minimum=-LARGEST))
_EXTRAS.append(Column("reactive_limit_kvar", default=0.0))


def der_columns(own: Mapping[str, float | str]) -> list[Column]:
    """Return the columns of ders.csv: ours, the devices', and `own`, which are a mechanism's."""
    ours = {column.name: column for column in _COLUMNS + _EXTRAS}
    more = {name: cell for device in DEVICES.values() for name, cell in device.columns.items()}
    return list(ours.values()) + [
        Column(name, text=isinstance(default, str), default=default, minimum=-LARGEST)
        for name, default in (more | dict(own)).items()
        if name not in ours
    ]


class Distribution(Settings):
    """Uniform between `min` and `max`, or with `mean` and `std` a normal cut off at them."""

    min: Number
    """The lowest value."""
    max: Number
    """The highest value."""
    mean: Number | None = None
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


def _from_zero(spread: Distribution) -> Distribution:
    if spread.min < 0:
        raise ValueError(f"min: expected at least 0, but found {spread.min:g}.")
    return spread


_FORM = Discriminator(lambda v: "<block>" if isinstance(v, dict | Distribution) else "<number>")
Spread = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[Distribution, AfterValidator(_from_zero), Tag("<block>")],
    _FORM,
]
PriceSpread = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[Distribution, Tag("<block>")], _FORM
]


class GeneratedDers(Settings):
    """A synthetic population, spread evenly over a square whose centre is (0, 0)."""

    count: Count
    """How many DERs."""
    capacity_kw: Spread = Distribution(min=1, max=30, mean=15, std=5)
    """A number or a distribution."""
    cost_per_kwh: PriceSpread = Distribution(min=0.03, max=0.09)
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
    load_kw: Spread | None = None
    """Each DER's own load: a number or a distribution."""
    value_per_kwh: PriceSpread | None = None
    """What the load's first kWh is worth. Without this, the load is fixed."""
    quadratic_value: Spread | None = None
    """How fast that value falls: x kW are worth vx − qx² an hour."""
    reactive_limit_kvar: Spread | None = None
    """The reactive power that each DER can give or take, under grid.losses: ac."""
    load_profiles: list[Name] = Field(default_factory=list)
    """Each load follows one of these at random."""
    strategy: Name | None = None
    """How they all bid, such as `q_learning`. By default they take the price as given."""
    side_km: Positive = 150.0
    """The side of the square."""


@dataclass(frozen=True)
class DerRows:
    """The columns of ders.csv, before bus and profile names are looked up."""

    columns: Mapping[str, NDArray[Any]]  # optional ones only where given
    error: Callable[[int, str, str], InputError]  # from a row, a column and the problem
    note: str
    side_km: float | None = None  # of a generated population
    imported: bool = False  # whether they came with the grid

    def __len__(self) -> int:
        return len(self.columns["id"])

    @property
    def position_km(self) -> Floats | None:
        """(x, y) for each DER, if all have a place."""
        if "x_km" not in self.columns or "y_km" not in self.columns:
            return None
        places = np.column_stack([self.columns["x_km"], self.columns["y_km"]])
        return places if np.isfinite(places).all() else None

    def default(self, column: str) -> float | str:
        """Return what an empty cell of `column` stands for."""
        known = {one.name: one.default for one in der_columns({})}
        blank = "" if column in self.columns and self.columns[column].dtype == object else 0.0
        return blank if (default := known.get(column)) is None else default

    def longer(self, ids: Sequence[str], more: Sequence[str], origin: str) -> "DerRows":
        """Return a copy with empty rows for `ids`, from `origin`, and the columns `more`."""
        kinds = {one.name: object if one.text else float for one in der_columns({})}
        columns = {name: np.full(len(self), self.default(name), kinds[name]) for name in more}
        columns = {
            name: np.append(cells, np.full(len(ids), self.default(name), cells.dtype))
            for name, cells in (columns | dict(self.columns)).items()
        }
        columns["id"][len(self) :] = ids

        def error(row: int, column: str, problem: str) -> InputError:
            if row < len(self):
                return self.error(row, column, problem)
            return InputError(f"{origin}: {column}: {problem}")

        return replace(self, columns=columns, error=error)

    def names(self, column: str) -> list[str]:
        """Return the distinct names in a text column."""
        return [name for name in dict.fromkeys(self.columns.get(column, ())) if name]

    def look_up(self, column: str, numbers: Mapping[str, int], kind: str, hint: str = "") -> Ints:
        """Return the number of each DER's name in `column`, which must be among `numbers`."""
        names = self.columns[column]
        found = np.fromiter((numbers.get(name, -1) for name in names), np.intp, len(names))
        if found.min(initial=0) < 0:
            row = int(found.argmin())
            der = f"DER '{self.columns['id'][row]}'"
            problem = f"{der} names the unknown {kind} '{names[row]}'"
            advice = suggest(names[row], (name for name in numbers if name)) + hint
            raise self.error(
                row, column, f"{problem if names[row] else f'{der} has none'}. {advice}"
            )
        return found

    def population(
        self,
        profiles: Mapping[str, Floats],
        periods: int,
        bus: Ints | None,
        own: Mapping[str, float | str],
    ) -> Population:
        """Return the population, given the share of capacity by period for each profile."""
        columns = self.columns
        for column, registry in (("agent", DER_CLASSES), ("strategy", STRATEGIES)):
            if column in columns:
                known = ["", *registry, *filter(registry.excuses, self.names(column))]
                self.look_up(column, dict.fromkeys(known, 0), registry.kind, f" {OWN_NAME_ADVICE}")
        numbers = {name: number for number, name in enumerate(["", *profiles])}

        def cells(defaults: Mapping[str, float | str]) -> dict[str, NDArray[Any]]:
            found = {}
            for name, default in defaults.items():
                kind = object if isinstance(default, str) else float
                found[name] = (
                    columns[name] if name in columns else np.full(len(self), default, kind)
                )
                if name.endswith("_profile"):
                    named = name in columns
                    found[name] = (
                        self.look_up(name, numbers, "profile")
                        if named
                        else np.zeros(len(self), np.intp)
                    )
            return found

        devices, own_columns = {}, cells(own)
        for name, device in DEVICES.items():
            if columns.keys() & device.columns.keys():
                data = cells(device.columns)
                for broken, column, remedy in device.problems(data):
                    if broken.any():
                        raise self.error(int(broken.argmax()), column, remedy)
                if (has := next(iter(data.values())) != 0).any():
                    devices[name], own_columns = has, own_columns | data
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
            devices=devices,
            own_columns=own_columns,
        )


def no_ders(source: str) -> DerRows:
    """Return the rows of a scenario whose only DERs are the loads of its grid."""
    columns = {"id": np.empty(0, object), **dict.fromkeys(_PLANT, np.empty(0))}
    return DerRows(columns, lambda row, column, text: InputError(f"{source}: {text}"), "ders: none")


def _read_ders(path: Path, columns: list[Column]) -> Table:
    """Read ders.csv. Only in a file with devices may a row leave out its plant."""
    try:
        return read_table(path, columns)
    except InputError as error:
        if not any(name in str(error) for name in _PLANT):
            raise
        table = read_table(
            path, [c._replace(default=math.nan) if c.name in _PLANT else c for c in columns]
        )
        sizes = [table[next(iter(device.columns))] != 0 for device in DEVICES.values()]
        # In a saved result that is only being opened, a row's device may be a missing plugin's.
        sizes.append(table["storage_kwh"] > 0)
        if not (equipped := np.any(sizes, axis=0) | DEVICES.excuses("")).any():
            raise
    capacity_kw, cost = (table[name] for name in _PLANT)
    for name, missing in zip(
        _PLANT,
        (
            np.isnan(capacity_kw) & ~equipped,
            np.isnan(cost) & ((capacity_kw > 0) | ~equipped),
        ),
        strict=True,
    ):
        if missing.any():
            problem = (
                "it is empty. Only a DER with a load or a store, and no plant, can leave it out."
            )
            raise table.error(int(missing.argmax()), name, problem)
        table[name][np.isnan(table[name])] = 0.0
    return table


def load_ders(
    spec: Path | GeneratedDers,
    seed: int,
    source: str,
    own: Mapping[str, float | str],
    metered: bool = False,
) -> DerRows:
    """Read or generate the DERs of the scenario `source`, whose mechanism has `own` columns.

    Beside meter exports, a row needs no plant.
    """
    if isinstance(spec, Path):
        known = [
            c._replace(default=0.0) if metered and c.name in _PLANT else c for c in der_columns(own)
        ]
        table = _read_ders(spec, known)
        return DerRows(
            {name: table[name] for name in {*table.given, *_PLANT}}, table.error, table.describe()
        )
    columns: dict[str, NDArray[Any]] = {
        "id": np.array([f"der{number}" for number in range(spec.count)], dtype=object)
    }
    for name in (column.name for column in der_columns({}) if not column.text):
        spread = getattr(spec, name, None)
        if isinstance(spread, Distribution):
            columns[name] = spread.draw(stream(seed, f"ders {name}"), spec.count)
        elif spread is not None:
            columns[name] = np.full(spec.count, spread)
    for name in ("x_km", "y_km"):
        columns[name] = spec.side_km * (stream(seed, f"ders {name}").random(spec.count) - 0.5)
    for name, names in (("profile", spec.profiles), ("load_profile", spec.load_profiles)):
        if names:
            choice = stream(seed, f"ders {name}").integers(len(names), size=spec.count)
            columns[name] = np.array(names, dtype=object)[choice]
    if spec.strategy:
        columns["strategy"] = np.full(spec.count, spec.strategy, object)

    def error(row: int, column: str, problem: str) -> InputError:
        return InputError(f"{source}: ders, {column}: {problem}")

    return DerRows(columns, error, f"ders: {spec.count} synthetic, from seed {seed}", spec.side_km)
