"""The aggregator's regulated mark-up (Allocation, section II.C)."""

import numpy as np

from dermarket.agents.ledger import Outcome
from dermarket.agents.mechanisms.base import Mechanism
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup


def with_markup(mechanism: Mechanism, setup: Setup) -> Mechanism:
    """Return `mechanism`, followed by the mark-up if the scenario has one."""
    return Markup(mechanism, len(setup.ders)) if setup.settings.market.markup else mechanism


class Markup(Mechanism):
    """Bills utilities above the DERs' price, and passes a share of that on by energy delivered."""

    def __init__(self, market: Mechanism, ders: int) -> None:
        self._market = market
        self._ders = ders

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade, then add each buyer's retail price and each DER's part of the mark-up."""
        outcome = yield from self._market.trade(session)
        rules, trades, quotes = session.rules, outcome.trades, {}
        markup_per_kwh = np.zeros(max(outcome.quotes) + 1)
        for buyer, quote in outcome.quotes.items():
            retail = float(np.minimum(quote.price_per_kwh * (1 + rules.markup), rules.price_cap))
            markup_per_kwh[buyer] = retail - quote.price_per_kwh
            quotes[buyer] = quote._replace(extras={**quote.extras, "retail_price_per_kwh": retail})
        paid = markup_per_kwh[trades.buyer] * trades.delivered_kw * session.hours
        passed_on = np.bincount(trades.der, rules.markup_to_ders * paid, self._ders).astype(float)
        if outcome.side_payment is not None:
            passed_on += outcome.side_payment
        return outcome._replace(quotes=quotes, side_payment=passed_on)
