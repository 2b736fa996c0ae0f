"""The record of a period of the peer market, from the contracts that the peers hold."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dermarket.agents.ledger import Ledger
from dermarket.agents.mechanisms.peer.readings import Contract, NetSale, PeerStanding
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.setup import Setup
from dermarket.agents.stages.delivery import record_readings
from dermarket.agents.stages.metering import Reading, Usage
from dermarket.grid.arrays import Bools, Floats, Ints, beyond_rounding
from dermarket.market.accounts import (
    ENERGY,
    UPSTREAM,
    Consumption,
    Outcome,
    Party,
    Quote,
    Trades,
    Transfer,
)

FEE, FEE_PAYEE = "fee", "grid operator"


class Accounts:
    """One period's trades, with sums for each peer. `market` is each peer's nearest utility."""

    def __init__(
        self, setup: Setup, market: Ints, fee: float, contracts: Contract, standing: PeerStanding
    ) -> None:
        self._setup, self._market, self._fee = setup, market, fee
        self._ders, self._peers = len(setup.ders), len(market)
        self._names = [buyer.id for buyer in setup.buyers] + [UPSTREAM] * bool(setup.upstream)
        sales = contracts.kw > 0
        self._seller, self._buyer = contracts.order[sales] // 2, contracts.partner[sales] // 2
        self._kw, self._price = contracts.kw[sales], contracts.price_per_kwh[sales]
        self._amount = self._kw * self._price * setup.hours
        self._sold_kw, self._bought_kw = self._by_peer(self._kw)
        self._earned, self._spent = self._by_peer(self._amount)
        net_kw = self._bought_kw - self._sold_kw
        self._taken_kw = beyond_rounding(net_kw, 1e-3 * (self._bought_kw + self._sold_kw))
        needed_kw = np.bincount(standing.order // 2, standing.needed_kw, self._peers)
        self._unserved_kw = beyond_rounding(needed_kw - self._taken_kw, needed_kw)
        self._unserved_kw[self._ders + len(setup.buyers) :] = 0.0
        offered = contracts.price_per_kwh[~contracts.silent]
        idle_price = offered.mean() if len(offered) else setup.settings.market.price_floor
        self._mean_price = np.average(self._price, weights=self._kw) if sales.any() else idle_price

    @property
    def unserved(self) -> bool:
        """Whether a peer lacks power that it would buy at the price cap."""
        return bool(self._unserved_kw.any())

    def record(self, ledger: Ledger, meters: Mapping[type, Mail], silent_ders: int) -> None:
        """Write the trades, the prices, the totals and the outcome to `ledger`."""
        hours = self._setup.hours
        names = np.append(self._setup.ders.ids, np.array(self._names, dtype=object))
        ends = {"seller": names[self._seller], "buyer": names[self._buyer]}
        ledger.record("trades", **ends, kw=self._kw, price_per_kwh=self._price)
        traded_kwh = float(self._kw.sum()) * hours
        ledger.count(traded_kwh=traded_kwh, fees=2 * self._fee * traded_kwh)
        exchange = self._count_exchange(ledger)
        quotes = dict(enumerate(self._quotes(ledger, exchange)))
        for buyer, quote in zip(self._setup.buyers, quotes.values(), strict=True):
            assert quote.demand_kw is not None and quote.supplied_kw is not None
            ledger.record_price(buyer.id, quote.demand_kw, quote.supplied_kw, quote, silent_ders)
        sales = self._sales(meters.get(NetSale))
        used = self._consumption(ledger, meters.get(Usage), sales)
        if (stores := meters.get(Reading)) and self._setup.ders.stores:
            record_readings(ledger, self._setup.ders.ids[stores.own], stores.message, hours)
        outcome = Outcome(quotes, sales, list(self._transfers()), consumption=used)
        ledger.outcomes.append((ledger.period, outcome))

    def _by_peer(self, values: Floats) -> tuple[Floats, Floats]:
        sums = (np.bincount(peer, values, self._peers) for peer in (self._seller, self._buyer))
        return tuple(own.astype(float) for own in sums)  # type: ignore[return-value]

    def _sales(self, meters: Mail | None) -> Trades:
        """Return the DERs' net sales, each divided among the markets in which its buyers are."""
        delivered_kw, loss_kw, cost = figures = np.zeros((3, self._peers))
        if meters:
            figures[:, meters.own] = meters.message
        own, markets = delivered_kw[self._seller] > 0, len(self._setup.buyers)
        keys = (self._seller * markets + self._market[self._buyer])[own]
        keys, row = np.unique(keys, return_inverse=True)
        der, market = np.divmod(keys, markets)
        share = np.bincount(row, self._kw[own], len(keys)) / self._sold_kw[der]
        # What a DER bought to sell again is set against its revenue.
        revenue = np.bincount(row, self._amount[own], len(keys)) - share * self._spent[der]
        sold = share * delivered_kw[der], share * loss_kw[der]
        return Trades(der, market, *sold, revenue, share * cost[der] * self._setup.hours)

    def _consumption(
        self, ledger: Ledger, meters: Mail | None, sales: Trades
    ) -> Consumption | None:
        if not self._setup.ders.devices:
            return None
        ders = meters.own if meters else np.arange(0)
        load_kw, value, cost = meters.message if meters else np.zeros((3, 0))
        hours, bought_kw = self._setup.hours, self._taken_kw[ders]
        paid = np.where(np.isin(ders, sales.der), 0.0, (self._spent - self._earned)[ders])
        ledger.count(
            bought_kwh=float(bought_kw.sum()) * hours,
            unserved_load_kwh=float(self._unserved_kw[ders].sum()) * hours,
            load_cost=float(paid.sum()),
            load_value=float(value.sum()) * hours,
        )
        return Consumption(ders, load_kw, bought_kw, paid, value * hours, cost * hours)

    def _count_exchange(self, ledger: Ledger) -> dict[str, float]:
        """Count what crosses the upstream connection, at the tariff, and return its columns."""
        setup, tariff = self._setup, self._setup.upstream
        if tariff is None:
            return {}
        k = setup.loss_per_kw(np.array([tariff.bus or 0]))[self._market[-1], 0]
        loss_kw = float(k * self._sold_kw[-1] ** 2)
        import_kw, export_kw = float(self._sold_kw[-1]) + loss_kw, float(self._bought_kw[-1])
        import_kwh, export_kwh = import_kw * setup.hours, export_kw * setup.hours
        ledger.count(
            import_kwh=import_kwh,
            export_kwh=export_kwh,
            import_loss_kwh=loss_kw * setup.hours,
            import_cost=import_kwh * float(tariff.import_price_per_kwh[ledger.period]),
            export_revenue=export_kwh * float(tariff.export_price_per_kwh[ledger.period]),
        )
        return {"import_kw": import_kw, "export_kw": export_kw}

    def _quotes(self, ledger: Ledger, exchange: Mapping[str, float]) -> Iterator[Quote]:
        """Yield each utility's mean price and its demand, or with none those of the DERs' loads."""
        setup, peers = self._setup, np.arange(self._peers)
        for number, buyer in enumerate(setup.buyers):
            loads = (peers < self._ders) & (self._market == number)
            own = peers == self._ders + number if buyer.id else loads
            supplied_kw, lack_kw = float(self._taken_kw[own].sum()), self._unserved_kw[own].sum()
            extras: dict[str, Any] = {}
            if setup.ders.devices:
                extras["bought_kw"] = float(self._taken_kw[loads].sum())
                extras["unserved_load_kw"] = float(self._unserved_kw[loads].sum())
            extras |= {name: kw * (number == self._market[-1]) for name, kw in exchange.items()}
            if buyer.value_per_kwh is not None:
                value = buyer.value_per_kwh[ledger.period] - buyer.quadratic_value * supplied_kw
                ledger.count(load_value=float(value) * supplied_kw * setup.hours)
            status = "capped" if self._unserved_kw[own | loads].any() else "cleared"
            price = self._price_paid(own, bool(lack_kw))
            yield Quote(price, status, True, extras, supplied_kw, supplied_kw + float(lack_kw))

    def _price_paid(self, peers: Bools, lacking: bool) -> float:
        if (rows := peers[self._buyer]).any():
            return float(np.average(self._price[rows], weights=self._kw[rows]))
        return self._setup.settings.market.price_cap if lacking else float(self._mean_price)

    def _transfers(self) -> Iterator[Transfer]:
        """Yield each trade's payment, and each peer's fees."""
        ders, hours = self._ders, self._setup.hours

        def party(peers: Ints) -> Party:
            return peers if peers[0] < ders else self._names[peers[0] - ders]

        kinds = self._buyer.clip(min=ders - 1) * self._peers + self._seller.clip(min=ders - 1)
        for kind in np.unique(kinds):
            rows = kinds == kind
            ends = party(self._buyer[rows]), party(self._seller[rows])
            yield Transfer(*ends, self._amount[rows], ENERGY)
        if self._fee:
            fees = self._fee * hours * (self._sold_kw + self._bought_kw)
            yield Transfer(np.arange(ders), FEE_PAYEE, fees[:ders], FEE)
            for name, amount in zip(self._names, fees[ders:].tolist(), strict=True):
                yield Transfer(name, FEE_PAYEE, amount, FEE)
