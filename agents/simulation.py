"""The clock and the post that every dermarket model has."""

from typing import TYPE_CHECKING

import mesa

from dermarket.agents.ledger import Ledger
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.post import Post
from dermarket.agents.setup import ModelSettings

if TYPE_CHECKING:
    from dermarket.agents.runtime.remote.agents import RemoteAgents


class Simulation(mesa.Model):  # type: ignore[misc]
    """A Mesa model in which one step is one round of messages.

    The model tells agents that a period has begun. The period ends when the post falls idle, so no
    message outlives its period.
    """

    def __init__(self, settings: ModelSettings, periods: int, hours: float) -> None:
        super().__init__(rng=settings.seed)
        self.periods = periods
        self.hours = hours
        self.period = 0  # the one under way, or the next
        self.post = Post(settings.messages, settings.seed)
        self.ledger = Ledger()
        self.ders: AgentGroup  # the address of all DERs, once they are added
        self.remote: RemoteAgents | None = None  # the DERs, if they live on workers
        self.running = True

    def begin_period(self) -> None:
        """Start the agents that open `self.period`."""
        raise NotImplementedError

    def end_period(self) -> None:
        """Complete the record of `self.period`."""

    def step(self) -> None:
        """Deliver one round of messages, and let their recipients act."""
        if not self.running:
            return
        if self.post.idle:
            self.post.begin_period(self.period)
            self.ledger.begin_period(self.period)
            self.begin_period()
        self.ledger.step = self.post.round + 1
        self.post.deliver()
        if self.post.idle:
            self.end_period()
            if routes := self.post.routes:
                carried, lost = routes.take_traffic()
                lines = routes.grid.line_columns
                self.ledger.record("traffic", **lines, messages=carried, lost=lost, cut=routes.cut)
            self.period += 1
            self.running = self.period < self.periods
            if self.remote and not self.running:
                self.remote.close()

    def run_period(self) -> None:
        """Step to the end of the period."""
        period = self.period
        while self.running and self.period == period:
            self.step()

    def close(self) -> None:
        """Release what the model holds beyond its own memory. The ledger stays readable."""
        if self.remote:
            self.remote.close()
        # Mesa 3.3 keeps every model that ever had an agent alive through this table.
        getattr(mesa.Agent, "_ids", {}).pop(self, None)
