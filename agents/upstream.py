"""The upstream grid: it sells and buys at its own prices, within its limits."""

import numpy as np

from dermarket.agents.counterparty import Counterparty
from dermarket.agents.messages import Tariff
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.market.accounts import UPSTREAM


class Upstream(Counterparty):
    """Sends its tariff when a period begins, and is told what it has supplied."""

    def __init__(self, model: Simulation, setup: Setup, aggregator: str) -> None:
        assert setup.upstream is not None
        super().__init__(model, UPSTREAM, setup.upstream.bus, aggregator)
        self.terms = setup.upstream
        self._loss_per_kw = tuple(setup.loss_per_kw(np.array([self.terms.bus or 0]))[:, 0].tolist())

    def tariff(self, period: int) -> Tariff:
        """Return its prices and limits in `period`."""
        imports, exports, import_limit_kw, export_limit_kw, _ = self.terms
        prices = float(imports[period]), float(exports[period])
        return Tariff(period, *prices, import_limit_kw, export_limit_kw, self._loss_per_kw)

    def begin_period(self, period: int) -> None:
        """Send the tariff of `period`."""
        self.start(self._send_terms(self.tariff(period)))
