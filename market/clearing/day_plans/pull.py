"""The strength of the pull towards the last schedule (ADMM's penalty), chosen from the answers."""

from collections.abc import Callable

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.tariffs import UpstreamTariff

_FIRST, _LEAST, _MOST = 0.5, 0.01, 1e3  # as multiples of the mean tariff
_STEP = 3.0  # the most by which one change multiplies it
_SPREAD = 100.0  # how far one period's may be from the mean, until the search is very slow
_WAIT = 0.06  # of the search so far, between two changes. ADMM needs them to die down.
_POWER = 0.15  # of the ratio of squared movements. At 0.5 the pull would be their ratio at once.
_BIAS = 0.5  # the prices' weight. Devices behind one meter move more than its net schedule shows.
_PATIENCE = 16  # calls, after which the search counts as slow
_HIDDEN = 4.0  # rounds of the movement that a gap implies, which count for a lone member
_SHARED = 0.01  # of the mean movement, which keeps a period that stands still as it is


class Pull:
    """For each plan and period, the price difference that moves a device over its whole range.

    A weak pull lets schedules move fast, and a strong one prices. It is best where the two move
    alike, so it follows the ratio of how far each has moved since it was last set.
    """

    def __init__(
        self, tariff: UpstreamTariff, price_cap: float, member_kw: Floats, node_kw: Floats
    ) -> None:
        ways = [price for price, kw in zip(tariff[:2], tariff[2:4], strict=True) if kw]
        middle = np.mean(ways, axis=0).clip(max=price_cap) if ways else 0.1 * price_cap
        self.price_scale = (float(np.abs(ways).mean()) if ways else 0.0) or 0.1 * price_cap
        self.price_scale = min(self.price_scale, price_cap)
        # Without a tariff the scale is a guess from the price cap, until the prices tell better.
        self._guess = 0.0 if np.any(ways) else self.price_scale
        self.first_price = middle + np.zeros_like(node_kw)
        self.value = np.full_like(node_kw[:, :1], _FIRST * self.price_scale)
        self._per_kw = np.divide(1.0, member_kw, out=np.zeros_like(member_kw), where=member_kw > 0)
        self._node_kw, self._calls, self._due = node_kw, 0, 0
        self._last: tuple[Floats, Floats] | None = None

    def adapt(
        self, price: Floats, net_kw: Floats, total: Callable[[Floats], Floats], gap: Floats
    ) -> None:
        """Set the pull, given prices, schedules, how to sum those by node, and each plan's gap."""
        self._calls += 1
        if self._guess:
            self.price_scale = float(np.abs(price).mean().clip(1e-4 * self._guess, self._guess))
        if self._calls < self._due:
            return
        self._due = round(self._calls * (1 + _WAIT))
        last, self._last = self._last, (price, net_kw)
        if last is None:
            return
        moved = net_kw - last[1]
        moved *= moved
        moved *= self._per_kw
        schedules = total(moved).sum(axis=1, keepdims=True)
        if self._calls > _PATIENCE:
            # Devices can trade behind a meter that stands still. What they forgo under the pull
            # is in the gap, which so gives the least that they move. Among many, no meter is held.
            hidden = _HIDDEN * gap.clip(0.0) / total(np.ones(len(net_kw))).sum(axis=1)
            reach = self._node_kw.sum(axis=1, keepdims=True) * self.value**2
            share = hidden[:, None, None] / reach.sum(axis=2, keepdims=True)
            schedules = np.maximum(schedules, reach * share**2)
        prices = (self._node_kw * (price - last[0]) ** 2).sum(axis=1, keepdims=True) / self.value**2
        both = (prices + schedules).mean(axis=2, keepdims=True) * _SHARED + 1e-30
        ratio = ((_BIAS * prices + both) / (schedules + both)) ** _POWER
        value = self.value * ratio.clip(1 / _STEP, _STEP)
        mean = np.exp(np.log(value).mean(axis=2, keepdims=True))
        spread = _SPREAD * max(self._calls / (2 * _PATIENCE), 1) ** 2
        value = value.clip(mean / spread, mean * spread)
        highest = np.maximum(np.abs(price).max(axis=1, keepdims=True), self.price_scale)
        self.value = value.clip(_LEAST * self.price_scale, _MOST * highest)
