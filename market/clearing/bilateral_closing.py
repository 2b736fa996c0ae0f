"""From offers that nearly match to contracts that match exactly.

Each contract is set to the smaller of its two offers. That leaves each order a remainder, which a
fixed load or a plant at its limit cannot keep. So remainders are passed along the contracts to the
nearest order that is at its margin, and to which a little more or less makes no difference.
"""

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.clearing.bilateral import Contracts, OrderBatch

STRIDE = 2.0**24  # above any number of hops, so that one float holds an order's number and those


class Closing:
    """The offers on which some orders would close, and then the closing itself."""

    def __init__(self, contracts: Contracts) -> None:
        self._contracts = contracts
        orders, count = len(contracts.pace), len(contracts.order)
        self.kw, self.price, self.change_kw = np.zeros((3, count))
        self._own_kw = np.zeros(count)
        self._usable = np.zeros(count, dtype=bool)
        self._remainder_kw = np.zeros(orders)
        # Hops to an order at its margin. Where there is none, the lowest number stands in for it.
        self.distance = np.zeros(orders)
        self._towards = np.full(orders, -1)
        self.busy = np.ones(orders, dtype=bool)

    def hold(self, turn: OrderBatch, their_kw: Floats) -> None:
        """Keep this round's offers, until it is known whether all orders' were close enough."""
        rows, (floor, cap, _) = turn.contracts, self._contracts.rules
        self._own_kw[rows] = own_kw = self._contracts.offer_kw[rows]
        smaller_kw = np.minimum(abs(own_kw), abs(their_kw)) * (own_kw * their_kw < 0)
        self.kw[rows] = np.sign(own_kw) * smaller_kw
        self.price[rows] = self._contracts.price[rows].clip(floor, cap)

    def begin(self, turn: OrderBatch, numbers: Ints, margin_kw: Floats) -> None:
        """Close on the offers that were held. `margin_kw` is more than any order will pass on."""
        orders, rows, owner = turn
        wanted_kw, size_kw = turn.total(self._own_kw[rows]), abs(self.kw[rows])
        corner_kw = self._contracts.curves.take(orders).nearest_corner(wanted_kw)
        marginal = abs(corner_kw - wanted_kw) > margin_kw
        wanted_kw = np.where(marginal, wanted_kw, corner_kw)
        self._remainder_kw[orders] = wanted_kw - turn.total(self.kw[rows])
        self.distance[orders] = np.where(marginal, 0.0, STRIDE * (1 + numbers))
        self._usable[rows] = size_kw > margin_kw[owner]
        largest = turn.least(-size_kw)[1]  # an order that is small itself can still use this
        self._usable[rows[largest]] = size_kw[largest] > 0

    def pass_on(self, turn: OrderBatch, their_change_kw: Floats, their_distance: Floats) -> None:
        """Take over what the partners passed on, and work out `change_kw` for the next round."""
        orders, rows, _ = turn
        self.kw[rows] += self.change_kw[rows] - their_change_kw
        self._remainder_kw[orders] += turn.total(their_change_kw)
        self.change_kw[rows] = 0.0
        distance, place = turn.least(np.where(self._usable[rows], their_distance + 1, np.inf))
        nearer = distance < self.distance[orders]
        self.distance[orders[nearer]] = distance[nearer]
        self._towards[orders[nearer]] = rows[place[nearer]]
        towards, remainder_kw = self._towards[orders], self._remainder_kw[orders]
        # Both sides may shrink a contract at once, and must not turn it round between them.
        fits = remainder_kw * self.kw[towards] > -(self.kw[towards] ** 2) / 2
        passes = (towards >= 0) & (remainder_kw != 0) & fits
        self.change_kw[towards[passes]] = remainder_kw[passes]
        self._remainder_kw[orders[passes]] = 0.0
        self.busy[orders] = nearer | passes
