"""The market model: it builds the agents and keeps the clock, and never trades."""

import math
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np

from dermarket.agents.aggregator import Aggregator
from dermarket.agents.ledger import NO_ANSWER
from dermarket.agents.mechanisms import Mechanism, choose_mechanism
from dermarket.agents.mechanisms.delivery import with_delivery
from dermarket.agents.mechanisms.markup import with_markup
from dermarket.agents.mechanisms.regions.aggregator import RegionalAggregator
from dermarket.agents.mechanisms.regions.areas import plan_regions
from dermarket.agents.populate import add_ders
from dermarket.agents.prosumer import Der
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.utility import Utility
from dermarket.grid.errors import InputError


class MarketModel(Simulation):
    """DERs, utilities and their aggregator, as an ordinary Mesa model.

    `der_class` is the class of every DER that does not name its own. With `collect`, the
    `datacollector` notes the period and the latest price, supply and demand after each step.
    """

    def __init__(self, setup: Setup, der_class: type[Der] = Der, collect: bool = True) -> None:
        if setup.response:
            raise InputError("a scenario with consumers is not a market. Use ResponseModel.")
        settings = setup.settings
        super().__init__(settings, setup.periods, setup.hours)
        self.setup = setup
        self.ledger.der_ids = setup.ders.ids
        add_ders(self, setup, der_class)
        address_of = {n: one.name for one in self._aggregators(setup) for n in one.utilities}
        self._utilities = [
            Utility(self, number, buyer, address_of[number])
            for number, buyer in enumerate(setup.buyers)
        ]
        self._collect = collect
        self._prices_before = 0
        self._shown: dict[str, Any] = {}
        self.datacollector = mesa.DataCollector(
            {
                name: _reporter(name)
                for name in ("period", "price_per_kwh", "supply_kw", "demand_kw")
            }
            | {"converged": _reporter("converged"), "messages": _messages_sent}
        )

    def _aggregators(self, setup: Setup) -> list[Aggregator]:
        mechanism, rules = choose_mechanism(setup), setup.settings.market

        def wrap(market: Mechanism) -> Mechanism:
            return with_markup(with_delivery(market, setup), setup)

        if setup.settings.aggregators:
            return [RegionalAggregator(self, region, rules, wrap) for region in plan_regions(setup)]
        ders, utilities = np.arange(len(setup.ders)), dict(enumerate(b.id for b in setup.buyers))
        market = wrap(mechanism(self, setup))
        return [Aggregator(self, "aggregator", ders, utilities, rules, market)]

    def begin_period(self) -> None:
        """Have every utility send its demand."""
        self._prices_before = len(self.ledger.tables["prices"])
        for utility in self._utilities:
            utility.start(utility.order(self.period))

    def end_period(self) -> None:
        """Record that a utility with no price has none."""
        priced = {row["utility"] for row in self.ledger.tables["prices"][self._prices_before :]}
        for buyer in self.setup.buyers:
            if buyer.id not in priced:
                demand_kw = float(buyer.demand_kw[self.period])
                self.ledger.record_price(buyer.id, demand_kw, 0.0, NO_ANSWER)
        if self.setup.settings.aggregators:  # they finish in an order that depends on the post
            rows, ids = self.ledger.tables["prices"], [buyer.id for buyer in self.setup.buyers]
            latest = slice(self._prices_before, None)
            rows[latest] = sorted(rows[latest], key=lambda row: ids.index(row["utility"]))

    def step(self) -> None:
        """Deliver one round of messages, and let their recipients act."""
        super().step()
        if self._collect:
            self._shown = {"period": self.ledger.period, "converged": False}
            self._shown |= self.ledger.latest_round
            finals = self.ledger.tables["prices"][self._prices_before :]
            if len(finals) == len(self.setup.buyers):
                self._shown |= _all_utilities(finals)
            self.datacollector.collect(self)


def _all_utilities(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a period's totals, and its mean price by energy, from its rows of prices.csv."""
    price, supplied_kw, demand_kw = (
        np.array([row[name] for row in rows])
        for name in ("price_per_kwh", "supplied_kw", "demand_kw")
    )
    weights = supplied_kw / supplied_kw.sum() if supplied_kw.any() else None
    return {
        "price_per_kwh": float(np.average(price, weights=weights)),
        "supply_kw": float(supplied_kw.sum()),
        "demand_kw": float(demand_kw.sum()),
        "converged": all(row["converged"] for row in rows),
    }


def _reporter(name: str) -> Callable[[MarketModel], Any]:
    return lambda model: model._shown.get(name, math.nan)


def _messages_sent(model: MarketModel) -> int:
    return model.post.messages_sent
