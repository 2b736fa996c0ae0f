"""Several aggregators that trade with their neighbours.

Each talks to its own DERs and utilities alone. Demands go up a tree of neighbours to a chair,
prices come down it, and the totals that answer them are added up on the way back.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.aggregator import Aggregator, Clients
from dermarket.agents.mechanisms.base import Opener, with_stages
from dermarket.agents.mechanisms.regions.areas import Region, plan_regions
from dermarket.agents.messages import Noted
from dermarket.agents.networks.allocation.exact import (
    Agreement,
    find_equilibrium,
    refuse_indivisible,
)
from dermarket.agents.networks.allocation.procurement import settle
from dermarket.agents.networks.allocation.supply import Finish, Lower, RegionalSupply, SupplySummary
from dermarket.agents.networks.base import Sale
from dermarket.agents.networks.per_utility import NO_DEMAND
from dermarket.agents.runtime.protocol import DERS, NoAnswerError, Protocol, ask, together
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.utility import Utility
from dermarket.market.accounts import ENERGY, Outcome, Transfer
from dermarket.market.clearing.allocation.equilibrium import Prices


class Ready(NamedTuple):
    """An aggregator passes on its utilities' ids and demands, and those of the ones behind it."""

    period: int
    demands: Mapping[int, tuple[str, float]]


class OpenSearch(NamedTuple):
    """The chair opens the search among the buyers that have a demand. Earlier awards are void."""

    demand_kw: dict[int, float]


class Settle(NamedTuple):
    """The chair has each aggregator settle with its DERs."""

    agreement: Agreement


class Close(NamedTuple):
    """Every DER has confirmed, so each aggregator bills its utilities."""


def aggregator_address(name: str) -> str:
    """Return the address of the aggregator with that id."""
    return f"aggregator {name}"


class _Agreed:
    """Settles what the chair's search has left with a region."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self.supply: RegionalSupply
        self.buyers: list[int] = []
        self.agreement: Agreement

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        supply, (quotes, _, trim), region = self.supply, self.agreement, self._region
        supply_kw = supply.supply_kw * trim[supply.columns]
        sales = zip(supply.buyers, supply_kw.T, supply.columns, strict=True)
        trades = yield from settle(
            session,
            [Sale(buyer, supply.orders, kw, quotes[j].price_per_kwh) for buyer, kw, j in sales],
        )
        transfers = []
        for buyer, (utility, home) in region.reach.items():
            sold = trades.take(trades.buyer == buyer)
            if home != region.id:
                payer = aggregator_address(home)
                transfers.append(Transfer(payer, session.sender, sold.revenue.sum(), ENERGY))
            session.record(
                "exchanges",
                seller=region.id,
                buyer=home,
                utility=utility,
                delivered_kw=float(sold.delivered_kw.sum()),
                loss_kw=float(sold.loss_kw.sum()),
                payment=float(sold.revenue.sum()),
            )
        priced = {  # each with what it gets from all aggregators' DERs
            buyer: quote._replace(supplied_kw=float(kw))
            for buyer, quote, kw in zip(self.buyers, quotes, self.agreement.supply_kw, strict=True)
        }
        return Outcome(dict.fromkeys(region.utilities, NO_DEMAND) | priced, trades, transfers)


def create_regions(model: Simulation, setup: Setup) -> Sequence[Opener]:
    """Add the aggregators of `setup` and their utilities, and return them."""
    aggregators = [RegionalAggregator(model, setup, region) for region in plan_regions(setup)]
    address_of = {number: one.name for one in aggregators for number in one.utilities}
    utilities = [Utility(model, n, buyer, address_of[n]) for n, buyer in enumerate(setup.buyers)]
    return [*aggregators, *utilities]


class RegionalAggregator(Aggregator):
    """One of several aggregators."""

    def __init__(self, model: Simulation, setup: Setup, region: Region) -> None:
        self._agreed = _Agreed(region)
        name, trade = aggregator_address(region.id), with_stages(self._agreed.trade, setup)
        super().__init__(model, setup, name, {DERS: Clients(region.ders)}, region.utilities, trade)
        self.region = region
        self._children = [aggregator_address(child) for child in region.children]
        self._reports: dict[str, Ready] = {}
        self._outcome: Outcome

    def _run(self) -> Protocol[None]:
        """Report its own demands, now that every utility has sent one."""
        demands = {n: (self.utilities[n], own.demand_kw) for n, own in self._demands.items()}
        return self._report(Ready(self._period, demands), self.name)

    def hear_ready(self, ready: Ready, sender: str) -> Noted:
        """Note the demands behind a neighbour."""
        self.start(self._report(ready, sender))
        return Noted()

    def _report(self, ready: Ready, sender: str) -> Protocol[None]:
        """Once all demands behind it are in, pass them on, or as the chair, trade."""
        self._reports[sender] = ready
        reports = [report for report in self._reports.values() if report.period == ready.period]
        if len(reports) <= len(self._children):
            return
        demands = dict(sorted(item for report in reports for item in report.demands.items()))
        if self.region.parent is not None:
            with suppress(NoAnswerError):  # the period then ends without a price, and says so
                parent = aggregator_address(self.region.parent)
                yield from ask(parent, Ready(ready.period, demands), Noted)
            return
        yield from self._until_all_answer(lambda: self._chair(demands))

    def _chair(self, demands: Mapping[int, tuple[str, float]]) -> Protocol[None]:
        demand_kw = {buyer: kw for buyer, (_, kw) in demands.items() if kw > 0}
        columns = [demands[buyer] for buyer in demand_kw]

        def record(column: int, price: float, supply_kw: float) -> None:
            utility, kw = columns[column]
            self._ledger.record_round("equilibrium", self.name, utility, price, supply_kw, kw)

        opening: SupplySummary = yield from self.relay(OpenSearch(demand_kw))
        refuse_indivisible(opening)
        agreement = Agreement([], *np.zeros((2, 0)))
        if demand_kw:
            needs_kw = np.array(list(demand_kw.values()))
            agreement = yield from find_equilibrium(
                self.relay, opening, needs_kw, self.rules, record
            )
        yield from self.relay(Settle(agreement))
        yield from self.relay(Close())

    def relay(self, request: Any, sender: str = "") -> Protocol[Any]:
        """Answer the chair's request for itself and for every aggregator behind it."""
        behind = [ask(child, request, tuple) for child in self._children]
        if isinstance(request, Close):  # in turn, so that the records have one order
            for step in (self._answer(request), *behind):
                yield from step
            return Noted()
        answers: list[Any] = yield from together([self._answer(request), *behind])
        return Noted() if isinstance(answers[0], Noted) else reduce(lambda a, b: a.plus(b), answers)

    def _answer(self, request: Any) -> Protocol[Any]:
        agreed = self._agreed
        try:
            if isinstance(request, OpenSearch):
                agreed.buyers = list(request.demand_kw)
                session = self._session()
                agreed.supply = RegionalSupply(session, request.demand_kw, list(self.region.reach))
                return (yield from agreed.supply.open())
            if isinstance(request, Settle):
                agreed.agreement = request.agreement
                self._outcome = yield from self._trade(agreed.supply.session)
            elif isinstance(request, Close):
                yield from self._close(agreed.supply.session, self._outcome)
            else:
                return (yield from agreed.supply.answer(request))
        except NoAnswerError as error:
            self._drop(error)
            raise
        return Noted()


RegionalAggregator.answers(Ready)(RegionalAggregator.hear_ready)
for _kind in (OpenSearch, Prices, Lower, Finish, Settle, Close):
    RegionalAggregator.answers(_kind)(RegionalAggregator.relay)
