"""Gossip: each bus averages its surplus at the trial prices with its neighbours, round by round.

Averaging keeps the sum. So if every bus's estimate is short at a price, the grid is short there,
and if every one has enough, so has the grid. The buses pass on the widest of their own brackets,
and after as many rounds as the tree's diameter all hold the same one. They narrow the trial prices
to it, or find together that they are done.

A bus starts a round once it has every neighbour's message of the last, and under faults it repeats
its own in each step. So a lost, late or doubled message costs time, and changes no estimate.

The buses' estimates are rows of arrays, for speed. A row reads only itself and its own messages.
"""

import typing
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.mechanisms.consensus.records import Records
from dermarket.agents.runtime.letters import Letter, take
from dermarket.agents.runtime.post import Post
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.clearing.consensus import (
    GOSSIP_TOLERANCE,
    TRIALS,
    balancing_prices,
    is_closed,
    own_brackets,
)
from dermarket.market.clearing.rules import MarketRules

BUSES = "buses"
_ONCE_TO_A_NEIGHBOUR = (False, False, False)  # not acknowledged, answered or relayed
_BRACKETS = 4  # that are under way at once, so that the buses can decide that much more often
_SILENT, _AVERAGING, _ASKING_DERS, _DONE = range(4)


class GossipRules(NamedTuple):
    """What all buses of a part must do alike."""

    pull: float
    momentum: float
    diameter: int
    warm: bool  # whether each starts from what it passed to its neighbours in the last period


class SurplusEstimate(NamedTuple):
    """A bus tells a neighbour its estimate of the surplus at each trial price."""

    line_end: Ints  # at which it arrives
    attempt: Ints
    round: Ints
    surplus_kw: Floats
    low: Ints  # for each bracket under way, the widest that it has heard of, as numbers of trials
    high: Ints
    done: Bools


class Owner(typing.Protocol):
    """The agent whose estimates a row holds."""

    def narrow(self, low: float, high: float) -> None:
        """Find its surplus at new prices, and call `resume`."""

    def conclude(self, bracket: tuple[float, float] | None, rounds: int) -> None:
        """Hear that gossip has ended."""

    def give_up(self) -> None:
        """Hear that a neighbour has fallen silent."""


class _Said:
    """What was said in the last two rounds, by the round's parity. Neighbours are never further."""

    def __init__(self, count: int) -> None:
        self.round = np.full((2, count), -1)
        self.surplus_kw = np.zeros((2, count, TRIALS))
        self.low, self.high = np.zeros((2, 2, count, _BRACKETS), np.intp)

    def put(self, rows: Ints, rounds: Ints, surplus_kw: Floats, low: Ints, high: Ints) -> None:
        at = rounds % 2, rows
        self.round[at], self.surplus_kw[at] = rounds, surplus_kw
        self.low[at], self.high[at] = low, high

    def get(self, rows: Ints, rounds: Ints) -> tuple[Floats, Ints, Ints]:
        at = rounds % 2, rows
        return self.surplus_kw[at], self.low[at], self.high[at]


class Gossip:
    """The address of all buses' estimates. `ends` has a bus and a neighbour in each row, sorted."""

    def __init__(
        self,
        post: Post,
        names: NDArray[np.object_],
        ends: Ints,
        rules: MarketRules,
        records: Records,
    ) -> None:
        self.name = BUSES
        self.inbox: list[Letter] = []
        self._post, self._names, self._rules, self._records = post, names, rules, records
        count = len(names)
        self._owners: dict[int, Owner] = {}
        # For each end of a line:
        self._bus, self._neighbour = ends.T.copy()
        self._far_end = np.lexsort((self._bus, self._neighbour))
        self._live = np.zeros(len(ends), bool)
        self._heard = _Said(len(ends))
        self._deadline = np.zeros(len(ends), np.intp)  # the step at which silence is final
        # For each bus:
        self._first_end = self._bus.searchsorted(np.arange(count + 1))
        self._state, self._attempt, self._round, self._degree = np.zeros((4, count), np.intp)
        self._low, self._high = np.zeros((2, count, _BRACKETS), np.intp)
        self._interval = np.ones(count, np.intp)  # the rounds from one bracket to the next
        self._pull, self._momentum = np.zeros((2, count))
        self._passed: dict[int, Floats] = {}  # a row of prices, and what it passed on at each
        self._prices, self._own_kw, self._kw, self._last_kw = np.zeros((4, count, TRIALS))
        self._said = _Said(count)
        self._news = np.zeros(count, bool)  # whether it has a round's message still to send
        self._patience = post.rules.max_attempts * (post.timeout_rounds or 0)
        post.register(self)
        post.group_ids[BUSES] = names
        post.always_online.add(BUSES)
        post.place(BUSES, np.arange(count))

    def reset(self, bus: int, attempt: int, reachable: Sequence[str]) -> None:
        """Make `bus` ready to hear those of its neighbours that are `reachable`."""
        ends, heard = self._ends(bus), set(reachable)
        self._live[ends] = [name in heard for name in self._names[self._neighbour[ends]]]
        self._heard.round[:, ends] = self._round[bus] = -1
        self._attempt[bus], self._degree[bus] = attempt, len(heard)
        self.stop(bus)

    def begin(
        self, bus: int, prices: Floats, surplus_kw: Floats, rules: GossipRules, owner: Owner
    ) -> None:
        """Start `bus` from its own surplus at `prices`."""
        self._owners[bus] = owner
        self._pull[bus], self._momentum[bus], diameter, warm = rules
        self._interval[bus] = -(-diameter // _BRACKETS)
        last = self._passed.pop(bus, None)
        passed_kw = np.interp(prices, *last) if warm and last is not None else 0.0
        self._kw[bus] = self._last_kw[bus] = (surplus_kw - passed_kw) / self._degree[bus]
        # Word to start may reach a neighbour by a long way round.
        self._deadline[self._ends(bus)] = self._post.round + self._patience * (1 + diameter)
        self._go_on(bus, prices, surplus_kw)

    def resume(self, bus: int, prices: Floats, surplus_kw: Floats) -> None:
        """Move `bus` to narrower `prices`. It keeps what it has passed on, so the sum is kept."""
        if self._state[bus] == _ASKING_DERS:
            degree, old = self._degree[bus], self._prices[bus]
            for kw in (self._kw, self._last_kw):
                passed_kw = np.interp(prices, old, self._own_kw[bus] - degree * kw[bus])
                kw[bus] = (surplus_kw - passed_kw) / degree
            self._go_on(bus, prices, surplus_kw)

    def stop(self, bus: int) -> None:
        """Have `bus` say no more."""
        self._state[bus], self._news[bus] = _SILENT, False

    def step(self) -> None:
        """File what has arrived, average where a round is complete, and tell the neighbours."""
        letters, self.inbox = self.inbox, []
        calling = np.zeros(len(self._bus), bool)
        if letters:
            columns = zip(*(letter.message for letter in letters), strict=True)
            self._file(SurplusEstimate._make(map(np.concatenate, columns)), calling)
        rounds = self._round[self._bus]
        lacks = self._live & (self._heard.round[rounds % 2, np.arange(len(rounds))] != rounds)
        ready = (self._state == _AVERAGING) & ~self._news
        ready[self._bus[lacks]] = False
        if ready.any():
            self._average(ready)
        busy = self._news.any()
        self._tell(calling)
        if self._patience:
            waiting = lacks & (self._state[self._bus] == _AVERAGING)
            for bus in np.unique(self._bus[waiting & (self._deadline < self._post.round)]).tolist():
                self._owners[bus].give_up()
            busy = np.isin(self._state, (_AVERAGING, _ASKING_DERS)).any()
        if busy:
            self._post.wake(BUSES, self._post.round + 1)

    def forget(self) -> None:
        """Do nothing, since a message's attempt and round show whether it is new."""

    def _ends(self, bus: int) -> slice:
        return slice(self._first_end[bus], self._first_end[bus + 1])

    def _go_on(self, bus: int, prices: Floats, surplus_kw: Floats) -> None:
        self._prices[bus], self._own_kw[bus] = prices, surplus_kw
        self._low[bus], self._high[bus] = 0, TRIALS - 1
        self._state[bus], self._news[bus] = _AVERAGING, True
        self._post.wake(BUSES, self._post.round + 1)

    def _file(self, heard: SurplusEstimate, calling: Bools) -> None:
        if self._patience:
            heard = take(heard, heard.attempt == self._attempt[self._bus[heard.line_end]])
            self._deadline[heard.line_end] = self._post.round + self._patience
            calling[heard.line_end[~heard.done]] = True
            heard = take(heard, heard.round > self._heard.round[heard.round % 2, heard.line_end])
        self._heard.put(heard.line_end, heard.round, heard.surplus_kw, heard.low, heard.high)

    def _average(self, ready: Bools) -> None:
        """Make one round at the `ready` buses."""
        buses, ends = np.flatnonzero(ready), np.flatnonzero(ready[self._bus] & self._live)
        heard_kw, low, high = self._heard.get(ends, self._round[self._bus[ends]])
        degree, kw = self._degree[buses], self._kw[buses]
        starts = degree.cumsum() - degree
        mean_kw = np.add.reduceat(heard_kw, starts) / degree[:, None]
        change_kw = self._pull[buses, None] * (mean_kw - kw)
        change_kw += self._momentum[buses, None] * (kw - self._last_kw[buses])
        self._last_kw[buses], self._kw[buses] = kw, kw + change_kw
        self._low[buses] = np.minimum(self._low[buses], np.minimum.reduceat(low, starts))
        self._high[buses] = np.maximum(self._high[buses], np.maximum.reduceat(high, starts))
        self._news[buses] = True
        rounds = self._round[buses] + 1
        prices = balancing_prices(self._prices[buses], self._steady_kw(buses))
        self._records.estimate(rounds, buses, prices)
        if (due := rounds % self._interval[buses] == 0).any():
            self._decide(buses[due], rounds[due])
        for bus in buses[(rounds >= self._rules.max_rounds) & (self._state[buses] != _DONE)]:
            self._state[bus], self._news[bus] = _DONE, False
            self._owners[bus].conclude(None, self._rules.max_rounds)

    def _steady_kw(self, buses: Ints) -> Floats:
        """Return the mean of two rounds. It has the same sum, and no swing between neighbours."""
        return np.asarray(self._kw[buses] + self._last_kw[buses]) / 2

    def _decide(self, buses: Ints, rounds: Ints) -> None:
        """Act on the oldest bracket, which is by now the same at every bus, and start a new one."""
        oldest, steady_kw = (
            (buses, rounds // self._interval[buses] % _BRACKETS),
            self._steady_kw(buses),
        )
        first, last = self._low[oldest], self._high[oldest]
        self._low[oldest], self._high[oldest] = own_brackets(steady_kw)
        low, high = self._prices[buses, first], self._prices[buses, last]
        closed = is_closed(low, high, GOSSIP_TOLERANCE, self._rules.price_floor)
        if closed.any():
            own = balancing_prices(self._prices[buses], steady_kw).clip(low, high)
            self._records.estimate(rounds[closed], buses[closed], own[closed])
        # The price may lie on a trial itself, so two intervals can be the least.
        for row in np.flatnonzero(closed | (last - first <= 2)).tolist():
            bus, bracket = int(buses[row]), (float(low[row]), float(high[row]))
            self._state[bus], self._news[bus] = _DONE if closed[row] else _ASKING_DERS, False
            self._remember(bus)
            if closed[row]:
                self._owners[bus].conclude(bracket, int(rounds[row]))
            else:
                self._owners[bus].narrow(*bracket)

    def _remember(self, bus: int) -> None:
        """Note what `bus` has passed on at its trials, between the coarser ones around them."""
        prices = self._prices[bus]
        new = np.array([prices, self._own_kw[bus] - self._degree[bus] * self._kw[bus]])
        old = self._passed.get(bus, new)
        self._passed[bus] = np.hstack(
            [old[:, old[0] < prices[0]], new, old[:, old[0] > prices[-1]]]
        )

    def _tell(self, calling: Bools) -> None:
        """Send each new round's message, and under faults repeat those that may be missing."""
        buses, ends = np.flatnonzero(self._news), np.flatnonzero(self._news[self._bus] & self._live)
        self._news[buses] = False
        self._round[buses] += 1
        own = self._kw[buses], self._low[buses], self._high[buses]
        self._said.put(buses, self._round[buses], *own)
        state, rounds = self._state[self._bus], self._round[self._bus]
        if self._patience:
            speaks = self._live & (state != _SILENT) & ((state != _DONE) | calling)
            behind = speaks & (self._heard.round.max(axis=0) < rounds) & (rounds > 0)
            ends = np.concatenate([np.flatnonzero(speaks), np.flatnonzero(behind)])
            rounds = np.concatenate([rounds[speaks], rounds[behind] - 1])
        else:
            rounds = rounds[ends]
        if len(ends):
            senders = self._bus[ends]
            said = self._said.get(senders, rounds)
            heading = self._far_end[ends], self._attempt[senders], rounds
            message = SurplusEstimate(*heading, *said, state[ends] == _DONE)
            letter = Letter(BUSES, BUSES, 0, message, numbers=self._neighbour[ends], each=True)
            self._post.send(letter._replace(senders=senders, handling=_ONCE_TO_A_NEIGHBOUR))
