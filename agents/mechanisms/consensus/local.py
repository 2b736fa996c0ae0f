"""A bus's dealings with its own DERs, loads, utility and upstream grid."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Bidder, Rows, pick
from dermarket.agents.demand import DemandSide
from dermarket.agents.mechanisms.consensus.account import BusAccount, Purchase, UpstreamTrade
from dermarket.agents.messages import (
    Announcement,
    Award,
    Bill,
    Demand,
    LoadAnnouncement,
    Noted,
    Offer,
    Open,
    OpenLoad,
    Receipt,
    Tariff,
)
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask, poll, together
from dermarket.agents.stages.metering import Consume, Deliver, Reading, Usage
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import Utility, utility_address
from dermarket.grid.arrays import Bools, Floats, Ints, Values, beyond_rounding
from dermarket.market.accounts import UPSTREAM
from dermarket.market.clearing import consensus
from dermarket.market.clearing.consensus import KINDS, NOTHING, TRIALS, BalancingRule, OrderTotals
from dermarket.market.curves import Curve, QuadraticCurve
from dermarket.market.orders import METER, OrderNumbers
from dermarket.market.piecewise import PiecewiseCurve

_SPARE_KW = 1.0  # on an open connection, beyond all that could cross it
_NO_LOADS = LoadAnnouncement._make(np.empty((4, 0)))


class TermsCall(NamedTuple):
    """A bus asks its utility for its Demand, or the upstream grid for its Tariff."""

    period: int


class PricesCall(NamedTuple):
    """Asks a DER for an Offer with a column for each of several prices."""

    prices: Floats
    buyer: int


@Utility.answers(TermsCall)
def name_demand(utility: Utility, call: TermsCall, sender: str) -> Demand:
    """Name the period's demand."""
    return utility.demand(call.period)


@Upstream.answers(TermsCall)
def name_tariff(upstream: Upstream, call: TermsCall, sender: str) -> Tariff:
    """Name the period's tariff."""
    return upstream.tariff(call.period)


@Bidder.answers(PricesCall)
def offer_at_each(der: Bidder, call: PricesCall, rows: Rows) -> Offer:
    """Offer the supply that earns the most at each price."""
    return Offer(_supply_kw(pick(der.bids[call.buyer], rows), call.prices))


def _supply_kw(bid: Curve, prices: Floats) -> Values:
    if np.ndim(bid.limit_kw):
        return bid.supply_kw(prices[:, None]).T
    if type(bid) is QuadraticCurve or isinstance(bid, PiecewiseCurve):
        return bid.supply_kw(prices)
    return np.array([bid.supply_kw(price) for price in prices.tolist()], float)


class Connections(NamedTuple):
    """Who is connected at a bus. That is all it knows of them."""

    ders: Ints
    has_load: Bools
    stores: bool  # whether the market reads the DERs' meters
    utility: str = ""
    upstream: bool = False


class LocalOrders:
    """The orders at one bus, in one attempt: DERs' sales, their loads, then the rest."""

    def __init__(self, connections: Connections, period: int, price_floor: float) -> None:
        self._connections, self._period, self._floor = connections, period, price_floor
        self._ders = self._loads = connections.ders[:0]
        self._demand: Demand | None = None
        self._tariff: Tariff | None = None
        self._curves: list[Curve] = []  # of the utility and the upstream grid, which send theirs
        self._kinds = np.empty(0, np.intp)
        self._demand_kw = self._limit_kw = self._prices = np.empty(0)
        self._supply_kw = np.empty((0, TRIALS))  # each order's at `_prices`
        self._sums_kw: Floats = np.zeros((len(KINDS), TRIALS))
        self._decided = (math.inf, -math.inf)  # between these prices no answer changes

    @property
    def demand_kw(self) -> float:
        """What is wanted here at the price floor."""
        return float(self._demand_kw.sum())

    def open(self) -> Protocol[OrderTotals]:
        """Collect the announcements, without the DERs that stay silent."""
        own, period = self._connections, self._period
        present = np.ones(len(own.ders), bool)
        while True:
            self._ders, self._loads = own.ders[present], own.ders[present & own.has_load]
            try:
                loads = yield from poll(
                    self._loads, OpenLoad(period, self._floor), LoadAnnouncement
                )
                sales = yield from poll(self._ders, Open(period, 0), Announcement)
                break
            except NoAnswerError as error:
                present &= ~np.isin(own.ders, () if error.numbers is None else error.numbers)
        totals = self._add(consensus.SELLING, np.zeros(len(self._ders)), *sales)
        if len(self._loads):
            totals = totals.plus(self._add(consensus.TAKING_LESS, *loads[:3]))
        if own.upstream:
            self._tariff = yield from ask(UPSTREAM, TermsCall(period), Tariff)
        if own.utility:
            self._demand = yield from ask(utility_address(own.utility), TermsCall(period), Demand)
            totals = totals.plus(self._add_standing(self._demand, None))
        return totals

    def add_upstream(self, totals: OrderTotals) -> OrderTotals:
        """Add the upstream grid, if it is here, with finite limits that `totals` cannot reach."""
        if (tariff := self._tariff) is None:
            return totals
        most_kw = totals.demand_kw + _SPARE_KW
        sent_kw = most_kw * (1 + tariff.loss_per_kw[0] * most_kw)
        bounded = tariff._replace(
            import_limit_kw=min(tariff.import_limit_kw, sent_kw),
            export_limit_kw=min(tariff.export_limit_kw, totals.limit_kw + _SPARE_KW),
        )
        return totals.plus(self._add_standing(Demand(self._period, 0, 0.0), bounded))

    def supply_kw(self, prices: Floats) -> Protocol[Floats]:
        """Return the supply of each kind at `prices`, or NaN if some answer cannot be true."""
        if self._decided[0] <= prices[0] and prices[-1] <= self._decided[1]:
            return self._sums_kw
        supply_kw, unknown = np.zeros((len(self._kinds), TRIALS)), np.ones(len(self._kinds), bool)
        if len(old := self._prices) and old[0] <= prices[0] and prices[-1] <= old[-1]:
            low_kw = self._supply_kw[:, old.searchsorted(prices[0], "right") - 1]
            unknown = low_kw != self._supply_kw[:, old.searchsorted(prices[-1])]
            supply_kw[:] = low_kw[:, None]
        sellers, polled = len(self._ders), len(self._ders) + len(self._loads)
        asked = [(self._ders, 0, slice(sellers)), (self._loads, METER, slice(sellers, polled))]
        unknown &= self._limit_kw > 0
        asked = [one for one in asked if unknown[one[2]].any()]
        offers = yield from together(
            [poll(ders[unknown[rows]], PricesCall(prices, to), Offer) for ders, to, rows in asked]
        )
        for (_, _, rows), offer in zip(asked, offers, strict=True):
            supply_kw[rows][unknown[rows]] = offer.supply_kw
        for row, curve in enumerate(self._curves, polled):
            supply_kw[row] = curve.supply_kw(prices)
        self._prices, self._supply_kw = prices, supply_kw
        self._sums_kw = (self._kinds == np.arange(len(KINDS))[:, None]) @ supply_kw
        steps_kw = np.diff(supply_kw, prepend=0.0, append=self._limit_kw[:, None])
        still = not steps_kw[:, 1:-1].any()
        self._decided = (prices[0], prices[-1]) if still else (math.inf, -math.inf)
        if not (steps_kw >= -1e-9 * self._limit_kw[:, None]).all():
            self._sums_kw, self._decided = self._sums_kw * math.nan, (-math.inf, math.inf)
        return np.asarray(self._sums_kw)

    def settle(self, balance: BalancingRule) -> Protocol[BusAccount]:
        """Award this bus's part of `balance`, and return it once it is confirmed."""
        low_kw, high_kw = (
            0.0 * self._limit_kw if trial == NOTHING else self._supply_kw[:, trial]
            for trial in (balance.low, balance.high)
        )
        supply_kw = low_kw + np.take(balance.shares, self._kinds) * (high_kw - low_kw)
        ders, price = self._ders, balance.price_per_kwh
        loads = slice(len(ders), len(ders) + len(self._loads))
        owners = ders.searchsorted(self._loads)
        if len(owners):  # at a price equal to its cost, a DER could buy back what it sells
            own_kw = np.minimum(supply_kw[owners], (self._limit_kw - supply_kw)[loads]).clip(min=0)
            supply_kw[owners] -= own_kw
            supply_kw[loads] += own_kw
        wanted_kw = beyond_rounding(self._demand_kw - supply_kw, 1e-2 * self._demand_kw)
        bought_kw = wanted_kw * balance.served
        sells = np.flatnonzero(supply_kw[: len(ders)] > 1e-13 * self._limit_kw[: len(ders)])
        sold_kw, sent_kw = supply_kw[sells], np.zeros(len(ders))
        receipt = yield from poll(ders[sells], Award(sold_kw, price, 0), Receipt, each=True)
        sent_kw[sells] = sold_kw + receipt.loss_kw
        meters = Consume(sent_kw[owners] - bought_kw[loads], (wanted_kw - bought_kw)[loads])
        usage = yield from poll(self._loads, meters, Usage, each=True)
        reading = purchase = exchange = None
        if self._connections.stores and len(ders):
            reading = yield from poll(ders, Deliver(self._period, sent_kw), Reading, each=True)
        net_kw = float(sold_kw.sum() - bought_kw.sum())
        if self._demand:
            purchase = Purchase(self._demand, wanted_kw[loads.stop], bought_kw[loads.stop])
            address = utility_address(self._connections.utility)
            yield from self._bill(address, price, purchase.bought_kw)
        if tariff := self._tariff:
            net_kw += (import_kw := float(supply_kw[-2]))
            loss_kw = tariff.loss_per_kw[0] * import_kw**2
            both_kw = min(import_kw, bought_kw[-1])  # at equal prices the two orders can meet
            export_kw = float(bought_kw[-1] - both_kw)
            exchange = UpstreamTrade(tariff, import_kw - both_kw + loss_kw, loss_kw, export_kw)
            own = tariff.export_price_per_kwh if export_kw else tariff.import_price_per_kwh
            yield from self._bill(UPSTREAM, own, export_kw - exchange.import_kw)
        sales = net_kw, ders, ders[sells], sold_kw, receipt
        uses = self._loads, wanted_kw[loads], bought_kw[loads], usage
        return BusAccount._make([*sales, *uses, reading, purchase, exchange])

    def _bill(self, address: str, price: float, kw: float) -> Protocol[None]:
        with suppress(NoAnswerError):  # the sales are confirmed, and stand without the bill
            yield from ask(address, Bill(self._period, price, kw), Noted)

    def _add_standing(self, demand: Demand, tariff: Tariff | None) -> OrderTotals:
        """Add the order of the utility or, with a `tariff`, those to import and to export."""
        numbers, here = OrderNumbers(0), np.zeros(1, np.intp)
        side = DemandSide.of(numbers, here[:0], _NO_LOADS, here, {0: demand}, tariff, self._floor)
        kinds = {numbers.of_utility(0): consensus.TAKING_LESS}
        if tariff:
            kinds = {
                numbers.imports: consensus.IMPORTING,
                numbers.exports: consensus.EXPORTING_LESS,
            }
        totals = OrderTotals()
        for number, kind in kinds.items():
            self._curves.append(curve := side.standing[number].bids[0])
            figures = side.demand_kw[side.orders == number].sum(), curve.limit_kw, curve.top_price
            totals = totals.plus(self._add(kind, *np.array(figures)[:, None]))
        return totals

    def _add(
        self, kind: int, demand_kw: Floats, limit_kw: Floats, top_price: Floats
    ) -> OrderTotals:
        if not len(limit_kw):
            return OrderTotals()
        self._kinds = np.concatenate([self._kinds, np.full(len(limit_kw), kind)])
        self._demand_kw = np.concatenate([self._demand_kw, demand_kw])
        self._limit_kw = np.concatenate([self._limit_kw, limit_kw])
        valid = limit_kw.min() >= 0 and math.isfinite(top_price @ limit_kw)
        return OrderTotals(
            float(demand_kw.sum()),
            float(limit_kw.sum()) if valid else math.nan,
            float(np.max(top_price[limit_kw > 0].astype(float), initial=-math.inf)),
            float(top_price.max()),
        )
