"""Finds in a period's trace the steps whose messages brought each scene about."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dermarket.agents.coalition import Proceeds, Sanctions
from dermarket.agents.mechanisms.coalitions.formation import Vote
from dermarket.agents.mechanisms.coalitions.price_leader import OfferRequest
from dermarket.agents.mechanisms.coalitions.proposals.members import Decided, Turn
from dermarket.agents.mechanisms.coalitions.temptation import Excess, SideSale
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer
from dermarket.agents.payouts import BargainingTurn, ShareClaim
from dermarket.agents.runtime.faults import LOST
from dermarket.agents.runtime.post import Sent
from dermarket.agents.runtime.protocol import DERS
from dermarket.runs.dashboard.cheats import SOLD
from dermarket.runs.dashboard.course import Scene

Steps = list[tuple[int, int]]  # each from a first step to just before another

_MOST_STEPS = 60  # before a move or an offer


def steps_of(scenes: Sequence[Scene], trace: Sequence[Sent]) -> list[Steps]:
    """Return the steps of each scene, and none where the trace does not show them."""
    trace = [sent for sent in trace if sent.delay != LOST]
    moves = [scene for scene in scenes if scene.kind == "move" and scene.number]
    made = [scene for scene in moves if scene.rows.action.iloc[0] != "expel"]
    by_move = _proposed(trace) or _voted(made, trace)
    numbers = (scene.number for scene in made)
    of_move = dict(zip(numbers, by_move, strict=True)) if len(by_move) == len(made) else {}
    offered = [sent.step for sent in _once(trace, CoalitionOffer)]
    asked = [sent.step for sent in trace if isinstance(sent.letter.message, OfferRequest)]
    offers = [scene for scene in scenes if scene.kind == "offer"]
    by_offer = iter(_after_the_last(asked, offered[len(offered) - len(offers) :], lag=0))
    by_share, found = _shared(trace), []
    for scene in scenes:
        if scene.kind == "offer":
            found.append(next(by_offer, []))
        elif scene.kind == "share":
            found.append(by_share[scene.number])
        elif (scene.kind, scene.number) == ("cheat", SOLD):
            found.append([(sent.step, sent.step + 1) for sent in _once(trace, SideSale, Excess)])
        elif scene.kind == "cheat" or (scene.number and scene.rows.action.iloc[0] == "expel"):
            found.append([(sent.step, sent.step + 1) for sent in _once(trace, Sanctions)])
        else:
            found.append(of_move.get(scene.number, []))
    return found


def _once(trace: Sequence[Sent], *kinds: type) -> list[Sent]:
    """Return the last copy of each message of `kinds`, in the order of their steps."""
    last = {sent.letter[:3]: sent for sent in trace if isinstance(sent.letter.message, kinds)}
    return sorted(last.values(), key=lambda sent: sent.step)


def _after_the_last(marks: Sequence[int], ends: Sequence[int], lag: int = 1) -> list[Steps]:
    """Return for each of `ends` the steps up to it, from `lag` after the latest earlier mark."""
    starts = (max((mark + lag for mark in marks if mark < end), default=end - 3) for end in ends)
    return [[(max(s, end - _MOST_STEPS), end + 1)] for s, end in zip(starts, ends, strict=True)]


def _proposed(trace: Sequence[Sent]) -> list[Steps]:
    """Return the steps from a DER's getting the turn to its hearing of each move."""
    ends: dict[tuple[int, int], int] = {}
    for sent in trace:
        if isinstance(sent.letter.message, Decided):
            turn = sent.letter.message.turn
            turn = turn if isinstance(turn, Turn) else turn[0]  # mail has a row for each message
            for move in range(turn.moves):
                ends.setdefault((turn.charter.number, move), sent.step)
    turns = [sent.step for sent in trace if isinstance(sent.letter.message, Turn)]
    return _after_the_last(turns, list(ends.values()), lag=0)


def _voted(moves: Sequence[Scene], trace: Sequence[Sent]) -> list[Steps]:
    """Return the steps that led to the vote on each move, which is known by its payoffs."""
    votes = [sent for sent in trace if isinstance(sent.letter.message, Vote)]
    marks, later, found = [sent.step for sent in votes], iter(votes), []
    for scene in moves:
        payoffs = scene.rows[["payoff_before", "payoff_after"]].to_numpy()
        for sent in later:
            said = np.column_stack(sent.letter.message[1:])
            if np.isclose(said[0], payoffs, rtol=1e-7, atol=0).all(axis=1).any():
                (((first, end),),) = _after_the_last(marks, [sent.step])
                consent = 2 * int(scene.rows.least_gain_of_others.notna().any())
                found.append([(first if marks[0] < sent.step else end - 8, end + consent)])
                break
    return found


def _shared(trace: Sequence[Sent]) -> defaultdict[int, Steps]:
    """Return the steps of each round of sharing, in all coalitions."""
    rounds: defaultdict[int, Steps] = defaultdict(list)
    ends = _once(trace, ShareClaim, BargainingTurn)
    for opened in _once(trace, Proceeds):
        address = opened.letter.recipient
        own = [s.step for s in ends if s.letter[:2] == (DERS, address)]
        marks = [opened.step - 1, opened.step, *own]
        for number in range(len(marks) - 1):
            rounds[number].append((marks[number] + 1, marks[number + 1] + 1))
    return rounds
