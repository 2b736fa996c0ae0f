"""The market model: it builds the agents and keeps the clock, and never trades."""

import math
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np

from dermarket.agents.addresses import route_over_grid
from dermarket.agents.feedback import record_memories
from dermarket.agents.mechanisms import choose_mechanism
from dermarket.agents.populate import add_ders
from dermarket.agents.prosumer import Der
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.market.accounts import Quote


class MarketModel(Simulation):
    """The DERs and the agents of the scenario's mechanism, as an ordinary Mesa model.

    `der_class` is the class of every DER that does not name its own. With `collect`, the
    `datacollector` notes the period and the latest price, supply and demand after each step.
    """

    def __init__(self, setup: Setup, der_class: type[Der] = Der, collect: bool = True) -> None:
        super().__init__(setup.settings, setup.periods, setup.hours)
        self.setup = setup
        self.ledger.der_ids = setup.ders.ids
        mechanism = choose_mechanism(setup)
        if mechanism.follows_grid(setup):
            route_over_grid(self.post, setup)
        add_ders(self, setup, der_class)
        self._openers = mechanism.create(self, setup)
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

    def begin_period(self) -> None:
        """Tell the agents that open a period that it has begun."""
        self._prices_before = len(self.ledger.tables["prices"])
        for agent in self._openers:
            agent.begin_period(self.period)

    def end_period(self) -> None:
        """Record that a buyer with no price has none."""
        for agent in self._openers:
            if close := getattr(agent, "end_period", None):
                close(self.period)
        priced = {row["utility"] for row in self.ledger.tables["prices"][self._prices_before :]}
        status, silent_ders = self.ledger.failure
        for buyer in self.setup.buyers:
            if buyer.id not in priced:
                quote = Quote(math.nan, status, converged=False)
                demand_kw = float(buyer.demand_kw[self.period])
                self.ledger.record_price(buyer.id, demand_kw, 0.0, quote, silent_ders)
        if self.period == self.periods - 1:
            record_memories(self.ders, self.setup, self.ledger)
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


class ResponseModel(MarketModel):
    """A `MarketModel` that collects nothing. Any scenario runs in either."""

    def __init__(self, setup: Setup, der_class: type[Der] = Der) -> None:
        super().__init__(setup, der_class, collect=False)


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
