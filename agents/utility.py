"""The utility: a buyer with a demand in each period."""

from dermarket.agents.counterparty import Counterparty
from dermarket.agents.messages import Demand
from dermarket.agents.setup import Buyer
from dermarket.agents.simulation import Simulation


def utility_address(utility: str) -> str:
    """Return the address of the utility with that id. No id can give another agent's address."""
    return f"utility {utility}"


class Utility(Counterparty):
    """Sends its demand when a period begins, and is sent a bill."""

    def __init__(self, model: Simulation, number: int, buyer: Buyer, aggregator: str) -> None:
        super().__init__(model, utility_address(buyer.id), buyer.bus, aggregator)
        self.number = number
        self.buyer = buyer

    def demand(self, period: int) -> Demand:
        """Return what it wants in `period`."""
        buyer = self.buyer
        value = None if buyer.value_per_kwh is None else float(buyer.value_per_kwh[period])
        demand_kw = float(buyer.demand_kw[period])
        return Demand(period, self.number, demand_kw, value, buyer.quadratic_value)

    def begin_period(self, period: int) -> None:
        """Send the demand of `period`."""
        self.start(self._send_terms(self.demand(period)))
