"""DERs bid their supply curves, and the aggregator tells a coalition the outsiders' total."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Bidder, Rows, pick
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.agents.session import TradingSession
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.bids import AggregateSupply, Bids, SummableBids, bend_prices, curve_points
from dermarket.market.curves import PIECES, QuadraticCurve
from dermarket.market.orders import Orderbook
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
    """A coalition asks what all but `insiders` would supply. The answer is an AggregateSupply."""

    insiders: Ints


class PriceProbe(NamedTuple):
    """Asks what all but `insiders` would supply at some prices. The answer has those alone."""

    asker: str
    price_per_kwh: Floats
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


def collect_bids(poll: Callable[..., Protocol[Any]], ders: Ints, buyer: int) -> Protocol[Bids]:
    """Return the bids of `ders`, in their order."""
    low, high, limit_kw, points = yield from poll(ders, BidCall(buyer), Bid)
    ends_kw = np.column_stack([np.zeros(len(ders)), limit_kw])
    parts = [Bids.through(np.column_stack([low, high]).astype(float), ends_kw)]
    if not (points != 2).any():
        return parts[0]
    rows = np.arange(len(ders))
    for count in np.unique(points[points != 2]):  # answers of one length can be stacked
        bent = np.flatnonzero(points == count)
        rows[bent] = sum(len(part.kw) for part in parts) + np.arange(len(bent))
        parts.append(Bids.through(*(yield from poll(ders[bent], CurveCall(buyer), CurvePoints))))
    return Bids.join(parts).take(rows)


class FiledBids:
    """The bids of all the orders of a book, ready to be added up."""

    def __init__(self, session: TradingSession, book: Orderbook, bids: Bids) -> None:
        rules, self.bids, self._ders = session.rules, bids, book.ders
        self._stack = SummableBids(bids, bend_prices(bids, rules.price_cap, rules.price_floor))
        self._latest: tuple[bytes, AggregateSupply] | None = None

    def outsiders(self, insiders: Ints) -> AggregateSupply:
        """Return the supply of all but `insiders`, from the floor to the cap."""
        if self._latest is None or self._latest[0] != insiders.tobytes():
            outside = np.ones((1, len(self._ders)), bool)
            outside[0, self._ders.searchsorted(insiders)] = False
            ladder = AggregateSupply(self._stack.price, self._stack.sets_kw(outside)[0])
            self._latest = insiders.tobytes(), ladder
        return self._latest[1]


class ResidualSupply(Participant):
    """The part of an aggregator that tells coalitions the outsiders' total, never one DER's part.

    It holds everyone's bid, or under `probes` none: then it calls the prices that it is asked for.
    """

    def __init__(self, model: Simulation, utility: str, probes: bool) -> None:
        super().__init__(model, f"residual for {utility}", model.post)
        self._probes = probes
        self.filed: FiledBids | None = None

    def open(self, session: TradingSession, book: Orderbook) -> Protocol[None]:
        """Begin a period, and collect the bids if it works by them."""
        self.session, self._book = session, book
        self._idle_price = np.full(len(book.ders), -np.inf)  # the highest that brought no offer
        self._rounds = 0
        if not self._probes:
            bids = yield from collect_bids(session.poll, book.ders, book.buyer)
            self.filed = FiledBids(session, book, bids)

    def ladder(self, probe: Probe, sender: str) -> AggregateSupply:
        """Tell the outsiders' total supply at every price."""
        assert self.filed is not None
        return self.filed.outsiders(probe.insiders)

    def call_prices(self, probe: PriceProbe, sender: str) -> Protocol[AggregateSupply]:
        """Call each price to the outsiders, and tell their totals."""
        session, book, prices = self.session, self._book, probe.price_per_kwh
        outside = book.limit_kw > 0
        outside[book.ders.searchsorted(probe.insiders)] = False
        calls = [self._total_kw(outside, price) for price in prices.tolist()]
        outside_kw = np.array((yield from together(calls)))
        self._rounds += 1
        session.record(
            "probes",
            utility=session.utility[book.buyer],
            asker=probe.asker,
            round=self._rounds,
            price_per_kwh=prices,
            outside_kw=outside_kw,
        )
        return AggregateSupply(prices, outside_kw)

    def _total_kw(self, outside: Bools, price: float) -> Protocol[float]:
        book = self._book
        full = outside & (book.top_price <= price)
        rows = np.flatnonzero(outside & ~full & (self._idle_price < price))
        full_kw = book.limit_kw[full].sum()
        offered_kw = yield from self.session.call(book.buyer, book.ders[rows], price)
        idle = rows[offered_kw == 0]
        self._idle_price[idle] = np.maximum(self._idle_price[idle], price)
        return float(full_kw + offered_kw.sum())


ResidualSupply.answers(Probe)(ResidualSupply.ladder)
ResidualSupply.answers(PriceProbe)(ResidualSupply.call_prices)
