"""The `messages` block of a scenario, and the seeded faults that it asks for."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from dermarket.agents.runtime.letters import Letter
from dermarket.grid.arrays import Bools
from dermarket.market.settings import Count, Name, Settings, Share, Whole
from dermarket.market.streams import stream

LOST = -1


class MessageRules(Settings):
    """How reliable the post is."""

    loss: Share = 0.0
    """The chance that a message is lost."""
    duplicate: Share = 0.0
    """The chance that a message is sent twice."""
    max_delay_rounds: Whole = Field(default=0, le=1000)
    """Each message takes up to this many extra rounds, so messages overtake each other."""
    offline: Share = 0.0
    """The chance that a DER is offline for a period."""
    offline_ders: list[Name] = Field(default_factory=list)
    """DERs that are offline throughout."""
    max_attempts: Count = Field(default=40, le=100_000)
    """How often a request is sent before its recipient counts as silent."""
    trace: bool = False
    """Whether to record every message in messages.csv."""

    @property
    def reliable(self) -> bool:
        """Whether every message arrives, once, in the next round."""
        faults = (self.loss, self.duplicate, self.max_delay_rounds, self.offline, self.offline_ders)
        return not any(faults)


class Faults:
    """Decides the fate of each message in one period."""

    def __init__(self, rules: MessageRules, seed: int, period: int) -> None:
        self._rules, self._seed, self._period = rules, seed, period
        self._rng = stream(seed, "post", period)
        self._offline: dict[str, Bools] = {}

    def switch_off(self, group: str, ids: NDArray[np.object_]) -> None:
        """Draw who in `group` is offline."""
        draws = stream(self._seed, f"offline {group}", self._period).random(len(ids))
        named = np.isin(ids, self._rules.offline_ders) if self._rules.offline_ders else False
        self._offline[group] = (draws < self._rules.offline) | named

    def scatter(self, letter: Letter) -> Iterator[tuple[int, Letter]]:
        """Split `letter` and its duplicates by their delay in rounds, which may be LOST."""
        rules, rng = self._rules, self._rng
        everyone = np.arange(letter.size)
        for rows in (everyone, everyone[rng.random(letter.size) < rules.duplicate]):
            delay = rng.integers(0, rules.max_delay_rounds + 1, len(rows))
            delay[rng.random(len(rows)) < rules.loss] = LOST
            if letter.numbers is not None and letter.recipient in self._offline:
                delay[self._offline[letter.recipient][letter.numbers[rows]]] = LOST
            for rounds in sorted(set(delay.tolist())):
                yield rounds, letter.part(rows[delay == rounds])
