"""How a virtual power player finds its schedule by price signals (Programs eqs. 3 to 19).

Only the balance and five totals tie the resources together. So there is one energy price, and a
program whose total binds is told a lower price of its own. The two demand-response programs share
the consumers' joint limits, so the search for the RTP price runs inside that for the IDR price.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.response.members import (
    CONSUMERS,
    SUPPLIERS,
    SupplyBlocks,
    SupplyCall,
)
from dermarket.agents.mechanisms.response.operator import BUYER, Present
from dermarket.agents.mechanisms.response.programs import Enrolment, Reduction, Signal
from dermarket.agents.messages import Offer
from dermarket.agents.runtime.protocol import Protocol, poll, together
from dermarket.agents.session import GiveUpError, TradingSession
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.orders import Orderbook
from dermarket.market.response.balance import Point, Search, around

_SLACK = 1e-12  # a total this close to its limit, relative to the load, is at its limit


class ProgramOffers(NamedTuple):
    """What those who are present announced for a period."""

    ders: Orderbook
    minimum_kw: Floats
    suppliers: SupplyBlocks
    consumers: Enrolment


class _Answers:
    """What some resources answered to each price. Their supply never falls as the price rises, so
    one that gave the same answer to a lower and to a higher price is not asked again.
    """

    def __init__(
        self, numbers: Ints, limit_kw: Floats, call: Callable[[Ints, float], Protocol[Floats]]
    ) -> None:
        self._numbers, self._call = numbers, call
        self._prices = [-math.inf, math.inf]
        self._kw = [np.zeros(len(numbers)), limit_kw]

    def at(self, price: float) -> Protocol[Floats]:
        place = bisect_left(self._prices, price)
        if self._prices[place] != price:
            low_kw, high_kw = self._kw[place - 1], self._kw[place]
            rows = np.flatnonzero(high_kw > low_kw)
            kw = high_kw
            if len(rows):
                heard_kw = yield from self._call(self._numbers.take(rows), price)
                kw = high_kw.copy()
                kw[rows] = heard_kw.clip(low_kw.take(rows), high_kw.take(rows))
                if not (abs(kw.take(rows) - heard_kw) <= 1e-9 * self._kw[-1].take(rows)).all():
                    raise GiveUpError("inconsistent_answers")
            self._prices.insert(place, price)
            self._kw.insert(place, kw)
        return self._kw[place]


class Signals:
    """One period's search. `limits_kw` holds the total of each of the five programs."""

    def __init__(
        self,
        session: TradingSession,
        present: Present,
        offers: ProgramOffers,
        limits_kw: Mapping[str, float],
    ) -> None:
        self._session, self._present, self._offers = session, present, offers
        ders, _, suppliers, consumers = offers
        self._load_kw = float(consumers.load_kw.sum())
        self._in_rtp = np.flatnonzero(consumers.rtp_kw > 0)
        self._idr_only = np.flatnonzero((consumers.idr_kw > 0) & (consumers.rtp_kw == 0))
        self._joint: dict[Signal, Reduction] = {}
        self._joint_matters = bool(consumers.idr_kw[self._in_rtp].any())
        self._recorded: set[tuple[str, float, float]] = set()
        self._answers = {
            "dg": _Answers(ders.ders, ders.limit_kw, partial(session.call, BUYER)),
            "regular": _Answers(present[SUPPLIERS], suppliers.regular_kw, partial(_buy, False)),
            "additional": _Answers(
                present[SUPPLIERS], suppliers.additional_kw, partial(_buy, True)
            ),
            "idr": _Answers(
                present[CONSUMERS][self._idr_only], consumers.idr_kw[self._idr_only], _incentive
            ),
        }
        corners = {
            "dg": around(ders.top_price[ders.limit_kw > 0]),
            "regular": around(suppliers.regular_price_per_kwh[suppliers.regular_kw > 0]),
            "additional": around(suppliers.additional_price_per_kwh[suppliers.additional_kw > 0]),
            "idr": around(consumers.idr_price_per_kwh[consumers.idr_kw > 0]),
            "rtp": np.empty(0),
        }
        every = np.unique(np.concatenate(list(corners.values())))
        # At this price nobody gives more than it must.
        lowest = min(consumers.rtp_from_price[self._in_rtp].min(initial=0), every.min(initial=0))
        lowest, slack_kw = float(lowest) - 1e-3, _SLACK * self._load_kw
        self._searches = {
            name: Search(limit_kw, lowest, corners[name], slack_kw)
            for name, limit_kw in limits_kw.items()
        }
        self._searches["energy"] = Search(self._load_kw, lowest, every, 10 * slack_kw)

    def schedule(self, unserved_cost: float) -> Protocol[Point]:
        """Return the cheapest schedule, with an array for all who are present in each program."""
        point = yield from self._searches["energy"].meet(self._all, unserved_cost)
        if point.total_kw > self._load_kw * (1 + 1e-9):
            raise GiveUpError("inconsistent_answers")
        kw = {name: point.kw[name] for name in ("dg", "regular", "additional")}
        kw["idr"], kw["rtp"] = np.zeros((2, len(self._present[CONSUMERS])))
        kw["idr"][self._idr_only] = point.kw["idr only"]
        kw["idr"][self._in_rtp] = point.kw["idr"]
        kw["rtp"][self._in_rtp] = point.kw["rtp"]
        short_kw = self._load_kw - point.total_kw
        kw["unserved"] = np.array([short_kw if short_kw > 1e-10 * self._load_kw else 0.0])
        return point._replace(kw=kw)

    def _all(self, price: float) -> Protocol[Point]:
        supplies = {name: partial(self._source, name) for name in ("dg", "regular", "additional")}
        supplies["idr"] = partial(self._idr, price)
        parts = yield from together(
            [self._searches[name].limit(supply, price) for name, supply in supplies.items()]
        )
        total_kw = sum(part.total_kw for part in parts) + float(parts[-1].kw["rtp"].sum())
        return self._note("energy", Point.join(price, total_kw, parts))

    def _source(self, name: str, price: float) -> Protocol[Point]:
        kw = yield from self._answers[name].at(price)
        if name == "dg":
            kw = np.maximum(kw, self._offers.minimum_kw)
        return self._note(name, Point(price, float(kw.sum()), {name: kw}, {name: price}))

    def _idr(self, energy_price: float, price: float) -> Protocol[Point]:
        both = yield from self._searches["rtp"].limit(partial(self._rtp, price), energy_price)
        kw = yield from self._answers["idr"].at(price)
        total_kw = float(kw.sum() + both.kw["idr"].sum())
        point = Point(price, total_kw, {**both.kw, "idr only": kw}, {**both.prices, "idr": price})
        return self._note("idr", point)

    def _rtp(self, idr_price: float, price: float) -> Protocol[Point]:
        signal = Signal(idr_price if self._joint_matters else 0.0, price)
        if signal not in self._joint:
            numbers = self._present[CONSUMERS][self._in_rtp]
            self._joint[signal] = yield from poll(numbers, signal, Reduction, group=CONSUMERS)
        idr_kw, rtp_kw = self._joint[signal]
        point = Point(price, float(rtp_kw.sum()), {"idr": idr_kw, "rtp": rtp_kw}, {"rtp": price})
        return self._note("rtp", point)

    def _note(self, phase: str, point: Point) -> Point:
        """Put a price in rounds.csv, unless it told nothing new or nobody was there to hear it."""
        entry = (phase, point.price, point.total_kw)
        if entry not in self._recorded and any(len(kw) for kw in point.kw.values()):
            if len(self._recorded) >= self._session.rules.max_rounds:
                raise GiveUpError("too_many_rounds", "Raise market.max_rounds.")
            self._recorded.add(entry)
            target_kw = self._searches[phase].target_kw
            target_kw = target_kw if target_kw < math.inf else math.nan
            self._session.record_round(phase, BUYER, point.price, point.total_kw, target_kw)
        return point


def _buy(additional: bool, suppliers: Ints, price: float) -> Protocol[Floats]:
    offer = yield from poll(suppliers, SupplyCall(price, additional), Offer, group=SUPPLIERS)
    return np.asarray(offer.supply_kw, float)


def _incentive(consumers: Ints, price: float) -> Protocol[Floats]:
    reduction = yield from poll(consumers, Signal(price, 0.0), Reduction, group=CONSUMERS)
    return np.asarray(reduction.idr_kw, float)
