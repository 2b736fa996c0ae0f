"""A coalition's search for the mark-up on its members' bids that earns it most."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats

_WIDE_TRIALS = 40
_CLOSE_TRIALS = 20
_TOLERANCE = 1e-6  # of the profit


class Trial(NamedTuple):
    """What a mark-up brought. Arrays have an entry for each member."""

    markup: float
    price_per_kwh: Floats
    sold_kw: Floats
    profit: Floats


class MarkupSearch:
    """Halves the interval that could hide the most profit, then closes in on the best mark-up.

    Between two mark-ups, members sell no more than at the lower and get no more than the prices of
    the higher. That bounds the profit on one bus, and is a guide on a grid.
    """

    def __init__(self, open_market: Trial, price_cap: float) -> None:
        self.trials = [open_market]
        self._price_cap = price_cap

    @property
    def best(self) -> Trial:
        """The most profitable trial, and of several the one with the lowest mark-up."""
        enough = self._most_profit - _TOLERANCE * abs(self._most_profit) / 1000
        return next(trial for trial in self.trials if trial.profit.sum() >= enough)

    @property
    def gap(self) -> float:
        """How much more than the best the bound still allows."""
        return max(float(self._bounds().max(initial=-np.inf)) - self._most_profit, 0.0)

    def hear(self, trial: Trial) -> None:
        """Take in the result of a mark-up."""
        self.trials = sorted([*self.trials, trial], key=lambda one: one.markup)

    def markups(self) -> Iterator[float]:
        """Yield the mark-ups to try. Each must be heard before the next."""
        if not self.trials[0].sold_kw.any():
            return
        yield self._price_cap * (1 + _TOLERANCE)
        for number in range(_WIDE_TRIALS + _CLOSE_TRIALS):
            markups = np.array([trial.markup for trial in self.trials])
            hope = self._bounds() - self._most_profit * (1 + _TOLERANCE)
            if number >= _WIDE_TRIALS:
                hope *= (markups[:-1] == self.best.markup) | (markups[1:] == self.best.markup)
            if hope.max() <= 0:
                return
            yield float(markups[hope.argmax() :][:2].mean())

    @property
    def _most_profit(self) -> float:
        return max(float(trial.profit.sum()) for trial in self.trials)

    def _bounds(self) -> Floats:
        return np.array(
            [
                low.profit.sum() + low.sold_kw @ (high.price_per_kwh - low.price_per_kwh).clip(0)
                for low, high in pairwise(self.trials)
            ]
        )
