"""The utility: a buyer with a demand in each period."""

from contextlib import suppress

from dermarket.agents.messages import Bill, Demand, Noted
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask
from dermarket.agents.setup import Buyer
from dermarket.agents.simulation import Simulation


def utility_address(utility: str) -> str:
    """Return the address of the utility with that id. No id can give another agent's address."""
    return f"utility {utility}"


class Utility(Participant):
    """Sends its demand when a period begins, and is sent a bill."""

    def __init__(self, model: Simulation, number: int, buyer: Buyer, aggregator: str) -> None:
        super().__init__(model, utility_address(buyer.id), model.post, buyer.bus)
        self.number = number
        self.buyer = buyer
        self.aggregator = aggregator
        self.bill: Bill | None = None

    def demand(self, period: int) -> Demand:
        """Return what it wants in `period`."""
        buyer = self.buyer
        value = None if buyer.value_per_kwh is None else float(buyer.value_per_kwh[period])
        demand_kw = float(buyer.demand_kw[period])
        return Demand(period, self.number, demand_kw, value, buyer.quadratic_value)

    def begin_period(self, period: int) -> None:
        """Send the demand of `period`."""
        self.start(self._send_demand(self.demand(period)))

    def _send_demand(self, demand: Demand) -> Protocol[None]:
        with suppress(NoAnswerError):  # the period then ends without a price, and says so
            yield from ask(self.aggregator, demand, Noted)


@Utility.answers(Bill)
def file_bill(utility: Utility, bill: Bill, sender: str) -> Noted:
    """Keep the latest bill."""
    utility.bill = bill
    return Noted()
