"""What it costs sets of members to supply, less what they can earn by exporting."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.bids import fraction, running


class Export(NamedTuple):
    """The price at which a coalition can sell to the upstream grid, and the most that it can."""

    price_per_kwh: float
    limit_kw: float

    def kw(self, supply_kw: Values, sales_kw: Values) -> Values:
        """Return what it exports beside `sales_kw`, given its supply at the export price."""
        return np.clip(supply_kw - sales_kw, 0.0, self.limit_kw)


class SetCosts(NamedTuple):
    """The supply and the cost per hour of some sets of members, in rows, at each rung."""

    price: Floats
    supply_kw: Floats
    cost: Floats
    export_price: float | None = None

    @classmethod
    def of(
        cls,
        price: Floats,
        supply_kw: Floats,
        first_cost: Values = 0.0,
        export: Export | None = None,
    ) -> "SetCosts":
        rises = np.diff(supply_kw) * ((price[1:] + price[:-1]) / 2)
        return cls(price, supply_kw, first_cost + running(rises), export and export.price_per_kwh)

    def at(self, rows: Ints, kw: Floats, export_limit_kw: Values) -> tuple[Floats, Floats]:
        """Return the least cost of `kw` to the sets in `rows`, and their marginal cost.

        What they earn by exporting more than that is taken off.
        """
        if self.export_price is None:
            return self._of_production(rows, kw)
        rung = self.price.searchsorted(self.export_price, "right") - 1
        export_kw = Export(self.export_price, export_limit_kw).kw(self.supply_kw[rows, rung], kw)
        cost, marginal = self._of_production(rows, kw + export_kw)
        # While the limit leaves room, a kW less that is sold here can be exported.
        room = (export_kw < export_limit_kw) & (marginal < self.export_price)
        return cost - self.export_price * export_kw, np.where(room, self.export_price, marginal)

    def best_sales_kw(self, rows: Ints, start: Floats, slope: Floats, limit_kw: Values) -> Floats:
        """Return the sales q at which marginal cost is start − 2·slope·q, the marginal revenue."""
        alone_kw = _where_margins_meet(self, rows, start, slope)
        if self.export_price is None:
            return alone_kw
        some_kw = (start - self.export_price) / (2 * slope)
        full_kw = _where_margins_meet(self, rows, start + 2 * slope * limit_kw, slope) - limit_kw
        return np.asarray(np.minimum(alone_kw, np.maximum(some_kw, full_kw)))

    def _of_production(self, rows: Ints, kw: Floats) -> tuple[Floats, Floats]:
        count, width = self.supply_kw.shape
        # Lifting each row above the one before lets a single search serve them all.
        lift = np.arange(count) * (2 * float(self.supply_kw[:, -1].max()) + 1e-300)
        found = (self.supply_kw + lift[:, None]).ravel().searchsorted(kw + lift[rows])
        rung = np.minimum(np.maximum(found - rows * width, 1), width - 1)
        cell = rows * width + rung
        low_kw, low_price = self.supply_kw.take(cell - 1), self.price[rung - 1]
        part = fraction(kw, low_kw, self.supply_kw.take(cell))
        marginal = low_price + part * (self.price[rung] - low_price)
        return self.cost.take(cell - 1) + (kw - low_kw) * (low_price + marginal) / 2, marginal


def _where_margins_meet(costs: SetCosts, row: Ints, start: Floats, slope: Floats) -> Floats:
    """Return the production q at which marginal cost is start − 2·slope·q."""
    supply_kw = costs.supply_kw[row]
    level = costs.price + 2 * slope[:, None] * supply_kw
    above = np.minimum(np.maximum((level < start[:, None]).sum(axis=1), 1), level.shape[1] - 1)
    each = np.arange(len(row))
    part = fraction(start, level[each, above - 1], level[each, above])
    low_kw = supply_kw[each, above - 1]
    return np.asarray(low_kw + part * (supply_kw[each, above] - low_kw))
