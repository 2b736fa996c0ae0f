"""The search for one price per utility, from the totals with which DERs answer prices.

This is the proximal method of multipliers. In each stage the DERs answer with some inertia, which
smooths their supply, and Newton's method balances every utility. The inertia then falls. When the
answers no longer move, each is the DER's own best at those prices, so the cost is the least.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from dermarket.grid.arrays import Bools, Floats

T = TypeVar("T")

_MOST_INERTIA, _LEAST_INERTIA = 1e-3, 1e-8  # shares of the price
_EASING = 0.1
_PRICE_TOLERANCE = 1e-10
_BALANCE_TOLERANCE = 1e-11


class Prices(NamedTuple):
    """Asks what would be delivered to each buyer. See `Portfolio.split` for the inertia."""

    per_kwh: tuple[float, ...]
    inertia: float
    new_stage: bool  # whether the last answer becomes the one that inertia holds on to


class Totals(NamedTuple):
    """The sum of many DERs' answers to Prices."""

    supply_kw: Floats
    slopes: Floats  # the derivative of supply_kw by the prices
    rounding_kw: float  # how much the last digit of a price can change any supply
    drift: float  # the largest share of its capacity that a DER has moved in this stage

    def plus(self, other: "Totals") -> "Totals":
        """Return the totals of both."""
        return Totals(
            self.supply_kw + other.supply_kw,
            self.slopes + other.slopes,
            self.rounding_kw + other.rounding_kw,
            max(self.drift, other.drift),
        )


class Equilibrium(NamedTuple):
    """The last prices announced, and whose demand they leave unmet."""

    prices: Floats
    short: Bools


Search: TypeAlias = Generator[Prices, Totals, T]


class EquilibriumSearch:
    """Finds prices of at most `ceiling` at which each demand is met, or its price is `ceiling`."""

    def __init__(self, demand_kw: Floats, start_price: float, ceiling: float) -> None:
        self._demand_kw = demand_kw
        self._final_ceiling = ceiling
        # Buyers first bid above it, so that a DER whose cost is just the ceiling does sell.
        self._ceiling = 1.05 * ceiling or 1.0
        self._least_scale = 1e-4 * (start_price or self._ceiling)
        self._prices = np.full(len(demand_kw), min(start_price or self._ceiling, self._ceiling))
        self._inertia = self._reach = 0.0
        self._totals: Totals

    def run(self) -> Search[Equilibrium]:
        """Yield prices and take in the answers, until they are an equilibrium."""
        share = _MOST_INERTIA
        while True:
            yield from self._stage(share, 10 * share)
            if self._distortion <= _PRICE_TOLERANCE:
                yield from self._balance(_BALANCE_TOLERANCE)
            if self._distortion > _PRICE_TOLERANCE:
                share = max(share * _EASING, _LEAST_INERTIA)
                continue
            share = _MOST_INERTIA
            if self._prices.max() > self._final_ceiling:
                self._lower_ceiling()
                continue
            # With little inertia the answers magnify rounding. With more they balance exactly.
            yield from self._stage(share, _BALANCE_TOLERANCE)
            if self._distortion <= 30 * _PRICE_TOLERANCE:
                return self._result()

    def _stage(self, share: float, tolerance: float) -> Search[None]:
        self._reach = max(self._inertia, share * self._scale)
        self._inertia = share * self._scale
        yield from self._announce(self._prices, new_stage=True)
        yield from self._balance(tolerance)

    def _lower_ceiling(self) -> None:
        self._ceiling, highest = self._final_ceiling, self._prices.max()
        lower = self._prices * (self._ceiling / highest)
        self._prices = np.where(self._prices == highest, self._ceiling, lower)

    @property
    def _scale(self) -> float:
        return max(float(np.abs(self._prices).max()), self._least_scale)

    @property
    def _distortion(self) -> float:
        """The most that inertia adds to any DER's marginal cost, as a share of the price."""
        return self._inertia * self._totals.drift / self._scale

    @property
    def _gap_kw(self) -> Floats:
        return self._demand_kw - self._totals.supply_kw

    @property
    def _short(self) -> Bools:
        return (self._prices >= self._ceiling) & (self._gap_kw > 0)

    @property
    def _imbalance(self) -> float:
        """The largest share of a demand that a price could still put right."""
        beyond_kw = np.abs(self._gap_kw) - self._totals.rounding_kw
        return float((beyond_kw / self._demand_kw)[~self._short].max(initial=0.0))

    def _announce(self, prices: Floats, new_stage: bool = False) -> Search[None]:
        self._prices = prices
        self._totals = yield Prices(tuple(prices.tolist()), self._inertia, new_stage)

    def _balance(self, tolerance: float) -> Search[None]:
        best = self._imbalance
        while self._imbalance > tolerance:
            yield from self._follow(self._newton_step(), max(best / 2, tolerance))
            best = min(best, self._imbalance)

    def _newton_step(self) -> Floats:
        """Return Newton's step under the ceiling, damped to about `_reach` where supply is flat."""
        gap_kw, room = self._gap_kw, self._ceiling - self._prices
        damping = np.abs(gap_kw[~self._short]).max() / self._reach / 4
        damping += self._totals.rounding_kw / self._scale
        slopes = self._totals.slopes + damping * np.eye(len(room))
        held = self._short
        for _ in range(2 * len(room)):
            step, free = room * held, ~held
            step[free] = np.linalg.solve(slopes[free][:, free], (gap_kw - slopes @ step)[free])
            pressing = np.where(held, gap_kw > slopes @ step, step > room)
            if (pressing == held).all():
                break
            held = pressing
        return np.asarray(np.minimum(step, room))

    def _follow(self, step: Floats, good_imbalance: float) -> Search[None]:
        """Go along `step` until the imbalance is good, or the gap along it has about closed.

        That gap is the slope of the dual function, so it falls all the way.
        """
        start, first = self._prices, float(self._gap_kw @ step)
        room, low, high, length = self._ceiling - start, 0.0, 1.0, 1.0
        while True:
            moved = length * step
            yield from self._announce(np.where(moved >= room, self._ceiling, start + moved))
            gap = float(self._gap_kw @ step)
            closed = -0.02 * first <= gap <= 0.5 * first or high - low < 1e-12
            if closed or self._imbalance <= good_imbalance or (gap > 0 and length == 1):
                break
            low, high = (length, high) if gap > 0 else (low, length)
            bend = float(step @ self._totals.slopes @ step)
            guess, margin = length + gap / bend if bend > 0 else low, (high - low) / 100
            length = guess if low + margin < guess < high - margin else (low + high) / 2
        if length < 1:
            self._reach = max(length * float(np.abs(step).max()), self._inertia / 16)
        elif gap > first / 4:
            self._reach = min(4 * self._reach, self._ceiling + self._scale)

    def _result(self) -> Equilibrium:
        allowed_kw = 10 * _BALANCE_TOLERANCE * self._demand_kw + self._totals.rounding_kw
        prices = np.where(self._prices > 100 * _PRICE_TOLERANCE * self._scale, self._prices, 0.0)
        return Equilibrium(prices, self._short & (self._gap_kw > allowed_kw))
