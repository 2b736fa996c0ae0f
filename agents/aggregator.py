"""The aggregator: it collects demands, runs the mechanism, and bills the buyers."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.feedback import Outcomes
from dermarket.agents.ledger import Failure
from dermarket.agents.messages import Bill, Demand, Noted, Tariff
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import DERS, NoAnswerError, Protocol, ask, together
from dermarket.agents.session import GiveUpError, Trade, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.utility import utility_address
from dermarket.grid.arrays import Ints
from dermarket.market.accounts import ENERGY, UPSTREAM, Outcome, Transfer


class Clients(NamedTuple):
    """A group that an aggregator calls on, and what it means if some of them fall silent."""

    numbers: Ints
    warning: str = "Some DERs did not answer. The price is that of the others."
    needed: bool = True  # whether it gives up once all are silent


class Aggregator(Participant):
    """The market operator. Of its DERs and buyers it knows only the addresses.

    It trades once every utility and the upstream grid have written. A buyer whose id is empty or
    its own stands for no utility.
    """

    def __init__(
        self,
        model: Simulation,
        setup: Setup,
        name: str,
        clients: Mapping[str, Clients],
        utilities: Mapping[int, str],
        trade: Trade,
    ) -> None:
        super().__init__(model, name, model.post, setup.buyers[min(utilities, default=0)].bus)
        self.clients = clients
        self.utilities = utilities
        self.rules = setup.settings.market
        self._trade, self._hours, self._ledger = trade, model.hours, model.ledger
        self._billed = [] if setup.response else [n for n, id_ in utilities.items() if id_]
        self._upstream = setup.upstream is not None
        self._pieces = 3 if setup.ders.flexible else 1 + setup.ders.stores
        self._outcomes = Outcomes(setup, model.ledger)
        self._period = -1
        self._present: dict[str, Ints] = {}
        self._demands: dict[int, Demand] = {}
        self._tariff: Tariff | None = None
        self._last_price: dict[int, float] = {}

    def begin_period(self, period: int) -> None:
        """Forget the last period's orders. With nobody to wait for, start trading."""
        self._period, self._tariff = period, None
        self._present = {group: own.numbers for group, own in self.clients.items()}
        self._demands = {n: Demand(period, n, 0.0) for n in self.utilities if n not in self._billed}
        self._start_if_ready()

    def take_order(self, order: Demand | Tariff, sender: str) -> Noted:
        """Note a utility's demand or the upstream tariff."""
        if isinstance(order, Demand):
            self._demands[order.buyer] = order
        else:
            self._tariff = order
        self._start_if_ready()
        return Noted()

    def _start_if_ready(self) -> None:
        if len(self._demands) == len(self.utilities) and self._upstream == bool(self._tariff):
            self.start(self._run())

    def _run(self) -> Protocol[None]:
        return self._until_all_answer(self._attempt)

    def _until_all_answer(self, attempt: Callable[[], Protocol[None]]) -> Protocol[None]:
        """Make `attempt`, and again among those that remain whenever clients fall silent."""
        while True:
            try:
                return (yield from attempt())
            except GiveUpError as error:
                self._ledger.failure = Failure(error.status)
                if error.advice:
                    self._ledger.warn(error.advice)
                return None
            except NoAnswerError as error:
                if error.recipient not in self.clients:
                    return None  # the period ends without a price, and says so

    def _attempt(self) -> Protocol[None]:
        session = self._session()
        try:
            outcome = yield from self._trade(session)
        except NoAnswerError as error:
            self._drop(error)
            group = error.recipient
            if error.numbers is None or len(self._present[group]) or not self.clients[group].needed:
                raise
            self._ledger.failure = Failure(silent_ders=self._silent(self._present, DERS))
            return
        yield from self._close(session, outcome)

    def _drop(self, error: NoAnswerError) -> None:
        if error.numbers is not None:
            group = error.recipient
            self._present[group] = np.setdiff1d(self._present[group], error.numbers)

    def _silent(self, present: Mapping[str, Ints], group: str) -> int:
        return len(self.clients[group].numbers) - len(present[group])

    def _session(self) -> TradingSession:
        demands = dict(sorted(self._demands.items()))
        return TradingSession(
            sender=self.name,
            period=self._period,
            hours=self._hours,
            rules=self.rules,
            present=dict(self._present),
            demand_kw={buyer: demand.demand_kw for buyer, demand in demands.items()},
            utility=self.utilities,
            last_price=self._last_price,
            ledger=self._ledger,
            pieces=self._pieces,
            demands=demands,
            tariff=self._tariff,
        )

    def _close(self, session: TradingSession, outcome: Outcome) -> Protocol[None]:
        bills = self._record(session, outcome)
        letters: list[Protocol[Any]] = [ask(to, bill, Noted) for to, bill in bills.items()]
        if self._outcomes.wanted:  # first, so that a lost bill does not cut it short
            letters.insert(0, self._outcomes.tell(session.period, session.ders, outcome))
        with suppress(NoAnswerError):  # the sales are confirmed, and stand without the bill
            yield from together(letters)

    def _record(self, session: TradingSession, outcome: Outcome) -> dict[str, Bill]:
        """Write the period to the ledger, and return the bills by address."""
        for group, clients in self.clients.items():
            if self._silent(session.present, group):
                session.warn(clients.warning)
        session.commit()
        trades, bills, silent = outcome.trades, {}, self._silent(session.present, DERS)
        transfers = [Transfer(self.name, trades.der, trades.revenue, ENERGY)]
        for buyer, utility in self.utilities.items():
            quote = outcome.quotes[buyer]
            if quote.status == "no_demand" and quote.price_per_kwh < session.rules.price_floor:
                quote = quote._replace(price_per_kwh=session.rules.price_floor)
            demand_kw = session.demand_kw[buyer] if quote.demand_kw is None else quote.demand_kw
            if (supplied_kw := quote.supplied_kw) is None:
                supplied_kw = float(trades.delivered_kw[trades.buyer == buyer].sum())
            self._ledger.record_price(utility, demand_kw, supplied_kw, quote, silent)
            if quote.converged and supplied_kw > 0:
                self._last_price[buyer] = quote.price_per_kwh
            if buyer in self._billed:
                price = quote.extras.get("retail_price_per_kwh", quote.price_per_kwh)
                bills[utility_address(utility)] = Bill(session.period, price, supplied_kw)
                amount = price * supplied_kw * self._hours if supplied_kw else 0.0
                transfers.append(Transfer(utility, self.name, amount, ENERGY))
        if tariff := self._tariff:
            net_kw = sum(
                quote.extras.get("export_kw", 0.0) - quote.extras.get("import_kw", 0.0)
                for quote in outcome.quotes.values()
            )
            price = tariff.export_price_per_kwh if net_kw > 0 else tariff.import_price_per_kwh
            bills[UPSTREAM] = Bill(session.period, price, net_kw)
        outcome = outcome._replace(transfers=[*transfers, *outcome.transfers])
        self._ledger.outcomes.append((session.period, outcome))
        return bills


Aggregator.answers(Demand)(Aggregator.take_order)
Aggregator.answers(Tariff)(Aggregator.take_order)
