"""The network under `grid.losses: ac`: bus prices with voltages and reactive power."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from dermarket.agents.ac_operator import AcOperator
from dermarket.agents.bidder import Rows, pick, put
from dermarket.agents.grid_operator import BusDispatch, ReactiveOrders
from dermarket.agents.networks.flow import BusPrices
from dermarket.agents.networks.negotiation import Negotiation
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Values, maximum
from dermarket.grid.branch_flow import AcGrid
from dermarket.grid.loads import Loads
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


@Prosumer.answers(ReactiveCall)
def offer_reactive_power(der: Prosumer, message: ReactiveCall, rows: Rows) -> ReactiveOffer:
    """Offer all that it has, at no charge."""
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

    def _reactive(self) -> Protocol[ReactiveOrders | None]:
        if self._known is not None:
            return self._known
        book, count = self._book, len(self._session.ids)
        ders = book.ders[book.ders < count]
        self._known = known = ReactiveOrders._make(np.zeros((4, len(book.ders))))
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
        used_kw, lack_kw = plan.injection_kw, plan.lack_kw[buyers]
        bought_kw = self._load_kw[buyers] - used_kw[buyers] - lack_kw
        drawn_kvar = yield from self._drawn_kvar(used_kw[sellers], bought_kw)
        relief_kvar = (known.relief * used_kw)[[sellers, buyers]].sum(axis=0)
        load_kvar = known.load_kvar.copy()
        load_kvar[buyers] = drawn_kvar + relief_kvar + known.kvar_per_kw[buyers] * lack_kw
        self._known = known._replace(load_kvar=load_kvar)
        return bool(np.abs(load_kvar - known.load_kvar).sum() <= _SETTLED * np.abs(load_kvar).sum())


class AcPrices(BusPrices):
    """Bus prices from an operator who runs the AC power flow."""

    negotiation: ClassVar = AcNegotiation

    def _add_operator(
        self, model: Simulation, setup: Setup, upstream_bus: int, loads: Sequence[Loads]
    ) -> None:
        assert setup.grid is not None and setup.ders.bus is not None
        ac, price_cap = AcGrid(setup.grid, setup.slack), setup.settings.market.price_cap
        AcOperator(model, ac, setup.ders.bus, upstream_bus, loads, price_cap, setup.other_kvar)
