"""A peer's side of a bilateral negotiation, by consensus ADMM (Baroche, Moret and Pinson).

Each contract has a quantity z and a price λ, which both its peers know. In a round each offers the
quantities that serve it best at those prices, less a penalty (x − z)² / 2w for leaving z. Then z
moves to the middle of the two offers, and λ against their excess. Power that is sold is positive.

Costs that are nearly steps make that circle for long. So the rounds come in runs, within which a
contract is reflected and drawn back to where the run began (Halpern's iteration), and after each
run the peers set w by how far their quantities have moved against their prices. Nothing is tuned.

Arrays have a row for each order, or for each of its contracts. No row depends on another order's.
"""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.piecewise import Piece

UNLIMITED_KW = 1e12
_MOST_STEPS = 80  # of the search for a peer's own price, which mostly takes one or two
_FIRST_RUN, _RUN_GROWTH = 12, 0.05  # a run has so many rounds, and this share of those before it
_ABOVE_CAP = 0.1  # a fixed load's value, so that it never ties with a seller at the cap
_NEAR_CAP = 2e-6  # the same with a fee, since a reseller bears the final cut back to the cap


class PriceRules(NamedTuple):
    """What all peers know of prices, per kWh. Each side of a trade pays the fee."""

    floor: float
    cap: float
    fee: float


class OrderBatch(NamedTuple):
    """Some orders, and their contracts in that order."""

    orders: Ints
    contracts: Ints
    owner: Ints  # of each contract, as a place in `orders`

    def only(self, chosen: Bools) -> "OrderBatch":
        """Return the turn of the `chosen` orders."""
        if chosen.all():
            return self
        kept = chosen[self.owner]
        owner = (chosen.cumsum() - 1)[self.owner[kept]]
        return OrderBatch(self.orders[chosen], self.contracts[kept], owner)

    def total(self, values: Floats | Bools) -> Floats:
        """Return each order's sum over its contracts."""
        return np.asarray(np.bincount(self.owner, values, len(self.orders)), dtype=float)

    def least(self, values: Floats) -> tuple[Floats, Ints]:
        """Return each order's least value, and the place of the first contract that has it."""
        starts = self.owner.searchsorted(np.arange(len(self.orders)))
        least = np.minimum.reduceat(values, starts)
        places = np.flatnonzero(values == least[self.owner])
        return least, places[places.searchsorted(starts)]


class NetSupply(NamedTuple):
    """What peers sell, less what they buy, at each price: a rising polyline in each row."""

    price: Floats
    kw: Floats

    @classmethod
    def of(cls, less: Piece, fixed_kw: Floats, more: Piece, rules: PriceRules) -> "NetSupply":
        """Return the curves of orders that can buy `less` and can sell `more`, at a cost.

        Both have a column for each piece. `fixed_kw` is bought at any price up to the cap.
        """
        floor, cap, fee = rules
        (less, dear_kw), (more, _) = _up_to(less, cap + fee), _up_to(more, cap - fee)
        cheap, _ = _up_to(more, floor - fee)
        worthless_kw = less.at(floor - fee) * (less.low < floor - fee)
        excess = _NEAR_CAP if fee else _ABOVE_CAP
        value = np.full(len(fixed_kw), cap + fee + excess * (cap - floor))
        lowest = np.full(len(fixed_kw), floor - fee)
        bought_kw = np.column_stack([less.kw - worthless_kw, fixed_kw + dear_kw])
        sold_kw = np.column_stack([cheap.kw.sum(axis=1), more.kw - cheap.kw])
        low = np.column_stack([less.low, value, lowest, more.low])
        high = np.column_stack([less.high, value, lowest, more.high])
        live = np.column_stack([bought_kw, sold_kw]) > 0
        price = np.where(live[..., None], np.stack([low, high], axis=2), floor - fee)
        # Summed outwards from 0, so that an unlimited piece costs no other its digits.
        left = -bought_kw[:, ::-1].cumsum(axis=1)[:, ::-1]
        corners = np.column_stack([left, 0 * fixed_kw, sold_kw.cumsum(axis=1)])
        used = np.asarray(live.any(axis=0))
        used[0] |= not used.any()
        price = price[:, used].reshape(len(price), -1).clip(min=floor - fee)
        kw = np.stack([corners[:, :-1], corners[:, 1:]], axis=2)[:, used].reshape(len(price), -1)
        return cls(np.maximum.accumulate(price, axis=1), kw)

    def needed_kw(self, rules: PriceRules) -> Floats:
        """Return what each order buys even at the price cap."""
        above = self.price > rules.cap + rules.fee
        return np.asarray(-np.where(above, self.kw, 0.0).min(axis=1).clip(max=0.0))

    def take(self, rows: Ints) -> "NetSupply":
        """Return the curves in `rows`."""
        return NetSupply(self.price[rows], self.kw[rows])

    def meet(self, level_kw: Floats, slope: Floats) -> Floats:
        """Return the price at which each curve meets the falling line level − slope·price."""
        excess = self.kw + slope[:, None] * self.price - level_kw[:, None]
        rows, after = np.arange(len(slope)), (excess < 0).sum(axis=1)
        low, high = np.maximum(after - 1, 0), np.minimum(after, excess.shape[1] - 1)
        below, above = excess[rows, low], excess[rows, high]
        start, end = self.price[rows, low], self.price[rows, high]
        beyond = low == high  # its ends go on at the same power
        between = start + (end - start) * below / (below - above - beyond)
        return np.asarray(np.where(beyond, start - below / slope, between))

    def nearest_corner(self, kw: Floats) -> Floats:
        """Return the power at the corner of each curve that is nearest to `kw`."""
        return np.asarray(self.kw[np.arange(len(kw)), abs(self.kw - kw[:, None]).argmin(axis=1)])


def _up_to(pieces: Piece, price: float) -> tuple[Piece, Floats]:
    """Return the part of `pieces` up to `price`, and each row's power beyond it."""
    kw = pieces.at(price)
    part = Piece(np.minimum(pieces.low, price), np.minimum(pieces.high, price), kw)
    return part, (pieces.kw - kw).sum(axis=1)


def best_offers(
    curves: NetSupply,
    peer: Ints,
    terms: tuple[Floats, Floats, Floats],
    may: tuple[Bools, Bools],
    fee: float,
    guess: Floats,
) -> tuple[Floats, Floats]:
    """Return each peer's own marginal price, and its offer on each contract.

    A contract belongs to a row `peer` of `curves`, has the `terms` (z, λ, w), and `may` be used to
    sell, to buy or both. The offers are straight in the own price until one starts or stops, so
    Newton's method ends exactly. Bisection keeps it from going round in circles.
    """
    (agreed_kw, price, weight), count = terms, len(guess)
    selling = np.where(may[0], agreed_kw + weight * (price - fee), -np.inf)
    buying = np.where(may[1], agreed_kw + weight * (price + fee), np.inf)
    least_slope = 1e-9 * np.bincount(peer, weight, count)
    own, low, high = guess, np.full(count, -np.inf), np.full(count, np.inf)
    exact = done = np.zeros(count, dtype=bool)
    before = None
    for _ in range(_MOST_STEPS):
        pull = weight * own[peer]
        sells, buys = selling > pull, buying < pull
        level = np.where(sells, selling, np.where(buys, buying, 0.0))
        state = sells.view(np.int8) - buys.view(np.int8)
        if before is not None:
            done = exact & (np.bincount(peer, state != before, count) == 0)
            done |= high - low <= 1e-14 * abs(own)
            if done.all():
                break
        slope = np.bincount(peer, weight * (sells | buys), count)
        idle = least_slope * (slope == 0)
        step = curves.meet(np.bincount(peer, level, count) + idle * own, slope + idle)
        low, high = np.where(step >= own, own, low), np.where(step <= own, own, high)
        exact = ((step > low) & (step < high)) | (step == own)
        step = np.where(exact, step, (low + high) / 2)
        own, before = np.where(done, own, step), state
    return own, level - pull * (sells | buys)


class Contracts:
    """One side of each contract of some orders, while they are negotiated."""

    def __init__(self, curves: NetSupply, resells: Bools, order: Ints, rules: PriceRules) -> None:
        self.curves, self.order, self.rules = curves, order, rules
        orders, contracts = len(curves.kw), len(order)
        self.agreed_kw, self.price, self.offer_kw = np.zeros((3, contracts))
        self.may_sell, self.may_buy = np.zeros((2, contracts), dtype=bool)
        self._size_kw, self._weight, self._first_kw, self._first_price = np.zeros((4, contracts))
        # An order tells its partners these. w is the smaller size times the mean of the paces.
        self.sells, self.buys = resells | (curves.kw[:, -1] > 0), resells | (curves.kw[:, 0] < 0)
        partners = np.bincount(order, minlength=orders).clip(min=1)
        self.size_kw = (curves.kw[:, -1] - curves.kw[:, 0]) / partners**0.25
        self._first_pace = 30 / (rules.cap - rules.floor)
        self.pace = np.full(orders, self._first_pace)
        self._own_price = curves.price[:, 0].copy()
        self._age = np.zeros(orders, dtype=np.intp)
        self._run = np.full(orders, _FIRST_RUN)

    def open(self, rows: Ints, sells: Bools, buys: Bools, size_kw: Floats, price: Floats) -> Bools:
        """Open contracts at `price` with partners of that size, and return which can be used."""
        order = self.order[rows]
        self.may_sell[rows] = buys & self.sells[order]
        self.may_buy[rows] = sells & self.buys[order]
        small, large = np.sort([size_kw, self.size_kw[order]], axis=0)
        # An order that can only resell has no size of its own.
        large = np.where((large > 0) & (large < UNLIMITED_KW**0.5), large, 1.0)
        self._size_kw[rows] = np.where(small > 0, small, large)
        self._weight[rows] = self._size_kw[rows] * self._first_pace
        self.price[rows] = self._first_price[rows] = price
        return self.may_sell[rows] | self.may_buy[rows]

    def offer(self, turn: OrderBatch) -> None:
        """Work out `offer_kw` for the next round."""
        orders, rows, owner = turn
        self._own_price[orders], self.offer_kw[rows] = best_offers(
            self.curves.take(orders),
            owner,
            (self.agreed_kw[rows], self.price[rows], self._weight[rows]),
            (self.may_sell[rows], self.may_buy[rows]),
            self.rules.fee,
            self._own_price[orders],
        )

    def gaps(self, turn: OrderBatch, their_kw: Floats) -> Floats:
        """Return for each order how far its offers are from the partners', and from rest.

        The columns are the mismatch and the volume in kW, and then the error in prices and those
        prices, each weighted by the contract's size.
        """
        rows, (floor, cap, _) = turn.contracts, self.rules
        own_kw, size_kw = self.offer_kw[rows], self._size_kw[rows]
        middle_kw = (own_kw - their_kw) / 2
        columns = (
            abs(own_kw + their_kw) / 2,
            abs(middle_kw),
            size_kw * abs(middle_kw - self.agreed_kw[rows]) / self._weight[rows],
            size_kw * (abs(self.price[rows]) + 1e-3 * (cap - floor)),
        )
        return np.column_stack([turn.total(column) for column in columns])

    def move(self, turn: OrderBatch, their_kw: Floats, their_pace: Floats, rounds: Ints) -> None:
        """Move each contract on from its two offers. Both sides get the same, to the last bit."""
        orders, rows, owner = turn
        own_kw, old_kw, old_price = self.offer_kw[rows], self.agreed_kw[rows], self.price[rows]
        first_kw, first_price = self._first_kw[rows], self._first_price[rows]
        kw = (own_kw - their_kw) / 2
        price = old_price - (own_kw + their_kw) / (2 * self._weight[rows])
        self._age[orders] = age = self._age[orders] + 1
        back = 1 / (age + 1)[owner]
        self.agreed_kw[rows] = (1 - back) * (2 * kw - old_kw) + back * first_kw
        self.price[rows] = (1 - back) * (2 * price - old_price) + back * first_price
        left = self._run[orders] - age
        if left.min() > 2:
            return
        # A run's last three rounds: judge its own pace, blend it with the partners', and use it.
        size_kw, pace = self._size_kw[rows], self.pace[orders]
        rounding = 1e-24 * turn.total(size_kw)
        moved_kw = turn.total((kw - first_kw) ** 2 / size_kw) / pace**2 + rounding
        moved_price = turn.total((price - first_price) ** 2 * size_kw) + rounding
        judged = pace * ((moved_kw / moved_price) ** 0.25).clip(0.25, 4)
        judged = judged.clip(1e-6 * self._first_pace, 1e8 * self._first_pace)
        blended = np.sqrt(pace * np.exp(turn.total(np.log(their_pace)) / np.bincount(owner)))
        self.pace[orders] = np.where(left == 2, judged, np.where(left == 1, blended, pace))
        ended = left == 0
        if (own := ended[owner]).any():
            rows = rows[own]
            self._weight[rows] = (size_kw * np.sqrt(pace[owner] * their_pace))[own]
            self.agreed_kw[rows] = self._first_kw[rows] = kw[own]
            self.price[rows] = self._first_price[rows] = price[own]
            self._age[orders[ended]] = 0
            self._run[orders[ended]] = _FIRST_RUN + (_RUN_GROWTH * rounds[ended]).astype(int)
