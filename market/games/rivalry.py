"""The course of rival coalitions' best responses: when it has ended, and when it only drifts."""

from collections import Counter

import numpy as np

from dermarket.grid.arrays import Floats

MANY_RIVALS = 12  # above this, the work must not grow with the rivals times the market


class BestResponses:
    """Watches the rivals' quantities before and after each turn."""

    def __init__(self, demand_kw: float) -> None:
        self._scale_kw = demand_kw or 1.0
        self._seen: Counter[tuple[float, ...]] = Counter()
        self._leapt = False
        self._step_kw: Floats | None = None
        self._repeats = 0
        self._secants: _Secants | None = _Secants()
        self._left_kw: Floats | None = None  # where secants took over

    def ending(self, before_kw: Floats, after_kw: Floats) -> str:
        """Return settled or cycling, or "" if the turns must go on."""
        moved = np.abs(after_kw - before_kw).max() / self._scale_kw
        state = tuple((after_kw / self._scale_kw).round(12).tolist())
        if moved <= 1e-11:
            return "settled"
        self._seen[state] += 1
        if self._seen[state] == 1:
            return ""
        if moved <= 1e-5:  # plans whose profits differ only by rounding can take turns for ever
            return "settled"
        if self._leapt and self._seen[state] == 2:
            # A leap past an equilibrium also leads back to it. A plain turn tells the two apart.
            self._step_kw = None
            return ""
        return "cycling"

    def next_start(self, before_kw: Floats, after_kw: Floats) -> Floats:
        """Return the quantities that the next turn answers.

        Many rivals are taken to where their answers meet. If that fails, there may be many
        equilibria, so they go back, and reach the one to which their own turns lead.
        """
        if self._secants is None or len(after_kw) <= MANY_RIVALS:
            return self._extrapolated(before_kw, after_kw)
        met_kw, left_kw = self._secants.meet(before_kw, after_kw), self._left_kw
        if left_kw is None:
            left_kw = self._extrapolated(before_kw, after_kw)
        elif met_kw is None:
            self._secants = None
        if met_kw is None:
            return left_kw
        self._left_kw = left_kw
        return met_kw

    def _extrapolated(self, before_kw: Floats, after_kw: Floats) -> Floats:
        """Return where the turns are heading.

        Steps that shrink by a constant ratio are added up at once. And where one rival holds back
        a sliver and another takes it, the same step would repeat thousands of times, so it is
        taken 1, 3, 7… further times. No leap exceeds 1% of demand, and a real turn follows each.
        """
        step_kw, last_kw = after_kw - before_kw, self._step_kw
        self._step_kw, size_kw = step_kw, np.abs(step_kw).max()
        ratio = np.nan if last_kw is None else float(step_kw @ last_kw / (last_kw @ last_kw))
        if last_kw is None or np.abs(step_kw - ratio * last_kw).max() > 1e-6 * size_kw:
            ratio = np.nan
        self._repeats = (2 * self._repeats + 1) * (abs(ratio - 1) <= 1e-6)
        leap = ratio / (1 - ratio) if 0 < ratio < 1 - 1e-6 else self._repeats
        self._leapt |= bool(leap > 0)
        return np.maximum(after_kw + min(leap, 0.01 * self._scale_kw / size_kw) * step_kw, 0)


class _Secants:
    """Takes each rival's answer to the others' sales for the line through its last two."""

    def __init__(self) -> None:
        self._answered: tuple[Floats, Floats] | None = None  # the others' sales, and its own
        self._slope: Floats | float = 0.0
        self._size_kw = np.inf  # of the last step

    def meet(self, before_kw: Floats, after_kw: Floats) -> Floats | None:
        """Return where the lines meet, if all are gentle and the steps are getting shorter."""
        step_kw = after_kw - before_kw
        unseen_kw = step_kw.sum() - step_kw.cumsum()  # what those after it have changed since
        rivals_kw, size_kw = after_kw.sum() - after_kw - unseen_kw, np.abs(step_kw).max()
        last, self._answered = self._answered, (rivals_kw, after_kw.copy())
        shorter, self._size_kw = size_kw < 0.9 * self._size_kw, size_kw
        if last is None or not shorter:
            return None
        change_kw = rivals_kw - last[0]
        telling = np.abs(change_kw) > 0.05 * np.abs(change_kw).max()
        slope = (after_kw - last[1]) / np.where(telling, change_kw, 1.0)
        if (np.abs(slope[telling]) > 0.4).any():  # one that holds a price at a bend has −1
            return None
        self._slope = slope = np.where(telling, slope.clip(max=0), self._slope)
        weight = slope / (1 + slope)
        total_kw = weight @ unseen_kw / (1 - weight.sum())
        return np.maximum(after_kw + weight * (total_kw + unseen_kw), 0) if slope.any() else None
