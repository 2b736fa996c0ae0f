"""What a coalition can be told of coming periods: by its members, and of the rest as totals."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Bidder, Rows, pick
from dermarket.agents.demand import DemandSide
from dermarket.agents.mechanisms.coalitions.bidding import ResidualSupply, collect_bids
from dermarket.agents.messages import Demand, LoadAnnouncement, OpenLoad, Tariff
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import Utility, utility_address
from dermarket.grid.arrays import Ints, take
from dermarket.market.accounts import UPSTREAM
from dermarket.market.bids import AggregateSupply, Bids, SummableBids, bend_prices, curve_points
from dermarket.market.curves import Curve
from dermarket.market.devices import NetPosition, PowerRange
from dermarket.market.games.costs import Export
from dermarket.market.games.withholding.supply import StoreReport
from dermarket.market.orders import METER, OrderNumbers
from dermarket.market.piecewise import delivered, pieces_of
from dermarket.market.strategies import Strategy


class Ahead(NamedTuple):
    """Puts a `question` on its bid or its load to a DER, for a coming period. Nothing binds.

    It answers by its true cost and its forecast, with its store as it is now. For its own
    coalition it counts the store as `full`, and leaves out what that loses.
    """

    period: int
    question: Message
    price_floor: float
    full: bool


class StoreCall(NamedTuple):
    """A coalition asks a member for a StoreReport, with its forecast for `periods`."""

    periods: range
    buyer: int


class ForecastCall(NamedTuple):
    """Asks a utility or the upstream grid for its terms in coming periods."""

    periods: range


class ResidualCall(NamedTuple):
    """A coalition, which can sell up to `most_kw`, asks what the others will leave to it."""

    periods: range
    insiders: Ints
    most_kw: float


class ResidualDemand(NamedTuple):
    """A period's demand, and the outsiders' supply with imports and the demand that gives way."""

    outsiders: AggregateSupply
    demand_kw: float
    export: Export | None


class Coming(NamedTuple):
    """Answers ForecastCall and ResidualCall, with an entry for each period."""

    periods: Sequence[Any]


Utility.answers(ForecastCall)(lambda own, call, _: Coming(list(map(own.demand, call.periods))))
Upstream.answers(ForecastCall)(lambda own, call, _: Coming(list(map(own.tariff, call.periods))))


@Prosumer.answers(Ahead)
def answer_ahead(der: Prosumer, call: Ahead, rows: Rows) -> Message:
    """Answer as it would in that period, and change nothing."""
    period, question, price_floor, full = call
    buyer, stand_in = getattr(question, "buyer", METER), Bidder(der.asset, Strategy())
    curve = _cost_ahead(der, period, METER if der.devices else buyer, full)
    if der.devices:
        offers = (device.offer(period) for device in der.devices)
        position = NetPosition([PowerRange(0.0, pieces_of(curve)), *offers])
        if buyer == METER:
            demand_kw, curve = position.to_buy(price_floor)
        else:
            curve = delivered(position.for_sale, *der.asset.losses(buyer))
        if isinstance(question, OpenLoad):
            figures = demand_kw, curve.limit_kw, curve.top_price, position.for_sale.limit_kw
            return LoadAnnouncement._make(f if rows is None else take(f, rows) for f in figures)
    stand_in.bids[buyer] = curve
    return stand_in.handler(type(question))(stand_in, question, rows)


def _cost_ahead(der: Prosumer, period: int, buyer: int, full: bool) -> Curve:
    plant, made_kw = der.plant, der.forecast_kw(period)
    assert plant is not None
    if full:
        storage = plant.storage
        return der.cost_curve(made_kw + storage.can_give_kw(storage.energy_kwh, plant.hours), buyer)
    return der.with_storage_cost(der.cost_curve(made_kw + plant.reserve_kw, buyer), made_kw, buyer)


@Prosumer.answers(StoreCall)
def report_store(der: Prosumer, call: StoreCall, rows: Rows) -> StoreReport:
    """Tell its store's limits and content, its line's losses, and its forecast."""
    plant, asset = pick(der.plant, rows), pick(der.asset, rows)
    made_kw = np.transpose([der.forecast_kw(period) for period in call.periods])
    content = plant.stored_kwh, plant.loss_per_kwh, np.maximum(asset.cost_per_kwh, 0.0)
    made_kw = made_kw if rows is None else made_kw[rows]
    return StoreReport._make([*plant.storage[:3], *content, *asset.losses(call.buyer), made_kw])


def bids_ahead(ders: Ints, buyer: int, period: int, floor: float, full: bool) -> Protocol[Bids]:
    """Return what `ders` expect to bid in `period`."""

    def ask_ahead(numbers: Ints, question: Message, answer: type) -> Protocol[Any]:
        return poll(numbers, Ahead(period, question, floor, full), answer)

    return collect_bids(ask_ahead, ders, buyer)


@ResidualSupply.answers(ResidualCall)
def foresee(residual: ResidualSupply, call: ResidualCall, sender: str) -> Protocol[Coming]:
    """Ask the buyers, the upstream grid and the outsiders, and tell only their totals."""
    session, periods = residual.session, call.periods
    (buyer,) = session.demand_kw
    demands: Sequence[Demand] = [Demand(period, buyer, 0.0) for period in periods]
    tariffs: Sequence[Tariff | None] = [None] * len(periods)
    if utility := session.utility[buyer]:
        (demands,) = yield from ask(utility_address(utility), ForecastCall(periods), Coming)
    if session.tariff:
        (tariffs,) = yield from ask(UPSTREAM, ForecastCall(periods), Coming)
    each = map(partial(_residual_demand, residual, call), demands, tariffs)
    return Coming((yield from together(list(each))))


def _residual_demand(
    residual: ResidualSupply, call: ResidualCall, demand: Demand, tariff: Tariff | None
) -> Protocol[ResidualDemand]:
    session, (period, buyer, *_) = residual.session, demand
    floor, side, numbering = (
        session.rules.price_floor,
        session.demand_side,
        OrderNumbers(len(session.ids)),
    )
    orders = side.orders if side else session.ders[:0]
    loads = orders[orders < numbering.imports] - numbering.ders
    opening = Ahead(period, OpenLoad(period, floor), floor, False)
    announced = yield from poll(loads, opening, LoadAnnouncement)
    sellers = yield from bids_ahead(
        np.setdiff1d(session.ders, call.insiders), buyer, period, floor, False
    )
    less = yield from bids_ahead(loads, METER, period, floor, False)
    if tariff:
        wanted_kw = demand.demand_kw + float(announced.demand_kw.sum())
        tariff = tariff.within(wanted_kw, float(sellers.kw.sum()) + call.most_kw)
    markets = np.full(len(loads) + 1, buyer)
    side = DemandSide.of(numbering, loads, announced, markets, {buyer: demand}, tariff, floor)
    standing = [curve_points(order.bids[buyer]) for order in side.standing.values()]
    bids = Bids.join([sellers, less, *(Bids.through(*np.atleast_2d(*own)) for own in standing)])
    price = bend_prices(bids, session.rules.price_cap, floor)
    ladder, export = AggregateSupply(price, SummableBids(bids, price).supply_kw()), None
    if tariff and tariff.export_limit_kw and tariff.export_price_per_kwh >= floor:
        export = Export(tariff.export_price_per_kwh, tariff.export_limit_kw)
    return ResidualDemand(ladder, float(side.demand_kw.sum()), export)
