"""A market in which coalitions of DERs lead the price."""

import math
from typing import ClassVar

from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.mechanisms.coalitions.markups import MarkupMarket
from dermarket.agents.mechanisms.coalitions.named_price import NamedPriceMarket
from dermarket.agents.mechanisms.coalitions.proposals.market import ProposalMarket
from dermarket.agents.mechanisms.coalitions.withholding import PlannedMarket
from dermarket.agents.mechanisms.support import FEATURES
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.market.accounts import Outcome


@MECHANISMS.add("coalition")
class CoalitionMarket(Mechanism):
    """Coalitions make their offers. Everyone else takes the prices that follow.

    Where one price clears the market a coalition names it. At bus prices it marks up its bids.
    """

    supports: ClassVar = tuple(name for name in FEATURES if name != "several_aggregators")
    columns: ClassVar = {"patience": math.nan}

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        self._market = self._kind(setup)(model, setup, self.network)

    @classmethod
    def _kind(cls, setup: Setup) -> type[MarkupMarket | NamedPriceMarket]:
        if cls.network_model(setup).locational:
            return MarkupMarket
        if setup.settings.coalitions.pricing == "plan":
            return PlannedMarket
        proposed = setup.settings.coalitions.formation == "proposals"
        return ProposalMarket if proposed else NamedPriceMarket

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse unknown members, and settings that do not suit the coalitions."""
        cls._kind(setup).check(setup)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Let the coalitions bid, settle, and have them pay out."""
        return self._market.trade(session)
