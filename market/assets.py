"""What DERs are, apart from how they bid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.curves import QuadraticCurve
from dermarket.market.evs import Sessions
from dermarket.market.orders import METER
from dermarket.market.plant import Plant


class Asset(NamedTuple):
    """One DER's plant and connection, or as arrays those of a fleet."""

    capacity_kw: Values  # X
    cost_per_kwh: Values  # γ
    transformer_loss: Values  # δ
    quadratic_cost: Values  # q
    loss_per_kw: Sequence[Values]  # k, for each buyer

    def curve(self, available_kw: Values, buyer: int) -> QuadraticCurve:
        """Return the cost of delivering to `buyer` out of `available_kw` (Clustering eqs. 3, 4).

        X' is the root of (1+δ)x + kx² = X in the form that stays exact at k = 0. With a negative
        cost, losses could make b negative and the cost concave. b then stops at 0.
        """
        _, cost_per_kwh, transformer_loss, quadratic_cost, loss_per_kw = self
        if buyer == METER:
            return QuadraticCurve(cost_per_kwh, quadratic_cost, available_kw)
        k, gross = loss_per_kw[buyer], 1 + transformer_loss
        limit_kw = 2 * available_kw / (gross + (gross * gross + 4 * k * available_kw) ** 0.5)
        b = cost_per_kwh * k + quadratic_cost
        return QuadraticCurve(cost_per_kwh * gross, b * (b > 0), limit_kw)

    def losses(self, buyer: int) -> tuple[Values, Values]:
        """Return 1 + δ and k on the way to `buyer`. Its own meter has neither."""
        if buyer == METER:
            return 1.0, 0.0
        return 1 + self.transformer_loss, self.loss_per_kw[buyer]

    def loss_kw(self, delivered_kw: Values, buyer: int) -> Values:
        """Return δx + kx², the power lost in delivering x to `buyer`."""
        return (self.transformer_loss + self.loss_per_kw[buyer] * delivered_kw) * delivered_kw

    def take(self, rows: Ints) -> "Asset":
        """Return the assets in `rows` of a fleet's."""
        capacity_kw, cost, transformer, quadratic, loss_per_kw = self
        k = [own[rows] for own in loss_per_kw]
        return Asset(
            capacity_kw.take(rows), cost.take(rows), transformer.take(rows), quadratic.take(rows), k
        )

    def singles(self) -> Iterator["Asset"]:
        """Return a fleet's assets one by one, with plain floats."""
        loss_per_kw = zip(*(k.tolist() for k in self[-1]), strict=True)
        return map(Asset._make, zip(*(f.tolist() for f in self[:-1]), loss_per_kw, strict=True))


@dataclass(frozen=True, eq=False)
class Population:
    """Every DER of a scenario, as columns. A DER's number is its row."""

    ids: NDArray[np.object_]
    capacity_kw: Floats
    cost_per_kwh: Floats
    transformer_loss: Floats
    quadratic_cost: Floats
    profile: Ints  # a column of `availability`
    availability: Floats  # shares of capacity, with a row for each period
    bus: Ints | None = None  # None without a grid
    position_km: Floats | None = None
    # The optional columns of ders.csv that are in use, such as coalition and strategy.
    # An empty cell is "" in a text column and NaN in a number column.
    extras: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    # Only where a DER has a store, or may produce other than its forecast.
    plants: Plant | None = None
    # Who has each device, and the columns of the devices and the mechanism. In those, a profile
    # is a column of `availability`.
    devices: Mapping[str, Bools] = field(default_factory=dict)
    own_columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    # Whether the mechanism looks ahead, so that stores buy. Only then are there EVs.
    planning: bool = False
    evs: Sessions | None = None

    @property
    def buying(self) -> bool:
        """Whether DERs may buy."""
        return self.planning or bool(self.devices)

    @property
    def prosumers(self) -> Bools:
        """Mark the DERs that have a device, such as a load."""
        return np.asarray(np.any([np.zeros(len(self), bool), *self.devices.values()], axis=0))

    @property
    def flexible(self) -> bool:
        """Whether any DER has a device that may answer the price."""
        values = self.own_columns.get("value_per_kwh", np.empty(0))
        return bool(self.devices.keys() - {"load"}) or not np.isnan(values).all()

    @property
    def stores(self) -> bool:
        """Whether any DER has a store."""
        return self.plants is not None and bool(self.plants.storage.energy_kwh.any())

    @property
    def uncertain(self) -> bool:
        """Whether any DER may produce other than its forecast."""
        if self.plants is None:
            return False
        weather = self.plants.weather
        return bool(weather.error.any() or (weather.profile != self.profile).any())

    def __len__(self) -> int:
        return len(self.ids)

    def available_kw(self, period: int) -> Floats:
        """Return what each DER can produce in `period`."""
        shares: Floats = self.availability[period].take(self.profile)
        return self.capacity_kw * shares

    def labels(self, column: str) -> NDArray[np.object_]:
        """Return an optional text column, with "" where it is empty or absent."""
        return self.extras[column] if column in self.extras else np.full(len(self), "", object)

    def assets(self, loss_per_kw: Floats) -> Asset:
        """Return all assets as arrays, given k with a row for each buyer."""
        return Asset(
            self.capacity_kw,
            self.cost_per_kwh,
            self.transformer_loss,
            self.quadratic_cost,
            list(loss_per_kw),
        )
