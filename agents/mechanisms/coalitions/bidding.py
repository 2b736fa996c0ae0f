"""DERs bid their supply curves, and the aggregator tells a coalition the outsiders' total."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Bidder, Rows, pick
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.bids import AggregateSupply, Bids, SummableBids, bend_prices, curve_points
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.curves import PIECES, QuadraticCurve
from dermarket.market.piecewise import PiecewiseCurve


class BidCall(NamedTuple):
    """Asks a DER for the two ends of its supply curve."""

    buyer: int


class Bid(NamedTuple):
    """A DER answers BidCall, and says how many points its curve has: 2 if it is straight."""

    lowest_price: Values
    top_price: Values
    limit_kw: Values
    points: Values


class CurveCall(NamedTuple):
    """Asks a DER whose curve bends for points along it."""

    buyer: int


class CurvePoints(NamedTuple):
    """A DER answers CurveCall."""

    price_per_kwh: Floats
    supply_kw: Floats


class Probe(NamedTuple):
    """A coalition asks what all but `insiders` would supply. The answer is a AggregateSupply."""

    insiders: Ints


@Bidder.answers(BidCall)
def bid(der: Bidder, call: BidCall, rows: Rows) -> Bid:
    """Give the ends of the curve by which it answers prices."""
    whole = der.bids[call.buyer]
    curve = pick(whole, rows)
    if type(curve) is QuadraticCurve:
        return Bid(curve.a, curve.top_price, curve.limit_kw, 2)
    points = len(whole.points()[0]) if isinstance(whole, PiecewiseCurve) else PIECES + 1
    return Bid(curve.marginal_cost(0.0), curve.top_price, curve.limit_kw, points)


@Bidder.answers(CurveCall)
def trace(der: Bidder, call: CurveCall, rows: Rows) -> CurvePoints:
    """Give the corners of a curve in pieces, or points along one of the user's own."""
    price, kw = curve_points(der.bids[call.buyer])
    return CurvePoints(price, kw) if rows is None else CurvePoints(price[rows], kw[rows])


def collect_bids(session: TradingSession, ders: Ints, buyer: int) -> Protocol[Bids]:
    """Return the bids of `ders`, in their order."""
    low, high, limit_kw, points = yield from session.poll(ders, BidCall(buyer), Bid)
    ends_kw = np.column_stack([np.zeros(len(ders)), limit_kw])
    parts = [Bids.through(np.column_stack([low, high]).astype(float), ends_kw)]
    if not (points != 2).any():
        return parts[0]
    rows = np.arange(len(ders))
    for count in np.unique(points[points != 2]):  # answers of one length can be stacked
        bent = np.flatnonzero(points == count)
        rows[bent] = sum(len(part.kw) for part in parts) + np.arange(len(bent))
        parts.append(
            Bids.through(*(yield from session.poll(ders[bent], CurveCall(buyer), CurvePoints)))
        )
    return Bids.join(parts).take(rows)


class ResidualSupply(Participant):
    """The part of an aggregator that holds the bids. It gives out totals, never a DER's own bid."""

    def __init__(self, model: Simulation, utility: str) -> None:
        super().__init__(model, f"residual for {utility}", model.post)

    def file(self, ders: Ints, bids: Bids, rules: MarketRules) -> None:
        """Keep this period's bids."""
        self._ders, self._stack = (
            ders,
            SummableBids(bids, bend_prices(bids, rules.price_cap, rules.price_floor)),
        )

    def outsiders(self, insiders: Ints) -> AggregateSupply:
        """Return the supply of all but `insiders`, from the floor to the cap."""
        outside = np.ones((1, len(self._ders)), bool)
        outside[0, self._ders.searchsorted(insiders)] = False
        return AggregateSupply(self._stack.price, self._stack.sets_kw(outside)[0])


@ResidualSupply.answers(Probe)
def answer_probe(residual: ResidualSupply, probe: Probe, sender: str) -> AggregateSupply:
    """Tell a coalition the outsiders' total supply."""
    return residual.outsiders(probe.insiders)
