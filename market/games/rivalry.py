"""The course of rival coalitions' best responses: when it has ended, and when it only drifts."""

from collections import Counter

import numpy as np

from dermarket.grid.arrays import Floats


class BestResponses:
    """Watches the rivals' quantities before and after each turn."""

    def __init__(self, demand_kw: float) -> None:
        self._scale_kw = demand_kw or 1.0
        self._seen: Counter[tuple[float, ...]] = Counter()
        self._leapt = False
        self._step_kw: Floats | None = None
        self._repeats = 0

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
