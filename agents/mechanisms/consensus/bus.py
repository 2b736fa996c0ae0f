"""The agent of a bus. The elected root leads waves down its tree, and only sums come back."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from dermarket.agents.feedback import Outcomes
from dermarket.agents.mechanisms.consensus.account import BusAccount
from dermarket.agents.mechanisms.consensus.election import Candidate, TreeNode
from dermarket.agents.mechanisms.consensus.gossip import Gossip, GossipRules
from dermarket.agents.mechanisms.consensus.local import Connections, LocalOrders
from dermarket.agents.mechanisms.consensus.records import Records
from dermarket.agents.mechanisms.consensus.waves import (
    BranchSupply,
    Conclude,
    SettleBranch,
    Settled,
    StartGossip,
    Survey,
    Surveyed,
    TrialPrices,
)
from dermarket.agents.messages import Noted
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask, together
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Values
from dermarket.market.clearing.consensus import (
    TRIALS,
    BalancingRule,
    OrderTotals,
    SumSearch,
    averaging_weights,
    trial_prices,
)
from dermarket.market.clearing.rules import MarketRules

T = TypeVar("T")

_ATTEMPTS = 5  # at a period, if somebody falls silent in the middle of it
# Averages are known less exactly than sums, so supply this little short of demand meets it.
_AVERAGE_ROUNDING = 1e-9


class _Undecided(NamedTuple):
    """The children whose supply differs between two prices, and the supply of all the others."""

    low: float = np.inf
    high: float = -np.inf
    others_kw: Values = 0.0
    children: Sequence[str] = ()


class Bus(TreeNode):
    """Hears its own DERs, utility and upstream grid, and the buses that a line joins it to.

    Under gossip, its estimates are its own row of `gossip`.
    """

    def __init__(
        self,
        model: Simulation,
        number: int,
        name: str,
        neighbours: Sequence[str],
        candidate: Candidate,
        connections: Connections,
        rules: MarketRules,
        gossip: Gossip | None,
        records: Records,
        outcomes: Outcomes,
    ) -> None:
        super().__init__(model, number, name, neighbours, candidate)
        self.connections, self.rules = connections, rules
        self._gossip, self._records = gossip, records
        self._outcomes, self._hours = outcomes, model.hours
        self._settled: tuple[BusAccount, float]  # and at what price
        self._period = self._attempt = 0
        self._orders = LocalOrders(connections, 0, rules.price_floor)
        self._undecided = _Undecided()
        # Only a root uses these.
        self._search: SumSearch
        self._last_price: float | None = None
        self._last_gossip: tuple[int, ...] = ()  # the period, and the size of its tree

    def begin_period(self, period: int) -> None:
        """Stand for election, and lead the period if it wins."""
        self._period, self._attempt = period, 0
        self.call_election()

    def lead(self) -> Protocol[None]:
        """Survey the part, and search for its price, or have the buses gossip first."""
        attempt, part = self._attempt + 1, self.branch
        try:
            totals, mixing_rounds = yield from self.survey(Survey(attempt, part.line_ends), None)
            totals = self._orders.add_upstream(totals)
            self._search = search = SumSearch(totals, self.rules, self._last_price)
            if self._gossip is None or part.buses == 1 or search.result or search.short:
                return (yield from self._close_bracket(0))
            warm = self._last_gossip == (self._period - 1, part.buses, part.line_ends)
            self._last_gossip = ()  # if this attempt fails, the buses' memories no longer add up
            rules = GossipRules(*averaging_weights(mixing_rounds), part.diameter, warm)
            yield from self.start_gossip(StartGossip(attempt, search.prices, rules), None)
        except NoAnswerError:
            yield from self._try_again(attempt)

    def _close_bracket(self, rounds: int) -> Protocol[None]:
        """Close the bracket with sums from the tree, and settle."""
        attempt, search = self._attempt, self._search
        try:
            for _ in range(self.rules.max_rounds):
                if search.result:
                    break
                trial = TrialPrices(attempt, rounds := rounds + 1, search.prices)
                (supply_kw,) = yield from self.sum_supply(trial, None)
                nearest = search.hear(supply_kw)
                price = float(trial.prices[nearest])
                self._records.trial(self.name, price, supply_kw[:, nearest], search.demand_kw)
            balance = search.result or BalancingRule(np.nan, "unsettled")
            yield from self.settle(SettleBranch(attempt, rounds + 1, balance), None)
        except NoAnswerError:
            return (yield from self._try_again(attempt))
        if balance.status == "cleared":
            self._last_price = balance.price_per_kwh
        self._records.close(self.number, self.priority, self.branch.buses, balance, rounds)
        if self._outcomes.wanted:
            with suppress(NoAnswerError):  # the sales stand without it
                yield from self.tell_outcomes(Conclude(attempt), None)

    def _try_again(self, attempt: int) -> Protocol[None]:
        if attempt != self._attempt:
            return
        if attempt < _ATTEMPTS:
            yield from self.lead()
        else:
            self._attempt += 1
            self._records.close(self.number, self.priority, self.branch.buses, None, 0)

    def survey(self, survey: Survey, sender: str | None) -> Protocol[Surveyed]:
        """Open this bus's orders, and add their totals to those of its children."""
        if sender == self.parent and survey.attempt > self._attempt:
            self._attempt, self.trading = survey.attempt, True
            self._orders = LocalOrders(self.connections, self._period, self.rules.price_floor)
            self._undecided = _Undecided()
            self._records.forget(self.number)
            if self._gossip:
                self._gossip.reset(self.number, survey.attempt, self.reachable)
        opening = self._orders.open()
        own, below = yield from self._echo(survey, sender, Surveyed, opening, self.children)
        # A line evens out its two sides in about the time that the smaller takes to drain by it.
        ends = self.branch.line_ends
        rounds = ends * (1 - ends / survey.line_ends) if ends else 0.0
        rounds += max((one.mixing_rounds for one in below), default=0.0)
        return Surveyed(reduce(OrderTotals.plus, (one.totals for one in below), own), rounds)

    def start_gossip(self, start: StartGossip, sender: str | None) -> Protocol[Noted]:
        """Pass the word on, and start from this bus's own surplus."""

        def begin() -> Protocol[None]:
            assert self._gossip is not None
            surplus_kw = yield from self._surplus_kw(start.prices)
            if start.attempt == self._attempt:
                self._gossip.begin(self.number, start.prices, surplus_kw, start.rules, self)

        # A wave resumes only when the whole branch has answered, and gossip need not wait for that.
        self._check(start, sender)
        self.start(self._unless_silent(begin()))
        yield from together([ask(child, start, Noted) for child in self.children])
        return Noted()

    def narrow(self, low: float, high: float) -> None:
        """Go on gossiping at new trial prices, within a bracket on which all buses agree."""

        def resume(attempt: int) -> Protocol[None]:
            assert self._gossip is not None
            surplus_kw = yield from self._surplus_kw(prices := trial_prices(low, high))
            if attempt == self._attempt:
                self._gossip.resume(self.number, prices, surplus_kw)

        self.start(self._unless_silent(resume(self._attempt)))

    def conclude(self, bracket: tuple[float, float] | None, rounds: int) -> None:
        """Hear that gossip has ended, without a bracket if the rounds ran out."""
        if self.parent is None:
            if bracket is None:
                self._search.fail("unsettled")
            else:
                self._search.prices = trial_prices(*bracket)
                self._last_gossip = self._period, self.branch.buses, self.branch.line_ends
            self.start(self._close_bracket(rounds))

    def give_up(self) -> None:
        """Stop gossiping. The silence spreads to the root, which starts again."""
        assert self._gossip is not None
        self._gossip.stop(self.number)
        if self.parent is None:
            self.start(self._try_again(self._attempt))

    def sum_supply(self, trial: TrialPrices, sender: str | None) -> Protocol[BranchSupply]:
        """Add this bus's supply to that of its children, and ask only those that may differ."""
        prices = trial.prices
        low, high, known_kw, asked = self._undecided
        if not (low <= prices[0] and prices[-1] <= high):
            known_kw, asked = 0.0, self.children
        own = self._orders.supply_kw(prices)
        own_kw, below = yield from self._echo(trial, sender, BranchSupply, own, asked)
        total_kw, undecided = own_kw + known_kw, []
        for child, (supply_kw,) in zip(asked, below, strict=True):
            total_kw += supply_kw
            if supply_kw[:, 0].tolist() == supply_kw[:, -1].tolist():
                known_kw = known_kw + supply_kw
            else:
                undecided.append(child)
        self._undecided = _Undecided(prices[0], prices[-1], known_kw, undecided)
        self._records.estimate(trial.round, self.number, prices[TRIALS // 2])
        return BranchSupply(total_kw)

    def settle(self, settle: SettleBranch, sender: str | None) -> Protocol[Settled]:
        """Settle with those connected here, and pass on what the branch has left."""
        own = self._orders.settle(settle.balance)
        account, below = yield from self._echo(settle, sender, Settled, own, self.children)
        self._settled = account, settle.balance.price_per_kwh
        net_kw = account.net_kw + sum(one.net_kw for one in below)
        self._records.estimate(settle.round, self.number, settle.balance.price_per_kwh)
        self._records.file(self.number, self.root_priority, self.parent, net_kw, account)
        return Settled(net_kw)

    def tell_outcomes(self, wave: Conclude, sender: str | None) -> Protocol[Noted]:
        """Tell those of its DERs that listen how their period ended."""
        account, price = self._settled
        own = self._outcomes.tell(self._period, account.ders, account.outcome(price, self._hours))
        yield from self._echo(wave, sender, Noted, own, self.children)
        return Noted()

    def _echo(
        self,
        wave: Message,
        sender: str | None,
        answer: type[T],
        own: Protocol[Message],
        children: Sequence[str],
    ) -> Protocol[tuple[Message, list[T]]]:
        """Do `own` work while `children` answer `wave`."""
        self._check(wave, sender)
        result, *below = yield from together([own, *(ask(c, wave, answer) for c in children)])
        self._check(wave, sender)
        return result, below

    def _check(self, wave: Message, sender: str | None) -> None:
        if sender != self.parent or wave.attempt != self._attempt:
            raise NoAnswerError(self.name)

    def _surplus_kw(self, prices: Floats) -> Protocol[Floats]:
        orders = self._orders
        supply_kw = yield from orders.supply_kw(prices)
        # Answers that cannot be true count as none here. The root's own trials then find them.
        total_kw = np.nan_to_num(supply_kw.sum(axis=0))
        return np.asarray(total_kw - orders.demand_kw * (1 - _AVERAGE_ROUNDING))

    def _unless_silent(self, protocol: Protocol[None]) -> Protocol[None]:
        attempt = self._attempt
        try:
            yield from protocol
        except NoAnswerError:
            if attempt == self._attempt:
                self.give_up()


Bus.answers(Survey)(Bus.survey)
Bus.answers(StartGossip)(Bus.start_gossip)
Bus.answers(TrialPrices)(Bus.sum_supply)
Bus.answers(Conclude)(Bus.tell_outcomes)
Bus.answers(SettleBranch)(Bus.settle)
