"""The orders of a period other than the DERs' own to sell, as the aggregator holds them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from dermarket.agents.bidder import Bidder
from dermarket.agents.messages import Demand, LoadAnnouncement, Tariff
from dermarket.agents.runtime.groups import SingleAgents
from dermarket.agents.runtime.letters import Answers, Message, take
from dermarket.agents.runtime.protocol import Protocol, poll, together
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.assets import Asset
from dermarket.market.orders import METER, Orderbook, OrderNumbers
from dermarket.market.strategies import Strategy

T = TypeVar("T")


@dataclass(frozen=True)
class DemandSide:
    """Who buys, and the upstream grid. Arrays have a row for each order of demand, by its number.

    The utilities and the upstream grid have sent their whole curves, so the aggregator reads their
    answers from those. A DER's load is asked.
    """

    numbering: OrderNumbers
    orders: Ints
    market: Ints  # the buyer in whose market it stands
    demand_kw: Floats  # at the price floor
    limit_kw: Floats  # how much less it can take
    top_price: Floats
    standing: Mapping[int, Bidder]

    @classmethod
    def of(
        cls,
        numbering: OrderNumbers,
        loads: Ints,
        announced: LoadAnnouncement,
        market: Ints,  # of each of `loads`, and last of the upstream grid
        demands: Mapping[int, Demand],
        tariff: Tariff | None,
        price_floor: float,
    ) -> Self:
        """Return the orders of the DERs in `loads`, the utilities, and the upstream grid."""
        buyers, standing, rows = 1 + max(demands), {}, []
        if tariff is not None:
            price, most_kw = tariff.import_price_per_kwh, tariff.import_limit_kw
            standing[numbering.imports] = _order(Asset(most_kw, price, 0, 0, tariff.loss_per_kw))
            price = tariff.export_price_per_kwh
            most_kw = tariff.export_limit_kw * (price >= price_floor)
            standing[numbering.exports] = _order(Asset(most_kw, price, 0, 0, [0.0] * buyers))
            rows.append((numbering.exports, market[-1], most_kw))
        for buyer, (_, _, most_kw, value, q) in demands.items():
            less = Asset(0.0, 0.0, 0, 0, [0.0] * buyers)
            if value is not None:
                wanted_kw = (
                    (value - price_floor) / (2 * q) if q else most_kw * (value > price_floor)
                )
                most_kw = min(max(wanted_kw, 0.0), most_kw)
                less = Asset(most_kw, value - 2 * q * most_kw, 0, q, less.loss_per_kw)
            standing[numbering.of_utility(buyer)] = _order(less)
            rows.append((numbering.of_utility(buyer), buyer, most_kw))
        orders, markets, demand_kw = map(np.array, zip(*rows, strict=True))
        curves = [standing[number].bids[0] for number in orders.tolist()]
        return cls(
            numbering,
            np.append(loads + numbering.ders, orders),
            np.append(market[:-1], markets),
            np.append(announced.demand_kw, demand_kw),
            np.append(announced.limit_kw, [curve.limit_kw for curve in curves]),
            np.append(announced.top_price, [curve.top_price for curve in curves]),
            standing,
        )

    def book(self, buyer: int, everywhere: bool = False) -> Orderbook:
        """Return the orders in the market of `buyer`, or in all markets, in rising order."""
        book = Orderbook(buyer, self.orders, self.limit_kw, self.top_price)
        book = book if everywhere else book.take(self.market == buyer)
        if (imports := self.standing.get(self.numbering.imports)) is None:
            return book
        at, curve = book.ders.searchsorted(self.numbering.imports), imports.bids[buyer]
        row = (self.numbering.imports, curve.limit_kw, curve.top_price)
        return Orderbook(
            buyer, *(np.insert(old, at, new) for old, new in zip(book[1:], row, strict=True))
        )

    def with_import_limit(self, limit_kw: float) -> Self:
        """Return these orders, with a part of the import limit."""
        number = self.numbering.imports
        if number not in self.standing:
            return self
        asset = self.standing[number].asset._replace(capacity_kw=limit_kw)
        return replace(self, standing={**self.standing, number: _order(asset)})

    def reduced_kw(self, orders: Ints, supply_kw: Floats) -> float:
        """Return how much of `supply_kw` is demand that is given up."""
        return float(supply_kw[~self.numbering.supplying(orders)].sum())

    def netted(self, orders: Ints, supply_kw: Floats) -> Floats:
        """Return `supply_kw`, with no DER selling what its own load would have to buy back.

        That can happen at a price equal to its cost, where selling and own use are tied.
        """
        ders = self.numbering.ders
        loads = np.flatnonzero(orders // ders == 1)
        sold_kw = np.bincount(np.minimum(orders, ders), supply_kw, ders + 1)[orders[loads] - ders]
        wanted_kw = self.limit_kw[self.orders.searchsorted(orders[loads])] - supply_kw[loads]
        own_kw = np.minimum(sold_kw, wanted_kw).clip(min=0.0)
        if not own_kw.any():
            return supply_kw
        change_kw = np.zeros(self.numbering.imports + 1)
        change_kw[orders[loads]], change_kw[orders[loads] - ders] = own_kw, -own_kw
        return np.asarray(supply_kw + change_kw.take(orders, mode="clip"))

    def poll(self, orders: Ints, message: Message, answer: type[T], each: bool) -> Protocol[T]:
        """Put `message` to `orders` of any kind, and return their answers in that order."""
        ders, kind = self.numbering.ders, np.minimum(orders // self.numbering.ders, 2)
        sellers, loads, standing = (np.flatnonzero(kind == number) for number in range(3))

        def part(rows: Ints) -> Message:
            return take(message, rows) if each else message

        to_loads = part(loads)
        if len(loads):
            to_loads = to_loads._replace(
                **({"buyer": METER} if "buyer" in message._fields else {"buyers": (METER,)})
            )
        parts = yield from together(
            [
                poll(orders[sellers], part(sellers), answer, each=each),
                poll(orders[loads] - ders, to_loads, answer, each=each),
            ]
        )
        answers = Answers(len(orders))
        for rows, heard in zip((sellers, loads), parts, strict=True):
            if len(rows):
                answers.add(rows, heard)
        if len(standing):
            held = SingleAgents([self.standing[n] for n in orders[standing].tolist()], standing)
            answers.add(standing, held.answer(part(standing), np.arange(len(standing)), each))
        whole: T = answers.message
        return whole


def _order(asset: Asset) -> Bidder:
    order = Bidder(asset, Strategy())
    order.costs = [asset.curve(asset.capacity_kw, j) for j in range(len(asset.loss_per_kw))]
    order.bids = list(order.costs)
    return order
