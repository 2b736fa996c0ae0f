"""The aggregator's regulated mark-up (Allocation, section II.C)."""

import numpy as np

from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import Trade, TradingSession
from dermarket.market.accounts import Outcome, Transfer


class Markup:
    """Bills utilities above the DERs' price, and passes a share of that on by energy delivered."""

    def __init__(self, market: Trade) -> None:
        self._market = market

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade, then add each buyer's retail price and each DER's part of the mark-up."""
        outcome = yield from self._market(session)
        rules, trades, quotes = session.rules, outcome.trades, {}
        markup_per_kwh = np.zeros(max(outcome.quotes) + 1)
        for buyer, quote in outcome.quotes.items():
            retail = float(np.minimum(quote.price_per_kwh * (1 + rules.markup), rules.price_cap))
            markup_per_kwh[buyer] = retail - quote.price_per_kwh
            quotes[buyer] = quote._replace(extras={**quote.extras, "retail_price_per_kwh": retail})
        paid = markup_per_kwh[trades.buyer] * trades.delivered_kw * session.hours
        passed_on = Transfer(session.sender, trades.der, rules.markup_to_ders * paid, "mark-up")
        return outcome._replace(quotes=quotes, transfers=[*outcome.transfers, passed_on])
