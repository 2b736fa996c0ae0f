"""Opens the orders of demand before a mechanism trades, and settles them after it."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.demand import DemandSide
from dermarket.agents.messages import Demand, LoadAnnouncement, OpenLoad, Tariff
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import Trade, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.stages.metering import Consume, Usage
from dermarket.grid.arrays import Floats, Ints, beyond_rounding
from dermarket.market.accounts import ENERGY, UPSTREAM, Consumption, Outcome, Quote, Transfer
from dermarket.market.orders import OrderNumbers

_MOST_SENT = 4.0  # times the demand, where the lines' losses are the operator's to work out


class _Purchases(NamedTuple):
    """What became of each order of demand."""

    price_per_kwh: Floats
    wanted_kw: Floats
    bought_kw: Floats
    given_up: Floats  # the value of what a standing order no longer wanted, for the period


class TwoSides:
    """Lets a mechanism that sells to fixed demands trade with loads and the upstream grid.

    The aggregator knows who is connected where, and how large each plant is.
    """

    def __init__(self, market: Trade, setup: Setup) -> None:
        ders, upstream = setup.ders, setup.upstream
        self._market, self._prosumers = market, ders.prosumers
        self._has_loads, self._flow = bool(ders.prosumers.any()), setup.flow
        self._home = setup.nearest_buyer()
        self._upstream_home = int(
            setup.nearest_buyer(np.array([(upstream and upstream.bus) or 0]))[0]
        )
        ac = setup.grid.ac if setup.grid and setup.ac else None
        self._grid_kw = ac.shunt_size_kva if ac else 0.0  # more than the grid itself draws
        storage = ders.plants and ders.plants.storage
        plant_kw = ders.capacity_kw + (
            storage.power_kw * (storage.energy_kwh > 0) if storage else 0
        )
        self._plants_kw = float(plant_kw[~self._prosumers].sum())

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade with every order, then tell each load what it has bought."""
        floor, loads = session.rules.price_floor, session.ders[self._prosumers[session.ders]]
        announced = yield from poll(loads, OpenLoad(session.period, floor), LoadAnnouncement)
        tariff = session.tariff and self._bounded(session.tariff, session, announced)
        homes = np.append(self._home[loads], self._upstream_home)
        numbering = OrderNumbers(len(session.ids))
        side = DemandSide.of(numbering, loads, announced, homes, session.demands, tariff, floor)
        demand_kw = dict(enumerate(np.bincount(side.market, side.demand_kw).tolist()))
        outcome = yield from self._market(
            session.among(session.ders, demand_kw=demand_kw, demand_side=side)
        )
        outcome, purchases = _own_use_first(side, outcome, _purchases(side, outcome), session.hours)
        extras, transfers = self._exchange(session, side, outcome, purchases)
        quotes = {
            buyer: _quote(session, side, purchases, buyer, quote, extras[buyer], self._has_loads)
            for buyer, quote in outcome.quotes.items()
        }
        outcome = outcome._replace(trades=outcome.trades.take(outcome.trades.der < numbering.ders))
        consumption = yield from _consume(session, loads, purchases, outcome)
        transfers.append(Transfer(loads, session.sender, consumption.paid, ENERGY))
        return outcome._replace(
            quotes=quotes,
            transfers=[*outcome.transfers, *transfers],
            consumption=consumption if self._has_loads else None,
            by_order=None,
        )

    def _bounded(self, tariff: Tariff, session: TradingSession, loads: LoadAnnouncement) -> Tariff:
        """Return `tariff` with limits that are finite, and that bind only where its own do."""
        demand_kw = sum(session.demand_kw.values()) + float(loads.demand_kw.sum())
        supply_kw = self._plants_kw + float(loads.surplus_kw.sum())
        return tariff.within(demand_kw, supply_kw, _MOST_SENT if self._flow else 1.0, self._grid_kw)

    def _exchange(
        self, session: TradingSession, side: DemandSide, outcome: Outcome, purchases: _Purchases
    ) -> tuple[dict[int, dict[str, float]], list[Transfer]]:
        """Return each market's columns for the upstream grid, and the payments at its tariff."""
        tariff, home, hours = session.tariff, self._upstream_home, session.hours
        if tariff is None:
            return {buyer: {} for buyer in outcome.quotes}, []
        imports = outcome.trades.take(outcome.trades.der == side.numbering.imports)
        markets = np.where(imports.buyer < 0, home, imports.buyer)
        import_kw, loss_kw = (
            np.bincount(markets, kw, len(outcome.quotes)).astype(float) for kw in imports[2:4]
        )
        row = side.orders.searchsorted(side.numbering.exports)
        export_kw = float(purchases.bought_kw[row])
        if 0 < side.demand_kw[row] <= export_kw < tariff.export_limit_kw * (1 - 1e-9):
            session.warn(
                "DERs offered more than their capacity_kw, and no more than that was exported. "
                "Raise capacity_kw to what your own DER class can produce."
            )
        allowed_kw = side.standing[side.numbering.imports].asset.capacity_kw
        if allowed_kw < tariff.import_limit_kw and import_kw.sum() > allowed_kw * (1 - 1e-6):
            session.warn(
                f"Imports stopped at {_MOST_SENT:g} times the demand, because the lines lose most "
                "of them. Check the grid's resistances and voltages."
            )
        both_kw = min(import_kw[home], export_kw)  # at equal prices the two orders can meet
        import_kw[home], export_kw = import_kw[home] - both_kw, export_kw - both_kw
        import_kw += loss_kw
        cost = float(import_kw.sum()) * tariff.import_price_per_kwh * hours
        revenue = export_kw * tariff.export_price_per_kwh * hours
        session.count(
            import_kwh=float(import_kw.sum()) * hours,
            export_kwh=export_kw * hours,
            import_loss_kwh=float(loss_kw.sum()) * hours,
            import_cost=cost,
            export_revenue=revenue,
        )
        extras = {
            buyer: {"import_kw": float(import_kw[buyer]), "export_kw": export_kw * (buyer == home)}
            for buyer in outcome.quotes
        }
        return extras, [
            Transfer(session.sender, UPSTREAM, cost, "import"),
            Transfer(UPSTREAM, session.sender, revenue, "export"),
        ]


def _purchases(side: DemandSide, outcome: Outcome) -> _Purchases:
    """Return what each order buys. In a market that is short, all that is wanted is cut alike."""
    trades, quotes = outcome.trades, outcome.quotes
    less = trades.take(~side.numbering.supplying(trades.der))
    less_kw, given_up = np.zeros((2, len(side.orders)))
    rows = side.orders.searchsorted(less.der)
    less_kw[rows], given_up[rows] = less.delivered_kw, less.cost
    markets = range(len(quotes))
    most_kw = np.bincount(side.market, side.demand_kw)
    wanted_kw = beyond_rounding(side.demand_kw - less_kw, 1e-2 * most_kw[side.market])
    if outcome.by_order is not None:
        price, lack_kw = outcome.by_order
    else:
        price = np.array([quotes[buyer].price_per_kwh for buyer in markets])[side.market]
        supplied_kw = np.array([trades.delivered_kw[trades.buyer == n].sum() for n in markets])
        total_kw = np.bincount(side.market, wanted_kw)
        lack = beyond_rounding(most_kw - supplied_kw, most_kw) / (total_kw + (total_kw == 0))
        lack_kw = wanted_kw * lack[side.market]
    bought_kw = beyond_rounding(wanted_kw - lack_kw, wanted_kw)
    return _Purchases(price, wanted_kw, bought_kw, given_up)


def _own_use_first(
    side: DemandSide, outcome: Outcome, purchases: _Purchases, hours: float
) -> tuple[Outcome, _Purchases]:
    """Cancel what a DER both sells and buys in one market, at one price and without loss.

    A price search leaves none of that. Bus prices, a split among utilities and a coalition's
    quotas can, where the price equals the DER's cost.
    """
    trades, (price, wanted_kw, bought_kw, _), ders = outcome.trades, purchases, side.numbering.ders
    row = side.orders.searchsorted(trades.der + ders).clip(max=len(side.orders) - 1)
    both = (trades.der < ders) & (side.orders[row] == trades.der + ders) & (bought_kw[row] > 0)
    if not both.any():
        return outcome, purchases
    both &= ((trades.buyer < 0) | (trades.buyer == side.market[row])) & (trades.loss_kw == 0)
    both &= np.isclose(trades.revenue, price[row] * trades.delivered_kw * hours, 1e-9, 0.0)
    own_kw = np.minimum(trades.delivered_kw, bought_kw[row]) * both
    left = 1 - own_kw / (trades.delivered_kw + ~both)
    trades = trades._replace(
        delivered_kw=trades.delivered_kw * left,
        revenue=trades.revenue * left,
        cost=trades.cost * left,
    )
    less_kw = np.bincount(row, own_kw, len(side.orders))
    purchases = purchases._replace(wanted_kw=wanted_kw - less_kw, bought_kw=bought_kw - less_kw)
    return outcome._replace(trades=trades), purchases


def _quote(
    session: TradingSession,
    side: DemandSide,
    purchases: _Purchases,
    buyer: int,
    quote: Quote,
    extras: dict[str, float],
    has_loads: bool,
) -> Quote:
    """Return the buyer's own figures. A market with no utility has those of its loads."""
    price, wanted_kw, bought_kw, given_up = purchases
    row = side.orders.searchsorted(side.numbering.of_utility(buyer))
    demand_kw, supplied_kw = float(wanted_kw[row]), float(bought_kw[row])
    demand, hours = session.demands[buyer], session.hours
    lost = _worth(demand, demand_kw) - _worth(demand, supplied_kw)
    session.count(load_value=(_worth(demand, side.demand_kw[row]) - lost) * hours - given_up[row])
    loads = (side.market == buyer) & (side.orders < side.numbering.imports)
    loads_kw, needed_kw = float(bought_kw[loads].sum()), float(wanted_kw[loads].sum())
    if has_loads:
        extras = {"bought_kw": loads_kw, "unserved_load_kw": needed_kw - loads_kw} | extras
    if not session.utility[buyer]:
        demand_kw, supplied_kw = needed_kw, loads_kw
        if loads_kw and np.ptp(price[loads]):
            quote = quote._replace(price_per_kwh=float(price[loads] @ bought_kw[loads]) / loads_kw)
    extras = {**quote.extras, **extras}
    return quote._replace(demand_kw=demand_kw, supplied_kw=supplied_kw, extras=extras)


def _worth(demand: Demand, kw: float) -> float:
    if demand.value_per_kwh is None:
        return 0.0
    return float((demand.value_per_kwh - demand.quadratic_value * kw) * kw)


def _consume(
    session: TradingSession, loads: Ints, purchases: _Purchases, outcome: Outcome
) -> Protocol[Consumption]:
    """Tell each DER in `loads`, whose orders come first, where its meter ends up."""
    price, wanted_kw, bought_kw, _ = (column[: len(loads)] for column in purchases)
    trades, hours = outcome.trades, session.hours
    sent_kw = np.bincount(trades.der, trades.delivered_kw + trades.loss_kw, len(session.ids))
    meters = Consume(sent_kw[loads] - bought_kw, wanted_kw - bought_kw)
    usage = yield from poll(loads, meters, Usage, each=True)
    paid = np.where(bought_kw > 0, price, 0.0) * bought_kw * hours
    value, cost = usage.value_per_hour * hours, usage.cost_per_hour * hours
    session.count(
        bought_kwh=float(bought_kw.sum()) * hours,
        unserved_load_kwh=float((wanted_kw - bought_kw).sum()) * hours,
        load_cost=float(paid.sum()),
        load_value=float(value.sum()),
    )
    return Consumption(loads, usage.load_kw, bought_kw, paid, value, cost)
