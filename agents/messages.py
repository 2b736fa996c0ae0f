"""The messages of the open market. Buyers and DERs are known by their numbers."""

from typing import NamedTuple

from dermarket.grid.arrays import Values

_SPARE_KW = 1.0  # on an open connection, beyond all that could cross it


class Demand(NamedTuple):
    """A utility tells the aggregator the most that it wants. x kW are worth vx − qx²."""

    period: int
    buyer: int
    demand_kw: float
    value_per_kwh: float | None = None
    quadratic_value: float = 0.0


class Tariff(NamedTuple):
    """The upstream grid tells the aggregator its prices and limits."""

    period: int
    import_price_per_kwh: float
    export_price_per_kwh: float
    import_limit_kw: float
    export_limit_kw: float
    loss_per_kw: tuple[float, ...]  # k, on the way to each buyer

    def within(
        self, demand_kw: float, supply_kw: float, times: float = 1.0, grid_kw: float = 0.0
    ) -> "Tariff":
        """Return it with limits that are finite, and that bind only where its own do.

        Imports can reach `times` what the demand takes, and `grid_kw` more.
        """
        demand_kw += _SPARE_KW
        sent_kw = demand_kw * (1 + max(self.loss_per_kw) * demand_kw) * times + grid_kw
        return self._replace(
            import_limit_kw=min(self.import_limit_kw, sent_kw),
            export_limit_kw=min(self.export_limit_kw, supply_kw + _SPARE_KW),
        )


class Noted(NamedTuple):
    """The answer to a message that asks nothing."""


class Open(NamedTuple):
    """The aggregator opens trade with a buyer. An earlier award for this period is void."""

    period: int
    buyer: int


class Announcement(NamedTuple):
    """A DER answers Open with (X', λ*): its limit, and the price from which it offers all of it."""

    limit_kw: Values
    top_price: Values


class OpenLoad(NamedTuple):
    """The aggregator opens a period with a DER that has a load or another device."""

    period: int
    price_floor: float


class LoadAnnouncement(NamedTuple):
    """A DER answers OpenLoad: what it buys at the floor, and how much less from which price on."""

    demand_kw: Values
    limit_kw: Values
    top_price: Values
    surplus_kw: Values  # the most that it could send out instead


class PriceCall(NamedTuple):
    """Asks a DER what it would deliver at a price."""

    price_per_kwh: Values
    buyer: int


class Offer(NamedTuple):
    """A DER answers PriceCall."""

    supply_kw: Values


class PieceCall(NamedTuple):
    """Asks a DER for an Announcement with a column for each of so many pieces of its bid."""

    pieces: int
    buyer: int


class CostCall(NamedTuple):
    """Asks a DER what a delivery costs by its bid."""

    delivered_kw: Values
    buyer: int


class Cost(NamedTuple):
    """A DER answers CostCall."""

    cost_per_hour: Values


class Award(NamedTuple):
    """The aggregator gives a DER its sale."""

    delivered_kw: Values
    price_per_kwh: Values
    buyer: int


class Receipt(NamedTuple):
    """A DER confirms its Award. Its loss and cost are for the record, and set no price."""

    loss_kw: Values
    cost_per_hour: Values


class Bill(NamedTuple):
    """The aggregator tells a buyer what it gets. Without convergence the price is NaN."""

    period: int
    price_per_kwh: float
    supplied_kw: float
