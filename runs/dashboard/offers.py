"""Who offered what in each round of a replayed period, and the supply curves behind that."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.agents.post.faults import LOST
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Bools, Floats
from dermarket.runs.dashboard.replay import Bids, Replay

_CURVE_POINTS = 200


class SupplyCurve(NamedTuple):
    """The total supply of some DERs against the price."""

    name: str
    price_per_kwh: Floats
    supply_kw: Floats


class _Search(NamedTuple):
    """Rounds that one sender called for one utility in one phase."""

    buyer: int
    rows: list[int]
    name: str = ""
    ders: Bools | None = None  # whose bids add up to the recorded supply, if anybody's do


class Offers:
    """A DER is not asked what the caller can work out, so its offer is read from its own curve.

    That is done only where the curves add up to the supply in rounds.csv. Elsewhere, as when DERs
    are quoted prices of their own, a DER's offer is the last one that it sent.
    """

    def __init__(self, setup: Setup, replay: Replay, coalition: NDArray[np.object_]) -> None:
        self._replay, self._coalition = replay, coalition
        buyers = {buyer.id: number for number, buyer in enumerate(setup.buyers)}
        groups: dict[tuple[str, str, str], list[int]] = {}
        for number, row in enumerate(replay.rounds):
            groups.setdefault((row["utility"], row["phase"], row["sender"]), []).append(number)
        self._heard = self._find_heard()
        self._searches = {
            key: self._identify(_Search(buyers.get(key[0], 0), rows), key[2])
            for key, rows in groups.items()
        }

    def by_round(self, rounds: Sequence[int]) -> Floats:
        """Return a row of offers in kW for each of the rising round numbers in `rounds`."""
        offers = np.zeros((len(rounds), len(self._coalition)))
        table = pd.DataFrame(self._replay.rounds)
        sent = _SentOffers(self._replay, len(self._coalition))
        for place, number in enumerate(rounds):
            latest = table[table["round"] <= number].groupby("utility").tail(1).index
            parts = [self._from_bids(row) for row in latest]
            known = [part for part in parts if part is not None]
            if len(known) == len(parts):
                offers[place] = sum(known)
            else:
                offers[place] = sent.before(table.step[latest].max())
        return offers

    def curves(self, most: int = 8) -> list[SupplyCurve]:
        """Return the curve of each search that has one, without repeats."""
        curves: dict[str, SupplyCurve] = {}
        several = len({search.buyer for search in self._searches.values()}) > 1
        for (utility, phase, _), search in self._searches.items():
            if search.ders is None or len(curves) == most:
                continue
            bids = self._replay.bids[search.rows[-1]]
            called = [self._replay.rounds[row]["price_per_kwh"] for row in search.rows[-20:]]
            name = search.name + f" to {utility}" * several
            name += ", balancing" * (phase == "balancing")
            if name not in curves:
                curves[name] = SupplyCurve(name, *_curve(bids, search.buyer, search.ders, called))
        return list(curves.values())

    def _from_bids(self, row: int) -> Floats | None:
        called = self._replay.rounds[row]
        search = self._searches[called["utility"], called["phase"], called["sender"]]
        if search.ders is None:
            return None
        offers = self._replay.bids[row].supply_kw(search.buyer, called["price_per_kwh"])
        return offers * search.ders if _adds_up(offers, search.ders, called) else None

    def _identify(self, search: _Search, sender: str) -> _Search:
        row = search.rows[-1]
        called = self._replay.rounds[row]
        offers = self._replay.bids[row].supply_kw(search.buyer, called["price_per_kwh"])
        for name, ders in self._candidates(sender):
            if _adds_up(offers, ders, called):
                return search._replace(name=name, ders=ders)
        return search

    def _candidates(self, sender: str) -> Iterator[tuple[str, Bools]]:
        online = np.logical_or.reduce([np.zeros(len(self._coalition), bool), *self._heard.values()])
        yield "Supply", online
        yield "Outsiders' supply", online & (self._coalition == "")
        for name in dict.fromkeys(self._coalition[self._coalition != ""]):
            yield f"Supply of {name}", online & (self._coalition == name)
            yield f"Supply outside {name}", online & (self._coalition != name)
        if sender in self._heard:
            yield f"Supply under {sender}", self._heard[sender]

    def _find_heard(self) -> dict[str, Bools]:
        """Return the DERs from which each named agent got an answer."""
        heard: dict[str, Bools] = {}
        for sent in self._replay.bundles():
            letter = sent.letter
            if letter.is_answer and sent.delay != LOST:
                if letter.recipient not in heard:
                    heard[letter.recipient] = np.zeros(len(self._coalition), bool)
                heard[letter.recipient][letter.numbers] = True
        return heard


class _SentOffers:
    """The last supply that each DER named, read forwards through the trace."""

    def __init__(self, replay: Replay, ders: int) -> None:
        answers = (sent for sent in replay.bundles() if sent.letter.is_answer)
        self._left = [sent for sent in answers if hasattr(sent.letter.message, "supply_kw")][::-1]
        self._offers = np.zeros(ders)

    def before(self, step: int) -> Floats:
        while self._left and self._left[-1].step < step:
            letter = self._left.pop().letter
            if np.ndim(letter.message.supply_kw) == 1:
                self._offers[letter.numbers] = letter.message.supply_kw
        return self._offers


def _adds_up(offers: Floats, ders: Bools, called: Mapping[str, Any]) -> bool:
    return bool(np.isclose(offers[ders].sum(), called["supply_kw"], rtol=1e-6))


def _curve(bids: Bids, buyer: int, ders: Bools, called: Sequence[float]) -> tuple[Floats, Floats]:
    """Sample the supply evenly, at the prices called, and on both sides of its steps."""
    able = ders & (bids.read(buyer, lambda curve: curve.limit_kw) > 0)
    tops = np.unique(bids.read(buyer, lambda curve: curve.top_price)[able])
    tops = tops[:: 1 + len(tops) // _CURVE_POINTS]
    highest = 1.1 * max(*called, tops.max(initial=0))
    even = np.linspace(0, highest, _CURVE_POINTS)
    prices = np.unique(np.concatenate([even, tops, tops * (1 - 1e-9), called]))
    return prices, np.array([bids.supply_kw(buyer, price)[ders].sum() for price in prices])
