"""DERs join, leave, merge and split. The aggregator calls the turns, and each DER votes for itself.

Nothing here knows how a price comes about: `foresee` says what a membership would bring.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.accounts import Transfer
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.orders import METER
from dermarket.market.streams import stream

_ALL_SPLITS = 6  # members up to which every subset may split off
_NOBODY: Ints = np.empty(0, np.intp)


class ForeseenMarket(NamedTuple):
    """What a membership brings, with a row for each DER. An outsider's quota is NaN."""

    price_per_kwh: float
    quota_kw: Floats
    side_payment: Floats


class Ballot(NamedTuple):
    """Puts to a DER its price, quota and side payment as they are, and after a move."""

    buyer: int
    hours: float
    price_now: float
    quota_now_kw: Values
    payment_now: Values
    price_then: float
    quota_then_kw: Values
    payment_then: Values
    negligible: float  # money


class Vote(NamedTuple):
    """A DER answers Ballot: 1 for a strict gain, −1 for a loss, else 0, with its two payoffs."""

    vote: Values
    payoff_before: Values
    payoff_after: Values


@Prosumer.answers(Ballot)
def vote(der: Prosumer, ballot: Ballot, rows: Rows) -> Vote:
    """Compare the two payoffs by its own true cost. As an outsider it would take the price."""
    cost, bid = pick(der.costs[ballot.buyer], rows), pick(der.bids[ballot.buyer], rows)

    def payoff(price: float, quota_kw: Values, payment: Values) -> Values:
        kw = np.where(np.isnan(quota_kw), bid.supply_kw(price), quota_kw)[()]
        per_hour = price * kw - cost.cost_per_hour(kw)
        if der.devices:  # it also pays that price for what it buys
            less = pick(der.bids[METER], rows)
            less_kw = less.supply_kw(price)
            per_hour -= price * (pick(der.demand_kw, rows) - less_kw) + less.cost_per_hour(less_kw)
        return per_hour * ballot.hours + payment

    before = payoff(ballot.price_now, ballot.quota_now_kw, ballot.payment_now)
    after = payoff(ballot.price_then, ballot.quota_then_kw, ballot.payment_then)
    matters = abs(after - before) > 1e-9 * abs(before) + ballot.negligible
    return Vote(np.sign(after - before) * matters, before, after)


class Move(NamedTuple):
    """Some DERs go to one place, if none of them and none of `consenting` loses, and one gains."""

    action: str
    movers: Ints
    to: int
    consenting: Ints = _NOBODY
    fee: float = 0.0


class Formed(NamedTuple):
    """Each order's coalition once formation has ended, and the fees that were paid to leave."""

    home: Ints
    fees: list[Transfer]
    moves: int = 0


class _Carried(NamedTuple):
    move: Move
    home: Ints
    prospect: ForeseenMarket
    votes: Vote  # of the movers
    least_gain: float  # among those who consented


@dataclass
class Formation:
    """One period's formation. `home` is the membership so far, and `fees` those paid to leave."""

    session: TradingSession
    rules: CoalitionRules
    seed: int
    names: Sequence[str]
    foresee: Callable[[Ints], Protocol[ForeseenMarket | None]]
    home: Ints
    barred: Bools
    fees: list[Transfer] = field(default_factory=list)
    moves: int = 0
    _unsettled: bool = False

    def __post_init__(self) -> None:
        (self._buyer,) = self.session.demand_kw

    def run(self) -> Protocol[str]:
        """Give turns until a whole pass brings no move. Return stable, cycling or out_of_budget."""
        prospect = yield from self.foresee(self.home)
        if prospect is None:
            return "cycling"
        self._prospect = prospect
        draws = stream(self.seed, "formation", self.session.period).random(len(self.session.ids))
        order = draws[self.session.ders].argsort()
        seen = set()
        for number in range(1, self.rules.max_passes + 1):
            # Every pass has the same order, so one that starts as another did repeats for ever.
            seen.add(self.home.tobytes())
            moves, self._unsettled = self.moves, False
            for options in self._turns(order[~self.barred[order]]):
                yield from self._take_best(options, number)
            if self.moves == moves:
                return "cycling" if self._unsettled else "stable"
            if self.home.tobytes() in seen:
                return "cycling"
        return "out_of_budget"

    def _turns(self, order: Ints) -> Iterator[list[Move]]:
        """Yield the options of each turn, as they stand when it comes."""
        for row in order.tolist():
            yield list(self._own_moves(row))
        if self.rules.formation == "contracts":
            for first, second in combinations(range(len(self.names)), 2):
                hosts, guests = self._members(first), self._members(second)
                if len(hosts) and len(guests):
                    yield [Move("merge", np.concatenate([hosts, guests]), first)]
            for place in range(len(self.names)):
                yield list(self._splits(place))

    def _own_moves(self, row: int) -> Iterator[Move]:
        source, mover = int(self.home[row]), np.array([row])
        fellows = self._members(source)
        fellows = fellows[fellows != row]
        contracts, fee = self.rules.formation == "contracts", self.rules.exit_fee
        for to in self._destinations(may_found=source == OUTSIDE or len(fellows) > 0):
            if to == source:
                continue
            action = "leave" if to == OUTSIDE else "join"
            hosts = self._members(to) if contracts else _NOBODY
            if contracts:
                yield Move(action, mover, to, np.concatenate([hosts, fellows]))
            if not contracts or (fee is not None and len(fellows)):
                yield Move(action, mover, to, hosts, (fee or 0.0) * (len(fellows) > 0))

    def _splits(self, place: int) -> Iterator[Move]:
        members = self._members(place)
        if len(members) > 1:
            yield Move("split", members, OUTSIDE)
        for size in range(2, len(members) if len(members) <= _ALL_SPLITS else 0):
            for part in map(np.array, combinations(members, size)):
                for to in self._destinations(may_found=True):
                    if not len(self._members(to)):
                        yield Move("split", part, to, np.setdiff1d(members, part))

    def _destinations(self, may_found: bool) -> list[int]:
        sizes = np.bincount(self.home[self.home != OUTSIDE], minlength=len(self.names))
        vacant = np.flatnonzero(sizes == 0)[: int(may_found)]
        return [OUTSIDE, *np.flatnonzero(sizes).tolist(), *vacant.tolist()]

    def _members(self, place: int) -> Ints:
        return _NOBODY if place == OUTSIDE else np.flatnonzero(self.home == place)

    def _take_best(self, options: list[Move], number: int) -> Protocol[None]:
        """Make the move that its movers like best, of those that are carried."""
        best, best_gain = None, -np.inf
        for move in options:
            carried = yield from self._put(move)
            if carried:
                gain = (carried.votes.payoff_after - carried.votes.payoff_before).sum()
                if gain > best_gain + self._negligible:
                    best, best_gain = carried, gain
        if best is None:
            return
        move = best.move
        self.moves += 1
        self._record(best, number)
        if move.fee:
            stay = np.setdiff1d(self._members(int(self.home[move.movers[0]])), move.movers)
            name, ders = self.names[self.home[move.movers[0]]], self.session.ders
            self.fees.append(Transfer(ders[move.movers], name, move.fee, "exit fee"))
            self.fees.append(Transfer(name, ders[stay], move.fee / len(stay), "exit fee"))
        self.home, self._prospect = best.home, best.prospect

    def _put(self, move: Move) -> Protocol[_Carried | None]:
        """Put a move to the vote: first to the movers, then to those whose consent it needs."""
        home = self.home.copy()
        home[move.movers] = move.to
        prospect = yield from self.foresee(home)
        if prospect is None:
            self._unsettled = True
            return None
        movers = yield from self._poll(move.movers, prospect, move.fee)
        if (movers.vote < 0).any():
            return None
        others = yield from self._poll(move.consenting, prospect, 0.0)
        if (others.vote < 0).any() or not (movers.vote.any() or others.vote.any()):
            return None
        gains = others.payoff_after - others.payoff_before
        return _Carried(move, home, prospect, movers, gains.min() if len(gains) else np.nan)

    @property
    def _negligible(self) -> float:
        bill = (
            self._prospect.price_per_kwh * self.session.demand_kw[self._buyer] * self.session.hours
        )
        return 1e-11 * abs(bill)

    def _poll(self, rows: Ints, then: ForeseenMarket, fee: float) -> Protocol[Vote]:
        now = self._prospect
        ballot = Ballot(
            self._buyer,
            self.session.hours,
            *(now.price_per_kwh, now.quota_kw[rows], now.side_payment[rows]),
            *(then.price_per_kwh, then.quota_kw[rows], then.side_payment[rows] - fee),
            self._negligible,
        )
        return poll(self.session.ders[rows], ballot, Vote, each=True)

    def _record(self, carried: _Carried, number: int) -> None:
        move = carried.move
        labels = np.array([*self.names, ""], object)
        record_moves(
            self.session,
            move.movers,
            move=self.moves,
            in_pass=number,
            action=move.action,
            left=labels[self.home[move.movers]],
            coalition=labels[move.to],
            payoff_before=carried.votes.payoff_before,
            payoff_after=carried.votes.payoff_after,
            least_gain_of_others=carried.least_gain,
            exit_fee=move.fee,
            price_before=self._prospect.price_per_kwh,
            price_after=carried.prospect.price_per_kwh,
            insiders=int((carried.home != OUTSIDE).sum()),
        )


def record_moves(session: TradingSession, rows: Ints, **columns: Values) -> None:
    """Add a row to coalitions.csv for each of the DERs in `rows`, of which there may be none."""
    (buyer,) = session.demand_kw
    named = {"utility": session.utility[buyer], "move": 0, "in_pass": 0, "action": ""}
    named |= {"der": session.ids[session.ders[rows]], "left": "", "coalition": ""}
    money = ("payoff_before", "payoff_after", "least_gain_of_others", "exit_fee")
    blank = dict.fromkeys((*money, "price_before", "price_after"), np.nan) | {"insiders": 0}
    session.record("coalitions", **(named | blank | columns))
