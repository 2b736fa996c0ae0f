"""A coalition as price leader (Coalition eq. 15): its profit at each price, and the best price.

Between two rungs the outsiders' supply is a straight line, so revenue is concave there, and cost
is convex. Each such stretch has one peak, which is found exactly. The best of them is the answer.
"""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats, Ints, Values
from dermarket.market.bids import AggregateSupply, Bids, SummableBids, fraction
from dermarket.market.games.costs import Export, SetCosts

_TIE = 1e-11  # of the buyer's bill: a higher price must gain more than this
_ROUNDING = 1e-12
_CELLS = 30_000  # sets times rungs that are solved at once


class LeaderOffer(NamedTuple):
    """A price, and what a coalition sells and earns per hour at it. Arrays hold several plans."""

    price_per_kwh: Values
    sales_kw: Values
    profit_per_hour: Values


class Leader:
    """What a coalition can work out from its members' bids and the outsiders' total supply.

    The ladder ends at the price cap. With `rivals`, `demand_kw` is what they leave, and they hold
    the price as high as their sales allow. Outsiders who are indifferent at a price give way.
    Above the price of `export` nobody else exports, so the coalition can export what it holds back.
    """

    def __init__(
        self,
        outsiders: AggregateSupply,
        bids: Bids,
        demand_kw: float,
        open_price: float,
        rivals: bool,
        price_floor: float = 0.0,
        export: Export | None = None,
    ) -> None:
        covered = int(outsiders.supply_kw.searchsorted(demand_kw * (1 + _ROUNDING), "right"))
        lowest = int(outsiders.price.searchsorted(price_floor, "right")) - 1
        exporting = 0 if export is None else outsiders.price.searchsorted(export[0], "right") - 1
        end = max(covered + 1, lowest + 2, int(exporting) + 1)
        price, outside_kw = (column[:end] for column in outsiders)
        self._export = export
        self._bids, self._stack = bids, SummableBids(bids, outsiders.price)
        self._demand_kw = demand_kw
        self._best: LeaderOffer | None = None
        own_kw = self._stack.supply_kw()[: len(price)]
        total_kw = outside_kw + own_kw
        self._short = total_kw[-1] < demand_kw * (1 - _ROUNDING)
        met = int(total_kw.searchsorted(demand_kw * (1 - _ROUNDING)))
        if rivals:
            met = int(total_kw.searchsorted(demand_kw * (1 + _ROUNDING), "right"))
        # The open market lies `_part` of the way from rung `_first` to the next.
        floor = int(price.searchsorted(price_floor))
        self._first = first = min(max(met, floor + 1), len(price) - 1) - 1
        self._part = float(fraction(demand_kw, total_kw[first], total_kw[first + 1]))
        if met == len(price):
            self._part = 1.0
        self._excess_kw = np.maximum(self._from_open(total_kw) - demand_kw, 0)
        self._price = self._from_open(price)
        self._idle_price = open_price if self._short and not rivals else self._price[0]
        self._rungs = price
        self._sales_kw = self._from_open(own_kw) - self._excess_kw
        free_kw = np.where(
            np.arange(len(price)) >= exporting, export.limit_kw if export else 0, 0.0
        )
        self._export_kw = self._from_open(free_kw)
        cheap = slice(max(first, int(exporting)) + 2)
        self._costs = SetCosts.of(price[cheap], own_kw[None, cheap], export=export)

    @property
    def lowest_price(self) -> float:
        """The price if the coalition holds nothing back."""
        return float(self._price[0])

    def best(self) -> LeaderOffer:
        """Return the plan that earns the most."""
        if self._best is None:
            plans = self._solve(self._price, self._sales_kw[None], self._costs, self._export_kw)
            self._best = LeaderOffer._make(float(column[0]) for column in plans)
        return self._best

    def values(self, sets: Bools) -> Floats:
        """Return the best profit per hour of each set of members, with the others outside."""
        return np.asarray(self._best_of(sets).profit_per_hour)

    def _best_of(self, sets: Bools) -> LeaderOffer:
        offers, size = [], max(_CELLS // len(self._stack.price), 1)
        for start in range(0, len(sets), size):
            own_kw = self._stack.sets_kw(sets[start : start + size])[:, : len(self._rungs)]
            price = self._costs.price
            costs = SetCosts.of(price, own_kw[:, : len(price)], export=self._export)
            sales_kw = self._from_open(own_kw) - self._excess_kw
            offers.append(self._solve(self._price, sales_kw, costs, self._export_kw))
        return LeaderOffer._make(map(np.concatenate, zip(*offers, strict=True)))

    def prices_without(self) -> Floats:
        """Return for each member the price that the others would name if it left."""
        if self._export or self._price[0] < 0:  # the bounds below hold for sales at a profit alone
            members = np.arange(self._stack.ders)
            parts = np.array_split(members, 1 + len(members) // 100)
            return np.concatenate([self._best_of(p[:, None] != members)[0] for p in parts])
        near = self._near_best()
        sales_kw, supply_kw = self._sales_kw[near], self._costs.supply_kw[0]
        least_kw = sales_kw.min() - self._bids.kw.sum(axis=1).max()
        low = min(max(int(supply_kw.searchsorted(least_kw)) - 1, 0), self._first)
        high = int(supply_kw.searchsorted(sales_kw.max(), "right")) + 1
        cost_at = np.arange(low, min(max(high, low + 2), len(supply_kw)))
        prices = np.full(self._stack.ders, self.best().price_per_kwh)
        # A member that supplies nothing at any of these prices changes nothing by leaving.
        matter = np.flatnonzero(self._bids.supply_kw(self._price[near][-1]))
        size = max(_CELLS // (len(sales_kw) + len(cost_at)), 1)
        for start in range(0, len(matter), size):
            rows = matter[start : start + size]
            prices[rows] = self._without(self._bids.take(rows), near, cost_at).price_per_kwh
        return prices

    def _without(self, leavers: Bids, near: slice, cost_at: Ints) -> LeaderOffer:
        """Solve on the rungs `near` and `cost_at` alone, once for each of `leavers`."""
        stack = SummableBids(leavers, self._stack.price)
        gone_kw = stack.each_kw(np.arange(near.start, near.stop) + self._first)
        gone_kw = _between(gone_kw, self._part) if near.start == 0 else gone_kw
        own_kw = stack.each_kw(cost_at)
        first_cost = self._costs.cost[0, cost_at[0]] - leavers.cost_per_hour(own_kw[:, 0])
        others_kw = self._costs.supply_kw[0, cost_at] - own_kw
        costs = SetCosts.of(self._rungs[cost_at], others_kw, first_cost[:, None])
        return self._solve(
            self._price[near], self._sales_kw[near] - gone_kw, costs, self._export_kw[near]
        )

    def first_peak(self, steps: int) -> LeaderOffer:
        """Raise the price in equal steps until profit falls (the paper's BPA, its Table 1)."""
        price = np.linspace(self._price[0], self._price[0] + self._reach(), steps + 1)
        above = np.minimum(self._price.searchsorted(price, "right"), len(self._price) - 1)
        place = above - 1 + fraction(price, self._price[above - 1], self._price[above])
        place[0] = 0
        plans = self._along(place)
        falls = np.diff(plans.profit_per_hour, append=-np.inf) < -self._tie(price)
        peak = int(falls.argmax())
        if plans.profit_per_hour[peak] <= plans.profit_per_hour[0] + self._tie(price[peak]):
            peak = 0
        plan = LeaderOffer._make(float(column[peak]) for column in plans)
        return plan if plan.sales_kw > 0 else plan._replace(price_per_kwh=self._idle_price)

    def curve(self, points: int) -> LeaderOffer:
        """Return plans from the open price to the highest that sells anything, for drawing."""
        places = np.arange(len(self._price), dtype=float)
        price = np.linspace(self._price[0], self._price[0] + self._reach(), points)
        even = np.interp(price, self._price, places)
        corners = places[places <= even[-1]]
        corners = corners if len(corners) <= 2 * points else corners[:1]
        return self._along(np.unique(np.concatenate([even, corners])))

    def _reach(self) -> float:
        """Return how far the price can rise before the outsiders cover demand or the cap binds."""
        idle = np.flatnonzero(self._sales_kw <= _ROUNDING * self._demand_kw)
        end = idle[0] if len(idle) else len(self._price) - 1
        low, high = self._price[max(end - 1, 0)], self._price[end]
        part = fraction(0.0, -self._sales_kw[max(end - 1, 0)], -self._sales_kw[end])
        return float((low + part * (high - low) if len(idle) else high) - self._price[0])

    def _along(self, place: Floats) -> LeaderOffer:
        places = np.arange(len(self._price))
        price = np.interp(place, places, self._price)
        sales_kw = np.maximum(np.interp(place, places, self._sales_kw), 0)
        export_kw = np.interp(place, places, self._export_kw)
        cost, _ = self._costs.at(np.zeros(len(place), np.intp), sales_kw, export_kw)
        return LeaderOffer(price, sales_kw, price * sales_kw - cost)

    def _near_best(self) -> slice:
        """Return the rungs outside which the best price cannot lie once any one member has left.

        With the leaver as a price taker, the others earn no more than the whole did, less its
        profit. And they can always keep the best price, by scaling their quotas down.
        """
        price, sales_kw, profit = self.best()
        quota_kw = self._bids.cheapest(sales_kw)
        rest = profit - (price * quota_kw - self._bids.cost_per_hour(quota_kw))
        kept = fraction(sales_kw - self._bids.supply_kw(price), 0.0, sales_kw - quota_kw)
        floor = (rest * kept + self._bids.surplus(self._price[0])).min()
        plans = self._along(np.arange(len(self._price), dtype=float))
        bound = plans.profit_per_hour[:-1] + np.diff(self._price) * plans.sales_kw[:-1]
        bound = np.maximum(bound, plans.profit_per_hour[1:])
        near = np.flatnonzero(bound >= min(floor, bound.max()) - 100 * self._tie(self._price[1:]))
        return slice(int(near[0]), int(near[-1]) + 2)

    def _from_open(self, at_rungs: Floats) -> Floats:
        return _between(at_rungs[..., self._first :], self._part)

    def _holds(self, sales_kw: Floats) -> Values:
        """Mark the prices that can hold. At a higher one the outsiders have power to export."""
        return sales_kw >= -_ROUNDING * self._demand_kw if self._export else True

    def _tie(self, price: Values) -> Values:
        return _TIE * self._demand_kw * abs(price)

    def _solve(
        self, price: Floats, sales_kw: Floats, costs: SetCosts, export_kw: Floats
    ) -> LeaderOffer:
        """Return the best plan for each row of sales at `price`."""
        rows, sold_kw = np.arange(len(sales_kw)), np.maximum(sales_kw, 0)
        cost, marginal = costs.at(rows[:, None], sold_kw, export_kw * self._holds(sales_kw))
        profit = price * sold_kw - cost
        tie = self._tie(price)
        top = (profit >= profit.max(axis=1)[:, None] - tie).argmax(axis=1)
        best = LeaderOffer(price[top], sold_kw[rows, top], profit[rows, top])

        # Profit stays below its tangent, so only a few stretches can hide a higher peak.
        rise, drop_kw = np.diff(price), sales_kw[:, :-1] - sales_kw[:, 1:]
        gain = rise * sold_kw[:, :-1] - drop_kw * (price[:-1] - marginal[:, :-1])
        promising = profit[:, :-1] + gain > best.profit_per_hour[:, None] + tie[1:]
        row, rung = np.nonzero(promising & (drop_kw > 0) & (rise > 0) & (sold_kw[:, :-1] > 0))
        if len(row):
            start_kw, slope = sales_kw[row, rung], rise[rung] / drop_kw[row, rung]
            kw = costs.best_sales_kw(row, price[rung] + slope * start_kw, slope, export_kw[rung])
            kw = np.minimum(np.maximum(kw, sold_kw[row, rung + 1]), start_kw)
            peak_price = np.minimum(price[rung] + slope * (start_kw - kw), price[rung + 1])
            peak = peak_price * kw - costs.at(row, kw, export_kw[rung])[0]
            better = np.flatnonzero(peak > best.profit_per_hour[row])
            better = better[peak[better].argsort()]  # so that a row's highest is written last
            for column, values in zip(best, (peak_price, kw, peak), strict=True):
                column[row[better]] = values[better]
        best.price_per_kwh[best.sales_kw <= _ROUNDING * self._demand_kw] = self._idle_price
        return best


def _between(values: Floats, part: float) -> Floats:
    """Return `values` with their first column moved `part` of the way to the second."""
    moved = values.copy()
    moved[..., 0] = values[..., 1] - (1 - part) * (values[..., 1] - values[..., 0])
    return moved
