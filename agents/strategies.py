"""Which DER has which strategy, and how each is made."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.market.assets import Population
from dermarket.market.learning.learners import Learner, LearningTerms
from dermarket.market.learning.steered import STEERED, Steered
from dermarket.market.strategies import STRATEGIES, Strategy


def strategy_classes(ders: Population) -> dict[str, type[Strategy]]:
    """Return the class for each label in use. That of a plugin which is not loaded is left out."""
    known: Mapping[str, type[Strategy]] = {"": Strategy, STEERED: Steered, **STRATEGIES}
    labels = dict.fromkeys(ders.extras.get("strategy", [""]))
    return {label: known[label] for label in labels if label in known}


def learners(ders: Population) -> Ints:
    """Return the numbers of the DERs that have a built-in learner, or a subclass of one."""
    classes = strategy_classes(ders)
    return _having(ders, [label for label in classes if _learns(classes[label])])


def listeners(ders: Population) -> Ints:
    """Return the numbers of the DERs whose strategy wants to hear its outcomes."""
    classes = strategy_classes(ders)
    return _having(ders, [label for label in classes if _listens(classes[label])])


def _learns(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, Learner)


def _listens(kind: object) -> bool:
    """A user may have registered any maker of objects with `bid` and `learn`, such as a partial."""
    deaf = Strategy.hear_outcome
    return getattr(getattr(kind, "func", kind), "hear_outcome", deaf) is not deaf


def _having(ders: Population, labels: list[str]) -> Ints:
    if not labels:
        return np.empty(0, np.intp)
    return np.flatnonzero(np.isin(ders.labels("strategy"), labels))


class StrategyMaker:
    """Makes the strategy of one DER or of a fleet, and hands it only its own part of the setup."""

    def __init__(self, setup: Setup) -> None:
        settings, market, self._ders = setup.settings, setup.settings.market, setup.ders
        highest = settings.learning.highest_ask_per_kwh or market.price_cap
        self.terms = LearningTerms(
            settings.learning, settings.seed, setup.periods, market.price_floor, highest
        )
        self._hours, self._learned = setup.hours, setup.learned
        self._classes = strategy_classes(setup.ders)

    def make(self, label: str, numbers: Any) -> Strategy:
        """Return the strategy `label` for the DERs with those numbers, or with that one."""
        kind = self._classes.get(label) or STRATEGIES[label]
        if kind is Steered:
            return Steered(np.atleast_1d(numbers))
        if not _learns(kind):
            strategy = kind()
            if type(strategy) is not kind and _listens(type(strategy)) and not _listens(kind):
                raise InputError(
                    f"the strategy '{label}' has hear_outcome, but is made by a function, so it "
                    "would be sent no outcomes. Register its class, or a functools.partial of it."
                )
            return strategy
        assert issubclass(kind, Learner)
        ders, numbers = self._ders, np.atleast_1d(numbers)
        margin = self.terms.highest_ask_per_kwh - ders.cost_per_kwh[numbers]
        learner = kind(numbers, self.terms, margin * ders.capacity_kw[numbers] * self._hours)
        for row, der in enumerate(ders.ids[numbers]):
            learner.deviates[row] = der == self.terms.rules.deviator
            if der in self._learned:
                learner.restore(row, self._learned[der])
        return learner
