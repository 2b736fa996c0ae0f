"""What holds bids and answers prices by them: a DER, a fleet, or a standing order.

All run the same handlers. A handler's `rows` says which of a fleet's DERs got the message, and is
None for a single bidder or a whole fleet.
"""

from typing import Any, TypeAlias

import numpy as np

from dermarket.agents.messages import (
    Announcement,
    Award,
    Cost,
    CostCall,
    Offer,
    PieceCall,
    PriceCall,
    Receipt,
)
from dermarket.agents.runtime.actor import Responder
from dermarket.grid.arrays import Ints, Values, beyond_rounding, maximum, minimum
from dermarket.market.assets import Asset
from dermarket.market.curves import SpareCurve
from dermarket.market.piecewise import PiecewiseCurve
from dermarket.market.strategies import Strategy

Rows: TypeAlias = Ints | None

_SMALL_FLEET = 4096  # for which answering for all is quicker than cutting pieces to some


class Bidder(Responder):
    """Every number is a float for one bidder, and an array for a fleet."""

    def __init__(self, asset: Asset, strategy: Strategy) -> None:
        self.asset = asset
        self.strategy = strategy
        self.period = 0
        # For each buyer, this period's true cost and the curve that it bids.
        self.costs: list[Any] = [None] * len(asset.loss_per_kw)
        self.bids: list[Any] = [None] * len(asset.loss_per_kw)
        self.dealings: dict[tuple[int, ...], Any] = {}  # with each set of buyers that share it


def pick(values: Values, rows: Rows) -> Values:
    """Return the part of an array, a curve or an asset that belongs to `rows`."""
    return values if rows is None else values.take(rows)


def put(values: Values, rows: Rows, new: Values) -> Values:
    """Return a copy of `values` in which the part that belongs to `rows` is `new`."""
    if rows is None:
        return new
    values = values.copy()
    values[rows] = new
    return values


@Bidder.answers(PriceCall)
def offer(der: Bidder, call: PriceCall, rows: Rows) -> Offer:
    """Offer the supply that earns the most at the called price (Clustering eq. 5)."""
    bid, price = der.bids[call.buyer], call.price_per_kwh
    if rows is None:
        return Offer(bid.supply_kw(price))
    small = _SMALL_FLEET if isinstance(bid, PiecewiseCurve) else _SMALL_FLEET // 16
    if isinstance(price, float) and len(bid.limit_kw) < small:
        return Offer(bid.supply_kw(price)[rows])
    return Offer(bid.take(rows).supply_kw(price))


@Bidder.answers(PieceCall)
def announce_pieces(der: Bidder, call: PieceCall, rows: Rows) -> Announcement:
    """Announce (X', λ*) for each piece of its bid. The last stands for all that are left."""
    bid = der.bids[call.buyer]
    whole, sold_kw = (bid.whole, bid.sold_kw) if isinstance(bid, SpareCurve) else (bid, 0.0)
    pieces = list(whole.pieces[: call.pieces - 1]) if isinstance(whole, PiecewiseCurve) else []
    left_kw, limits_kw = bid.limit_kw, []
    for piece in pieces:
        limits_kw.append(minimum(beyond_rounding(piece.kw - sold_kw, sold_kw), left_kw))
        left_kw = beyond_rounding(left_kw - limits_kw[-1], bid.limit_kw)
        sold_kw = maximum(sold_kw - piece.kw, 0.0)
    unused = call.pieces - 1 - len(pieces)
    limits_kw += [0 * left_kw] * unused + [left_kw]
    prices = [piece.high + 0 * left_kw for piece in pieces] + [bid.top_price] * (unused + 1)
    if not isinstance(left_kw, np.ndarray):
        return Announcement(limits_kw, prices)
    rows = np.arange(len(left_kw)) if rows is None else rows
    return Announcement(np.column_stack(limits_kw)[rows], np.column_stack(prices)[rows])


@Bidder.answers(CostCall)
def name_cost(der: Bidder, call: CostCall, rows: Rows) -> Cost:
    """Name the cost of a delivery."""
    return Cost(pick(der.bids[call.buyer], rows).cost_per_hour(call.delivered_kw))


@Bidder.answers(Award)
def confirm(der: Bidder, award: Award, rows: Rows) -> Receipt:
    """Accept a sale."""
    delivered_kw, price_per_kwh, buyer = award
    der.strategy.learn(der.period, delivered_kw, price_per_kwh)
    return Receipt(
        pick(der.asset, rows).loss_kw(delivered_kw, buyer),
        pick(der.costs[buyer], rows).cost_per_hour(delivered_kw),
    )
