"""How a DER turns its costs into bids."""

from dermarket.market.curves import Curve
from dermarket.market.registry import Registry


class Strategy:
    """A price taker, who bids its true cost. Subclass it to bid otherwise.

    Each DER has its own instance, so a strategy may keep state.
    """

    def bid(self, cost: Curve, period: int) -> Curve:
        """Return the curve by which the DER answers prices in `period`."""
        return cost

    def learn(self, period: int, delivered_kw: float, price_per_kwh: float) -> None:
        """Take note of an award. A period without a sale brings none."""


STRATEGIES: Registry[type[Strategy]] = Registry("strategy")
STRATEGIES.add("price_taker")(Strategy)
