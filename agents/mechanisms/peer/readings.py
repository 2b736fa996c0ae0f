"""What is read from each peer after a period, for the record. None of it is a message."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.peer.peers import PEERS, PeerState
from dermarket.agents.messages import Award
from dermarket.agents.prosumer import Fleet, Prosumer
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.stages.metering import Consume, Deliver
from dermarket.grid.arrays import Bools, Floats, Ints, beyond_rounding


class ShowContracts(NamedTuple):
    """Asks a peer how its negotiation ended."""

    period: int


class PeerStanding(NamedTuple):
    """How far each order got."""

    order: Ints
    stage: Ints
    rounds: Ints
    needed_kw: Floats  # even at the price cap
    marginal: Bools  # whether it ended between two corners of its curve, and so fixes a price


class Contract(NamedTuple):
    """One side of a contract, or of a pair whose other side stayed silent."""

    order: Ints
    partner: Ints
    kw: Floats  # sold
    price_per_kwh: Floats
    silent: Bools


class Fulfil(NamedTuple):
    """The time of delivery has come, and a DER does what its contracts say."""

    period: int


class NetSale(NamedTuple):
    """What a DER sold beyond what it bought."""

    delivered_kw: Floats
    loss_kw: Floats
    cost_per_hour: Floats


def show_contracts(peer: Any, mail: Mail, rows: Ints) -> Iterator[Mail]:
    """Show its orders and contracts, and remember their prices for the next period."""
    state: PeerState = peer.peer
    talks, orders = state.talks, np.column_stack([2 * rows, 2 * rows + 1]).ravel()
    kw, price, order = talks.closing.kw, talks.closing.price, talks.order
    total_kw = np.bincount(order, abs(kw), len(talks.numbers))
    amount = np.bincount(order, abs(kw) * price, len(talks.numbers))
    np.divide(amount, total_kw, out=state.last_price, where=total_kw > 0)
    needed_kw = talks.contracts.curves.needed_kw(state.terms.prices)
    marginal = (talks.closing.distance == 0) & (total_kw > 0)
    standing = PeerStanding._make(
        c[orders] for c in (talks.numbers, talks.stage, talks.round, needed_kw, marginal)
    )
    shown = talks.live | talks.silent
    columns = talks.numbers[order], talks.partner, kw, price, talks.silent
    messages: list[Any] = [standing, Contract._make(c[shown] for c in columns), *talks.progress]
    for message in messages:
        yield Mail(message, message.order, message.order)


for _peer in PEERS:
    _peer.receives(ShowContracts)(show_contracts)


@Prosumer.receives(Fulfil)
def fulfil(der: Any, mail: Mail, rows: Ints) -> Iterator[Mail]:
    """Deliver, run its devices and its store, and show its meters."""
    state: PeerState = der.peer
    period, talks, fleet = int(mail.message.period[0]), state.talks, isinstance(der, Fleet)
    kw, owner = talks.closing.kw, talks.order // 2
    net_kw, gross_kw = (np.bincount(owner, own, len(state.market))[rows] for own in (kw, abs(kw)))
    sold_kw, bought_kw = (beyond_rounding(own, 1e-3 * gross_kw) for own in (net_kw, -net_kw))

    def tell(message: Any, chosen: Bools) -> Any:
        """Hand the `chosen` DERs a message that has a row for each of `rows`."""
        own = (f[chosen] if isinstance(f, np.ndarray) else f for f in message)
        own = (f if fleet or not isinstance(f, np.ndarray) else f.item() for f in own)
        answer = der.handler(type(message))(
            der, message._make(own), rows[chosen] if fleet else None
        )
        return answer._make(np.full(chosen.sum(), field, dtype=float) for field in answer)

    loss_kw, cost = np.zeros((2, len(rows)))
    market, everyone = state.market[rows], np.ones(len(rows), dtype=bool)
    price = state.last_price[2 * rows] - state.terms.prices.fee
    for buyer in np.unique(market[sold_kw > 0]).tolist():
        chosen = (sold_kw > 0) & (market == buyer)
        loss_kw[chosen], cost[chosen] = tell(Award(sold_kw, price, buyer), chosen)
    yield mail.reply(NetSale(sold_kw, loss_kw, cost))
    if der.devices:
        needed_kw = talks.contracts.curves.needed_kw(state.terms.prices).reshape(-1, 2).sum(1)[rows]
        lack_kw = beyond_rounding(needed_kw - bought_kw, needed_kw)
        yield mail.reply(tell(Consume(sold_kw + loss_kw - bought_kw, lack_kw), everyone))
    if der.plant is not None:
        yield mail.reply(tell(Deliver(period, sold_kw + loss_kw), everyone))
