"""Who offered what in each round of a replayed period, and the supply curves behind that."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.networks.flow import ANY_BUYER
from dermarket.agents.runtime.faults import LOST
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.runs.dashboard.other_orders import OtherOrders
from dermarket.runs.dashboard.replay import ObservedBids, Replay

_CURVE_POINTS = 200
_MOST_CURVES = 6


class SupplyCurve(NamedTuple):
    """The total supply of some DERs against the price."""

    name: str
    price_per_kwh: Floats
    supply_kw: Floats
    first_row: int  # of the period's rounds, where its search began


@dataclass
class _Search:
    """Rounds that one agent called for one utility among the same DERs."""

    buyer: int
    handed: Ints | None  # the DERs that it was given to search among, if it was given any
    rows: list[int] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    name: str = ""
    ders: Bools | None = None  # whose curves add up to the recorded supply, if anybody's do


class RoundOffers:
    """A DER is not asked what the caller can work out, so its offer is read from its own curve.

    Where the curves do not add up to the supply in rounds.csv, as when each DER is quoted prices of
    its own, the answers that DERs sent in the round take their place.
    """

    def __init__(
        self, setup: Setup, replay: Replay, coalition: NDArray[np.object_], nodal: bool
    ) -> None:
        self._replay, self._coalition, self._nodal = replay, coalition, nodal
        self._online = np.zeros(len(coalition), bool)
        answers = [s for s in replay.bundles() if s.letter.is_answer and s.delay != LOST]
        for sent in answers:
            self._online[sent.letter.numbers] = True
        self.sides = OtherOrders(setup, replay)
        self._answers = [
            sent
            for sent in answers
            if hasattr(sent.letter.message, "supply_kw") and not self.sides.is_of_a_load(sent)
        ]
        self._steps = sorted({0, *(row["step"] for row in replay.rounds)})
        self._searches = _find_searches(setup, replay)
        for search in self._searches if not nodal else ():
            self._identify(search)

    def in_round(self, number: int) -> Floats:
        """Return each DER's latest offer in kW, once the round with this number is over."""
        latest = [
            (search.rows[place - 1], search)
            for search in self._searches
            if (place := bisect_right(search.rounds, number))
        ]
        offers = np.zeros(len(self._online))
        for row, search in sorted(latest, key=lambda pair: pair[0]):
            if search.ders is None:
                offers = self._as_sent(row, search.buyer)
            else:
                offers[search.ders] = self._as_bid(row, search.buyer)[search.ders]
        return offers

    def curves(self) -> list[SupplyCurve]:
        """Return the curves that were searched. Of those with the same name, the last counts."""
        named = {
            search.name: search
            for search in self._searches
            if search.ders is not None and (search.ders.any() or self.sides.imports)
        }
        return [
            _curve(
                self._replay.bids[search.rows[-1]],
                search,
                self.sides,
                [self._replay.rounds[row]["price_per_kwh"] for row in search.rows[-20:]],
            )
            for search in list(named.values())[:_MOST_CURVES]
        ]

    def _as_bid(self, row: int, buyer: int) -> Floats:
        return self._replay.bids[row].supply_kw(buyer, self._replay.rounds[row]["price_per_kwh"])

    def _as_sent(self, row: int, buyer: int) -> Floats:
        offers, times = self._as_bid(row, buyer), np.zeros(len(self._online), int)
        step = self._replay.rounds[row]["step"]
        since = self._steps[bisect_left(self._steps, step) - 1]
        first, end = (bisect_left(self._answers, s, key=lambda a: a.step) for s in (since, step))
        for sent in self._answers[first:end]:
            letter = sent.letter
            offers[letter.numbers] = letter.message.supply_kw.reshape(letter.size, -1).sum(axis=1)
            times[letter.numbers] += 1
        if self._nodal:
            # A DER is asked just below and just above its bus's price, but not where it is known
            # to offer all that it has.
            limit_kw = self._replay.bids[row].read(ANY_BUYER, lambda curve: curve.limit_kw)
            offers = np.where(times < 2, limit_kw, offers)
        return offers * self._online

    def _identify(self, search: _Search) -> None:
        rounds = self._replay.rounds
        rows = {max(search.rows, key=lambda row: rounds[row]["supply_kw"]), search.rows[-1]}
        checks = [(self._as_bid(row, search.buyer), rounds[row]) for row in rows]
        called = rounds[search.rows[0]]
        for name, ders in self._candidates(search, called["phase"]):
            imports = self.sides.imports and search.handed is None
            if all(self._adds_up(offers[ders].sum(), row, imports) for offers, row in checks):
                name += " with imports" * imports
                several = any(other.buyer != search.buyer for other in self._searches)
                search.name, search.ders = name + f" to {called['utility']}" * several, ders
                return

    def _adds_up(self, offered_kw: float, row: Mapping[str, Any], imports: bool) -> bool:
        """Return whether a round's supply is `offered_kw`, and any imports at its price."""
        imported = imports and self.sides.may_import(row["price_per_kwh"])
        more = imported and row["supply_kw"] > offered_kw
        return bool(more or np.isclose(offered_kw, row["supply_kw"], rtol=1e-6))

    def _candidates(self, search: _Search, phase: str) -> Iterator[tuple[str, Bools]]:
        if search.handed is not None:
            yield f"Supply of {phase}", np.isin(np.arange(len(self._online)), search.handed)
        yield "Spare supply" if phase == "balancing" else "Supply", self._online
        yield "Outsiders' supply", self._online & (self._coalition == "")


def _find_searches(setup: Setup, replay: Replay) -> list[_Search]:
    """Group the rounds. A cluster or coalition starts a new search when it is sent a book."""
    buyers = {buyer.id: number for number, buyer in enumerate(setup.buyers)}
    orders = [sent for sent in replay.post.trace if hasattr(sent.letter.message, "book")][::-1]
    handed: dict[str, tuple[int, Ints]] = {}
    searches: dict[tuple[object, ...], _Search] = {}
    for place, row in enumerate(replay.rounds):
        while orders and orders[-1].step < row["step"]:
            letter = orders.pop().letter
            handed[letter.recipient] = letter.ticket, letter.message.book.ders
        ticket, ders = handed.get(row["sender"], (0, None))
        key = row["utility"], row["phase"], row["sender"], ticket
        search = searches.setdefault(key, _Search(buyers[row["utility"]], ders))
        search.rows.append(place)
        search.rounds.append(row["round"])
    return list(searches.values())


def _curve(
    bids: ObservedBids, search: _Search, sides: OtherOrders, called: Sequence[float]
) -> SupplyCurve:
    """Sample the supply evenly, at the prices called, and on both sides of its steps."""
    buyer, ders = search.buyer, search.ders
    assert ders is not None
    able = ders & (bids.read(buyer, lambda curve: curve.limit_kw) > 0)
    tops = np.unique(bids.read(buyer, lambda curve: curve.top_price)[able])
    imports = sides.import_curve(buyer) if search.handed is None else None
    if imports:
        tops = np.append([imports.a, imports.top_price], tops)
    even = np.linspace(sides.price_floor, 1.1 * max(*called, tops.max(initial=0)), _CURVE_POINTS)
    tops = tops[:: 1 + len(tops) // _CURVE_POINTS]
    prices = np.unique(np.concatenate([even, tops, tops - 1e-9 * abs(tops), called]))
    prices = prices[prices >= sides.price_floor]
    supply_kw = np.array([bids.supply_kw(buyer, price)[ders].sum() for price in prices])
    if imports:
        supply_kw += [imports.supply_kw(price) for price in prices.tolist()]
    return SupplyCurve(search.name, prices, supply_kw, search.rows[0])
