"""What a utility and the upstream grid share: they state their terms, and are sent a bill."""

from contextlib import suppress

from dermarket.agents.messages import Bill, Demand, Noted, Tariff
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol, ask
from dermarket.agents.simulation import Simulation


class Counterparty(Participant):
    """Trades with the market through its aggregator."""

    def __init__(self, model: Simulation, address: str, bus: int | None, aggregator: str) -> None:
        super().__init__(model, address, model.post, bus)
        self.aggregator = aggregator
        self.bill: Bill | None = None

    def _send_terms(self, terms: Demand | Tariff) -> Protocol[None]:
        with suppress(NoAnswerError):  # the period then ends without a price, and says so
            yield from ask(self.aggregator, terms, Noted)


@Counterparty.answers(Bill)
def file_bill(party: Counterparty, bill: Bill, sender: str) -> Noted:
    """Keep the latest bill."""
    party.bill = bill
    return Noted()
