"""The model of a scenario with consumers and suppliers."""

import numpy as np

from dermarket.agents.ledger import Quote
from dermarket.agents.mechanisms.response.day import DayAggregator
from dermarket.agents.mechanisms.response.members import (
    CONSUMERS,
    SUPPLIERS,
    Consumer,
    Supplier,
    enrol,
)
from dermarket.agents.mechanisms.response.offers import WholesaleMarket
from dermarket.agents.mechanisms.response.operator import Operator
from dermarket.agents.mechanisms.response.vpp import VirtualPowerPlayer
from dermarket.agents.model import MarketModel
from dermarket.agents.populate import populate
from dermarket.agents.prosumer import Der, Fleet
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.market.response.members import Register
from dermarket.market.response.rules import VppRules


class ResponseModel(Simulation):
    """DERs, consumers, suppliers and their operator, for a scenario with `vpp` or `remuneration`.

    `der_class` is the class of every DER that does not name its own.
    """

    def __init__(self, setup: Setup, der_class: type[Der] = Der) -> None:
        settings, response, ders = setup.settings, setup.response, setup.ders
        if response is None:
            raise ValueError("this scenario has no consumers. Use MarketModel.")
        super().__init__(settings, setup.periods, setup.hours)
        self.setup = setup
        self.ledger.der_ids = ders.ids
        fleet = settings.engine.mode == "fleet"
        AgentGroup(
            DERS, self.post, ders.ids, populate(self, ders, setup.loss_per_kw(), der_class, fleet)
        )
        self._hand_out_minimums()
        registers = {DERS: Register.of(ders.ids, ders.labels("type"))}
        for group, kind, members in (
            (CONSUMERS, Consumer, response.consumers),
            (SUPPLIERS, Supplier, response.suppliers),
        ):
            AgentGroup(group, self.post, members.register.ids, enrol(self, kind, members, fleet))
            registers[group] = members.register
        if response.market_price_per_kwh is not None:
            WholesaleMarket(self, response.market_price_per_kwh)
        role = VirtualPowerPlayer if isinstance(response.rules, VppRules) else DayAggregator
        self._operator: Operator = role(
            self, setup.buyers[0].id, registers, response.rules, settings
        )

    def begin_period(self) -> None:
        """Tell the operator that a period has begun."""
        self._operator.begin_period(self.period)

    def end_period(self) -> None:
        """Record a period that has no schedule as such."""
        operator = self._operator
        operator.end_period(self.period)
        if operator.failure:
            load_kw = float(self.setup.buyers[0].demand_kw[self.period])
            quote = Quote(np.nan, operator.failure.status, converged=False)
            self.ledger.record_price(operator.name, load_kw, 0.0, quote)
            if operator.failure.advice:
                self.ledger.warn(operator.failure.advice)

    def _hand_out_minimums(self) -> None:
        ders = self.setup.ders
        min_kw = ders.extras.get("min_kw", np.zeros(len(ders)))
        by_id = dict(zip(ders.ids, min_kw.tolist(), strict=True))
        for agent in self.agents:
            agent.min_kw = min_kw[agent.numbers] if isinstance(agent, Fleet) else by_id[agent.name]


def build_model(setup: Setup, der_class: type[Der] = Der) -> MarketModel | ResponseModel:
    """Return the model that runs `setup`, with no data collector."""
    if setup.response:
        return ResponseModel(setup, der_class)
    return MarketModel(setup, der_class, collect=False)
