"""Pay as bid. It uses only names that `import dermarket` has, so a plugin could be just this."""

from typing import ClassVar

from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.market.accounts import Outcome, Quote


@MECHANISMS.add("pay_as_bid")
class PayAsBid(Mechanism):
    """The open market's sales, each paid what it bid. Buyers pay the mean."""

    supports: ClassVar = ("several_utilities", "two_sides", "stores", "forecast_errors", "markup")
    refusals: ClassVar = {"flow": "a mean of bids is no price of a bus"}

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the marginal bid, and pay each seller the area under its own."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        book = yield from session.open(buyer)
        marginal, supply_kw, status, converged = yield from session.find_price(book, demand_kw)
        orders, supply_kw = book.ders[supply_kw > 0], supply_kw[supply_kw > 0]
        asked = yield from session.bid_cost(buyer, orders, supply_kw)
        prices = (asked / supply_kw).clip(min=session.rules.price_floor)
        trades = yield from session.settle(buyer, orders, supply_kw, prices)
        sold = trades.take(session.supplying(trades.der))
        sold_kwh = float(sold.delivered_kw.sum()) * session.hours
        mean = float(sold.revenue.sum()) / sold_kwh if sold_kwh else marginal
        quote = Quote(mean, status, converged, {"marginal_price_per_kwh": marginal})
        return Outcome({buyer: quote}, trades)
