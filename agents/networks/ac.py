"""The network under `grid.losses: ac`: bus prices with voltages and reactive power."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from dermarket.agents.ac_operator import AcOperator
from dermarket.agents.bidder import Rows, pick, put
from dermarket.agents.grid_operator import BusDispatch, ReactiveOrders
from dermarket.agents.messages import Noted
from dermarket.agents.networks.base import Schedule
from dermarket.agents.networks.flow import ANY_BUYER, BusPrices
from dermarket.agents.networks.negotiation import Negotiation
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Values, maximum, minimum
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.loads import Loads
from dermarket.market.accounts import Outcome, Trades
from dermarket.market.devices import NetPosition
from dermarket.market.orders import Orderbook

COLUMNS = {"reactive_limit_kvar": 0.0, "load_kvar_per_kw": 0.0}  # of ders.csv, for each DER itself
_SETTLED = 1e-8  # of the loads' reactive power


class ReactiveCall(NamedTuple):
    """Asks a DER for its reactive power."""


class ReactiveOffer(NamedTuple):
    """What a DER can give or take, and what its load draws with each kW."""

    limit_kvar: Values
    kvar_per_kw: Values


class LoadCall(NamedTuple):
    """Asks a DER how large its load would be, if it sold and bought so much."""

    sold_kw: Values
    bought_kw: Values


class LoadSize(NamedTuple):
    """A DER answers LoadCall. This includes what it serves from its own production."""

    load_kw: Values


class Shed(NamedTuple):
    """Tells a DER what to take off its load. Its own plant may not make up for that."""

    lack_kw: Values  # of what it wanted to buy
    cut_kw: Values  # of what it would serve itself, so that its production falls too


class ShedPosition(NetPosition):
    """The position of a DER that must shed load. The grid may need to be rid of its kvar."""

    __slots__ = ("shed",)
    shed: Shed

    def divide(self, net_kw: Values, lack_kw: Values = 0.0) -> list[Values]:
        """Return each range's power. The loads share what is cut pro rata, as do the sources."""
        powers, cut_kw = super().divide(net_kw, self.shed.lack_kw), self.shed.cut_kw
        given_kw, taken_kw = (sum(maximum(sign * kw, 0.0) for kw in powers) for sign in (1, -1))
        less_given, less_taken = (
            minimum(cut_kw / (kw + (kw == 0)), 1.0) for kw in (given_kw, taken_kw)
        )
        return [kw * (1 - less_given * (kw > 0) - less_taken * (kw < 0)) for kw in powers]


@Prosumer.answers(Shed)
def shed_load(der: Prosumer, message: Shed, rows: Rows) -> Noted:
    """Keep to it when its devices are run in this period."""
    if not isinstance(position := der.position, ShedPosition):
        der.position = position = ShedPosition(position._ranges)
        position.shed = Shed(*[0.0 * der.asset.capacity_kw] * 2)
    position.shed = Shed._make(
        put(old, rows, new) for old, new in zip(position.shed, message, strict=True)
    )
    return Noted()


@Prosumer.answers(ReactiveCall)
def offer_reactive_power(der: Prosumer, message: ReactiveCall, rows: Rows) -> ReactiveOffer:
    """Offer all that it has, at no charge. What a dropped attempt told it to shed is void."""
    if der.devices and isinstance(der.position, ShedPosition):
        shed_load(der, Shed(0.0, 0.0), rows)
    return ReactiveOffer._make(pick(der.columns[name], rows) for name in COLUMNS)


@Prosumer.answers(LoadCall)
def size_load(der: Prosumer, message: LoadCall, rows: Rows) -> LoadSize:
    """Divide that reading of its meter among its devices, without committing to it."""
    gross = 1 + der.asset.transformer_loss
    net_kw = put(0 * gross, rows, message.sold_kw * pick(gross, rows) - message.bought_kw)
    return LoadSize(pick(sum(maximum(-kw, 0.0) for kw in der.position.divide(net_kw)[1:]), rows))


class AcNegotiation(Negotiation):
    """Also learns the DERs' reactive power, which follows their loads and not their meters.

    A load's kvar is taken to fall evenly along each of its orders. After each plan the DER says
    what it would really draw, and the rounds go on until the plan has assumed just that.
    """

    def __init__(self, session: TradingSession, book: Orderbook) -> None:
        super().__init__(session, book)
        self._known: ReactiveOrders | None = None
        self._sellers = self._buyers = np.empty(0, np.intp)  # the two rows of each reactive load
        self._whole_kw: Floats = np.empty(0)  # and its size if no offer is used

    def _reactive(self) -> Protocol[ReactiveOrders | None]:
        if self._known is not None:
            return self._known
        book, count = self._book, len(self._session.ids)
        ders = book.ders[book.ders < count]
        self._known = known = ReactiveOrders._make(np.zeros((5, len(book.ders))))
        limit_kvar, per_kw = yield from poll(ders, ReactiveCall(), ReactiveOffer)
        known.limit_kvar[: len(ders)] = limit_kvar
        sellers = np.flatnonzero(np.isin(ders + count, book.ders) & (per_kw != 0))
        self._sellers, self._buyers = (
            sellers,
            (buyers := book.ders.searchsorted(ders[sellers] + count)),
        )
        known.kvar_per_kw[buyers] = per_kw[sellers]
        most_kw, less_kw, sold_kw = self._load_kw[buyers], *book.limit_kw[[buyers, sellers]]
        known.load_kvar[buyers] = first = yield from self._drawn_kvar(0 * sold_kw, most_kw)
        known.own_kw[buyers] = self._whole_kw = first / per_kw[sellers]
        middle = yield from self._drawn_kvar(0 * sold_kw, most_kw - less_kw)
        last = yield from self._drawn_kvar(sold_kw, most_kw - less_kw)
        known.relief[buyers] = (first - middle) / np.where(less_kw > 0, less_kw, np.inf)
        known.relief[sellers] = (middle - last) / np.where(sold_kw > 0, sold_kw, np.inf)
        return known

    def _drawn_kvar(self, sold_kw: Floats, bought_kw: Floats) -> Protocol[Floats]:
        assert self._known is not None
        ders = self._book.ders[self._sellers]
        (load_kw,) = yield from poll(ders, LoadCall(sold_kw, bought_kw), LoadSize, each=True)
        return np.asarray(load_kw * self._known.kvar_per_kw[self._buyers], float)

    def _assumed_rightly(self, plan: BusDispatch) -> Protocol[bool]:
        known, sellers, buyers = self._known, self._sellers, self._buyers
        assert known is not None
        used_kw, per_kw = plan.injection_kw, known.kvar_per_kw[buyers]
        sold_kw, wanted_kw = used_kw[sellers], (self._load_kw - used_kw)[buyers]
        drawn_kvar = yield from self._drawn_kvar(sold_kw, wanted_kw)

        def relief_kvar(relief: Floats) -> Floats:
            return np.asarray((relief * used_kw)[[sellers, buyers]].sum(axis=0))

        off_kvar = np.abs(drawn_kvar + relief_kvar(known.relief) - known.load_kvar[buyers]).sum()
        self._known = known = ReactiveOrders._make(np.array(known))
        below_cap = plan.price_per_kwh < self._session.rules.price_cap * (1 - 1e-6)
        rationed, known.own_kw[buyers] = (plan.lack_kw * below_cap)[buyers] > 0, self._whole_kw
        if plan.cut_kw is not None:  # no more can be cut than its own plant would serve
            known.own_kw[buyers] = (drawn_kvar / per_kw - wanted_kw).clip(0)
            off_kvar += np.abs(per_kw) @ (plan.cut_kw - known.own_kw)[buyers].clip(0)
            rationed |= plan.cut_kw[buyers] > 0
        if rationed.any():  # the mean slope would make the plans swing
            step_kw = 1e-6 * self._whole_kw
            rise_kvar = (yield from self._drawn_kvar(sold_kw, wanted_kw + step_kw)) - drawn_kvar
            slope = rise_kvar[rationed] / step_kw[rationed]
            known.relief[sellers[rationed]] = known.relief[buyers[rationed]] = slope
        known.load_kvar[buyers] = drawn_kvar + relief_kvar(known.relief)
        return bool(off_kvar <= _SETTLED * np.abs(known.load_kvar).sum())


class AcPrices(BusPrices):
    """Bus prices from an operator who runs the AC power flow."""

    negotiation: ClassVar = AcNegotiation

    def _add_operator(
        self, model: Simulation, setup: Setup, upstream_bus: int, loads: Sequence[Loads]
    ) -> None:
        assert setup.grid is not None and setup.ders.bus is not None
        ac, price_cap = AcGrid(setup.grid, setup.slack), setup.settings.market.price_cap
        AcOperator(model, ac, setup.ders.bus, upstream_bus, loads, price_cap, setup.other_kvar)

    def settle(self, session: TradingSession, schedule: Schedule) -> Protocol[Outcome]:
        """Also tell DERs what to shed. A load that is cut wants that much more, and lacks it."""
        outcome, side = (yield from super().settle(session, schedule)), session.demand_side
        if not (side and outcome.by_order and self._cleared):
            return outcome
        (plan, _), (sale,), count = self._cleared, schedule.sales, len(session.ids)
        cut_kw = 0 * plan.lack_kw if plan.cut_kw is None else plan.cut_kw
        if len(short := np.flatnonzero((plan.lack_kw + cut_kw) * (sale.orders // count == 1))):
            shed = Shed(plan.lack_kw[short], cut_kw[short])
            yield from poll(sale.orders[short] - count, shed, Noted, each=True)
        if not len(cut := np.flatnonzero(cut_kw)):
            return outcome
        orders, less_kw = sale.orders[cut], (sale.supply_kw - cut_kw)[cut]
        less = Trades(orders, 0 * orders + ANY_BUYER, less_kw, *np.zeros((3, len(cut))))
        (price, lack_kw), rows = outcome.by_order, side.orders.searchsorted(orders)
        quotes = dict(outcome.quotes)
        for buyer in side.market[rows].tolist():
            quotes[buyer] = quotes[buyer]._replace(status="congested")
        return outcome._replace(
            quotes=quotes,
            trades=Trades.join([outcome.trades.take(~np.isin(outcome.trades.der, orders)), less]),
            by_order=(price, lack_kw + np.bincount(rows, cut_kw[cut], len(lack_kw))),
        )
