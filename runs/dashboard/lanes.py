"""A replayed period's messages, cut into the frames that the player shows."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from dermarket.agents.mechanisms.consensus.gossip import SurplusEstimate
from dermarket.agents.mechanisms.consensus.waves import SettleBranch, TrialPrices
from dermarket.agents.mechanisms.peer.negotiation import TradeProposal
from dermarket.agents.messages import PriceCall
from dermarket.agents.runtime.faults import LOST
from dermarket.agents.runtime.post import Sent
from dermarket.runs.dashboard.parties import LANES, Parties
from dermarket.runs.dashboard.replay import Replay
from dermarket.runs.dashboard.sentences import sentence
from dermarket.runs.result import Result
from dermarket.runs.views.theme import FAULT

MOST_DRAWN, MOST_LINES = 300, 120  # messages on the map, and sentences, in one frame
# Messages that say which round they belong to, and what to add for the number that the tables use.
_OWN_ROUND = {SurplusEstimate: 1, TradeProposal: 0, TrialPrices: 0, SettleBranch: 0}
# Parties at different distances send these at different steps. They are drawn leaving together.
_TOGETHER = (SurplusEstimate, TradeProposal)


class Lanes:
    """Gives each frame as sentences between lanes, and as ways over the map."""

    def __init__(self, result: Result, replay: Replay) -> None:
        self._replay, self._parties = replay, Parties(result, replay.post)
        self._trace = trace = [sent for sent in replay.post.trace if sent.letter.size]
        self._steps = [sent.step for sent in trace]
        ways = {(sent.letter.sender, sent.letter.recipient): sent for sent in trace}
        used = {end.lane for sent in ways.values() for end in self._parties.ends(sent)}
        self._lanes = [lane for lane in LANES if lane in used]
        self._by_round: defaultdict[int, list[tuple[Sent, Any]]] = defaultdict(list)
        latest = 0
        for sent in trace if any(type(s.letter.message) in _OWN_ROUND for s in trace) else ():
            message = sent.letter.message
            if type(message) not in _OWN_ROUND:
                self._by_round[max(latest, 1)].append((sent, None))
                continue
            rounds = np.atleast_1d(message.round) + _OWN_ROUND[type(message)]
            for number in np.unique(rounds).tolist():
                self._by_round[number].append((sent, rounds == number if rounds.size > 1 else None))
                latest = max(latest, number)
        # Such a trace is told by kinds of message, since a wave takes a step for each line.
        self._merged = bool(self._by_round) or "Buses" in used

    @property
    def key(self) -> dict[str, Any]:
        """What all frames refer to."""
        return {"lanes": self._lanes, "agents": self._parties.off_grid, "fault": FAULT}

    def of_round(self, number: int, last: int) -> dict[str, Any]:
        """Return the messages of a round. Those after the `last` settle the period."""
        if self._by_round:
            numbers = [number] if number <= last else [n for n in self._by_round if n > last]
            parts = (part for n in sorted(numbers) for part in self._by_round.get(n, ()))
            return self._frame([s if own is None else s.part(own.nonzero()[0]) for s, own in parts])
        steps = [(row["round"], row["step"]) for row in self._replay.rounds]
        end = max((step for n, step in steps if n <= number), default=0)
        if number > last:
            return self.within([(end, np.inf)])
        before = (step for n, step in steps if n < number and step < end)
        return self.within([(max(before, default=0), end)])

    def within(self, spans: Sequence[tuple[float, float]]) -> dict[str, Any]:
        """Return the messages that were sent from each first step until just before each end."""
        places = (range(*(bisect_left(self._steps, step) for step in span)) for span in spans)
        return self._frame([self._trace[place] for place in sorted(set().union(*places))])

    def _frame(self, bundles: Sequence[Sent]) -> dict[str, Any]:
        groups: dict[tuple[Any, ...], list[Sent]] = {}
        for sent in bundles:
            letter, lanes = sent.letter, [end.lane for end in self._parties.ends(sent)]
            apart = () if self._merged else (sent.step, letter.ticket, *letter[:2])
            key = *lanes, sent.delay == LOST, type(letter.message), *apart
            groups.setdefault(key, []).append(sent)
        shown = list(groups.items())[:MOST_LINES]
        start = min((sent.step for sent in bundles), default=0)
        own = [sent.step for sent in bundles if not isinstance(sent.letter.message, _TOGETHER)]
        together = max(own) - start + 1 if own and min(own) == start else 0
        total = sum(sent.letter.size for sent in bundles)
        sizes = sorted(sum(sent.letter.size for sent in group) for _, group in shown)
        most = _fair_share(sizes, MOST_DRAWN)
        lines = []
        for (sender, recipient, lost, *_), group in shown:
            ways = [
                [
                    together if isinstance(sent.letter.message, _TOGETHER) else sent.step - start,
                    *way,
                ]
                for sent, rows in _sample(group, most)
                for way in self._ways(sent, rows)
            ]
            lines.append(
                {
                    "text": sentence(group, self._parties),
                    "from": self._lanes.index(sender),
                    "to": self._lanes.index(recipient),
                    "lost": lost,
                    "count": sum(sent.letter.size for sent in group),
                    "ways": ways,
                }
            )
        lost = sum(sent.letter.size for sent in bundles if sent.delay == LOST)
        note = f"{total:,} message{'s' * (total != 1)}" + f", {lost:,} lost" * bool(lost) + "."
        if (drawn := sum(len(line["ways"]) for line in lines)) < total:
            note += f" The map shows {drawn:,} of them."
        if any(isinstance(sent.letter.message, PriceCall) for sent in bundles):
            note += " A DER whose answer is already known is not asked."
        if len(groups) > MOST_LINES:
            note += f" These are the first {MOST_LINES} of {len(groups):,} lines."
        if not self._replay.whole:
            note += " The trace stops before the end of this period."
        return {"lines": lines, "note": note}

    def _ways(self, sent: Sent, rows: Sequence[int]) -> list[list[int]]:
        """Return for some messages the steps that each takes, and then the nodes that it passes."""
        senders, recipients = self._parties.ends(sent)
        ways = []
        for row in rows:
            first, last = (
                self._parties[int(end.parties[row])].node for end in (senders, recipients)
            )
            buses = []
            if (trips := sent.journeys) and (hops := int(trips.hops[row])):
                link = int(trips.first[row])
                buses = [int(trips.routes.tails[link]), *trips.routes.heads[link:][:hops].tolist()]
            stops = [first, *buses] if sent.delay == LOST and buses else [first, *buses, last]
            steps = 1 if isinstance(sent.letter.message, _TOGETHER) else max(len(buses) - 1, 1)
            ways.append([steps, *stops])
        return ways


def _fair_share(sizes: Sequence[int], total: int) -> int:
    """Return the most that each may have of `total`, if those that want less leave it to others."""
    for served, size in enumerate(sizes):
        if size > (share := total // (len(sizes) - served)):
            return max(share, 1)
        total -= size
    return max(sizes, default=0)


def _sample(bundles: Sequence[Sent], most: int) -> list[tuple[Sent, list[int]]]:
    """Return up to `most` messages, evenly spread, as rows of their bundles."""
    starts = np.cumsum([0, *(sent.letter.size for sent in bundles)]).tolist()
    rows = defaultdict(list)
    for number in (
        np.linspace(0, starts[-1] - 1, min(most, starts[-1])).round().astype(int).tolist()
    ):
        place = bisect_right(starts, number) - 1
        rows[place].append(number - starts[place])
    return [(bundles[place], own) for place, own in rows.items()]
