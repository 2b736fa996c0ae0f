"""What a coalition's sales bring in one period, and concave curves that lie above that."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Ints
from dermarket.market.bids import AggregateSupply
from dermarket.market.games.costs import Export

_CHORD_ERROR = 2e-5  # of the highest revenue: how far it may rise between two samples
_ROUNDING = 1e-7  # of the most that can be sold


class ConcaveRevenue(NamedTuple):
    """Revenue per hour from `least_kw` on. x kW of a piece add price·x − fall·x²."""

    least_kw: float
    least_per_hour: float
    kw: Floats
    price: Floats
    fall: Floats


class Takings(NamedTuple):
    """The best use of some power: the stretch of the residual demand, its price, the revenue."""

    stretch: int
    price_per_kwh: float
    per_hour: float


class Revenue:
    """A residual demand, as stretches on which the price falls evenly with the local sales.

    On one stretch revenue is concave, but over all it is a sawtooth. At a price above that of
    `export` nobody else exports, so the coalition can.
    """

    def __init__(
        self,
        outsiders: AggregateSupply,
        demand_kw: float,
        export: Export | None,
        price_floor: float,
        most_kw: float,
    ) -> None:
        rungs = outsiders.price >= price_floor
        price, kw = outsiders.price[rungs][::-1], demand_kw - outsiders.supply_kw[rungs][::-1]
        price, kw = np.append(price[0], price), np.append(min(kw[0], 0.0), kw)
        start, end = np.maximum(kw[:-1], 0.0), np.minimum(kw[1:], most_kw)
        live = np.flatnonzero(end - start > 1e-12 * most_kw)
        if len(live):
            self._start, self._end = start[live], end[live]
            self._fall = (price[live] - price[live + 1]) / (kw[live + 1] - kw[live])
            self._price = price[live] - self._fall * (self._start - kw[live])
        else:
            self._start = self._end = self._fall = np.zeros(1)
            self._price = np.array([max(outsiders.highest_price(demand_kw), price_floor)])
        self._export_price, limit_kw = export or (0.0, 0.0)
        above = price[live] > self._export_price if len(live) else np.zeros(1, bool)
        self._export_kw = min(limit_kw, most_kw) * above
        self.most_kw = most_kw
        self._sample()
        self._hulls: dict[tuple[int, int], tuple[ConcaveRevenue, Floats, Ints]] = {}

    def _sample(self) -> None:
        width = self._end - self._start
        scale = float(np.abs(self._price * self._end).max()) or 1.0
        parts = np.ceil(width * np.sqrt(self._fall / (4 * _CHORD_ERROR * scale))).clip(1)
        self.error_per_hour = float((self._fall * (width / parts) ** 2).max()) / 4
        self._of = of = np.arange(len(width)).repeat(parts.astype(int) + 1)
        beyond = (np.arange(len(of)) - of.searchsorted(of)) * (width / parts)[of]
        self._kw = self._start[of] + beyond
        self._per_hour = self._kw * (self._price[of] - self._fall[of] * beyond)
        self.samples = len(of)

    def takings(self, total_kw: float) -> Takings:
        """Return the most that `total_kw` bring, sold here or exported."""
        low = np.maximum(self._start, total_kw - self._export_kw)
        high = np.minimum(self._end, total_kw)
        top = self._price + self._fall * self._start - self._export_price
        kw = np.where(
            self._fall > 0,
            top / (2 * self._fall + (self._fall == 0)),
            np.where(top >= 0, high, low),
        )
        kw = np.minimum(np.maximum(kw, low), high)
        price = self._price - self._fall * (kw - self._start)
        exported = (total_kw - kw) * (self._export_kw > 0)
        per_hour = price * kw + self._export_price * exported
        miss_kw = np.maximum(low - high, 0.0)
        fits = miss_kw <= miss_kw.min() + _ROUNDING * self.most_kw
        best = int(np.where(fits, per_hour, -np.inf).argmax())
        return Takings(best, float(price[best]), float(per_hour[best]))

    def on_stretch(self, stretch: int) -> ConcaveRevenue:
        """Return the exact revenue, if the local sales stay on `stretch`."""
        start, price, fall = (float(own[stretch]) for own in (self._start, self._price, self._fall))
        kw = np.array([self._end[stretch] - start, self._export_kw[stretch]])
        margins = np.array([price - fall * start, self._export_price])
        return ConcaveRevenue(
            start, price * start, kw[kw > 0], margins[kw > 0], np.array([fall, 0])[kw > 0]
        )

    def envelope(self, first: int, last: int) -> ConcaveRevenue:
        """Return the least concave curve over the samples from `first` to `last`."""
        return self._hull(first, last)[0]

    def excess(self, first: int, last: int, total_kw: float) -> tuple[float, int]:
        """Return how far that envelope overrates `total_kw`, and the sample at which to cut it."""
        envelope, corners_kw, samples = self._hull(first, last)
        piece = int(np.clip(corners_kw.searchsorted(total_kw) - 1, 0, max(len(samples) - 2, 0)))
        ends = samples[piece : piece + 2]
        if np.ptp(ends) < 2:
            return 0.0, first
        used_kw = np.clip(total_kw - corners_kw[:-1], 0.0, envelope.kw)
        over = envelope.least_per_hour + envelope.price @ used_kw - self.takings(total_kw).per_hour
        local_kw = np.interp(total_kw, corners_kw[piece : piece + 2], self._kw[ends])
        return float(over), int(
            np.clip(self._kw.searchsorted(local_kw), ends.min() + 1, ends.max() - 1)
        )

    def _hull(self, first: int, last: int) -> tuple[ConcaveRevenue, Floats, Ints]:
        if (first, last) not in self._hulls:
            own = np.arange(first, last + 1)
            exporting = own[self._export_kw[self._of[own]] > 0]
            samples = np.append(own, exporting)
            export_kw = np.append(0.0 * own, self._export_kw[self._of[exporting]])
            kw = self._kw[samples] + export_kw
            per_hour = self._per_hour[samples] + self._export_price * export_kw
            corners = _upper_hull(kw, per_hour, 1e-12 * self.most_kw)
            kw, per_hour = kw[corners], per_hour[corners]
            widths = np.diff(kw)
            envelope = ConcaveRevenue(
                kw[0], per_hour[0], widths, np.diff(per_hour) / widths, 0 * widths
            )
            self._hulls[first, last] = envelope, kw, samples[corners]
        return self._hulls[first, last]


def _upper_hull(x: Floats, y: Floats, rounding: float) -> Ints:
    """Return the corners of the least concave curve over some points, from left to right."""
    xs, ys, hull = x.tolist(), y.tolist(), list[int]()
    for new in x.argsort(kind="stable").tolist():
        if hull and xs[new] - xs[hull[-1]] <= rounding:
            if ys[new] < ys[hull[-1]]:
                continue
            hull.pop()
        while len(hull) > 1:
            a, b = hull[-2:]
            if (ys[b] - ys[a]) * (xs[new] - xs[b]) > (ys[new] - ys[b]) * (xs[b] - xs[a]):
                break
            hull.pop()
        hull.append(new)
    return np.array(hull)
