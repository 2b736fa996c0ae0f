"""DER agents: one agent for one DER, or a fleet that answers for many with arrays.

Both run the same handlers. A handler's `rows` says which of a fleet's DERs got the message, and is
None for a single DER or a whole fleet.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import mesa
import numpy as np

from dermarket.agents.messages import (
    Announcement,
    Award,
    Offer,
    Open,
    PieceCall,
    PriceCall,
    Receipt,
)
from dermarket.agents.runtime.actor import Actor
from dermarket.agents.runtime.letters import Message
from dermarket.grid.arrays import (
    Floats,
    Ints,
    Values,
    any_of,
    beyond_rounding,
    maximum,
    minimum,
)
from dermarket.grid.errors import InputError
from dermarket.market.assets import Asset
from dermarket.market.curves import Curve, QuadraticCurve, SpareCurve
from dermarket.market.piecewise import PiecewiseCurve, with_surcharge
from dermarket.market.plant import Plant
from dermarket.market.registry import Registry
from dermarket.market.strategies import Strategy

Rows: TypeAlias = Ints | None


class Prosumer(Actor):
    """What a DER and a fleet share. Every number is a float in one and an array in the other."""

    def __init__(self, model: mesa.Model, asset: Asset, strategy: Strategy) -> None:
        super().__init__(model)
        self.asset = asset
        self.strategy = strategy
        self.period = 0
        self._ordinary = True  # if not, its bids are checked
        self.plant: Plant | None = None
        self.dealings: dict[tuple[int, ...], Any] = {}  # with each set of buyers that share it
        self.sales_kw: Values = None  # to each buyer, as last told in a second market
        # For each buyer, this period's true cost and the curve that it bids.
        self.costs: list[Any] = [None] * len(asset.loss_per_kw)
        self.bids: list[Any] = [None] * len(asset.loss_per_kw)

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
        per_kwh, asset = self.storage_cost_per_kwh, self.asset
        if not any_of(per_kwh > 0):
            return cost
        gross, k = 1 + asset.transformer_loss, asset.loss_per_kw[buyer]
        return with_surcharge(cost, production_kw, per_kwh, gross, k)


class Der(Prosumer):
    """One small producer. It knows its asset, its own forecast and its inbox."""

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
    """Many price-taking DERs in one agent. No DER's answer depends on another's row."""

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

    def answer(self, message: Message, rows: Ints, each: bool) -> Message:
        """Answer for the DERs in `rows`."""
        everyone = len(rows) == len(self.numbers) and bool((rows[1:] > rows[:-1]).all())
        answer = self.handler(type(message))(self, message, None if everyone else rows)
        return answer._make(f if np.ndim(f) else np.full(len(rows), f) for f in answer)


DER_CLASSES: Registry[type[Der]] = Registry("DER class")
DER_CLASSES.add("der")(Der)


def pick(values: Values, rows: Rows) -> Values:
    """Return the part of an array, a curve or an asset that belongs to `rows`."""
    return values if rows is None else values.take(rows)


def put(values: Values, rows: Rows, new: Values) -> Values:
    """Return a copy of `values` in which the part that belongs to `rows` is `new`."""
    if rows is None:
        return new
    values = values.copy()
    values[rows] = new
    return values


@Prosumer.answers(Open)
def announce(der: Prosumer, message: Open, rows: Rows) -> Announcement:
    """Work out this period's costs, and announce (X', λ*) (Clustering eq. 7)."""
    period, buyer = message
    der.period = period
    cost = der.cost_curve(der.available_kw(period), buyer)
    if der.plant is not None:
        cost = der.with_storage_cost(cost, der.forecast_kw(period), buyer)
    der.costs[buyer] = cost
    der.bids[buyer] = bid = der.strategy.bid(cost, period)
    if not der._ordinary:
        der.bids[buyer] = bid = _checked_bid(der, cost, bid)
    bid = pick(bid, rows)
    return Announcement(bid.limit_kw, bid.top_price)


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
    elif (lowest := bid.marginal_cost(0.0)) < 0:
        problem = f"bids from {lowest:g} per kWh, but prices stop at 0. Keep its bid at 0 or above."
    elif bid.limit_kw > 0 and not beyond_rounding(bid.limit_kw, der.asset.capacity_kw):
        return QuadraticCurve(lowest, 0.0, 0.0)
    else:
        return bid
    raise InputError(f"period {der.period}: DER '{der.name}' {problem}")


@Prosumer.answers(PriceCall)
def offer(der: Prosumer, call: PriceCall, rows: Rows) -> Offer:
    """Offer the supply that earns the most at the called price (Clustering eq. 5)."""
    return Offer(pick(der.bids[call.buyer], rows).supply_kw(call.price_per_kwh))


@Prosumer.answers(PieceCall)
def announce_pieces(der: Prosumer, call: PieceCall, rows: Rows) -> Announcement:
    """Announce (X', λ*) for each piece of its bid. The last stands for all that are left."""
    bid = der.bids[call.buyer]
    whole, sold_kw = (bid.whole, bid.sold_kw) if isinstance(bid, SpareCurve) else (bid, 0.0)
    pieces = list(whole.pieces[: call.pieces - 1]) if isinstance(whole, PiecewiseCurve) else []
    left_kw, limits_kw = bid.limit_kw, []
    for piece in pieces:
        limits_kw.append(minimum(beyond_rounding(piece.kw - sold_kw, sold_kw), left_kw))
        left_kw = beyond_rounding(left_kw - limits_kw[-1], bid.limit_kw)
        sold_kw = maximum(sold_kw - piece.kw, 0.0)
    unused = call.pieces - 1 - len(pieces)
    limits_kw += [0 * left_kw] * unused + [left_kw]
    prices = [piece.high + 0 * left_kw for piece in pieces] + [bid.top_price] * (unused + 1)
    if not isinstance(left_kw, np.ndarray):
        return Announcement(limits_kw, prices)
    rows = np.arange(len(left_kw)) if rows is None else rows
    return Announcement(np.column_stack(limits_kw)[rows], np.column_stack(prices)[rows])


@Prosumer.answers(Award)
def confirm(der: Prosumer, award: Award, rows: Rows) -> Receipt:
    """Accept a sale."""
    delivered_kw, price_per_kwh, buyer = award
    der.strategy.learn(der.period, delivered_kw, price_per_kwh)
    return Receipt(
        pick(der.asset, rows).loss_kw(delivered_kw, buyer),
        pick(der.costs[buyer], rows).cost_per_hour(delivered_kw),
    )
