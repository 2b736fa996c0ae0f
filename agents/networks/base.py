"""What a network model is, and the one in which a single price clears all orders."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.accounts import Outcome, Quote, Trades


class Sale(NamedTuple):
    """What some orders are to deliver to one buyer, at one price or at one each."""

    buyer: int
    orders: Ints
    supply_kw: Floats
    price_per_kwh: Values


class Schedule(NamedTuple):
    """Cleared orders that are not yet awarded."""

    quotes: Mapping[int, Quote]  # by buyer
    sales: Sequence[Sale] = ()


class Network:
    """Clears orders at least cost under one model of the grid. This one has a single price.

    That serves one buyer, without a grid or with path losses, which are in each DER's own bid.
    """

    locational: ClassVar[bool] = False  # whether each bus has a price of its own

    def __init__(self, model: Simulation, setup: Setup) -> None:
        """Add to `model` any agents that it needs."""

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Raise an InputError that names the key and the reason, if `setup` cannot be cleared."""

    def clear(self, session: TradingSession) -> Protocol[Schedule]:
        """Open trade, and find the prices at which the orders meet demand."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        book = yield from session.open(buyer)
        price, supply_kw, status, converged = yield from session.find_price(book, demand_kw)
        sale = Sale(buyer, book.ders, supply_kw, price)
        return Schedule({buyer: Quote(price, status, converged)}, [sale])

    def settle(self, session: TradingSession, schedule: Schedule) -> Protocol[Outcome]:
        """Award the sales of `schedule`, and return them once they are confirmed."""
        trades = yield from together([session.settle(*sale) for sale in schedule.sales])
        return Outcome(schedule.quotes, Trades.join(trades))
