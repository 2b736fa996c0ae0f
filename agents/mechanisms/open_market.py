"""The open market, and the feed-in tariff that it is measured against."""

from collections.abc import Sequence
from typing import ClassVar

from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism, Opener
from dermarket.agents.mechanisms.regions.aggregator import create_regions
from dermarket.agents.mechanisms.support import FEATURES
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome, Quote


@MECHANISMS.add("open")
class OpenMarket(Mechanism):
    """Everyone trades at the lowest price at which supply meets demand."""

    supports: ClassVar = tuple(FEATURES)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Clear all orders, and settle at the prices that do so."""
        schedule = yield from self.network.clear(session)
        return (yield from self.network.settle(session, schedule))

    @classmethod
    def trades_jointly(cls, setup: Setup) -> bool:
        """Return True, unless whole DERs must first be assigned to markets with two sides."""
        return not (setup.two_sided and setup.settings.market.supply == "indivisible")

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add one aggregator, or the several that the scenario names."""
        create = create_regions if setup.settings.aggregators else super().create
        return create(model, setup)


@MECHANISMS.add("feed_in")
class FeedIn(Mechanism):
    """The buyer takes all that is offered at a fixed tariff, whatever its demand."""

    supports: ClassVar = ("several_utilities", "stores", "markup")
    refusals: ClassVar = {
        "forecast_errors": "under feed_in a DER promises nothing, so it cannot fall short",
        "flow": "it buys without regard to flows and line limits",
    }

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse a tariff above the price cap."""
        rules = setup.settings.market
        if rules.feed_in_tariff_per_kwh > rules.price_cap:
            raise InputError(
                f"market.feed_in_tariff_per_kwh: {rules.feed_in_tariff_per_kwh} is above "
                f"market.price_cap, {rules.price_cap}. Lower the tariff or raise the cap."
            )

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Announce the tariff once, and settle every offer."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        tariff = session.rules.feed_in_tariff_per_kwh
        book = yield from session.open(buyer)
        supply_kw = yield from session.call(buyer, book.ders, tariff)
        session.record_round("feed_in", buyer, tariff, float(supply_kw.sum()), demand_kw)
        trades = yield from session.settle(buyer, book.ders, supply_kw, tariff)
        return Outcome({buyer: Quote(tariff, "feed_in")}, trades)
