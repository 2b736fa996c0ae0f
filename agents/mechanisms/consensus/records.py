"""Puts what the buses settled into the ledger. They write here, and learn nothing from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.ledger import Failure, Ledger
from dermarket.agents.mechanisms.consensus.account import BusAccount, Purchase, UpstreamTrade
from dermarket.agents.runtime.letters import Message, take
from dermarket.agents.setup import Setup
from dermarket.agents.stages.delivery import record_readings
from dermarket.grid.arrays import LEAST_KW, Floats, Ints, Values
from dermarket.market.accounts import (
    ENERGY,
    UPSTREAM,
    Consumption,
    Outcome,
    Quote,
    Trades,
    Transfer,
)
from dermarket.market.clearing.consensus import EXPORTING_LESS, BalancingRule

_SPLIT = (
    "Messages could not cross some lines, so each part of the grid cleared by itself, at a price "
    "of its own. parts.csv has them all, and prices.csv that of {}."
)


class _Part(NamedTuple):
    root: int
    buses: int
    balance: BalancingRule
    rounds: int


class _Filed(NamedTuple):
    part: int  # the priority of its root
    parent: str | None
    net_kw: float  # what its branch sold to its parent
    account: BusAccount


class Records:
    """Collects one period from every bus, and writes it once all parts of the grid have closed."""

    def __init__(
        self, ledger: Ledger, setup: Setup, ids: NDArray[np.object_], names: NDArray[np.object_]
    ) -> None:
        self._ledger, self._setup, self._ids, self._names = ledger, setup, ids, names
        self._utility, self._hours = setup.buyers[0].id, setup.hours
        self._filed: dict[int, _Filed] = {}  # until it is in the ledger
        self.begin_period(0)

    def begin_period(self, period: int) -> None:
        """Drop the last period's."""
        if any(one.account.reading and len(one.account.sellers) for one in self._filed.values()):
            self._ledger.warn(
                "Buses fell silent as they settled, so stores may lack energy for sales that the "
                "results do not hold. Raise messages.max_attempts."
            )
        self._period = period
        self._estimates = np.full((16, len(self._ids)), np.nan)  # by round and bus
        self._filed = {}
        self._parts: dict[int, _Part] = {}

    def forget(self, bus: int) -> None:
        """Drop what `bus` recorded in an attempt that came to nothing."""
        self._estimates[:, bus] = np.nan
        self._filed.pop(bus, None)

    def estimate(self, rounds: Values, buses: Values, prices: Values) -> None:
        """Note the λ of one bus or of many."""
        last = rounds.max() if isinstance(rounds, np.ndarray) else rounds
        while last >= len(self._estimates):
            self._estimates = np.vstack([self._estimates, self._estimates * np.nan])
        self._estimates[rounds, buses] = prices

    def trial(self, root: str, price: float, supply_kw: Floats, demand_kw: float) -> None:
        """Note a root's round, by its trial price nearest the balance."""
        sold_kw, less_kw = supply_kw[:EXPORTING_LESS].sum(), supply_kw[EXPORTING_LESS:].sum()
        figures = price, float(sold_kw), demand_kw - float(less_kw)
        self._ledger.record_round(f"tree of {root}", root, self._utility, *figures)

    def file(
        self, bus: int, part: int, parent: str | None, net_kw: float, account: BusAccount
    ) -> None:
        """Note what `bus` has settled."""
        self._filed[bus] = _Filed(part, parent, net_kw, account)

    def close(
        self, root: int, part: int, buses: int, balance: BalancingRule | None, rounds: int
    ) -> None:
        """Note that a part has settled or, without a `balance`, that its root has given up."""
        self._parts[part] = _Part(
            root, buses, balance or BalancingRule(math.nan, "no_answer"), rounds
        )
        if sum(one.buses for one in self._parts.values()) == len(self._ids):
            self._write()

    def _write(self) -> None:
        ledger = self._ledger
        parts = dict(sorted(self._parts.items(), reverse=True))
        answered = {key for key, part in parts.items() if part.balance.status != "no_answer"}
        filed = {bus: one for bus, one in sorted(self._filed.items()) if one.part in answered}
        self._write_estimates()
        self._write_parts(parts, list(filed.values()))
        home = filed.get(self._setup.buyers[0].bus or 0)
        if not filed or (self._utility and home is None):
            if filed:
                ledger.warn("Other parts of the grid settled, but the results leave them out.")
            return
        silent = len(self._setup.ders) - sum(len(one.account.ders) for one in filed.values())
        if silent == len(self._setup.ders) > 0 and self._setup.upstream is None:
            ledger.failure = Failure(silent_ders=silent)
            return
        self._filed = {bus: one for bus, one in self._filed.items() if bus not in filed}
        main = parts[home.part] if home and self._utility else parts[max(answered)]
        outcome, extras = self._outcome(filed)
        price, status = main.balance[:2]
        demand_kw = extras.get("bought_kw", 0.0) + extras.get("unserved_load_kw", 0.0)
        supplied_kw = extras.get("bought_kw", 0.0)
        if home and home.account.purchase:
            _, demand_kw, supplied_kw = home.account.purchase
        elif len(parts) > 1 and supplied_kw and outcome.consumption:
            price = float(outcome.consumption.paid.sum()) / (supplied_kw * self._hours)
        quote = Quote(price, status, not math.isnan(price), extras, supplied_kw, demand_kw)
        if silent:
            ledger.warn("Some DERs did not answer. The price is that of the others.")
        ledger.rounds[self._utility] = max(part.rounds for part in parts.values())
        ledger.record_price(self._utility, demand_kw, supplied_kw, quote, silent)
        ledger.outcomes.append((self._period, outcome._replace(quotes={0: quote})))

    def _write_estimates(self) -> None:
        """Write each bus's λ up to its last round. One that a round left out keeps what it had."""
        heard = np.isfinite(self._estimates)
        latest = np.maximum.accumulate(heard * np.arange(len(heard))[:, None])
        rounds, buses = np.nonzero((latest > 0) & (np.arange(len(heard))[:, None] <= latest[-1]))
        prices = self._estimates[latest[rounds, buses], buses]
        self._ledger.record("estimates", round=rounds, bus=self._ids[buses], price_per_kwh=prices)

    def _write_parts(self, parts: dict[int, _Part], filed: Sequence[_Filed]) -> None:
        sums = {key: [0.0, 0.0] for key in parts}
        for key, _, _, account in filed:
            own = account.purchase[1:] if account.purchase else (0.0, 0.0)
            for column, loads_kw in enumerate((account.wanted_kw, account.bought_kw)):
                sums[key][column] += own[column] + sum(loads_kw.tolist())
        for key, (root, buses, (price, status, *_), rounds) in parts.items():
            self._ledger.record(
                "parts",
                root=self._ids[root],
                buses=buses,
                price_per_kwh=price,
                demand_kw=sums[key][0],
                supplied_kw=sums[key][1],
                rounds=rounds,
                status=status,
            )
            if len(parts) > 1 and status not in ("cleared", "no_demand"):
                self._ledger.warn(f"A part of the grid ended with the status {status}.")
        if len(parts) > 1:
            whose = "the utility's part" if self._utility else "the mean purchase"
            self._ledger.warn(_SPLIT.format(whose))

    def _outcome(self, filed: dict[int, _Filed]) -> tuple[Outcome, dict[str, float]]:
        """Return the period's trades and payments, and its further columns of prices.csv."""
        ledger, hours, names = self._ledger, self._hours, self._names[list(filed)]
        keys, parents, net_kw, accounts = zip(*filed.values(), strict=True)
        rates = np.nan_to_num([self._parts[key].balance.price_per_kwh for key in keys]) * hours

        def gather(ders: str, *fields: str) -> tuple[Ints, Ints, list[Message]]:
            """Return all buses' `ders` in order, the row of each one's bus, and their `fields`."""
            numbers = [getattr(one, ders) for one in accounts]
            at = np.repeat(np.arange(len(numbers)), list(map(len, numbers)))
            order = (joined := np.concatenate(numbers)).argsort()
            columns = [_join([getattr(one, name) for one in accounts], order) for name in fields]
            return joined[order], at[order], columns

        sellers, at, (sold_kw, receipt) = gather("sellers", "sold_kw", "receipt")
        money = sold_kw * rates[at], receipt.cost_per_hour * hours
        trades = Trades(sellers, np.zeros_like(sellers), sold_kw, receipt.loss_kw, *money)
        sells = (np.abs(net_kw) > LEAST_KW) & np.array([name is not None for name in parents])
        payers = np.array(parents, object)[sells]
        transfers = [
            Transfer(names[at], sellers, trades.revenue, ENERGY),
            Transfer(payers, names[sells], (rates * net_kw)[sells], ENERGY),
        ]
        consumption, extras = None, {}
        if self._setup.has_demand_orders:
            loads, at, (wanted_kw, kw, usage) = gather("loads", "wanted_kw", "bought_kw", "usage")
            worth = usage.value_per_hour * hours, usage.cost_per_hour * hours
            consumption = Consumption(loads, usage.load_kw, kw, kw * rates[at], *worth)
            transfers.append(Transfer(loads, names[at], consumption.paid, ENERGY))
            extras = {"bought_kw": kw.sum(), "unserved_load_kw": (wanted_kw - kw).sum()}
            ledger.count(
                bought_kwh=extras["bought_kw"] * hours,
                unserved_load_kwh=extras["unserved_load_kw"] * hours,
                load_cost=float(consumption.paid.sum()),
                load_value=float(consumption.value.sum()),
            )
        if not self._setup.ders.devices:
            consumption, extras = None, {}
        if any(one.reading for one in accounts):
            ders, _, (reading,) = gather("ders", "reading")
            record_readings(ledger, ledger.der_ids[ders], reading, hours)
        for name, rate, account in zip(names, rates, accounts, strict=True):
            if account.purchase:
                transfers.append(self._purchase(name, rate, account.purchase))
            if exchange := account.exchange:
                transfers += self._exchange(name, exchange)
                extras |= {"import_kw": exchange.import_kw, "export_kw": exchange.export_kw}
        return Outcome({}, trades, transfers, consumption=consumption), extras

    def _purchase(self, bus: str, rate: float, purchase: Purchase) -> Transfer:
        demand, _, kw = purchase
        if (value := demand.value_per_kwh) is not None:
            self._ledger.count(load_value=(value - demand.quadratic_value * kw) * kw * self._hours)
        return Transfer(self._utility, bus, rate * kw, ENERGY)

    def _exchange(self, bus: str, exchange: UpstreamTrade) -> list[Transfer]:
        tariff, *powers_kw = exchange
        import_kwh, loss_kwh, export_kwh = (np.array(powers_kw) * self._hours).tolist()
        cost = import_kwh * tariff.import_price_per_kwh
        revenue = export_kwh * tariff.export_price_per_kwh
        self._ledger.count(
            import_kwh=import_kwh,
            export_kwh=export_kwh,
            import_loss_kwh=loss_kwh,
            import_cost=cost,
            export_revenue=revenue,
        )
        return [Transfer(bus, UPSTREAM, cost, "import"), Transfer(UPSTREAM, bus, revenue, "export")]


def _join(parts: Sequence[Message], order: Ints) -> Message:
    """Return arrays, or messages of arrays, as one in the given `order`."""
    parts = [part for part in parts if part is not None]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)[order]
    return take(parts[0]._make(map(np.concatenate, zip(*parts, strict=True))), order)
