"""A mark-up learnt from profits alone: an ε-greedy bandit with a falling ε."""

import numpy as np

from dermarket.market.streams import stream

# No mark-up, then 0.2% to 3,000% in steps of 3%.
MARKUPS = np.concatenate([[0.0], np.geomspace(0.002, 30.0, 320)])
_STRIDE = 16  # between the arms that are tried first
_NEARBY = 0.8  # the share of later experiments that stay within a stride of the best arm


class MarkupLearner:
    """Tries every 16th mark-up, then plays the best so far except with chance ε = (n / t)⁴.

    `choose` changes nothing, and `learn` may be repeated for a period: the last call counts.
    """

    def __init__(self, learning_periods: int, seed: int) -> None:
        self._learning_periods, self._seed = learning_periods, seed
        self._tries, self._rewards = np.zeros((2, len(MARKUPS)))
        self._latest: tuple[int, int, float] | None = None  # period, arm and reward

    def choose(self, period: int) -> int:
        """Return the index in MARKUPS to play in `period`."""
        tries, rewards = self._before(period)
        played = int(tries.sum())
        if played * _STRIDE < len(MARKUPS):
            return played * _STRIDE
        best = int(np.where(tries > 0, rewards / np.maximum(tries, 1), -np.inf).argmax())
        rng = stream(self._seed, "learning", period)
        if rng.random() >= (self._learning_periods / played) ** 4:
            return best
        reach = _STRIDE if rng.random() < _NEARBY else len(MARKUPS)
        arms = np.arange(max(best - reach, 0), min(best + reach + 1, len(MARKUPS)))
        return int(rng.choice(arms[tries[arms] == tries[arms].min()]))

    def learn(self, period: int, reward: float) -> None:
        """Credit `reward` to the arm of `period`."""
        arm = self.choose(period)
        self._tries, self._rewards = self._before(period)
        self._latest = period, arm, reward

    def _before(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        tries, rewards = self._tries.copy(), self._rewards.copy()
        if self._latest and self._latest[0] != period:
            _, arm, reward = self._latest
            tries[arm] += 1
            rewards[arm] += reward
        return tries, rewards
