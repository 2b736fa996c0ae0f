"""Plays a period again with its messages traced, to see what the tables do not hold.

A trace of every period would not fit in memory, and a run is the same every time. So the page keeps
the tables alone, and repeats the run up to the period that somebody looks at.
"""

import copy
import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.model import MarketModel
from dermarket.agents.prosumer import Fleet, Prosumer
from dermarket.agents.runtime.post import Post, Sent
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.setup import Engine, Setup
from dermarket.grid.arrays import Floats
from dermarket.runs.result import Result
from dermarket.runs.scenarios.plugins import missing_plugins

MOST_MESSAGES = 10_000_000  # of one period's trace
NO_REPLAY = (
    "Running this scenario again does not give the saved rounds, so offers and messages cannot be "
    "shown. Was it made by another version, or with a --plugin?"
)


class StoppedError(Exception):
    """Nobody is waiting for this run any more."""


class ObservedBids(NamedTuple):
    """The curves by which the DERs answered at one moment, read from the agents by an observer."""

    ders: int
    owners: list[Any]  # for each agent, the number of its DER or the numbers of its fleet
    curves: list[tuple[Any, ...]]  # for each agent, a curve for each buyer

    def read(self, buyer: int, value: Callable[[Any], Any]) -> Floats:
        """Return `value` of each DER's curve, and zero for a DER that has none."""
        values = np.zeros(self.ders)
        for numbers, curves in zip(self.owners, self.curves, strict=True):
            if curves[buyer] is not None:
                values[numbers] = value(curves[buyer])
        return values

    def supply_kw(self, buyer: int, price: float) -> Floats:
        """Return what each DER would offer to `buyer` at `price`."""
        return self.read(buyer, lambda curve: curve.supply_kw(price))


class Replay(NamedTuple):
    """One period: its rows of rounds.csv, the bids at each of them, and its messages."""

    rounds: list[dict[str, Any]]
    bids: list[ObservedBids]
    post: Post
    whole: bool  # whether the trace holds every message

    def bundles(self) -> Iterator[Sent]:
        """Yield what was sent to DERs or by them."""
        for sent in self.post.trace:
            if DERS in (sent.letter.sender, sent.letter.recipient):
                yield sent

    def messages_of(self, der: int) -> Iterator[Sent]:
        """Yield each message that the DER with this number got or sent."""
        for sent in self.bundles():
            ends = zip(sent.letter[:2], sent.letter.ends, strict=True)
            own = np.any([numbers == der for name, numbers in ends if name == DERS], axis=0)
            for row in np.flatnonzero(own):
                yield sent.part(np.array([row]))


class Player:
    """A model that is stepped to the periods that are asked for. A fleet stands in for the DERs."""

    def __init__(self, setup: Setup, unwanted: Callable[[int], bool], mode: str = "fleet") -> None:
        messages = setup.settings.messages.model_copy(update={"trace": True})
        changes = {"messages": messages, "engine": Engine.model_validate({"mode": mode})}
        setup = dataclasses.replace(setup, settings=setup.settings.model_copy(update=changes))
        self.model = MarketModel(setup, collect=False)
        self._unwanted = unwanted
        self._agents = [agent for agent in self.model.agents if isinstance(agent, Prosumer)]
        singles = not all(isinstance(agent, Fleet) for agent in self._agents)
        number = {name: n for n, name in enumerate(setup.ders.ids)} if singles else {}
        self._owners = [a.numbers if isinstance(a, Fleet) else number[a.name] for a in self._agents]

    def play(self, period: int) -> Replay:
        """Step to the end of `period`, which must not have begun."""
        model = self.model
        while model.period < period:
            self._step(period)
        recorded = model.ledger.tables["rounds"]
        recorded.clear()
        post, sent_before = copy.copy(model.post), model.post.messages_sent
        post.trace, whole = [], True
        bids: list[ObservedBids] = []
        while model.period == period:
            whole = model.post.messages_sent - sent_before <= MOST_MESSAGES
            post.trace += self._step(period) * whole
            if len(recorded) > len(bids):
                curves = [tuple(agent.bids) for agent in self._agents]
                bids += [ObservedBids(len(model.setup.ders), self._owners, curves)] * (
                    len(recorded) - len(bids)
                )
        return Replay(list(recorded), bids, post, whole)

    def _step(self, goal: int) -> list[Sent]:
        if self._unwanted(goal):
            raise StoppedError
        self.model.post.trace = []
        self.model.step()
        return self.model.post.trace


class Replayer:
    """Replays the periods of a result, and keeps the latest."""

    def __init__(self, result: Result) -> None:
        self._stopped = False
        self._result = result
        self._aim: tuple[int, int] | None = None
        self._player: Player | None = None
        self._latest: tuple[int, Replay | None] = (-1, None)
        self._lock = threading.Lock()

    def stop(self) -> None:
        """End any replay that is under way, and refuse further ones."""
        self._stopped = True

    def aim(self, serial: int, period: int) -> None:
        """Note the period on the page. Requests may come out of order, which `serial` tells."""
        self._aim = max(self._aim or (serial, period), (serial, period))

    def unwanted(self, period: int) -> bool:
        """Return whether the page has moved on from `period` of this result."""
        return self._stopped or (self._aim is not None and self._aim[1] != period)

    def period(self, period: int) -> Replay | None:
        """Return the replay of `period`, or None if it does not repeat the result's rounds.

        It raises a StoppedError once the period is unwanted.
        """
        with self._lock:
            if self._latest[0] != period:
                self._latest = period, self._play(period)
            return self._latest[1]

    def _play(self, period: int) -> Replay | None:
        if missing_plugins(self._result.scenario):
            return None
        player, self._player = self._player, None
        for mode in ("fleet", "agents"):  # rounding may cost a fleet a round more or less
            if player is None or player.model.period > period:
                player = Player(self._result.scenario.setup, self.unwanted, mode)
            try:
                replay = player.play(period)
            finally:
                player.model.close()
            if self._repeats(replay, period):
                self._player = player
                return replay
            player = None
        return None

    def _repeats(self, replay: Replay, period: int) -> bool:
        rounds = self._result.rounds
        columns = ["price_per_kwh", "supply_kw", "step"]
        recorded = rounds.loc[rounds.period == period, columns].to_numpy(float)
        again = np.array([[row[c] for c in columns] for row in replay.rounds]).reshape(-1, 3)
        return len(again) == len(recorded) and np.allclose(again, recorded, 1e-6, equal_nan=True)
