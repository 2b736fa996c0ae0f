"""The post itself."""

from collections import defaultdict
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.runtime.faults import LOST, Faults, MessageRules
from dermarket.agents.runtime.letters import Letter


class Address(Protocol):
    """Whatever the post delivers to: a named agent, or a group."""

    name: str
    inbox: list[Letter]

    def step(self) -> None:
        """Work through the inbox."""

    def forget(self) -> None:
        """Drop what was kept to recognise duplicates: none is under way any more."""


class Sent(NamedTuple):
    """An entry of the trace."""

    period: int
    step: int
    letter: Letter
    delay: int  # extra rounds, or LOST


class Post:
    """Delivers in one round what was sent in the round before, unless the scenario has faults."""

    def __init__(self, rules: MessageRules, seed: int) -> None:
        self.rules = rules
        self.round = 0
        self.messages_sent = 0
        self.trace: list[Sent] = []
        self.group_ids: dict[str, NDArray[np.object_]] = {}
        # Longer than any journey there and back. Without faults nobody needs a timer.
        self.timeout_rounds = None if rules.reliable else 2 * (1 + rules.max_delay_rounds)
        self._seed = seed
        self._period = 0
        self._faults: Faults | None = None
        self._addresses: dict[str, Address] = {}
        self._letters: defaultdict[int, list[Letter]] = defaultdict(list)
        self._alarms: defaultdict[int, list[str]] = defaultdict(list)

    @property
    def idle(self) -> bool:
        """Whether nothing is under way and nobody is waiting for a timer."""
        return not self._letters and not self._alarms

    def register(self, address: Address) -> None:
        """Start delivering to `address`."""
        if address.name in self._addresses:
            raise ValueError(f"two agents have the address '{address.name}'")
        self._addresses[address.name] = address

    def begin_period(self, period: int) -> None:
        """Draw the faults of `period`. The post must be idle."""
        self._period = period
        if not self.rules.reliable:
            self._faults = Faults(self.rules, self._seed, period)
            for group, ids in self.group_ids.items():
                self._faults.switch_off(group, ids)
            for address in self._addresses.values():
                address.forget()

    def send(self, letter: Letter) -> None:
        """Take `letter` for delivery."""
        self.messages_sent += letter.size
        for delay, part in self._faults.scatter(letter) if self._faults else ((0, letter),):
            if self.rules.trace:
                self.trace.append(Sent(self._period, self.round, part, delay))
            if delay != LOST:
                self._letters[self.round + 1 + delay].append(part)

    def wake(self, name: str, at_round: int) -> None:
        """Step the agent `name` in `at_round` even if it has no letters."""
        self._alarms[at_round].append(name)

    def deliver(self) -> None:
        """Run one round: fill the inboxes, then step those who have something to do."""
        self.round += 1
        busy = dict.fromkeys(self._alarms.pop(self.round, ()))
        for letter in self._letters.pop(self.round, ()):
            self._addresses[letter.recipient].inbox.append(letter)
            busy[letter.recipient] = None
        for name in busy:
            self._addresses[name].step()
