"""The open market, and the feed-in tariff that it is measured against."""

from dermarket.agents.ledger import Outcome, Quote
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError


@MECHANISMS.add("open")
class OpenMarket(Mechanism):
    """Every DER sells at the lowest price at which supply meets demand."""

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Search for the price among all DERs, and settle at it."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        book = yield from session.open(buyer)
        price, supply_kw, status, converged = yield from session.find_price(book, demand_kw)
        trades = yield from session.settle(buyer, book.ders, supply_kw, price)
        return Outcome({buyer: Quote(price, status, converged)}, trades)


@MECHANISMS.add("feed_in")
class FeedIn(Mechanism):
    """The buyer takes all that is offered at a fixed tariff, whatever its demand."""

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
