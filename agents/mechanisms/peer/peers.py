"""The peers: DERs, utilities and the upstream grid. Each works out its own orders."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import mesa
import numpy as np

from dermarket.agents.mechanisms.peer.negotiation import Greeting, PeerNegotiation, TradeProposal
from dermarket.agents.messages import Open, OpenLoad
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.actor import Actor
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.setup import Buyer
from dermarket.grid.arrays import Bools, Floats, Ints, Values, beyond_rounding
from dermarket.market.clearing.bilateral import UNLIMITED_KW, NetSupply, PriceRules
from dermarket.market.curves import Curve
from dermarket.market.orders import METER
from dermarket.market.piecewise import DeliveredCurve, Piece, PiecewiseCurve, delivered, pieces_of
from dermarket.market.tariffs import UpstreamTariff

OTHER_PEERS = "utilities and upstream"  # the address of their group

_NOTHING = Piece(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class MarketTerms:
    """The market's public rules."""

    prices: PriceRules
    resale: bool
    max_rounds: int
    ders: int  # peers with higher numbers have the address OTHER_PEERS


class Begin(NamedTuple):
    """A peer's clock starts a period: once for each partner's order, and once with none (-1)."""

    period: int
    terms: MarketTerms
    peer: Ints
    market: Ints  # the utility as far as whose bus it bears its losses
    resells: Bools
    order: Ints
    partner: Ints


class PeerState(NamedTuple):
    """What a peer, or each of a fleet, keeps as `peer`."""

    terms: MarketTerms
    market: Ints
    last_price: Floats  # of each order
    talks: PeerNegotiation

    def post(self, messages: Iterable[Greeting | TradeProposal]) -> Iterator[Mail]:
        """Address `messages` to the peers whose orders they are for."""
        ders = self.terms.ders
        for message in messages:
            own, others = message.order // 2, message.to_order // 2
            mail = Mail(message, own - ders * (own >= ders), others)
            if not (beyond := others >= ders).any():
                yield mail
                continue
            yield mail.part(~beyond)
            yield mail._replace(others=others - ders, address=OTHER_PEERS).part(beyond)


class UtilityPeer(Actor):
    """A utility that buys from its partners."""

    def __init__(self, model: mesa.Model, buyer: Buyer) -> None:
        super().__init__(model)
        self.buyer = buyer

    def orders(self, period: int) -> tuple[Sequence[Piece], float, Sequence[Piece]]:
        """Return its cost of buying less, what it buys at any price, and its cost of selling."""
        buyer, demand_kw = self.buyer, float(self.buyer.demand_kw[period])
        if buyer.value_per_kwh is None:
            return [], demand_kw, []
        value = float(buyer.value_per_kwh[period])
        return [Piece(value - 2 * buyer.quadratic_value * demand_kw, value, demand_kw)], 0.0, []


class UpstreamPeer(Actor):
    """The upstream grid, whose tariff is its cost of selling and its value of buying."""

    def __init__(self, model: mesa.Model, tariff: UpstreamTariff, loss_per_kw: float) -> None:
        super().__init__(model)
        self.tariff, self.loss_per_kw = tariff, loss_per_kw

    def orders(self, period: int) -> tuple[Sequence[Piece], float, Sequence[Piece]]:
        """Return its cost of buying less, what it buys at any price, and its cost of selling."""
        imports, exports = (float(prices[period]) for prices in self.tariff[:2])
        import_kw, export_kw = (min(kw, UNLIMITED_KW) for kw in self.tariff[2:4])
        sale = delivered(PiecewiseCurve([Piece(imports, imports, import_kw)]), 1, self.loss_per_kw)
        return [Piece(exports, exports, export_kw)], 0.0, pieces_of(sale)


PEERS = (Prosumer, UtilityPeer, UpstreamPeer)


def _der_orders(
    der: Prosumer, period: int, market: Ints, floor: float
) -> tuple[Sequence[Piece], Values, Sequence[Piece]]:
    """Return the two orders that a DER would bring to an aggregator."""
    more = []
    for buyer in np.unique(market).tolist():
        der.handler(Open)(der, Open(period, buyer), None)
        more += [p._replace(kw=p.kw * (market == buyer)) for p in _straight(der.bids[buyer])]
    if not der.devices:
        return [], 0.0, more
    der.handler(OpenLoad)(der, OpenLoad(period, floor), None)
    less = der.bids[METER]
    return less.pieces, beyond_rounding(der.demand_kw - less.limit_kw, der.demand_kw), more


def _straight(bid: Curve) -> Sequence[Piece]:
    """Return a bid as straight pieces, with more of them where losses bend it."""
    if not isinstance(bid, DeliveredCurve):
        return pieces_of(bid)
    prices, kw = bid.points()
    return [Piece(prices[n], prices[n + 1], kw[n + 1] - kw[n]) for n in range(0, len(kw), 2)]


def _table(pieces: Sequence[Piece], used: Any) -> Piece:
    """Return pieces as columns, with a row for each order. `used` marks each peer's two."""
    peers = len(used) // 2
    low, high, kw = (
        np.column_stack([np.broadcast_to(cell, peers) for cell in field]).repeat(2, axis=0)
        for field in zip(*(pieces or [_NOTHING]), strict=True)
    )
    return Piece(low, high, kw * used[:, None])


def begin(peer: Any, mail: Mail, rows: Ints) -> Iterator[Mail]:
    """Work out its orders, and greet its partners."""
    told, size = mail.message, len(getattr(peer, "numbers", [0]))
    period, terms = int(told.period[0]), told.terms[0]
    market, numbers, resells = np.zeros((3, size), dtype=np.intp)
    market[rows], numbers[rows], resells[rows] = told.market, told.peer, told.resells
    if isinstance(peer, Prosumer):
        less, fixed_kw, more = _der_orders(peer, period, market, terms.prices.floor)
    else:
        less, fixed_kw, more = peer.orders(period)
    side = np.tile([0, 1], size)
    buys = side == (0 if terms.resale and isinstance(peer, Prosumer) else 1)
    fixed_kw = np.broadcast_to(fixed_kw, size).repeat(2) * buys
    curves = NetSupply.of(_table(less, buys), fixed_kw, _table(more, side == 0), terms.prices)
    paired = told.partner >= 0
    before: PeerState | None = getattr(peer, "peer", None)
    last_price = before.last_price if before else np.full(2 * size, np.nan)
    talks = PeerNegotiation(
        curves,
        (resells.repeat(2) > 0) & buys,
        2 * numbers.repeat(2) + side,
        (2 * rows + told.order % 2)[paired],
        told.partner[paired],
        terms.prices,
        last_price,
        terms.max_rounds,
    )
    peer.peer = state = PeerState(terms, market, last_price, talks)
    return state.post([talks.greet()])


def hear(peer: Any, mail: Mail, rows: Ints) -> Iterator[Mail]:
    """Answer what its partners have said, or that some have said nothing."""
    state: PeerState = peer.peer
    if isinstance(mail.message, TradeProposal):
        return state.post(state.talks.hear_proposal(mail.message))
    answer = state.talks.give_up_on if mail.returned else state.talks.hear_greeting
    return state.post(answer(mail.message))


for _peer in PEERS:
    _peer.receives(Begin)(begin)
    _peer.receives(Greeting)(hear)
    _peer.receives(Greeting, returned=True)(hear)
    _peer.receives(TradeProposal)(hear)
