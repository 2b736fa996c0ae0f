"""How orders that know only their partners learn totals over all with whom they are linked.

Every message of the negotiation carries a part of this. First the lowest number spreads, with the
hops from it and the most hops that anyone has heard of, h. If nothing has changed those by round
3h + 3, they are final, and all orders know so in that same round. From then on a survey takes 2h
rounds: sums go up the tree of those hops, and the totals come down.
"""

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.clearing.bilateral import OrderBatch
from dermarket.market.clearing.bilateral_closing import STRIDE

TREE_COLUMNS = 4  # the root, the hops from it, h, and whether the message goes towards the root


class PeerTree:
    """Each order's place in its tree, and its part of the sums."""

    def __init__(self, numbers: Ints, figures: int) -> None:
        self._tree = np.zeros((len(numbers), TREE_COLUMNS))
        self._tree[:, 0] = numbers
        self.parent = np.full(len(numbers), -1)  # the contract that leads towards the root
        self.own, self._below, self.totals = np.zeros((3, len(numbers), figures))

    def tell(self, turn: OrderBatch) -> tuple[Floats, Floats]:
        """Return the tree and the sums for the message on each contract."""
        orders, rows, owner = turn
        order = orders[owner]
        tree, sums = self._tree.take(order, axis=0), self.totals.take(order, axis=0)
        upwards = np.flatnonzero(self.parent[order] == rows)
        tree[upwards, 3] = 1
        sums[upwards] = self.own[order[upwards]] + self._below[order[upwards]]
        return tree, sums

    def hear(
        self, turn: OrderBatch, tree: Floats, sums: Floats, rounds: Ints
    ) -> tuple[Bools, Bools]:
        """Take in a round's messages. Return for whom a survey starts now, and for whom one ends.

        Those for whom one starts put their figures in `own`. Where one ends, `totals` is complete.
        """
        orders, rows, owner = turn
        if (rounds <= 3 * self._tree[orders, 2] + 3).any():
            self._grow_tree(turn, tree)
        height = self._tree[orders, 2].astype(int)
        below = np.zeros((len(orders), sums.shape[1]))
        children = np.flatnonzero(tree[:, 3])
        np.add.at(below, owner[children], sums[children])
        self._below[orders] = below
        totals = self.own[orders] + below
        from_parent = np.flatnonzero(self.parent[orders][owner] == rows)
        totals[owner[from_parent]] = sums[from_parent]
        self.totals[orders] = totals
        since = rounds - 3 * height - 3
        starts = (since >= 0) & (since % (2 * height) == 0)
        return starts, starts & (since > 0)

    def _grow_tree(self, turn: OrderBatch, heard: Floats) -> None:
        orders, rows, owner = turn
        root, hops, height = self._tree[orders, :3].T
        offered, place = turn.least(heard[:, 0] * STRIDE + heard[:, 1] + 1)
        better = offered < root * STRIDE + hops
        self.parent[orders[better]] = rows[place[better]]
        root, hops = np.divmod(np.where(better, offered, root * STRIDE + hops), STRIDE)
        others = -turn.least(np.where(heard[:, 0] == root[owner], -heard[:, 2], 0.0))[0]
        height = np.max([height * ~better, hops, others, np.ones(len(orders))], axis=0)
        self._tree[orders, :3] = np.column_stack([root, hops, height])
