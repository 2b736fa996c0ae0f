"""How a DER splits its capacity among buyers, given a price from each.

Every list has one entry for each buyer. An entry is a float for one DER and an array for a fleet.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dermarket.grid.arrays import Values, any_of, maximum, take, where
from dermarket.market.curves import QuadraticCurve
from dermarket.market.piecewise import DeliveredCurve, Piece, PiecewiseCurve

_MOST_STEPS = 100


class Split(NamedTuple):
    """A DER's best deliveries, and how they change with the prices.

    The derivative by the prices is diag(slope) − by_q·by_qᵀ − by_capacity·by_capacityᵀ.
    """

    supply_kw: Values
    slope: Values
    by_q: Values  # what one sale takes from the others through discomfort
    by_capacity: Values  # and through the capacity that they share


class Portfolio(NamedTuple):
    """The cost Σ(a_j·x_j + line_j·x_j²) + q·(Σx_j)², within Σ(gross·x_j + k_j·x_j²) ≤ capacity."""

    a: Sequence[Values]
    line: Sequence[Values]
    k: Sequence[Values]
    limit_kw: Sequence[Values]  # the most that a buyer could get alone
    q: Values
    gross: Values
    capacity_kw: Values
    surcharge: PiecewiseCurve | None = None  # on the production that is used, if it grows dearer

    @classmethod
    def in_pieces(cls, bids: Sequence[DeliveredCurve]) -> "Portfolio":
        """Join the bids to single buyers of a DER whose cost comes in pieces."""
        meter, gross, k = bids[0].meter, bids[0].gross, [bid.k for bid in bids]
        base = meter.a
        rises = [
            Piece(maximum(lo - base, 0.0), maximum(hi - base, 0.0), kw)
            for lo, hi, kw in meter.pieces
        ]
        a, line = [base * gross] * len(bids), [maximum(base, 0.0) * k_j for k_j in k]
        limits_kw, q = [bid.limit_kw for bid in bids], maximum(bids[0].q, 0.0)
        return cls(a, line, k, limits_kw, q, gross, meter.limit_kw, PiecewiseCurve(rises))

    @classmethod
    def of(cls, bids: Sequence[QuadraticCurve], gross: Values, k: Sequence[Values]) -> "Portfolio":
        """Join the bids to single buyers. What line losses leave of their b is the discomfort q."""
        q, capacity_kw = bids[0].b, (gross + k[0] * bids[0].limit_kw) * bids[0].limit_kw
        least = np.minimum if isinstance(q, np.ndarray) else min
        for bid, k_j in zip(bids, k, strict=True):
            q = least(q, bid.b - bid.a * (bid.a > 0) / gross * k_j)
            capacity_kw = least(capacity_kw, (gross + k_j * bid.limit_kw) * bid.limit_kw)
        q = q * (q > 1e-12 * bids[0].b)
        a, line = [bid.a for bid in bids], [abs(bid.b - q) for bid in bids]
        return cls(a, line, k, [bid.limit_kw for bid in bids], q, gross, capacity_kw)

    def take(self, rows: Any) -> "Portfolio":
        """Return the portfolios in `rows` of a fleet's."""
        lists = ([take(entry, rows) for entry in entries] for entries in self[:4])
        surcharge = self.surcharge and self.surcharge.take(rows)
        return Portfolio._make([*lists, *(take(values, rows) for values in self[4:7]), surcharge])

    def used_kw(self, supply_kw: Sequence[Values]) -> Values:
        """Return the production that `supply_kw` takes, losses included."""
        return sum((self.gross + k * x) * x for k, x in zip(self.k, supply_kw, strict=True))

    def sets_the_price(self, supply_kw: Sequence[Values]) -> Values:
        """Return whether it could deliver a little more at the marginal cost that it has now."""
        used_kw, end_kw = self.used_kw(supply_kw), 0.0
        spare = used_kw < (1 - 1e-6) * self.capacity_kw
        for piece in self.surcharge.pieces if self.surcharge else ():
            end_kw = end_kw + piece.kw
            spare = spare & (abs(used_kw - end_kw) > 1e-6 * end_kw)
        return spare

    def joint_cost(self, supply_kw: Sequence[Values]) -> list[Values]:
        """Return each delivery's share of what they cost together beyond their costs alone."""
        total_kw, extra = sum(supply_kw), 0.0
        if self.surcharge:
            sent_kw = [(self.gross + k * x) * x for k, x in zip(self.k, supply_kw, strict=True)]
            cost = self.surcharge.cost_per_hour
            extra = (cost(sum(sent_kw)) - sum(map(cost, sent_kw))) / (total_kw + (total_kw == 0))
        return [x * (self.q * (total_kw - x) + extra) for x in supply_kw]

    def lowest_prices(self, prices: Sequence[float], supply_kw: Sequence[Values]) -> list[Values]:
        """Return for each sale the lowest price that keeps it, if the other buyers pay `prices`."""
        by_q, rent, margins = 2 * self.q * sum(supply_kw), 0.0, []
        if self.surcharge:
            rent = self.surcharge.marginal_cost(self.used_kw(supply_kw) * (1 - 1e-9))
        for price, a, line, k, x in zip(prices, self.a, self.line, self.k, supply_kw, strict=True):
            cost, use = a + 2 * line * x + by_q, self.gross + 2 * k * x
            rent = maximum(rent, (price - cost) / use)
            margins.append((cost, use))
        return [cost + rent * use for cost, use in margins]

    def split(self, prices: Sequence[float], inertia: float, last_kw: Sequence[Values]) -> Split:
        """Return the most profitable deliveries, less a small charge for moving from `last_kw`.

        Moving the whole capacity costs `inertia` per kWh at the margin. That makes the answer
        unique where the DER is indifferent, and it costs nothing once the answer stops moving.
        The rent of capacity is found by Newton's method, from below.
        """
        gross, q, capacity_kw = self.gross, self.q, self.capacity_kw
        able, most = 1.0 * (capacity_kw > 0), _maximum(capacity_kw)
        drag = inertia * gross / (capacity_kw + (1.0 - able))
        gains = [p - a + drag * x for p, a, x in zip(prices, self.a, last_kw, strict=True)]
        if most is max and max(gains) <= 0:
            return Split(*[[0.0] * len(gains)] * 4)  # most single DERs, so worth a short cut
        terms, least_rent, most_by_q = [], 0.0, 2 * q * capacity_kw / gross
        for gain, line, k, limit_kw in zip(gains, self.line, self.k, self.limit_kw, strict=True):
            gain, bend = gain * able, 2.0 * line + drag
            terms.append((gain, bend, k))
            rent = (gain - bend * limit_kw - most_by_q) / (gross + 2.0 * k * limit_kw)
            least_rent = most(least_rent, rent)
        first_rent, first_kw, growth, fixed = self._stretch(terms)
        rent = least_rent = where(fixed, first_rent, most(least_rent, first_rent))
        for _ in range(_MOST_STEPS):
            at = _deliveries(terms, gross, q, rent)
            excess_kw = (at.used_kw - first_kw - growth * (rent - first_rent)) * (1 - fixed)
            give = at.give + growth
            aim = rent + excess_kw / (give + (give <= 0))
            aim = most(aim, least_rent)
            moves = (abs(excess_kw) > 1e-12 * capacity_kw) & (abs(aim - rent) > 1e-15 * rent)
            if not any_of(moves):
                break
            rent = aim * moves + rent * (1 - moves)
        # Rounding in the rent must not leave a full DER beyond its capacity, or short of it.
        full = ((rent > 0) & (at.used_kw > 0)) > fixed
        fit = 1 - full * excess_kw / (at.used_kw + (at.used_kw <= 0))
        root_capacity, root_q = (full / (give + (give <= 0))) ** 0.5, at.by_q**0.5
        relief = at.by_q * at.weighted
        return Split(
            [x * fit for x in at.supply_kw],
            at.slope,
            [r * root_q for r in at.slope],
            [r * (use - relief) * root_capacity for r, use in zip(at.slope, at.use, strict=True)],
        )

    def _stretch(self, terms: Sequence[tuple[Values, Values, Values]]) -> tuple[Values, ...]:
        """Return the straight stretch of production against rent on which the best split lies.

        That is its first rent and production, how fast production grows with the rent, and whether
        the rent is fixed along it. The last stretch is the capacity.
        """
        found: tuple[Values, ...] = (
            0.0,
            self.capacity_kw if not self.surcharge else 0.0,
            0.0,
            False,
        )
        start_kw = 0.0
        for low, high, kw in self.surcharge.pieces if self.surcharge else ():
            at_low, at_high = (
                _deliveries(terms, self.gross, self.q, r).used_kw for r in (low, high)
            )
            growth = (high > low) * kw / (high - low + (high == low))
            for reached, stretch in (
                (at_low > start_kw, (low, start_kw, growth, high == low)),
                (at_high > start_kw + kw, (high, start_kw + kw, 0.0, False)),
            ):
                found = tuple(
                    where(reached & (kw > 0), *p) for p in zip(stretch, found, strict=True)
                )
            start_kw = start_kw + kw
        return found


class _Deliveries(NamedTuple):
    supply_kw: list[Values]
    slope: list[Values]
    use: list[Values]  # production for one more kW delivered
    used_kw: Values
    give: Values  # how fast used_kw falls as the rent rises
    by_q: Values  # 2q / (1 + 2q·Σslope)
    weighted: Values  # Σ slope·use


def _deliveries(
    terms: Sequence[tuple[Values, Values, Values]], gross: Values, q: Values, rent: Values
) -> _Deliveries:
    """Return the best deliveries if each kW of production is charged `rent`."""
    level, twice_rent = rent * gross, 2.0 * rent
    if any_of(q > 0):
        level = level + _discomfort(
            [(gain - level, 1.0 / (bend + twice_rent * k)) for gain, bend, k in terms], q
        )
    supply_kw, slopes, uses = [], [], []
    used_kw = total = weighted = squared = 0.0
    for gain, bend, k in terms:
        slope = (gain > level) / (bend + twice_rent * k)
        x = (gain - level) * slope
        lost = k * x
        use = gross + lost + lost
        supply_kw.append(x)
        slopes.append(slope)
        uses.append(use)
        used_kw = used_kw + (gross + lost) * x
        total = total + slope
        slope = slope * use
        weighted = weighted + slope
        squared = squared + slope * use
    by_q = 2 * q / (1 + 2 * q * total)
    give = abs(squared - by_q * weighted * weighted)
    return _Deliveries(supply_kw, slopes, uses, used_kw, give, by_q, weighted)


def _discomfort(buyers: Sequence[tuple[Values, Values]], q: Values) -> Values:
    """Solve s = 2q·Σ slope·max(gain − s, 0) by dropping the buyers whose gain is below s."""
    level: Values = 0.0
    for _ in buyers:
        total = weighted = 0.0
        for gain, slope in buyers:
            slope = slope * (gain > level)
            total, weighted = total + slope, weighted + slope * gain
        new = 2 * q * weighted / (1 + 2 * q * total)
        if not any_of(new > level):
            break
        level = maximum(new, level)
    return level


def _maximum(like: Values) -> Any:
    """Return the maximum for arrays or for floats. On floats numpy's is many times slower."""
    return np.maximum if isinstance(like, np.ndarray) else max
