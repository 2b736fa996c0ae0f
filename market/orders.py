"""Orders, and the book of what they announce.

Demand enters a market as the most that is wanted, with an order to take less at a higher price.
A load of 10 kW that is worth 0.20 is a demand of 10 kW, and an order of 10 kW at 0.20. So every
order is a rising supply curve against a fixed demand, and one search clears both sides.

Among N DERs, order n is DER n's to sell and order N + n is that of its load. Then come the
standing orders, whose curves the aggregator is sent: import, export, and one for each utility.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints, all_of

# In place of a buyer's number: a DER's own meter, and the order of the load behind it.
METER = -1


class Orderbook(NamedTuple):
    """The most that some orders offer to one buyer, and the price from which each offers all."""

    buyer: int
    ders: Ints  # the orders' numbers
    limit_kw: Floats
    top_price: Floats

    @classmethod
    def join(cls, books: Sequence["Orderbook"]) -> "Orderbook":
        """Return the rows of all `books`, for the buyer of the first."""
        _, *columns = zip(*books, strict=True)
        return cls(books[0].buyer, *map(np.concatenate, columns))

    def take(self, rows: Ints | Bools) -> "Orderbook":
        """Return the book of the orders in `rows`."""
        return Orderbook(self.buyer, self.ders[rows], self.limit_kw[rows], self.top_price[rows])

    @property
    def valid(self) -> bool:
        """Whether every limit and price is one that an order can have."""
        return math.isfinite(self.top_price.dot(self.limit_kw)) and all_of(self.limit_kw >= 0)


class OrderNumbers(NamedTuple):
    """What the orders' numbers mean in a market of so many `ders`."""

    ders: int

    @property
    def imports(self) -> int:
        """The order of the upstream grid to sell, which is the first standing order."""
        return 2 * self.ders

    @property
    def exports(self) -> int:
        """The order of the upstream grid to buy."""
        return 2 * self.ders + 1

    def of_utility(self, buyer: int) -> int:
        """Return the number of a utility's order."""
        return 2 * self.ders + 2 + buyer

    def supplying(self, numbers: Ints) -> Bools:
        """Mark the orders that bring power, as against those that take less."""
        return np.asarray((numbers < self.ders) | (numbers == self.imports))

    def rank(self, numbers: Ints) -> Ints:
        """Return who comes first at one price: DERs, then the upstream grid, then taking less."""
        upstream = (numbers == self.imports) | (numbers == self.exports)
        return np.where(numbers < self.ders, 0, 2 - upstream)
