"""A DER's side of trade with several utilities. Lists and rows have an entry for each buyer."""

from dataclasses import dataclass
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Bidder, Rows, pick, put
from dermarket.agents.prosumer import Prosumer
from dermarket.grid.arrays import Values
from dermarket.market.clearing.allocation.packing import cut_rooms
from dermarket.market.clearing.allocation.portfolio import Portfolio, Split
from dermarket.market.curves import Curve, QuadraticCurve
from dermarket.market.orders import METER
from dermarket.market.piecewise import DeliveredCurve


class Divide(NamedTuple):
    """Tells a DER that it may split its capacity among `buyers`, with whom trade is open."""

    buyers: tuple[int, ...]


class Divisible(NamedTuple):
    """A DER answers Divide. A curve of the user's own does not say what a split would cost."""

    able: Values
    quadratic: Values


class PriceList(NamedTuple):
    """Asks a DER what it would deliver to each buyer. It answers with a Split."""

    buyers: tuple[int, ...]
    per_kwh: tuple[float, ...]
    inertia: float
    new_stage: bool


class Reserve(NamedTuple):
    """Asks a DER how far each price could fall, given the others, before it changed its answer."""

    buyers: tuple[int, ...]
    per_kwh: tuple[float, ...]


class Reserved(NamedTuple):
    """A DER answers Reserve, and says whether its last answer left it any capacity."""

    per_kwh: Values
    spare: Values


class JointCostRequest(NamedTuple):
    """Asks a DER what some deliveries would cost by its bids. It sets no price."""

    buyers: tuple[int, ...]
    supply_kw: Values


class JointCost(NamedTuple):
    """A DER answers JointCostRequest."""

    cost_per_hour: Values


class Summed(NamedTuple):
    """Tells a DER with several awards what they come to."""

    buyers: tuple[int, ...]
    delivered_kw: Values


class Discomfort(NamedTuple):
    """A DER answers Summed with the cost that its receipts left out, for the record."""

    cost_per_hour: Values


class Ration(NamedTuple):
    """Tells a DER what the utilities would take of it, and what it would earn from each."""

    buyers: tuple[int, ...]
    wish_kw: Values
    profit: Values


class Rationed(NamedTuple):
    """A DER answers Ration with whether that was too much, and with its limits from now on."""

    overdrawn: Values
    limit_kw: Values
    top_price: Values


class Threshold(NamedTuple):
    """Asks a DER for the price at which it starts to sell to a buyer."""

    buyer: int


class Starts(NamedTuple):
    """A DER answers Threshold."""

    price_per_kwh: Values


@dataclass(slots=True)
class _Dealings:
    """What a DER remembers in a period. A fleet's tables have a row for each of its DERs."""

    portfolio: Portfolio
    held_kw: Any  # the answer that inertia holds on to
    last_kw: Any
    room_kw: Any = None  # the production that is left for each buyer under Table II


@Bidder.answers(Divide)
def divide(der: Bidder, message: Divide, rows: Rows) -> Divisible:
    """Join this period's bids to single buyers into one portfolio."""
    der.dealings.pop(message.buyers, None)
    portfolio = _portfolio(der, der.bids, message.buyers)
    if portfolio is not None:
        nothing = _table([0.0 * portfolio.capacity_kw] * len(message.buyers))
        der.dealings[message.buyers] = _Dealings(portfolio, nothing, nothing)
    return Divisible(portfolio is not None, portfolio is not None and not portfolio.surcharge)


@Bidder.answers(PriceList)
def split(der: Bidder, message: PriceList, rows: Rows) -> Split:
    """Split its capacity for its own best profit."""
    buyers, prices, inertia, new_stage = message
    mine = der.dealings[buyers]
    if new_stage:
        mine.held_kw = put(mine.held_kw, rows, _rows(mine.last_kw, rows))
    portfolio: Portfolio = pick(mine.portfolio, rows)
    answer = portfolio.split(prices, inertia, _columns(mine.held_kw, rows))
    if isinstance(mine.held_kw, np.ndarray):
        answer = Split._make(map(_table, answer))
    mine.last_kw = put(mine.last_kw, rows, answer.supply_kw)
    return answer


@Bidder.answers(Reserve)
def reserve(der: Bidder, message: Reserve, rows: Rows) -> Reserved:
    """Name the lowest prices at which it stands by its last answer."""
    mine = der.dealings[message.buyers]
    portfolio, supply_kw = pick(mine.portfolio, rows), _columns(mine.last_kw, rows)
    spare = portfolio.sets_the_price(supply_kw)
    return Reserved(_table(portfolio.lowest_prices(message.per_kwh, supply_kw)), spare)


@Bidder.answers(JointCostRequest)
def appraise(der: Bidder, message: JointCostRequest, rows: Rows) -> JointCost:
    """Add up the cost of each delivery alone, and the discomfort of making them together."""
    buyers, supply_kw = message
    sales = zip(buyers, supply_kw.T, strict=True)
    cost = sum(pick(der.bids[buyer], rows).cost_per_hour(kw) for buyer, kw in sales)
    portfolio = der.dealings[buyers].portfolio if buyers in der.dealings else None
    joint = _joint_cost(portfolio, der.bids[buyers[0]], supply_kw, rows)
    return JointCost(cost + joint.sum(axis=-1))


@Bidder.answers(Summed)
def own_up(der: Bidder, message: Summed, rows: Rows) -> Discomfort:
    """Report the true discomfort of its total delivery beyond that of each part alone."""
    buyers, delivered_kw = message
    portfolio = _portfolio(der, der.costs, buyers)
    return Discomfort(_joint_cost(portfolio, der.costs[buyers[0]], delivered_kw, rows))


@Bidder.answers(Ration)
def ration(der: Bidder, message: Ration, rows: Rows) -> Rationed:
    """If overdrawn, take each wish off the limits of the less profitable (Allocation Table II)."""
    buyers, wish_kw, profit = message
    mine = der.dealings[buyers]
    whole = mine.portfolio
    if mine.room_kw is None:
        mine.room_kw = np.array([whole.capacity_kw] * len(buyers)).T
    part = pick(whole, rows)
    gross, k = np.asarray(part.gross)[..., None], np.array(part.k).T
    overdrawn, room_kw = cut_rooms(
        (gross + k * wish_kw) * wish_kw, profit, _rows(mine.room_kw, rows), part.capacity_kw
    )
    mine.room_kw = put(mine.room_kw, rows, room_kw)
    limit_kw = 2 * room_kw / (gross + np.sqrt(gross * gross + 4 * k * room_kw))
    limit_kw = np.minimum(limit_kw, np.array(part.limit_kw).T)
    limits = limit_kw.tolist() if limit_kw.ndim == 1 else limit_kw.T
    for buyer, kw in zip(buyers, limits, strict=True):
        bid = der.bids[buyer]
        der.bids[buyer] = bid.up_to(put(bid.limit_kw, rows, kw))
    top_price = np.array([pick(der.bids[buyer].top_price, rows) for buyer in buyers]).T
    return Rationed(overdrawn, limit_kw, top_price)


@Bidder.answers(Threshold)
def name_threshold(der: Bidder, message: Threshold, rows: Rows) -> Starts:
    """Name the marginal cost of its first unit."""
    return Starts(pick(der.bids[message.buyer], rows).marginal_cost(0.0))


def _portfolio(der: Bidder, curves: list[Any], buyers: tuple[int, ...]) -> Portfolio | None:
    chosen = [curves[buyer] for buyer in buyers]
    if buyers == (METER,):
        chosen = [DeliveredCurve(chosen[0], 1.0, 0.0 * chosen[0].limit_kw)]
    elif (
        isinstance(der, Prosumer)
        and der.devices
        and all(map(is_, chosen, (der.costs[b] for b in buyers)))
    ):
        # Whether a curve is quadratic depends on the losses, which differ between the buyers.
        chosen = [DeliveredCurve(der.position.for_sale, *der.asset.losses(b)) for b in buyers]
    if all(isinstance(curve, DeliveredCurve) for curve in chosen):
        return Portfolio.in_pieces(chosen)
    if not all(isinstance(curve, QuadraticCurve) for curve in chosen):
        return None
    k = [der.asset.loss_per_kw[buyer] for buyer in buyers]
    return Portfolio.of(chosen, 1 + der.asset.transformer_loss, k)


def _joint_cost(portfolio: Portfolio | None, curve: Curve, kw: Values, rows: Rows) -> Values:
    """Return for each buyer what the deliveries cost together beyond their costs alone."""
    if portfolio is not None:
        return np.array(pick(portfolio, rows).joint_cost(kw.T)).T
    total_kw = kw.sum(axis=-1, keepdims=True)
    if np.count_nonzero(kw) < 2:
        return 0 * kw
    # Any other curve is split only without a grid, where it is the same to every buyer.
    whole = curve.cost_per_hour(float(total_kw[0]))
    return whole * kw / total_kw - [curve.cost_per_hour(part) for part in kw.tolist()]


def _table(columns: list[Values]) -> Values:
    return np.column_stack(columns) if isinstance(columns[0], np.ndarray) else columns


def _rows(table: Values, rows: Rows) -> Values:
    return table if rows is None else table[rows]


def _columns(table: Values, rows: Rows) -> Values:
    return _rows(table, rows).T if isinstance(table, np.ndarray) else table
