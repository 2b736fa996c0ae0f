"""What one peer, or each peer of a fleet, says to its partners in a period.

An order greets its partners, and then goes on in rounds: once it has every partner's proposal for
one round, it sends each its own for the next. So delays and losses change when things are said,
and never what is said.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.peer.survey import TREE_COLUMNS, PeerTree
from dermarket.agents.runtime.letters import take
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.clearing.bilateral import Contracts, NetSupply, OrderBatch, PriceRules
from dermarket.market.clearing.bilateral_closing import Closing

# The mismatch at which offers count as matched, as a share of the volume, and likewise for prices.
# It eases between these rounds, which only long chains of partners reach.
_TOLERANCE, _EASING_ROUNDS = (1e-8, 1e-6), (400, 1500)
_MISMATCH, _VOLUME, _PRICE_ERROR, _PRICES, _ORDERS, _BUSY = range(_FIGURES := 6)
_KEY = 2**31


class Greeting(NamedTuple):
    """An order tells a partner what it can do in this period, and where it would begin."""

    order: Ints
    to_order: Ints
    sells: Bools
    buys: Bools
    size_kw: Floats
    price_per_kwh: Floats


class TradeProposal(NamedTuple):
    """An order's offer to sell `kw` to a partner, or if that is negative to buy, at their price.

    While they close, `kw` is a change to their contract, and `pace` is `Closing.distance`.
    """

    order: Ints
    to_order: Ints
    round: Ints
    kw: Floats
    price_per_kwh: Floats
    pace: Floats
    tree: Floats
    sums: Floats


class Stage(IntEnum):
    """How far an order has got."""

    GREETING = 0
    BARGAINING = 1
    CLOSING = 2
    AGREED = 3
    OUT_OF_ROUNDS = 4


class Progress(NamedTuple):
    """A survey's totals, as the root of its tree noted them."""

    order: Ints
    round: Ints
    traded_kw: Floats
    mismatch_kw: Floats


class PeerNegotiation:
    """The orders of one agent. `numbers` names them, and contracts are sorted by order and partner.

    `last_price` is each order's from an earlier period, or NaN.
    """

    def __init__(
        self,
        curves: NetSupply,
        resells: Bools,
        numbers: Ints,
        order: Ints,
        partner: Ints,
        rules: PriceRules,
        last_price: Floats,
        max_rounds: int,
    ) -> None:
        self.numbers, self.order, self.partner = numbers, order, partner
        self.contracts = Contracts(curves, resells, order, rules)
        self.closing = Closing(self.contracts)
        self.progress: list[Progress] = []
        self._survey, self._max_rounds = PeerTree(numbers, _FIGURES), max_rounds
        self._keys = numbers[order] * _KEY + partner
        # Where it knows no price yet, it begins with that of its first kW.
        first = curves.price[
            np.arange(len(numbers)), (curves.kw <= curves.kw[:, :1]).sum(axis=1) - 1
        ]
        self._opening = np.where(np.isnan(last_price), first, last_price).clip(*rules[:2])
        self.live, self.silent, self._greeted = np.zeros((3, len(order)), dtype=bool)
        self._to_greet = np.bincount(order, minlength=len(numbers))
        self.stage = np.where(self._to_greet, Stage.GREETING, Stage.AGREED)
        self.round, self._partners = np.zeros((2, len(numbers)), dtype=np.intp)
        # A partner is never more than one round ahead, so odd and even rounds have an inbox each.
        self._inbox = np.zeros((2 * len(order), 2 + TREE_COLUMNS + _FIGURES))
        self._heard = np.zeros((len(numbers), 2), dtype=np.intp)

    def greet(self) -> Greeting:
        """Return the first message to each partner."""
        order, contracts = self.order, self.contracts
        terms = contracts.sells, contracts.buys, contracts.size_kw, self._opening
        return Greeting._make([self.numbers[order], self.partner, *(own[order] for own in terms)])

    def hear_greeting(self, greeting: Greeting) -> Iterator[TradeProposal]:
        """Open a contract with each partner that has a use for one."""
        rows = self._find(greeting.to_order, greeting.order)
        new = ~self._greeted[rows]
        rows, (_, _, sells, buys, size_kw, price) = rows[new], take(greeting, new)
        price = np.minimum(price, self._opening[self.order[rows]])
        self.live[rows] = self.contracts.open(rows, sells, buys, size_kw, price)
        return self._note_greeted(rows)

    def give_up_on(self, greeting: Greeting) -> Iterator[TradeProposal]:
        """Go on without the partners who neither acknowledged its greeting nor sent their own."""
        rows = self._find(greeting.order, greeting.to_order)
        rows = rows[~self._greeted[rows]]
        self.silent[rows] = True
        return self._note_greeted(rows)

    def hear_proposal(self, proposal: TradeProposal) -> Iterator[TradeProposal]:
        """File the partners' proposals, and answer for each order that now has them all."""
        rows, parity = self._find(proposal.to_order, proposal.order), proposal.round % 2
        cells = np.column_stack([proposal.kw, proposal.pace, proposal.tree, proposal.sums])
        self._inbox[2 * rows + parity] = cells
        counts = np.bincount(2 * self.order[rows] + parity, ~self.silent[rows], self._heard.size)
        self._heard += counts.astype(np.intp).reshape(-1, 2)
        return self._go_on()

    def _find(self, own: Ints, partner: Ints) -> Ints:
        return self._keys.searchsorted(own * _KEY + partner)

    def _turn(self, chosen: Bools) -> OrderBatch:
        rows = np.flatnonzero(chosen[self.order] & self.live)
        return OrderBatch(np.flatnonzero(chosen), rows, (chosen.cumsum() - 1)[self.order[rows]])

    def _note_greeted(self, rows: Ints) -> Iterator[TradeProposal]:
        self._greeted[rows] = True
        np.subtract.at(self._to_greet, self.order[rows], 1)
        np.add.at(self._partners, self.order[rows], self.live[rows])
        ready = (self.stage == Stage.GREETING) & (self._to_greet == 0)
        self.stage[ready] = np.where(self._partners[ready], Stage.BARGAINING, Stage.AGREED)
        if (ready := ready & (self._partners > 0)).any():
            yield self._propose(self._turn(ready))
            yield from self._go_on()

    def _go_on(self) -> Iterator[TradeProposal]:
        while True:
            heard = np.where(self.round % 2, self._heard[:, 1], self._heard[:, 0])
            ready = (heard == self._partners) & (self.round > 0) & (self.stage < Stage.AGREED)
            if not ready.any():
                return
            self._take_round(turn := self._turn(ready))
            if (going := self.stage[turn.orders] < Stage.AGREED).any():
                yield self._propose(turn.only(going))

    def _take_round(self, turn: OrderBatch) -> None:
        orders, rows, owner = turn
        rounds = self.round[orders]
        self._heard[orders, rounds % 2] = 0
        heard = self._inbox.take(2 * rows + (rounds % 2)[owner], axis=0)
        kw, pace = heard[:, 0], heard[:, 1]
        tree, sums = heard[:, 2 : 2 + TREE_COLUMNS], heard[:, 2 + TREE_COLUMNS :]
        starts, ends = self._survey.hear(turn, tree, sums, rounds)
        if (closing := self.stage[orders] == Stage.CLOSING).any():
            self.closing.pass_on(turn.only(closing), kw[closing[owner]], pace[closing[owner]])
        if ends.any():
            self._decide(turn.only(ends))
        bargaining = self.stage[orders] == Stage.BARGAINING
        if starts.any():
            self._survey.own[orders[starts], _ORDERS] = 1
            self._survey.own[orders[starts], _BUSY] = self.closing.busy[orders[starts]]
            if (held := starts & bargaining).any():
                part, their_kw = turn.only(held), kw[held[owner]]
                self._survey.own[part.orders, :_ORDERS] = self.contracts.gaps(part, their_kw)
                self.closing.hold(part, their_kw)
        if bargaining.any():
            own = bargaining[owner]
            self.contracts.move(turn.only(bargaining), kw[own], pace[own], rounds[bargaining])

    def _decide(self, turn: OrderBatch) -> None:
        """Act on a survey. All who are linked have the same totals, and so decide alike."""
        orders = turn.orders
        totals, rounds, stage = self._survey.totals[orders], self.round[orders], self.stage[orders]
        mismatch_kw, volume_kw = totals[:, _MISMATCH], totals[:, _VOLUME]
        tolerance = 10 ** np.interp(rounds, _EASING_ROUNDS, np.log10(_TOLERANCE))
        bargaining = stage == Stage.BARGAINING
        matched = bargaining & (mismatch_kw <= tolerance * volume_kw + 1e-12)
        matched &= totals[:, _PRICE_ERROR] <= tolerance * totals[:, _PRICES]
        if (root := bargaining & (self._survey.parent[orders] < 0)).any():
            figures = self.numbers[orders], rounds, volume_kw / 2, mismatch_kw
            self.progress.append(Progress._make(column[root] for column in figures))
        stage[bargaining & (rounds >= self._max_rounds)] = Stage.OUT_OF_ROUNDS
        stage[~bargaining & (totals[:, _BUSY] == 0)] = Stage.AGREED
        stage[matched] = Stage.CLOSING
        self.stage[orders] = stage
        if matched.any():
            margin_kw = 4 * mismatch_kw / np.sqrt(totals[:, _ORDERS]) + 1e-13 * volume_kw
            part = turn.only(matched)
            self.closing.begin(part, self.numbers[part.orders], margin_kw[matched])

    def _propose(self, turn: OrderBatch) -> TradeProposal:
        orders, rows, owner = turn
        contracts, closing, order = self.contracts, self.closing, orders[owner]
        self.round[orders] += 1
        if (bargaining := self.stage[orders] == Stage.BARGAINING).any():
            contracts.offer(turn.only(bargaining))
        terms = [contracts.offer_kw[rows], contracts.price[rows], contracts.pace[order]]
        if not bargaining.all():
            others = closing.change_kw[rows], closing.price[rows], closing.distance[order]
            terms = [np.where(bargaining[owner], *pair) for pair in zip(terms, others, strict=True)]
        ends = self.numbers[order], self.partner[rows]
        return TradeProposal._make([*ends, self.round[order], *terms, *self._survey.tell(turn)])
