"""Tells each strategy that listens how its period ended, once nothing can change that any more."""

import json
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.ledger import Ledger
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, poll
from dermarket.agents.setup import Setup
from dermarket.agents.strategies import learners, listeners
from dermarket.grid.arrays import Ints, Values
from dermarket.market.accounts import Outcome
from dermarket.market.learning.learners import Learner
from dermarket.market.strategies import ArrayStrategy, Feedback


class Heard(NamedTuple):
    """A DER confirms its Feedback. A learner's ask is for the record, and sets no price."""

    ask_per_kwh: Values


class Recall(NamedTuple):
    """An observer's question to a learner, after the run."""


class Memory(NamedTuple):
    """What a learner has learned, as JSON."""

    text: Values


@Prosumer.answers(Feedback)
def hear_outcome(der: Prosumer, feedback: Feedback, rows: Rows) -> Heard:
    """Pass the outcome on to the strategy."""
    strategy = der.strategy
    if rows is None:
        strategy.hear_outcome(feedback)
    else:
        assert isinstance(strategy, ArrayStrategy)
        strategy.hear_rows(feedback, rows)
    if not isinstance(strategy, Learner):
        return Heard(np.nan)
    asks = strategy.ask_per_kwh if rows is None else strategy.ask_per_kwh[rows]
    return Heard(asks if isinstance(feedback.reward, np.ndarray) else float(asks[0]))


@Prosumer.answers(Recall)
def recall(der: Prosumer, message: Recall, rows: Rows) -> Memory:
    """Write out the learner's memory."""
    learner = der.strategy
    assert isinstance(learner, Learner)
    own = range(len(learner.numbers)) if rows is None else rows.tolist()
    texts = [json.dumps(learner.memory(row)) for row in own]
    return Memory(np.array(texts) if np.ndim(der.asset.capacity_kw) else texts[0])


class Outcomes:
    """The part of an aggregator that writes to the DERs which have asked for their outcomes."""

    def __init__(self, setup: Setup, ledger: Ledger) -> None:
        self._ledger, self._ids = ledger, setup.ders.ids
        self._listens, self._learns = np.zeros((2, len(self._ids)), bool)
        self._listens[listeners(setup.ders)] = self._learns[learners(setup.ders)] = True
        self.wanted, self._any_learn = bool(self._listens.any()), bool(self._learns.any())
        self._home = setup.nearest_buyer() if self.wanted else np.empty(0, np.intp)
        self._no_prices = np.full(len(setup.buyers), np.nan)
        self._measured = setup.settings.learning.measured(setup.periods)

    def tell(self, period: int, present: Ints, outcome: Outcome) -> Protocol[None]:
        """Send their Feedback to the listeners among `present`. The sales stand without it."""
        ders, trades, count = present[self._listens[present]], outcome.trades, len(self._ids)
        prices = self._no_prices.copy()
        for buyer, quote in outcome.quotes.items():
            prices[buyer] = quote.price_per_kwh
        sold_kw = np.asarray(np.bincount(trades.der, trades.delivered_kw, count)[ders], float)
        reward = outcome.payouts(count)[ders]
        if self._any_learn and period in self._measured:
            self._ledger.count(learner_payout=float(reward[self._learns[ders]].sum()))
        feedback = Feedback(period, prices[self._home[ders]], sold_kw, reward)
        with suppress(NoAnswerError):
            (asks,) = yield from poll(ders, feedback, Heard, each=True)
            self._ledger.count(outcomes_heard=len(ders))
            if self._any_learn:
                own = self._learns[ders]
                self._ledger.record(
                    "learning",
                    der=self._ids[ders[own]],
                    ask_per_kwh=asks[own],
                    sold_kw=sold_kw[own],
                    reward=reward[own],
                )


def record_memories(group: AgentGroup, setup: Setup, ledger: Ledger) -> None:
    """Put on record what each learner knows at the end of a run."""
    if len(numbers := learners(setup.ders)):
        (texts,) = group.inspect(numbers, Recall())
        labels = setup.ders.labels("strategy")[numbers]
        ledger.record("learned", der=setup.ders.ids[numbers], strategy=labels, memory=texts)
