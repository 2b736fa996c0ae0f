"""The search for a price at which a rising supply meets a target.

One search serves for the energy price and for the price of each total that binds. Its supply may
itself be the result of searches, and may be asked by message, so each is a generator.
"""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.clearing.search import PRICE_TOLERANCE


class Point(NamedTuple):
    """The answers to a price."""

    price: float
    total_kw: float  # what counts towards the target
    kw: Mapping[str, Floats]  # each resource's part, by program
    prices: Mapping[str, float]  # what each program was told, which a limit keeps below `price`

    @classmethod
    def join(cls, price: float, total_kw: float, parts: Iterable["Point"]) -> "Point":
        """Return the answers of several programs as one."""
        kw: dict[str, Floats] = {}
        prices: dict[str, float] = {}
        for part in parts:
            kw |= part.kw
            prices |= part.prices
        return cls(price, total_kw, kw, prices)


Asking: TypeAlias = Generator[Any, Any, Point]
Supply: TypeAlias = Callable[[float], Asking]


def around(steps: Floats) -> Floats:
    """Return, in order, each price at which supply may jump and a price just below it."""
    steps = np.unique(steps)
    return np.union1d(steps, steps - PRICE_TOLERANCE * (abs(steps) + 1e-3))


class Search:
    """Finds where supply meets `target_kw`, at a price no lower than `floor`.

    It tries the `corners`, from `around`, by halves, and then draws secants. A jump is shared pro
    rata between the two ends of the closed bracket, which makes the result exact.
    """

    def __init__(self, target_kw: float, floor: float, corners: Floats, slack_kw: float) -> None:
        self.target_kw = target_kw
        self._floor, self._corners, self._slack_kw = floor, corners, slack_kw
        self._hints: list[float] = [floor] if target_kw <= slack_kw else []

    def limit(self, supply: Supply, price: float) -> Asking:
        """Return the answers to `price`, or to the lower price that keeps them to the target.

        It starts where the last call ended, so a limit that binds as before costs no search.
        """
        return self._run(supply, price, [*self._hints, price])

    def meet(self, supply: Supply, ceiling: float) -> Asking:
        """Return the answers that meet the target, or those to `ceiling` if they fall short."""
        return self._run(supply, ceiling, [])

    def _run(self, supply: Supply, ceiling: float, hints: list[float]) -> Asking:
        bracket = _Bracket(min(self._floor, ceiling), ceiling, self._corners)
        while True:
            price = next((hint for hint in hints if bracket.is_open_at(hint)), None)
            point = yield from supply(bracket.guess(self.target_kw) if price is None else price)
            surplus_kw = point.total_kw - self.target_kw
            bracket.narrow(point, enough=surplus_kw >= -self._slack_kw)
            low, high = bracket.low, bracket.high
            if low and low.price >= ceiling:
                return low
            if high is None:
                continue
            exact = high.total_kw - self.target_kw <= self._slack_kw
            if high.price <= self._floor or (exact and (hints or not len(bracket.corners()))):
                self._hints = [high.price]
                return high
            if low and bracket.closed:
                self._hints = [high.price, low.price]
                return _blend(low, high, self.target_kw)


class _Bracket:
    def __init__(self, floor: float, ceiling: float, corners: Floats) -> None:
        self.low: Point | None = None
        self.high: Point | None = None
        self._start, self._end, self._corners = floor, ceiling, corners
        self._latest: list[Point] = []
        self._widths: list[float] = []

    @property
    def _margin(self) -> float:
        return PRICE_TOLERANCE * (max(abs(self._start), abs(self._end)) + 1e-3)

    @property
    def closed(self) -> bool:
        return self._end - self._start <= 2 * self._margin

    def is_open_at(self, price: float) -> bool:
        above = price > self._start if self.low else price >= self._start
        return above and (price < self._end if self.high else price <= self._end)

    def corners(self) -> Floats:
        first = self._corners.searchsorted(self._start, "right")
        return self._corners[first : self._corners.searchsorted(self._end)]

    def narrow(self, point: Point, enough: bool) -> None:
        self._latest = [*self._latest[-1:], point]
        if enough:
            self.high, self._end = point, point.price
        else:
            self.low, self._start = point, point.price

    def guess(self, target_kw: float) -> float:
        corners = self.corners()
        if len(corners):
            return float(corners[len(corners) // 2])
        if self.high is None or self.low is None:
            return self._start if self.high else self._end
        start, end = self._start, self._end
        self._widths.append(end - start)
        if len(self._widths) < 4 or end - start <= self._widths[-4] / 2:
            for pair in (self._latest, (self.low, self.high)):
                price = _secant(pair, target_kw)
                if start <= price <= end:
                    return min(max(price, start + self._margin), end - self._margin)
        return (start + end) / 2


def _secant(pair: Sequence[Point], target_kw: float) -> float:
    first, second = pair
    rise_kw = second.total_kw - first.total_kw
    if not rise_kw:
        return float("nan")
    return first.price + (target_kw - first.total_kw) * (second.price - first.price) / rise_kw


def _blend(low: Point, high: Point, target_kw: float) -> Point:
    share = min((target_kw - low.total_kw) / (high.total_kw - low.total_kw), 1.0)
    kw = {
        name: part if part is low.kw[name] else low.kw[name] + share * (part - low.kw[name])
        for name, part in high.kw.items()
    }
    return Point(high.price, target_kw, kw, high.prices)
