"""A coalition's search for the mark-ups on its members' bids that earn it most."""

from collections.abc import Callable, Generator, Iterator
from itertools import cycle, takewhile
from typing import NamedTuple, TypeVar

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.games.values import all_sets

Y = TypeVar("Y")
S = TypeVar("S")
_TOLERANCE = 1e-6  # of the profit
_FEW_BUSES = 3  # up to which every set of them is moved, and not only each alone and all together


class Effort(NamedTuple):
    """The most trials over the whole range, the most beside the best, and the gain that counts."""

    wide: int
    close: int
    tolerance: float


_FULL, _ROUGH, _FINE = Effort(40, 20, _TOLERANCE), Effort(8, 6, 1e-3), Effort(0, 24, _TOLERANCE)


class MarkupTrial(NamedTuple):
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

    def __init__(
        self, first: MarkupTrial, most: float, effort: Effort = _FULL, moving: Bools | None = None
    ) -> None:
        """`first` has no mark-up. If only the members in `moving` add it, others may sell more."""
        self.trials = [first]
        self._most, self._effort = most, effort
        self._moving = np.ones(len(first.profit), bool) if moving is None else moving

    @property
    def best(self) -> MarkupTrial:
        """The most profitable trial, and of several the one with the lowest mark-up."""
        enough = self._most_profit - _TOLERANCE * abs(self._most_profit) / 1000
        return next(trial for trial in self.trials if trial.profit.sum() >= enough)

    @property
    def gap(self) -> float:
        """How much more than the best the bound still allows."""
        return max(float(self._bounds().max(initial=-np.inf)) - self._most_profit, 0.0)

    def hear(self, trial: MarkupTrial) -> None:
        """Take in the result of a mark-up."""
        self.trials = sorted([*self.trials, trial], key=lambda one: one.markup)

    def markups(self) -> Iterator[float]:
        """Yield the mark-ups to try. Each must be heard before the next."""
        if not self.trials[0].sold_kw[self._moving].any():
            return
        wide, close, tolerance = self._effort
        yield self._most * (1 + _TOLERANCE)
        for number in range(wide + close):
            markups = np.array([trial.markup for trial in self.trials])
            hope = self._bounds() - self._most_profit * (1 + tolerance)
            if number >= wide:
                hope *= (markups[:-1] == self.best.markup) | (markups[1:] == self.best.markup)
            if hope.max() <= 0:
                return
            yield float(markups[hope.argmax() :][:2].mean())

    @property
    def _most_profit(self) -> float:
        return max(float(trial.profit.sum()) for trial in self.trials)

    def _bounds(self) -> Floats:
        _, price, sold_kw, profit = map(np.array, zip(*self.trials, strict=True))
        most = profit[:-1] + sold_kw[:-1] * np.diff(price, axis=0).clip(0)
        return np.asarray(np.where(self._moving, most, np.maximum(most, profit[1:])).sum(axis=1))


class BusMarkupSearch:
    """Looks for a mark-up for each bus, from the best that is common to all.

    It moves one set of buses at a time over its whole range, and stops when no set gains. It starts
    again with all buses priced out of the market. Each result is a real clearing, so the best can
    be earned. That nothing earns more is not proved: profit has many peaks.
    """

    def __init__(self, common: MarkupSearch, place: Ints, most: float, trials: int) -> None:
        """`place` numbers each member's bus from 0, and `most` prices any member out."""
        self._place, self._most, self._left = place, most * (1 + _TOLERANCE), trials
        count = int(place.max()) + 1
        self._starts = [(np.full(count, t.markup), t) for t in (common.best, common.trials[-1])]
        self._heard = {np.full(count, t.markup).tobytes(): t for t in common.trials}
        self._markups, self.best = self._starts[0]
        alone = np.eye(count, dtype=bool)
        sets = all_sets(count)[1:] if count <= _FEW_BUSES else np.vstack([alone, alone.any(axis=0)])
        self._sets = sorted(sets, key=lambda one: int(one.sum()))
        self.finished = count == 1 or not common.trials[0].sold_kw.any()

    @property
    def markups(self) -> Floats:
        """Each member's mark-up in the best trial."""
        return self._markups[self._place]

    def run(self, clear: Callable[[Floats], Generator[Y, S, MarkupTrial]]) -> Generator[Y, S, None]:
        """Search, where `clear` tries a mark-up for each member."""
        if self.finished:
            return
        for start in self._starts:
            yield from self._climb(clear, *start, _ROUGH)
        yield from self._climb(clear, self._markups, self.best, _FINE)
        self.finished = self._left > 0

    def _climb(
        self,
        clear: Callable[[Floats], Generator[Y, S, MarkupTrial]],
        markups: Floats,
        trial: MarkupTrial,
        effort: Effort,
    ) -> Generator[Y, S, None]:
        idle, sets = 0, cycle(self._sets)
        while idle < len(self._sets) and self._left > 0:
            moving = next(sets)
            now = float(markups[moving].max())  # the line starts where all of them are at 0
            low = markups - now * moving

            def at(step: float, low: Floats = low, moving: Bools = moving) -> Floats:
                return np.asarray((low + step * moving).clip(0, self._most))

            first = yield from self._try(clear, at(0.0))
            most = self._most - float(low[moving].min())
            line = MarkupSearch(first._replace(markup=0.0), most, effort, moving[self._place])
            if now:
                line.hear(trial._replace(markup=now))
            for step in takewhile(lambda _: self._left > 0, line.markups()):
                line.hear((yield from self._try(clear, at(step)))._replace(markup=step))
            idle += 1
            if _gains(line.best, trial, effort.tolerance):
                markups, trial, idle = at(line.best.markup), line.best, 1
            if _gains(trial, self.best, _TOLERANCE):
                self._markups, self.best = markups, trial

    def _try(
        self, clear: Callable[[Floats], Generator[Y, S, MarkupTrial]], markups: Floats
    ) -> Generator[Y, S, MarkupTrial]:
        if (key := markups.tobytes()) not in self._heard:
            self._left -= 1
            self._heard[key] = yield from clear(markups[self._place])
        return self._heard[key]


def _gains(new: MarkupTrial, old: MarkupTrial, tolerance: float) -> bool:
    return bool(new.profit.sum() - old.profit.sum() > tolerance * abs(new.profit.sum()))
