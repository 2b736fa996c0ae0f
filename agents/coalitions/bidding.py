"""DERs bid their supply curves, and the aggregator tells a coalition the outsiders' total."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.der import Producer, Rows, pick
from dermarket.agents.participant import Participant
from dermarket.agents.protocol import Protocol, poll
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.bids import Bids, Ladder, Stack, rungs, trace_curve
from dermarket.market.curves import QuadraticCurve


class BidCall(NamedTuple):
    """Asks a DER for the two ends of its supply curve."""

    buyer: int


class Bid(NamedTuple):
    """A DER answers BidCall, and says whether its curve is a straight line between the ends."""

    lowest_price: Values
    top_price: Values
    limit_kw: Values
    straight: Values


class CurveCall(NamedTuple):
    """Asks a DER whose curve bends for points along it."""

    buyer: int


class CurvePoints(NamedTuple):
    """A DER answers CurveCall."""

    price_per_kwh: Floats
    supply_kw: Floats


class Probe(NamedTuple):
    """A coalition asks what all but `insiders` would supply. The answer is a Ladder."""

    insiders: Ints


@Producer.answers(BidCall)
def bid(der: Producer, call: BidCall, rows: Rows) -> Bid:
    """Give the ends of the curve by which it answers prices."""
    curve = pick(der.bids[call.buyer], rows)
    straight = type(curve) is QuadraticCurve
    return Bid(curve.a if straight else 0.0, curve.top_price, curve.limit_kw, straight)


@Producer.answers(CurveCall)
def trace(der: Producer, call: CurveCall, rows: Rows) -> CurvePoints:
    """Give points along a curve of the user's own. A fleet has none such."""
    return CurvePoints(*trace_curve(der.bids[call.buyer]))


def collect_bids(ders: Ints, buyer: int) -> Protocol[Bids]:
    """Return the bids of `ders`, in their order."""
    low, high, limit_kw, straight = yield from poll(ders, BidCall(buyer), Bid)
    ends_kw = np.column_stack([np.zeros(len(ders)), limit_kw])
    bids = Bids.through(np.column_stack([low, high]).astype(float), ends_kw)
    bent = np.flatnonzero(np.logical_not(straight))
    if not len(bent):
        return bids
    points = yield from poll(ders[bent], CurveCall(buyer), CurvePoints)
    rows = np.arange(len(ders))
    rows[bent] = len(ders) + np.arange(len(bent))
    return Bids.join([bids, Bids.through(*points)]).take(rows)


class Desk(Participant):
    """The part of an aggregator that holds the bids. It gives out totals, never a DER's own bid."""

    def __init__(self, model: Simulation, utility: str) -> None:
        super().__init__(model, f"desk for {utility}", model.post)

    def file(self, ders: Ints, bids: Bids, price_cap: float) -> None:
        """Keep this period's bids."""
        self._ders, self._stack = ders, Stack(bids, rungs(bids, price_cap))

    def outsiders(self, insiders: Ints) -> Ladder:
        """Return the supply of all but `insiders`, from a price of zero to the cap."""
        outside = np.ones((1, len(self._ders)), bool)
        outside[0, self._ders.searchsorted(insiders)] = False
        return Ladder(self._stack.price, self._stack.sets_kw(outside)[0])


@Desk.answers(Probe)
def answer_probe(desk: Desk, probe: Probe, sender: str) -> Ladder:
    """Tell a coalition the outsiders' total supply."""
    return desk.outsiders(probe.insiders)
