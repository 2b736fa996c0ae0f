"""How buses that know only their neighbours elect a root and span a tree.

It is the echo algorithm with extinction. Every bus starts a wave, and joins any that has a higher
priority than the best it has seen. Only the highest wave comes back to its starter unbeaten.
A low priority waits a little first, so that most waves are never started.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask, together
from dermarket.agents.simulation import Simulation


class Candidate(NamedTuple):
    """A bus's standing in an election. No two have the same priority."""

    priority: int
    wait_steps: int


class Explore(NamedTuple):
    """Asks a neighbour to join the tree of the root that has this priority."""

    priority: int


class JoinedBranch(NamedTuple):
    """Answers Explore with all that joined through this neighbour, which may be nothing."""

    beaten: bool = False
    buses: int = 0
    line_ends: int = 0  # its buses' numbers of neighbours, summed
    height: int = 0  # in lines, as is the diameter
    diameter: int = 0


class TreeNode(Participant):
    """A bus's place in the tree of its part of the grid. A silent neighbour counts as cut off."""

    def __init__(
        self,
        model: Simulation,
        number: int,
        name: str,
        neighbours: Sequence[str],
        candidate: Candidate,
    ) -> None:
        super().__init__(model, name, model.post, number)
        model.post.unrelayed.add(name)
        self.number = number
        self.neighbours = neighbours
        self.priority, self._wait_steps = candidate
        self.root_priority = self.priority
        self._stands_at: int | None = None
        self.parent: str | None = None
        self.children: list[str] = []
        self.reachable: list[str] = []  # the neighbours that answer
        self.branch = JoinedBranch()  # itself and all below it
        self.trading = False  # once it is, it joins no other tree

    def call_election(self) -> None:
        """Forget the last tree, and stand as the root unless a higher wave comes first."""
        self.trading, self.root_priority = False, self.priority
        self._stands_at = self._post.round + 1 + self._wait_steps
        self._post.wake(self.name, self._stands_at)

    def lead(self) -> Protocol[None]:
        """Do the work of an elected root."""
        raise NotImplementedError

    def step(self) -> None:
        """Work through the inbox, and stand if it is time."""
        super().step()
        if self._stands_at == self._post.round and self.root_priority == self.priority:
            self.start(self._stand())

    def _stand(self) -> Protocol[None]:
        if not (yield from self._join(self.priority, None)).beaten:
            yield from self.lead()

    def hear_wave(self, wave: Explore, sender: str) -> Protocol[JoinedBranch] | JoinedBranch:
        """Join a higher wave and pass it on, or turn it down."""
        if wave.priority > self.root_priority:
            return self._join(wave.priority, sender)
        return JoinedBranch(beaten=wave.priority < self.root_priority)

    def _join(self, priority: int, parent: str | None) -> Protocol[JoinedBranch]:
        if self.trading:
            raise NoAnswerError(self.name)
        self.root_priority, self.parent = priority, parent
        others = [name for name in self.neighbours if name != parent]
        answers = yield from together([_explore(name, priority) for name in others])
        heard = {name: one for name, one in zip(others, answers, strict=True) if one is not None}
        if self.root_priority != priority or any(one.beaten for one in heard.values()):
            return JoinedBranch(beaten=True)
        self.reachable = [name for name in self.neighbours if name == parent or name in heard]
        self.children = [name for name, one in heard.items() if one.buses]
        below = [heard[name] for name in self.children]
        heights = sorted([0, 0, *(one.height + 1 for one in below)])
        self.branch = JoinedBranch(
            buses=1 + sum(one.buses for one in below),
            line_ends=len(self.reachable) + sum(one.line_ends for one in below),
            height=heights[-1],
            diameter=max([heights[-1] + heights[-2], *(one.diameter for one in below)]),
        )
        return self.branch


def _explore(neighbour: str, priority: int) -> Protocol[JoinedBranch | None]:
    try:
        return (yield from ask(neighbour, Explore(priority), JoinedBranch))
    except NoAnswerError:
        return None


TreeNode.answers(Explore)(TreeNode.hear_wave)
