"""Delivers one period of a plan, and settles it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.day_ahead.buyers import Draw, Drawn
from dermarket.agents.mechanisms.day_ahead.metering import (
    Follow,
    Metered,
    NetPower,
    Present,
    Preview,
    RollCall,
)
from dermarket.agents.mechanisms.day_ahead.network import Delivered, PlanNetwork
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask, poll, together
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats, Ints, beyond_rounding
from dermarket.market.accounts import (
    ENERGY,
    UPSTREAM,
    Consumption,
    Outcome,
    Quote,
    Trades,
    Transfer,
)

_STORAGE = ("storage_kwh", "production_kw", "charge_kw", "discharge_kw", "stored_kwh", "loss_kw")


class DayPlan(NamedTuple):
    """The plan that stands. Arrays have a column for each of `periods`."""

    periods: range
    until: int  # the period in which the next is due
    ders: Ints
    net_kw: Floats  # of each of `ders`, positive when it gives
    node_kw: Floats  # of all at each node, utilities included
    import_kw: Floats
    price_per_kwh: Floats  # at each node


class Delivery:
    """Everyone trades its metered net power at its node's price, and upstream takes the rest."""

    def __init__(self, setup: Setup, node: Ints, utilities: Mapping[str, Ints]) -> None:
        self._node, self._utilities = node, utilities
        self._may_stray = setup.ders.uncertain or bool(setup.ders.devices.keys() - {"load"})
        self._faulty = setup.settings.messages != type(setup.settings.messages)()
        self._ev_unserved_kwh = np.zeros(len(node)) if setup.ders.evs else None
        self.lack_cost = np.zeros(len(node))  # of each DER, in the last period that was delivered
        self._next = 0  # the period after the last that was delivered

    def can_keep(
        self, session: TradingSession, plan: DayPlan, network: PlanNetwork
    ) -> Protocol[bool]:
        """Return whether the plan holds for this period, with the DERs that are there."""
        period = session.period
        if period >= plan.until or period not in (self._next, plan.periods.start):
            return False
        if not np.array_equal(session.ders, plan.ders):
            # One that was silent for the plan may be so still. The attempt then ends here.
            yield from poll(np.setdiff1d(session.ders, plan.ders), RollCall(), Present)
            return False
        if not (self._may_stray or self._faulty):
            return True
        step, node = period - plan.periods.start, self._node[plan.ders]
        preview = Preview(period, plan.price_per_kwh[node, step])
        (net_kw,) = yield from poll(plan.ders, preview, NetPower, each=True)
        node_kw = plan.node_kw[:, step].copy()
        node_kw += np.bincount(node, net_kw - plan.net_kw[:, step], len(node_kw))
        return (yield from network.carries(step, node_kw))

    def deliver(
        self, session: TradingSession, plan: DayPlan, network: PlanNetwork
    ) -> Protocol[Outcome]:
        """Have everyone follow the plan, and return the period's accounts."""
        period, hours, ders, tariff = session.period, session.hours, plan.ders, session.tariff
        step, node = period - plan.periods.start, self._node[ders]
        price = plan.price_per_kwh[:, step]
        export_price = tariff.export_price_per_kwh if tariff and tariff.export_limit_kw else 0.0
        drawn = yield from together([ask(at, Draw(period), Drawn) for at in self._utilities])
        try:
            follow = Follow(period, price[node], export_price)
            metered = yield from poll(ders, follow, Metered, each=True)
        except NoAnswerError:
            session.ledger.warn(
                "DERs fell silent as they were told to deliver, so their stores and EVs may have "
                "followed a plan that the results do not hold. Raise messages.max_attempts."
            )
            raise
        sold_kw, bought_kw = (beyond_rounding(s * metered.net_kw, 1.0) for s in (1, -1))
        powers = [sold_kw, bought_kw, metered.unserved_kw]
        given_kw, taken_kw, unserved_kw = (
            np.bincount(node, kw, len(price)).astype(float) for kw in powers
        )
        for nodes, one in zip(self._utilities.values(), drawn, strict=True):
            taken_kw[nodes] += one.supplied_kw
            unserved_kw[nodes] += one.unserved_kw
        grid = yield from network.deliver(session, step, price, given_kw, taken_kw, unserved_kw)

        revenue, paid = (kw * price[node] * hours for kw in (sold_kw, bought_kw))
        value, cost = metered.value_per_hour * hours, metered.cost_per_hour * hours
        sells = np.flatnonzero(sold_kw)
        buyer, none = np.full(len(sells), 0 if len(session.utility) == 1 else -1), 0 * cost[sells]
        trades = Trades(ders[sells], buyer, sold_kw[sells], none, revenue[sells], none)
        session.count(
            bought_kwh=float(bought_kw.sum()) * hours,
            unserved_load_kwh=float(metered.unserved_kw.sum()) * hours,
            load_cost=float(paid.sum()),
            load_value=float(value.sum()) + sum(one.value_per_hour for one in drawn) * hours,
        )
        self._record_devices(session, ders, metered)
        session.on_commit(lambda: setattr(self, "_next", period + 1))
        transfers = [Transfer(ders, session.sender, paid, ENERGY), *grid.transfers]
        transfers += self._with_upstream(session, plan, metered.net_kw, grid)
        extras = {
            "bought_kw": float(bought_kw.sum()),
            "unserved_load_kw": float(metered.unserved_kw.sum()),
        }
        if tariff:
            unplanned_kw = grid.import_kw + float((metered.net_kw - metered.unplanned_kw).sum())
            extras |= {
                "import_kw": max(grid.import_kw, 0.0),
                "export_kw": max(-grid.import_kw, 0.0),
                "unplanned_import_kw": unplanned_kw,
            }
        if drawn:
            buyers = zip(self._utilities.values(), drawn, strict=True)
            needs = [(price[nodes], one.supplied_kw, one.unserved_kw) for nodes, one in buyers]
        else:
            needs = [(price[node], bought_kw, metered.unserved_kw)]
        quotes = {
            number: _quote(*need, {key: kw * (number == 0) for key, kw in extras.items()})
            for number, need in enumerate(needs)
        }
        if unserved_kw.any():
            quotes = {number: one._replace(status="capped") for number, one in quotes.items()}
        used = Consumption(ders, metered.load_kw, bought_kw, paid, value, cost, metered.unserved_kw)
        return Outcome(quotes, trades, transfers, consumption=used)

    def _record_devices(self, session: TradingSession, ders: Ints, metered: Metered) -> None:
        self.lack_cost = np.bincount(ders, metered.lack_cost, len(self._node)).astype(float)
        if (rows := metered.storage_kwh > 0).any():
            columns = {name: getattr(metered, name)[rows] for name in _STORAGE}
            session.record("storage", der=session.ids[ders[rows]], **columns)
            session.count(storage_loss_kwh=float(metered.loss_kw.sum()) * session.hours)
        if (known_kwh := self._ev_unserved_kwh) is not None:
            more_kwh = metered.ev_unserved_kwh - known_kwh[ders]
            session.count(ev_unserved_kwh=float(more_kwh.sum()))
            session.on_commit(lambda: known_kwh.put(ders, metered.ev_unserved_kwh))
            if more_kwh.any():
                session.warn("Some EVs left without all their energy: see ev_unserved_kwh.")

    def _with_upstream(
        self, session: TradingSession, plan: DayPlan, net_kw: Floats, grid: Delivered
    ) -> list[Transfer]:
        """Pay the upstream grid, and charge those who strayed for what that adds to its bill."""
        tariff, hours, step = session.tariff, session.hours, session.period - plan.periods.start
        if tariff is None:
            return []

        def bill(kw: float) -> float:
            price = tariff.import_price_per_kwh if kw > 0 else tariff.export_price_per_kwh
            return kw * price * hours

        import_kw, planned_kw = grid.import_kw, float(plan.import_kw[step])
        cost, revenue = bill(max(import_kw, 0.0)), -bill(min(import_kw, 0.0))
        session.count(
            import_kwh=max(import_kw, 0.0) * hours,
            export_kwh=max(-import_kw, 0.0) * hours,
            import_cost=cost,
            export_revenue=revenue,
        )
        transfers = [
            Transfer(session.sender, UPSTREAM, cost, "import"),
            Transfer(UPSTREAM, session.sender, revenue, "export"),
        ]
        if self._may_stray:
            strayed_kw = beyond_rounding(np.abs(net_kw - plan.net_kw[:, step]), 1e4)
            more = (
                bill(import_kw) - bill(planned_kw) - grid.price * (import_kw - planned_kw) * hours
            )
            if strayed_kw.any() and abs(more) > 1e-12:
                shares = strayed_kw / strayed_kw.sum()
                transfers.append(Transfer(plan.ders, session.sender, more * shares, "imbalance"))
        return transfers


def _quote(price: Floats, kw: Floats, unserved_kw: Floats, extras: dict[str, Any]) -> Quote:
    """Return a buyer's figures, with the mean price of what it takes."""
    supplied_kw, mean = float(kw.sum()), float(price[0])
    if price.min() < price.max():
        mean = float(price @ kw) / supplied_kw if supplied_kw else float(price.mean())
    demand_kw = supplied_kw + float(unserved_kw.sum())
    return Quote(mean, extras=extras, supplied_kw=supplied_kw, demand_kw=demand_kw)
