"""Who takes part in a plan, and at which node. It carries the aggregator's messages to them."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.grid.arrays import Bools, Floats, Ints, Values

T = TypeVar("T")


class PlanMembers:
    """DERs with the node of each of their copies (-1 for none), and utilities with their nodes.

    The members' arrays have a row for each copy of each DER, and then the utilities' rows. The
    nodes are numbered plan by plan, and each of `plans` has as many.
    """

    def __init__(
        self, ders: Ints, node: Ints, utilities: Mapping[str, Ints], plans: int, nodes: int
    ) -> None:
        self.ders, self.copies, self.plans, self.nodes = ders, node.shape[1], plans, nodes
        self._der_node, self._utilities = node, utilities
        self.node = np.concatenate([node.ravel(), *utilities.values()])
        rows = np.flatnonzero(self.node >= 0)
        places, shape = (self.node[rows], rows), (plans * nodes, len(self.node))
        self._at_node = sparse.csr_array((np.ones(len(rows)), places), shape=shape)

    def total(self, values: Values) -> Floats:
        """Return the members' sums, by plan and node."""
        return np.asarray(self._at_node @ values).reshape(self.plans, self.nodes, *values.shape[1:])

    def ask(self, message: Any, answer: type[T], plans: Bools | None = None) -> Protocol[T]:
        """Send `message`, whose arrays are by plan and node, to those in `plans` or to all."""
        ders, node, asked = self.ders, self._der_node, None
        rows: Any = slice(None)
        if plans is not None and self.plans > 1:
            asked = (node >= 0) & plans[node // self.nodes]
            if not (involved := asked.any(axis=1)).all():
                rows = np.flatnonzero(involved)
                ders, node, asked = ders[rows], node[rows], asked[rows]
        own = self._at(message, node)
        each = self.plans * self.nodes > 1
        requests: list[Protocol[Any]] = [
            poll(ders, own if asked is None else own._replace(asked=asked), answer, each=each)
        ]
        for address, nodes in self._utilities.items():
            requests.append(ask(address, self._at(message, nodes[:, None]), answer))
        answers = yield from together(requests)
        if not len(ders):
            del answers[0]
        fields = []
        for first, *others in zip(*answers, strict=True):
            if not isinstance(rows, slice):
                whole = np.zeros((len(self.ders), *first.shape[1:]), first.dtype)
                whole[rows], first = first, whole
            parts = [part.reshape(-1, *part.shape[2:]) for part in (first, *others)]
            fields.append(np.concatenate(parts) if others else parts[0])
        return answer(*fields)

    def _at(self, message: Any, node: Ints) -> Any:
        """Return `message` with its arrays' rows for `node`. With one node they are the same."""

        def own(values: Floats) -> Floats:
            if self.plans * self.nodes == 1:
                return np.asarray(values[0, 0])
            whole = np.broadcast_to(values, (self.plans, self.nodes, values.shape[-1]))
            return whole.reshape(-1, values.shape[-1]).take(node, axis=0)

        return message._make(own(f) if isinstance(f, np.ndarray) else f for f in message)
