"""A coalition's pricing problem, against an outside supply that is given on any prices."""

from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.bids import AggregateSupply, Bids, SummableBids, bend_prices, fraction
from dermarket.market.games.costs import Export, SetCosts
from dermarket.market.games.leader import Leader


class LeaderProblem(NamedTuple):
    """All that a `Leader` needs but the outsiders' supply."""

    bids: Bids
    demand_kw: float  # that its rivals leave
    open_price: float
    rivals: bool
    price_floor: float
    export: Export | None

    def leader(self, outsiders: AggregateSupply) -> Leader:
        """Return the leader against `outsiders`, whose rungs need not hold the members' bends."""
        return Leader(with_bends(outsiders, self.bids, self.price_floor), *self)

    def near_leader(self, outsiders: AggregateSupply) -> Leader:
        """Return the same leader, on the rungs alone that its own supply could bring about."""
        return self.leader(near(outsiders, self.demand_kw, float(self.bids.kw.sum()), self.export))

    def profit_per_hour(self, price: Floats, outside_kw: Floats) -> Floats:
        """Return the profit at each price if the outsiders supply so much, or 0 if that is all."""
        rungs = bend_prices(self.bids, float(price.max()), self.price_floor)
        if self.export:
            at = rungs.searchsorted(self.export.price_per_kwh)
            new = at < len(rungs) and rungs[at] != self.export.price_per_kwh
            rungs = np.insert(rungs, at, self.export.price_per_kwh) if new else rungs
        rungs = rungs if len(rungs) > 1 else rungs.repeat(2)
        own_kw, left_kw = SummableBids(self.bids, rungs).supply_kw(), self.demand_kw - outside_kw
        sales_kw = np.clip(left_kw, 0.0, np.interp(price, rungs, own_kw))
        limit_kw = self.export.limit_kw * (price >= self.export[0]) if self.export else 0.0
        costs = SetCosts.of(rungs, own_kw[None], export=self.export)
        cost, _ = costs.at(np.zeros(len(price), np.intp), sales_kw, limit_kw)
        return np.where(left_kw >= -1e-12 * self.demand_kw, price * sales_kw - cost, 0.0)


def with_bends(supply: AggregateSupply, bids: Bids, price_floor: float) -> AggregateSupply:
    """Return `supply` with further rungs where `bids` bend. Before its first it stays level."""
    old, bends = supply.price, bend_prices(bids, float(supply.price[-1]), price_floor)
    steps = [prices[1:][prices[1:] == prices[:-1]] for prices in (old, bends)]
    price = np.sort(np.concatenate([np.union1d(old, bends), np.union1d(*steps)]))
    supply_kw = np.interp(price, *supply)
    supply_kw[price.searchsorted(steps[0])] = supply.supply_kw[old.searchsorted(steps[0])]
    return AggregateSupply(price, supply_kw)


def near(
    supply: AggregateSupply, supply_kw: float, reach_kw: float, export: Export | None
) -> AggregateSupply:
    """Return the rungs that hold all of `supply` within `reach_kw` of `supply_kw`.

    A small coalition can bring about no other price, so its work does not grow with the market.
    """
    price, all_kw = supply
    reach_kw += 1e-9 * (reach_kw + abs(supply_kw))
    low, high = all_kw.searchsorted([supply_kw - reach_kw, supply_kw + reach_kw]).tolist()
    rungs = slice(max(low - 2, 0), high + 2)
    price, kw = price[rungs], all_kw[rungs]
    if export and len(price) and supply.price[0] <= export.price_per_kwh <= supply.price[-1]:
        if export.price_per_kwh < price[0]:
            price, kw = np.append(export.price_per_kwh, price), np.append(kw[0], kw)
        elif export.price_per_kwh > price[-1]:
            price, kw = np.append(price, export.price_per_kwh), np.append(kw, kw[-1])
    return AggregateSupply(price, kw)


def supply_on(bids: Bids, price: Floats) -> Floats:
    """Return the total of a few `bids` at each rung. A step lies between two equal rungs."""
    low, high, kw = (column.reshape(-1, 1) for column in bids)
    below = np.append(price[1:] == price[:-1], False)[: len(price)] & (low == high)
    full = np.where(below, price > high, price >= high)
    return np.asarray((kw * np.where(full, 1.0, fraction(price, low, high))).sum(axis=0))
