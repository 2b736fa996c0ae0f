"""The `messages` block of a scenario, and the seeded faults that it asks for."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from dermarket.agents.runtime.letters import Letter
from dermarket.grid.arrays import Bools, Ints
from dermarket.market.settings import Count, Name, Settings, Share, Whole
from dermarket.market.streams import stream

LOST = -1


class Cut(Settings):
    """A line that carries no messages for a time. It still carries power."""

    from_bus: Name
    """One end of the line."""
    to_bus: Name
    """Its other end. Parallel lines are cut together."""
    from_period: Whole = 0
    """The first period in which it is cut, counted from 0."""
    to_period: Whole | None = None
    """The last period in which it is cut. By default it stays cut."""

    @model_validator(mode="after")
    def _ends_after_it_begins(self) -> Self:
        if self.to_period is not None and self.to_period < self.from_period:
            raise ValueError("to_period is before from_period. Swap them, or remove to_period.")
        return self


class MessageRules(Settings):
    """Which way the post goes, and how reliable it is."""

    route: Literal["direct", "grid"] = "direct"
    """Whether a message goes straight to its recipient, or along the grid, one line a step."""
    cut: list[Cut] = Field(default_factory=list)
    """Lines that carry no messages, when these follow the grid."""
    loss: Share = 0.0
    """The chance that a message is lost. Over the grid, that is on each line."""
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
        """Whether every message arrives, once and without delay."""
        faults = (self.loss, self.duplicate, self.max_delay_rounds, self.offline, self.offline_ders)
        return not (any(faults) or self.cut)


class Faults:
    """Decides the fate of each message in one period."""

    def __init__(self, rules: MessageRules, seed: int, period: int) -> None:
        self._rules, self._seed, self._period = rules, seed, period
        self._rng = stream(seed, "post", period)
        self.offline: dict[str, Bools] = {}

    def switch_off(self, group: str, ids: NDArray[np.object_]) -> None:
        """Draw who in `group` is offline."""
        draws = stream(self._seed, f"offline {group}", self._period).random(len(ids))
        named = np.isin(ids, self._rules.offline_ders) if self._rules.offline_ders else False
        self.offline[group] = (draws < self._rules.offline) | named

    def scatter(self, letter: Letter) -> Iterator[tuple[int, Letter]]:
        """Split `letter` and its duplicates by their delay in rounds, which may be LOST."""
        rules, rng = self._rules, self._rng
        everyone = np.arange(letter.size)
        for rows in (everyone, everyone[rng.random(letter.size) < rules.duplicate]):
            delay = rng.integers(0, rules.max_delay_rounds + 1, len(rows))
            delay[rng.random(len(rows)) < rules.loss] = LOST
            if letter.numbers is not None and letter.recipient in self.offline:
                delay[self.offline[letter.recipient][letter.numbers[rows]]] = LOST
            for rounds in sorted(set(delay.tolist())):
                yield rounds, letter.part(rows[delay == rounds])

    def on_lines(self, letter: Letter, length: Ints) -> Iterator[tuple[Ints, Ints, Ints, Bools]]:
        """Yield the fates of `letter` and of its duplicates on routes of `length` lines.

        They are the rows, their extra rounds or LOST, the hops that they made, and whether the
        last of those lost them.
        """
        rules, rng = self._rules, self._rng
        everyone = np.arange(letter.size)
        for rows in (everyone, everyone[rng.random(letter.size) < rules.duplicate]):
            delay = rng.integers(0, rules.max_delay_rounds + 1, len(rows))
            hops, dropped = length[rows].clip(min=0), np.zeros(len(rows), dtype=bool)
            if rules.loss:
                fatal = rng.geometric(rules.loss, len(rows))
                hops, dropped = np.minimum(hops, fatal), fatal <= hops
            delay[dropped | (length[rows] < 0)] = LOST
            if letter.numbers is not None and letter.recipient in self.offline:
                delay[self.offline[letter.recipient][letter.numbers[rows]]] = LOST
            yield rows, delay, hops, dropped

    def on_one_line(self, length: int) -> Iterator[int]:
        """Yield the extra rounds, or LOST, of one message and its duplicate on 0 or 1 lines."""
        rules, draw = self._rules, self._rng.random
        for _ in range(1 + (draw() < rules.duplicate)):
            lost = length < 0 or (length > 0 and draw() < rules.loss)
            yield LOST if lost else int(draw() * (rules.max_delay_rounds + 1))
