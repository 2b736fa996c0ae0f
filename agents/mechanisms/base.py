"""What a market mechanism is."""

from dermarket.agents.ledger import Outcome
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.market.registry import Registry


class Mechanism:
    """An aggregator's way of trading a period. It is part of that agent and knows no more."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        """Take the public rules from `setup`, and add to `model` any agents that it needs."""

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Raise an InputError that names the key and the reason, if `setup` cannot be traded."""

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the prices and settle the sales."""
        raise NotImplementedError


MECHANISMS: Registry[type[Mechanism]] = Registry("mechanism")
