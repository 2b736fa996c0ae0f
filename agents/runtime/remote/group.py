"""The group of a market whose DER agents live on workers."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.letters import Letter, Message
from dermarket.agents.runtime.post import Post
from dermarket.agents.runtime.remote.agents import RemoteAgents


class RemoteAgentGroup(AgentGroup):
    """Passes all the letters of a round to its workers at once."""

    def __init__(
        self, name: str, post: Post, ids: NDArray[np.object_], group: RemoteAgents
    ) -> None:
        super().__init__(name, post, ids, [group])
        self._remote = group

    def _ask_all(self, letters: Sequence[Letter]) -> Iterator[Message]:
        calls = [(one.message, one.numbers, one.each) for one in letters if one.numbers is not None]
        return iter(self._remote.answer_all(calls))
