"""Finding a price from sums alone: by a search on a tree's totals, or by averaging with neighbours.

Both try a whole list of rising trial prices at once, since a message may have far to go.
"""

import math
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.clearing.rules import MarketRules
from dermarket.market.clearing.search import PRICE_TOLERANCE

TRIALS = 33  # prices in one list
GOSSIP_TOLERANCE = 5e-5  # gossip ends at a bracket this narrow, relative to the price
# Supply is summed for each kind of order. At one price, DERs come first and taking less last.
SELLING, IMPORTING, EXPORTING_LESS, TAKING_LESS = KINDS = range(4)
_RANKS = ([SELLING], [IMPORTING, EXPORTING_LESS], [TAKING_LESS])
NOTHING = -1  # in place of a trial's number: no supply at all
_ROUNDING = 1e-12  # supply this little short of demand meets it
_OFFSETS = np.array([-1e6, -1e4, -1e2, -0.4, 0.4, 1e2, 1e4, 1e6])  # from a guess, in tolerances


def trial_prices(low: float, high: float, near: float | None = None) -> Floats:
    """Return prices from `low` to `high`: evenly spaced, or closest together at `near`."""
    if near is None or not low < near < high:
        return np.linspace(low, high, TRIALS)
    width = 0.02 * (high - low)
    ends = math.asinh((low - near) / width), math.asinh((high - near) / width)
    prices = near + width * np.sinh(np.linspace(*ends, TRIALS))
    prices[[0, -1]] = low, high
    return prices


def is_closed(low: Values, high: Values, tolerance: float, price_floor: float) -> Values:
    """Return whether a bracket is narrow enough. Near a price of 0, the floor sets the scale."""
    return high - low <= tolerance * (abs(high) + 1e-3 * abs(price_floor)) + 1e-18


class OrderTotals(NamedTuple):
    """What some buses' orders have announced, taken together."""

    demand_kw: float = 0.0  # at the price floor
    limit_kw: float = 0.0  # of all orders, with those to take less
    top_price: float = -math.inf  # from which all of that is offered
    idle_price: float = -math.inf  # the same, with the orders that have nothing to offer

    def plus(self, other: "OrderTotals") -> "OrderTotals":
        """Return the totals of both."""
        return OrderTotals(
            self.demand_kw + other.demand_kw,
            self.limit_kw + other.limit_kw,
            max(self.top_price, other.top_price),
            max(self.idle_price, other.idle_price),
        )


class BalancingRule(NamedTuple):
    """A price, and the rule by which every bus finds its own part of an exact balance.

    An order supplies its answer to the trial `low`, and its kind's share of the way to `high`.
    """

    price_per_kwh: float
    status: str
    low: int = NOTHING
    high: int = NOTHING
    shares: tuple[float, ...] = (1.0,) * len(KINDS)
    served: float = 0.0  # the share of what buyers still want that they get


class SumSearch:
    """A bracket around the lowest price at which the total supply meets demand.

    `prices` are the next to try. It ends with the same `result` as a `PriceSearch` that hears
    every order.
    """

    def __init__(self, totals: OrderTotals, rules: MarketRules, last_price: float | None) -> None:
        def within(price: float) -> float:
            return min(max(price, rules.price_floor), rules.price_cap)

        self.demand_kw, self._floor = totals.demand_kw, rules.price_floor
        self._needed_kw = totals.demand_kw * (1 - _ROUNDING)
        self._highest, self._capped = within(totals.top_price), totals.top_price > rules.price_cap
        self.short = totals.limit_kw < self._needed_kw
        lowest = self._highest if self.short else self._floor
        self.prices = trial_prices(lowest, self._highest, last_price)
        self.result: BalancingRule | None = None
        if math.isnan(totals.limit_kw):
            self.fail("inconsistent_answers")
        elif totals.demand_kw == 0:
            self.result = BalancingRule(within(0.0), "no_demand")
        elif totals.limit_kw == 0:
            self.result = BalancingRule(within(totals.idle_price), "no_supply")

    def fail(self, cause: str) -> None:
        """End without a price."""
        self.result = BalancingRule(math.nan, cause)

    def hear(self, supply_kw: Floats) -> int:
        """Take in the supply of each kind at `prices`, and return the trial nearest the balance."""
        prices, total_kw = self.prices, supply_kw.sum(axis=0)
        enough = total_kw >= self._needed_kw
        at = int(enough.argmax()) if enough.any() else TRIALS - 1
        if np.isnan(total_kw).any():
            self.fail("inconsistent_answers")
        elif not enough.any():
            if prices[-1] < self._highest:
                self.prices = trial_prices(prices[-1], self._highest)
            else:
                self._close_short(supply_kw[:, at])
        elif at == 0 and prices[0] > self._floor:
            self.prices = trial_prices(self._floor, prices[0])
        elif at == 0 or is_closed(prices[at - 1], prices[at], PRICE_TOLERANCE, self._floor):
            self._close(supply_kw, at)
        else:
            self.prices = self._narrowed(prices[at - 1 : at + 1], total_kw[at - 1 : at + 1])
        return at

    def _narrowed(self, ends: Floats, supply_kw: Floats) -> Floats:
        """Return even trials, which find a jump, and a few where a straight line would balance."""
        guess = np.interp(self._needed_kw, supply_kw, ends)
        near = (guess + abs(guess) * PRICE_TOLERANCE * _OFFSETS).clip(*ends)
        return np.sort(np.append(np.linspace(ends[0], ends[1], TRIALS - len(near)), near))

    def _close(self, supply_kw: Floats, at: int) -> None:
        low_kw = supply_kw[:, at - 1] if at else np.zeros(len(KINDS))
        rise_kw, shares = supply_kw[:, at] - low_kw, np.zeros(len(KINDS))
        left_kw = self.demand_kw - float(low_kw.sum())
        for kinds in _RANKS:
            most_kw = float(rise_kw[kinds].sum())
            if most_kw > 0 and left_kw > _ROUNDING * self.demand_kw:
                shares[kinds] = min(left_kw / most_kw, 1.0)
                left_kw -= most_kw
        price = float(self.prices[at])
        self.result = BalancingRule(price, "cleared", at - 1, at, tuple(shares.tolist()), 1.0)

    def _close_short(self, supply_kw: Floats) -> None:
        status = "capped" if self._capped else "shortage" if self.short else "cleared"
        wanted_kw = self.demand_kw - supply_kw[EXPORTING_LESS:].sum()
        served = min(float(supply_kw[:EXPORTING_LESS].sum() / wanted_kw), 1.0)
        self.result = BalancingRule(self._highest, status, high=TRIALS - 1, served=served)


def averaging_weights(mixing_rounds: float) -> tuple[float, float]:
    """Return the pull η and the momentum β of x ← x + η(neighbours' mean − x) + β(x − last x).

    These are Polyak's heavy-ball weights, for a grid on which plain averaging would need about
    `mixing_rounds` to shrink an error by e. With them it needs about the square root. Whatever
    that estimate is, x converges, and keeps the sum of x times the number of neighbours.
    """
    fastest = math.sqrt(2.3)  # no grid has a rate above 2, and the margin damps that one too
    slowest = math.sqrt(min(1 / mixing_rounds, 2.0))
    return 4 / (fastest + slowest) ** 2, ((fastest - slowest) / (fastest + slowest)) ** 2


def own_brackets(surplus_kw: Floats) -> tuple[Ints, Ints]:
    """Return for each row the trial up to which it is short, and that from which it has enough."""
    short, trials = surplus_kw < 0, np.arange(TRIALS)
    low = np.where(short, TRIALS, trials).min(axis=1) - 1
    high = np.where(short, trials, -1).max(axis=1) + 1
    return low.clip(min=0), high.clip(max=TRIALS - 1)


def balancing_prices(prices: Floats, surplus_kw: Floats) -> Floats:
    """Return for each row the price at which its surplus first reaches 0, between two trials."""
    rows, enough = np.arange(len(prices)), surplus_kw >= 0
    at = np.where(enough.any(axis=1), enough.argmax(axis=1), TRIALS - 1)
    before = np.maximum(at - 1, 0)
    over_kw = np.maximum(surplus_kw[rows, at], 0.0)
    rise_kw = over_kw - surplus_kw[rows, before]
    high = prices[rows, at]
    return np.asarray(high - (high - prices[rows, before]) * over_kw / (rise_kw + (rise_kw == 0)))
