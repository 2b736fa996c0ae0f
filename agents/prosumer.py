"""Prosumers: one agent for one DER, or a fleet that answers for many with arrays."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import mesa

from dermarket.agents.bidder import Bidder, Rows, pick
from dermarket.agents.messages import Announcement, LoadAnnouncement, Open, OpenLoad
from dermarket.agents.runtime.actor import Actor
from dermarket.grid.arrays import Floats, Ints, Values, any_of, beyond_rounding, maximum, take
from dermarket.grid.errors import InputError
from dermarket.market.assets import Asset
from dermarket.market.curves import Curve, QuadraticCurve
from dermarket.market.devices import Device, NetPosition, PowerRange
from dermarket.market.evs import Sessions
from dermarket.market.orders import METER
from dermarket.market.piecewise import delivered, pieces_of, with_surcharge
from dermarket.market.plant import Plant
from dermarket.market.registry import Registry
from dermarket.market.strategies import Strategy


class Prosumer(Bidder, Actor):
    """A generator, and any devices beside it, behind one meter.

    Every number is a float in one DER and an array in a fleet. `columns` holds its own cells of
    the columns that the scenario's mechanism reads.
    """

    devices: Sequence[Device] = ()
    columns: Mapping[str, Any] = {}
    plant: Plant | None = None
    evs: Sessions | None = None
    site: Any = None  # its devices' state and plan, under a mechanism that looks ahead
    price_floor = 0.0
    coalition: Values = ""  # its name, where DERs form coalitions by proposal
    expected_kw: Values = None  # its net power in each period, once a community has asked
    sales_kw: Values = None  # to each buyer, as last told in a second market
    position: NetPosition  # of this period, if it has devices
    demand_kw: Values  # what it would buy at the price floor
    powers_kw: list[Values]  # of its generator and each device, in this period

    def __init__(self, model: mesa.Model, asset: Asset, strategy: Strategy) -> None:
        mesa.Agent.__init__(self, model)
        Bidder.__init__(self, asset, strategy)
        self._ordinary = True  # if not, its bids are checked

    @cached_property
    def turns(self) -> dict[int, Any]:
        """The protocols that its DERs have begun on their turns, by their numbers."""
        return {}

    def connect(self, devices: Sequence[Device]) -> None:
        """Put `devices` behind its meter."""
        self.devices, self.period, self.powers_kw = devices, -1, []
        self.costs.append(None)  # for METER
        self.bids.append(None)

    def begin(self, period: int) -> None:
        """Tell its devices what they did in the last period, and ask what they can do in this."""
        if period == self.period:
            return
        for device, kw in zip(self.devices, self.powers_kw[1:], strict=False):
            device.commit(self.period, kw)
        self.period = period
        self.costs[METER] = own = self.true_cost(period, METER)
        ranges = [PowerRange(0.0, pieces_of(own))]
        for device in self.devices:
            ranges.append(device.offer(period))
            if any_of(ranges[-1].least_kw > 0):
                raise InputError(
                    f"period {period}: a {type(device).__name__} has a least_kw above 0. Offer "
                    "what it must produce as a piece with a low price."
                )
        self.position = NetPosition(ranges)
        self.powers_kw = [0.0 * own.limit_kw] * len(ranges)

    def true_cost(self, period: int, buyer: int) -> Curve:
        """Return what it costs to deliver to `buyer` from its plant and its store."""
        cost = self.cost_curve(self.available_kw(period), buyer)
        if self.plant is None:
            return cost
        return self.with_storage_cost(cost, self.forecast_kw(period), buyer)

    def forecast_kw(self, period: int) -> Values:
        """Return what it expects to produce in `period`."""
        raise NotImplementedError

    def available_kw(self, period: int) -> Values:
        """Return what it bids in `period`: its forecast, and what its store can give."""
        if self.plant is None:
            return self.forecast_kw(period)
        self.plant.advance(period)
        return self.forecast_kw(period) + self.plant.reserve_kw

    def cost_curve(self, available_kw: Values, buyer: int) -> Curve:
        """Return its true cost of delivering to `buyer`. Override this for another cost model."""
        return self.asset.curve(available_kw, buyer)

    @property
    def storage_cost_per_kwh(self) -> Values:
        """What the energy that was lost in its store adds to each kWh that the store gives."""
        lost = 0.0 if self.plant is None else self.plant.loss_per_kwh
        return maximum(self.asset.cost_per_kwh, 0.0) * lost

    def with_storage_cost(self, cost: Curve, production_kw: Values, buyer: int) -> Curve:
        """Return `cost`, with the store's losses added to all that `production_kw` leaves to it."""
        per_kwh = self.storage_cost_per_kwh
        if not any_of(per_kwh > 0):
            return cost
        return with_surcharge(cost, production_kw, per_kwh, *self.asset.losses(buyer))


class Der(Prosumer):
    """One small producer or prosumer. It knows its asset, its own forecast and its inbox."""

    def __init__(
        self,
        model: mesa.Model,
        name: str,
        asset: Asset,
        availability: Sequence[float],
        strategy: Strategy,
    ) -> None:
        super().__init__(model, asset, strategy)
        self.name = name
        self.availability = availability
        self._ordinary = type(self) is Der and type(strategy) is Strategy
        self._removed = False

    def remove(self) -> None:
        """Leave the model, which then cannot go on: the aggregator would still call on it."""
        super().remove()
        self._ordinary, self._removed = False, True

    def forecast_kw(self, period: int) -> float:
        """Return what it expects to produce in `period`."""
        return float(self.asset.capacity_kw * self.availability[period])


class Fleet(Prosumer):
    """Many DERs in one agent. No DER's answer depends on another's row."""

    def __init__(
        self, model: mesa.Model, numbers: Ints, asset: Asset, availability: Floats, profile: Ints
    ) -> None:
        super().__init__(model, asset, Strategy())
        self.numbers = numbers
        self._availability = availability
        self._profile = profile

    def forecast_kw(self, period: int) -> Values:
        """Return what each DER expects to produce in `period`."""
        return self.asset.capacity_kw * self._availability[period].take(self._profile)


DER_CLASSES: Registry[type[Der]] = Registry("DER class")
"""Subclasses of `Der`, which the column `agent` of ders.csv chooses by name."""
DER_CLASSES.add("der")(Der)


@Prosumer.answers(Open)
def announce(der: Prosumer, message: Open, rows: Rows) -> Announcement:
    """Work out this period's costs, and announce (X', λ*) (Clustering eq. 7)."""
    period, buyer = message
    if der.devices:
        der.begin(period)
        cost = delivered(der.position.for_sale, *der.asset.losses(buyer))
    else:
        der.period = period
        plain = der.plant is None  # the usual case saves two calls for each DER
        cost = (
            der.cost_curve(der.available_kw(period), buyer)
            if plain
            else der.true_cost(period, buyer)
        )
    der.costs[buyer] = cost
    der.bids[buyer] = bid = der.strategy.bid(cost, period)
    if not der._ordinary:
        der.bids[buyer] = bid = _checked_bid(der, cost, bid)
    bid = pick(bid, rows)
    return Announcement(bid.limit_kw, bid.top_price)


@Prosumer.answers(OpenLoad)
def announce_load(der: Prosumer, message: OpenLoad, rows: Rows) -> LoadAnnouncement:
    """Announce what its own production leaves to be bought. Its strategy has no say in that."""
    der.begin(message.period)
    demand_kw, less = der.position.to_buy(message.price_floor)
    der.bids[METER], der.demand_kw = less, demand_kw
    figures = demand_kw, less.limit_kw, less.top_price, der.position.for_sale.limit_kw
    return LoadAnnouncement._make(figures if rows is None else (take(f, rows) for f in figures))


def _checked_bid(der: Prosumer, cost: Curve, bid: Curve) -> Curve:
    """Return a user's own bid, or no bid if it is only rounding. Refuse one that cannot be kept."""
    assert isinstance(der, Der)
    if der._removed:
        problem = "was removed from the model. Name it in messages.offline_ders instead."
    elif bid.limit_kw > cost.limit_kw * (1 + 1e-9):
        problem = (
            f"bids {bid.limit_kw:g} kW, but can deliver only {cost.limit_kw:g}. Keep its "
            "strategy's bid within cost.limit_kw."
        )
    elif (lowest := bid.marginal_cost(0.0)) < min(der.price_floor, 0.0, cost.marginal_cost(0.0)):
        problem = (
            f"bids from {lowest:g} per kWh, but prices stop at {der.price_floor:g}. Raise its bid, "
            "or lower market.price_floor."
        )
    elif bid.limit_kw > 0 and not beyond_rounding(bid.limit_kw, der.asset.capacity_kw):
        return QuadraticCurve(lowest, 0.0, 0.0)
    else:
        return bid
    raise InputError(f"period {der.period}: DER '{der.name}' {problem}")
