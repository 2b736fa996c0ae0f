"""The aggregator: it collects demands, runs the mechanism, and bills the utilities."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from dermarket.agents.ledger import NO_ANSWER, Outcome
from dermarket.agents.mechanisms import Mechanism
from dermarket.agents.messages import Bill, Demand, Noted
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import DERS, NoAnswerError, Protocol, ask, together
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.agents.utility import utility_address
from dermarket.grid.arrays import Ints
from dermarket.market.clearing.rules import MarketRules


class Aggregator(Participant):
    """The market operator. Of its DERs and utilities it knows only the addresses."""

    def __init__(
        self,
        model: Simulation,
        name: str,
        ders: Ints,
        utilities: Mapping[int, str],
        rules: MarketRules,
        mechanism: Mechanism,
    ) -> None:
        super().__init__(model, name, model.post)
        self.ders = ders
        self.utilities = utilities
        self.rules = rules
        self.mechanism = mechanism
        self._hours = model.hours
        self._ledger = model.ledger
        self._pieces = 1 + model.setup.ders.stores
        self._period = -1
        self._demand_kw: dict[int, float] = {}
        self._last_price: dict[int, float] = {}

    def take_demand(self, demand: Demand, sender: str) -> Noted:
        """Note a demand, and start trading once every utility has sent one."""
        if demand.period != self._period:
            self._period, self._demand_kw = demand.period, {}
        self._demand_kw[demand.buyer] = demand.demand_kw
        if len(self._demand_kw) == len(self.utilities):
            self.start(self._trade())
        return Noted()

    def _trade(self) -> Protocol[None]:
        """Run the mechanism, and again among those that remain whenever DERs fall silent."""
        ders = self.ders
        while True:
            session = self._session(ders)
            try:
                outcome = yield from self.mechanism.trade(session)
                break
            except NoAnswerError as error:
                if error.recipient != DERS or error.numbers is None:
                    return
                ders = np.setdiff1d(ders, error.numbers)
                if not len(ders):
                    self._record_silence()
                if not 0 < len(ders) < len(session.ders):
                    return
        yield from self._close(session, outcome)

    def _record_silence(self) -> None:
        for buyer, utility in self.utilities.items():
            self._ledger.record_price(
                utility, self._demand_kw[buyer], 0.0, NO_ANSWER, len(self.ders)
            )

    def _close(self, session: TradingSession, outcome: Outcome) -> Protocol[None]:
        bills = self._record(session, outcome)
        with suppress(NoAnswerError):  # the sales are confirmed, and stand without the bill
            yield from together([ask(address, bill, Noted) for address, bill in bills.items()])

    def _session(self, ders: Ints) -> TradingSession:
        return TradingSession(
            sender=self.name,
            period=self._period,
            hours=self._hours,
            rules=self.rules,
            ders=ders,
            demand_kw=dict(sorted(self._demand_kw.items())),
            utility=self.utilities,
            last_price=self._last_price,
            ledger=self._ledger,
            pieces=self._pieces,
        )

    def _record(self, session: TradingSession, outcome: Outcome) -> dict[str, Bill]:
        silent = len(self.ders) - len(session.ders)
        if silent:
            session.warn("Some DERs did not answer. The price is that of the others.")
        session.commit()
        self._ledger.outcomes.append((session.period, outcome))
        bills = {}
        for buyer, utility in self.utilities.items():
            quote = outcome.quotes[buyer]
            supplied_kw = self._supplied_kw(outcome, buyer)
            self._ledger.record_price(utility, session.demand_kw[buyer], supplied_kw, quote, silent)
            price = quote.extras.get("retail_price_per_kwh", quote.price_per_kwh)
            bills[utility_address(utility)] = Bill(session.period, price, supplied_kw)
            if quote.converged and supplied_kw > 0:
                self._last_price[buyer] = quote.price_per_kwh
        return bills

    def _supplied_kw(self, outcome: Outcome, buyer: int) -> float:
        if (supplied_kw := outcome.quotes[buyer].supplied_kw) is not None:
            return supplied_kw
        return float(outcome.trades.delivered_kw[outcome.trades.buyer == buyer].sum())


Aggregator.answers(Demand)(Aggregator.take_demand)
