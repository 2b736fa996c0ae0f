"""Roth-Erev and tabular Q-learning bidders. Each learns alone, from its own outcomes."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints, Values, any_of
from dermarket.market.curves import Curve, QuadraticCurve
from dermarket.market.learning.rules import LearningRules
from dermarket.market.strategies import STRATEGIES, ArrayStrategy, Feedback, with_ask
from dermarket.market.streams import stream

_BLOCK = 512  # periods for which a DER draws its random numbers at once
_LEAST_PROPENSITY = 1e-300  # so that forgetting without rewards never leaves only zeros


class LearningTerms(NamedTuple):
    """The public rules of a run, as far as a learner needs them."""

    rules: LearningRules
    seed: int
    periods: int
    price_floor: float
    highest_ask_per_kwh: float


class Learner(ArrayStrategy):
    """Chooses one of its asks in each period, and bids its cost raised to start there.

    Only an outcome changes what it knows. So a period may be opened again, or be missed.
    """

    # The arrays that hold what it knows, with a row for each DER.
    remembered: ClassVar[tuple[str, ...]] = ("periods",)

    def __init__(self, numbers: Ints, terms: LearningTerms, stake: Floats) -> None:
        """`stake` is about the most that each DER could earn in a period."""
        super().__init__(numbers)
        self.rules, self._terms = terms.rules, terms
        self.periods = np.zeros(len(numbers), np.intp)  # from which each has learned
        self.deviates = np.zeros(len(numbers), bool)
        self.ask_per_kwh = np.full(len(numbers), np.nan)
        self._rows = np.arange(len(numbers))
        self._action = np.zeros(len(numbers), np.intp)
        self._last_price = np.full(len(numbers), np.nan)
        self._test_prices: dict[int, Floats] = {}  # by period, up to a forced deviation
        self._shares = np.linspace(0.0, 1.0, self.rules.actions) ** self.rules.ask_power
        self._test = self.rules.test(terms.periods)
        self._deviation = self.rules.deviation_period(terms.periods)
        self._period, self._block, self._draws = -1, -1, np.empty(0)

    def choose(self, chance: Floats) -> Ints:
        """Return each DER's action, given its own random number from 0 to 1."""
        raise NotImplementedError

    def best(self) -> Ints:
        """Return the action that each DER holds to be its best, and the lowest of equal ones."""
        raise NotImplementedError

    def update(self, rows: Ints, action: Ints, feedback: Feedback) -> None:
        """Learn from the outcome of `action`."""
        raise NotImplementedError

    def bid(self, cost: Curve, period: int) -> Curve:
        """Return the cost, raised to this period's ask."""
        own = cost.a if type(cost) is QuadraticCurve else cost.marginal_cost(0.0)
        highest = np.maximum(own, self._terms.highest_ask_per_kwh)
        if period != self._period:
            self._period = period
            self._action = self.best() if period in self._test else self.choose(self._draw(period))
        if period == self._deviation:
            asks = np.reshape(own, (-1, 1)) + np.outer(highest - own, self._shares)
            below = (asks < self._expected_price()[:, None] - 1e-9 * abs(asks)).sum(axis=1)
            self._action = np.where(self.deviates, np.maximum(below - 1, 0), self._action)
        self.ask_per_kwh = np.minimum(own + self._shares[self._action] * (highest - own), highest)
        single = not isinstance(cost.limit_kw, np.ndarray)
        return with_ask(cost, float(self.ask_per_kwh[0]) if single else self.ask_per_kwh)

    def hear_rows(self, feedback: Feedback, rows: Ints | slice) -> None:
        """Learn from the period, unless it is one of the test."""
        if feedback.period == self._period and feedback.period not in self._test:
            self.update(self._rows[rows], self._action[rows], feedback)
            self.periods[rows] += 1
        self._last_price[rows] = feedback.price_per_kwh
        if self._test.start <= feedback.period < (self._deviation or 0):
            self._test_prices[feedback.period] = self._last_price.copy()

    def _expected_price(self) -> Floats:
        """Return what followed the last price earlier in the test, or else that price."""
        expected = self._last_price
        for earlier, later in pairwise(self._test_prices.values()):
            expected = np.where(np.isclose(earlier, self._last_price, 1e-7, 0), later, expected)
        return expected

    def memory(self, row: int) -> dict[str, Any]:
        """Return what one DER has learned, as plain numbers and lists."""
        return {name: getattr(self, name)[row].tolist() for name in self.remembered}

    def restore(self, row: int, memory: Mapping[str, Any]) -> None:
        """Give one DER an earlier `memory`. Raise a ValueError if that cannot be one."""
        for name in self.remembered:
            own, given = getattr(self, name), np.asarray(memory.get(name, np.nan), float)
            if given.shape != own.shape[1:] or not self._admits(name, given):
                raise ValueError(f"its '{name}' is missing or is not as dermarket wrote it")
            own[row] = given

    def _admits(self, name: str, given: Floats) -> bool:
        return bool(0 <= given < 2**53 if name == "periods" else np.isfinite(given).all())

    def _draw(self, period: int) -> Floats:
        block, at = divmod(period, _BLOCK)
        if block != self._block:
            size = min(_BLOCK, self._terms.periods - block * _BLOCK)
            streams = (stream(self._terms.seed, "learner", n, block) for n in self.numbers.tolist())
            self._block, self._draws = block, np.column_stack([s.random(size) for s in streams])
        chance: Floats = self._draws[at]
        return chance


@STRATEGIES.add("q_learning")
class QLearner(Learner):
    """Q(s, a) ← (1 − α)·Q(s, a) + α·(reward + δ·max Q(s′, ·)), where s is the last price.

    A value that has been updated n times moves by 1/(1 + (1 − δ)·n), until that falls to α. At a
    constant α the rarely tried asks would lag behind the others, and look worse than they are.
    """

    remembered = ("periods", "state", "q_values", "visits")

    def __init__(self, numbers: Ints, terms: LearningTerms, stake: Floats) -> None:
        super().__init__(numbers, terms, stake)
        levels = self.rules.price_levels
        self.q_values = np.zeros((len(numbers), levels, self.rules.actions))
        self.visits = np.zeros_like(self.q_values)
        self.state = np.zeros(len(numbers), np.intp)
        prices = np.linspace(terms.price_floor, terms.highest_ask_per_kwh, levels)
        # The margin keeps a price that lies halfway between two levels from flipping by rounding.
        self._edges = prices[:-1] + np.diff(prices) * (0.5 + 1e-6)

    def best(self) -> Ints:
        """Return the action with the highest value in the present state."""
        action: Ints = self.q_values[self._rows, self.state].argmax(axis=1)
        return action

    def choose(self, chance: Floats) -> Ints:
        """Return any action with the chance ε, and otherwise the best."""
        epsilon, action = np.exp(self.periods / -self.rules.exploring_periods), self.best()
        if any_of(exploring := chance < epsilon):
            action[exploring] = chance[exploring] / epsilon[exploring] * self.rules.actions
        return action

    def update(self, rows: Ints, action: Ints, feedback: Feedback) -> None:
        """Move one value towards the reward and the worth of the next state."""
        values, visits, discount = self.q_values.ravel(), self.visits.ravel(), self.rules.discount
        following = self.q_values[rows, self._level(feedback.price_per_kwh)]
        target = feedback.reward + discount * np.maximum.reduce(following, axis=1)
        cell = np.ravel_multi_index((rows, self.state[rows], action), self.q_values.shape)
        old, count = values[cell], visits[cell]
        rate = np.maximum(1 / (1 + (1 - discount) * count), self.rules.rate)
        values[cell], visits[cell] = old + rate * (target - old), count + 1

    def hear_rows(self, feedback: Feedback, rows: Ints | slice) -> None:
        """Learn, and move to the state of the new price."""
        super().hear_rows(feedback, rows)
        self.state[rows] = self._level(feedback.price_per_kwh)

    def _level(self, price: Values) -> Values:
        return self._edges.searchsorted(price)  # no price counts as the highest

    def _admits(self, name: str, given: Floats) -> bool:
        if name == "state":
            return float(given) in range(self.rules.price_levels)
        return super()._admits(name, given) and (name != "visits" or bool(given.min() >= 0))


@STRATEGIES.add("roth_erev")
class RothErev(Learner):
    """Asks in proportion to propensities, which fade and are reinforced by rewards."""

    remembered = ("periods", "lowest_reward", "propensities")

    def __init__(self, numbers: Ints, terms: LearningTerms, stake: Floats) -> None:
        super().__init__(numbers, terms, stake)
        # At first it is as if each ask had earned the whole stake for as long as it remembers.
        weight = 1 / max(self.rules.recency * self.rules.actions, 0.01)
        first = np.maximum(stake * weight, _LEAST_PROPENSITY)
        self.propensities = np.outer(first, np.ones(self.rules.actions))
        self.lowest_reward = np.zeros(len(numbers))  # a prosumer's can be negative

    def best(self) -> Ints:
        """Return the likeliest action."""
        action: Ints = self.propensities.argmax(axis=1)
        return action

    def choose(self, chance: Floats) -> Ints:
        """Return an action with a probability in proportion to its propensity."""
        totals = self.propensities.cumsum(axis=1)
        action: Ints = (totals[:, :-1] <= (chance * totals[:, -1])[:, None]).sum(axis=1)
        return action

    def update(self, rows: Ints, action: Ints, feedback: Feedback) -> None:
        """Forget a little, and share the reward between the action and the others."""
        rules = self.rules
        self.lowest_reward[rows] = lowest = np.minimum(self.lowest_reward[rows], feedback.reward)
        shares = np.full((len(rows), rules.actions), rules.experimentation / (rules.actions - 1))
        shares[np.arange(len(rows)), action] = 1 - rules.experimentation
        kept = (1 - rules.recency) * self.propensities[rows]
        gained = shares * (feedback.reward - lowest)[:, None]
        self.propensities[rows] = np.maximum(kept + gained, _LEAST_PROPENSITY)

    def _admits(self, name: str, given: Floats) -> bool:
        return super()._admits(name, given) and (name != "propensities" or bool(given.min() > 0))
