"""The post itself."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.runtime.faults import LOST, Faults, MessageRules
from dermarket.agents.runtime.letters import Letter
from dermarket.agents.runtime.routes import NO_ROUTE, Journeys, Routes
from dermarket.grid.arrays import Ints
from dermarket.grid.network import Grid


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
    journeys: Journeys | None = None  # if messages follow the grid

    def part(self, rows: Ints) -> "Sent":
        """Return the entry for some rows of a bundle."""
        ways = self.journeys
        ways = ways and Journeys(ways.routes, ways.first[rows], ways.hops[rows])
        return self._replace(letter=self.letter.part(rows), journeys=ways)


class CutLines(NamedTuple):
    """Lines that carry no messages in some periods."""

    lines: Ints
    periods: range


class Post:
    """Delivers in one round what was sent in the round before, or moves it on by one line."""

    def __init__(self, rules: MessageRules, seed: int) -> None:
        self.rules = rules
        self.round = 0
        self.messages_sent = 0
        self.trace: list[Sent] = []
        self.group_ids: dict[str, NDArray[np.object_]] = {}
        self.always_online: set[str] = set()  # groups that `messages.offline` spares
        self.unrelayed: set[str] = set()  # named agents whose letters cross one line at most
        self.routes: Routes | None = None  # of this period, if messages follow the grid
        # Longer than any direct journey there and back. Without faults nobody needs a timer.
        self.timeout_rounds = None if rules.reliable else 2 * (1 + rules.max_delay_rounds)
        self._seed = seed
        self._period = 0
        self._faults: Faults | None = None
        self._cuts: Sequence[CutLines] = ()
        self._buses: dict[str, Ints] = {}
        self._market_bus = np.zeros(1, dtype=np.intp)
        self._addresses: dict[str, Address] = {}
        self._former: set[str] = set()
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

    def observe(self, name: str) -> Address:
        """Return the agent at `name`, for the record alone. No protocol may act on what it sees."""
        return self._addresses[name]

    def unregister(self, name: str) -> None:
        """Stop delivering to `name`. What is under way there, or is sent later, is dropped."""
        del self._addresses[name]
        self._former.add(name)

    def follow(self, grid: Grid, market_bus: int, cuts: Sequence[CutLines] = ()) -> None:
        """Send messages along the lines of `grid`. Whoever is not placed is at `market_bus`."""
        self.routes = Routes(grid, np.zeros(len(grid.from_bus), dtype=bool))
        self._market_bus[0], self._cuts = market_bus, cuts
        if cuts or grid.islands.any():
            self.timeout_rounds = 2 * (1 + self.rules.max_delay_rounds)

    def place(self, name: str, bus: int | Ints | None) -> None:
        """Say at which bus a named agent is, or each member of a group."""
        if bus is not None:
            self._buses[name] = np.atleast_1d(bus)

    def online(self, group: str) -> Ints:
        """Return the members of `group` that work in this period."""
        if self._faults and group in self._faults.offline:
            return np.flatnonzero(~self._faults.offline[group])
        return np.arange(len(self.group_ids[group]))

    def timeout(self, letter: Letter) -> int:
        """Return the rounds within which `letter` is answered, unless something is lost."""
        assert self.timeout_rounds is not None
        if self.routes is None or letter.sender in self.unrelayed:
            return self.timeout_rounds
        return self.timeout_rounds + 2 * (int(self._route(letter)[1].max(initial=1)) - 1)

    def begin_period(self, period: int) -> None:
        """Cut the lines and draw the faults of `period`. The post must be idle."""
        self._period = period
        if self.routes and self._cuts:
            cut = np.zeros_like(self.routes.cut)
            for lines, periods in self._cuts:
                cut[lines] |= period in periods
            if (cut != self.routes.cut).any():
                self.routes = Routes(self.routes.grid, cut)
        if self.timeout_rounds is not None:
            self._faults = Faults(self.rules, self._seed, period)
            for group, ids in self.group_ids.items():
                if group not in self.always_online:
                    self._faults.switch_off(group, ids)
        if self._faults or self.routes:
            for address in self._addresses.values():
                address.forget()

    def send(self, letter: Letter) -> None:
        """Take `letter` for delivery."""
        self.messages_sent += letter.size
        if not (self.routes or self._faults or self.rules.trace):
            self._letters[self.round + 1].append(letter)
            return
        if self.routes:
            if not (self.unrelayed and self._send_nearby(letter, self.routes)):
                self._send_over_grid(letter, self.routes)
            return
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
            if address := self._addresses.get(letter.recipient):
                address.inbox.append(letter)
                busy[letter.recipient] = None
            elif letter.recipient not in self._former:
                raise KeyError(
                    f"{letter.sender} wrote to '{letter.recipient}', which is no address"
                )
        for name in busy:
            if address := self._addresses.get(name):
                address.step()

    def _route(self, letter: Letter) -> tuple[Ints, Ints]:
        assert self.routes is not None
        ends = []
        for name, numbers in zip(letter[:2], letter.ends, strict=True):
            buses = self._buses.get(name, self._market_bus)
            one = numbers is None or len(buses) == 1
            ends.append(buses.repeat(letter.size) if one else buses[numbers])
        first, length = self.routes.find(*ends)
        relayed = letter.handling[2] and letter.sender not in self.unrelayed
        return first, length if relayed else np.where(length > 1, NO_ROUTE, length)

    def _send_nearby(self, letter: Letter, routes: Routes) -> bool:
        """Send a letter to or from an `unrelayed` agent without arrays, if it is that simple."""
        if letter.sender not in self.unrelayed and letter.recipient not in self.unrelayed:
            return False
        start = self._buses.get(letter.sender, self._market_bus)
        end = self._buses.get(letter.recipient, self._market_bus)
        if letter.numbers is not None:
            own, group = (end, start) if letter.is_answer else (start, end)
            if self._faults or self.rules.trace or (group[letter.numbers] != own).any():
                return False
            self._letters[self.round + 1].append(letter)
            return True
        first, length = routes.between_neighbours(start.item(0), end.item(0))
        for delay in self._faults.on_one_line(length) if self._faults else (0,):
            if length > 0:
                routes.count_one(first, delay == LOST)
            if self.rules.trace:
                ways = Journeys(routes, np.array([first]), np.array([max(length, 0)]))
                self.trace.append(Sent(self._period, self.round, letter, delay, ways))
            if delay != LOST:
                self._letters[self.round + 1 + delay].append(letter)
        return True

    def _send_over_grid(self, letter: Letter, routes: Routes) -> None:
        """Work out each message's whole journey now, so that one under way costs nothing."""
        first, length = self._route(letter)
        if self._faults:
            fates = list(self._faults.on_lines(letter, length))
        else:
            delay = np.where(length < 0, LOST, 0)
            fates = [(np.arange(letter.size), delay, length.clip(min=0), delay > 0)]
        for rows, delay, hops, dropped in fates:
            routes.count(first[rows], hops, dropped)
            if self.rules.trace:
                sent = Sent(self._period, self.round, letter, 0)
                for rounds in np.unique(delay).tolist():
                    own = delay == rounds
                    ways = Journeys(routes, first[rows[own]], hops[own])
                    part = letter.part(rows[own])
                    self.trace.append(sent._replace(letter=part, delay=rounds, journeys=ways))
            travel = np.where(delay == LOST, LOST, hops.clip(min=1) + delay)
            times = np.flatnonzero(np.bincount(travel[travel > 0])).tolist()
            for rounds in times:
                own = travel == rounds
                whole = not self._faults and own.all()
                self._letters[self.round + rounds].append(
                    letter if whole else letter.part(rows[own])
                )
