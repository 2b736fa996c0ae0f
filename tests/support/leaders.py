"""A price leader by brute force. It shares no code with the product."""

import numpy as np
from markets import write_scenario
from scipy.optimize import minimize_scalar

from dermarket.runs import run


class Market:
    """DERs with costs a·x + b·x² up to `limit`, a demand and a price cap."""

    def __init__(self, a, b, limit, demand_kw, cap=1.0):
        self.a, self.b, self.limit = (np.array(x, float) for x in np.broadcast_arrays(a, b, limit))
        self.demand_kw, self.cap = demand_kw, cap

    def supply(self, price):
        """A row of every DER's largest supply for each price."""
        margin = np.reshape(price, (-1, 1)) - self.a
        ramp = np.clip(margin / np.where(self.b > 0, 2 * self.b, 1), 0, self.limit)
        return np.where(self.b > 0, ramp, self.limit * (margin >= 0))

    def taker_profit(self, price):
        x = self.supply(price)
        return (np.reshape(price, (-1, 1)) - self.a - self.b * x) * x

    def clearing_price(self, inside, kw):
        """The lowest prices at which `inside` supply each of `kw`, or else the cap."""
        part = Market(self.a[inside], self.b[inside], self.limit[inside], 0)
        ends = np.concatenate([part.a, part.a + 2 * part.b * part.limit])
        prices = np.unique(np.concatenate([[0, self.cap], ends, np.nextafter(ends, 0)]))
        prices = prices[prices <= self.cap]
        supply, kw = part.supply(prices).sum(axis=1), np.atleast_1d(kw) * (1 - 1e-13)
        high = supply.searchsorted(kw).clip(1, len(prices) - 1)
        rise = supply[high] - supply[high - 1]
        share = np.where(rise > 0, (kw - supply[high - 1]) / np.where(rise > 0, rise, 1), kw > 0)
        return prices[high - 1] + share.clip(0, 1) * (prices[high] - prices[high - 1])

    def open_price(self):
        top = (self.a + 2 * self.b * self.limit)[self.limit > 0].max()
        return min(self.clearing_price(self.limit > 0, self.demand_kw)[0], top)

    def cost(self, inside, kw):
        """The least cost of `kw`, as the dual's value."""
        price = self.clearing_price(inside, kw)
        return price * kw - self.taker_profit(price)[:, inside].sum(axis=1)

    def profit(self, inside, price):
        supply = self.supply(price)
        left = np.maximum(self.demand_kw - supply[:, ~inside].sum(axis=1), 0)
        kw = np.minimum(left, supply[:, inside].sum(axis=1))
        return price * kw - self.cost(inside, kw)

    def lead(self, inside, points=400, polish=True):
        """The best price and profit, from a grid that has a point just under each outsider's a."""
        low = self.open_price() * (1 - 1e-12)
        high = max(self.clearing_price(~inside, self.demand_kw)[0], low)
        prices = np.concatenate([np.linspace(low, high, points), self.a * (1 - 1e-13)])
        prices = np.unique(prices[(prices >= low) & (prices <= high)])
        profits = self.profit(inside, prices)
        at = int((profits >= profits.max() * (1 - 1e-11) - 1e-13).argmax())
        price, profit = prices[at], profits[at]
        if polish and len(prices) > 1:
            found = minimize_scalar(
                lambda p: -self.profit(inside, p)[0],
                bounds=(prices[max(at - 1, 0)], prices[min(at + 1, len(prices) - 1)]),
                options={"xatol": 1e-10, "maxiter": 12},
            )
            if -found.fun > profit * (1 + 1e-11) + 1e-13:
                price, profit = found.x, -found.fun
        return price, profit


def random_market(rng, count):
    """A market with steps, ties, steep and gentle slopes, and at times a shortage or a low cap."""
    a = rng.uniform(0.03, 0.09, count).round(rng.choice([2, 9]))
    b = 10 ** rng.uniform(-8, -3, count) * (rng.random(count) >= rng.choice([0, 0.3, 1]))
    limit = rng.uniform(1, 30, count) * (np.arange(count) != rng.integers(1, 2 * count))
    share = rng.choice([rng.uniform(0.1, 0.7), rng.uniform(0.7, 1.1)], p=[0.8, 0.2])
    return Market(a, b, limit, share * limit.sum(), rng.choice([0.07, 0.099, 1.0]))


def as_ders(market, **columns):
    ids = [f"d{number}" for number in range(len(market.a))]
    costs = {"cost_per_kwh": market.a, "quadratic_cost": market.b}
    return {"id": ids, "capacity_kw": market.limit} | costs | columns


def trade(folder, market, inside=None, mechanism="coalition", coalitions=None, **keys):
    """Run `market`. `inside` is true and false for one coalition, or each DER's coalition."""
    labels = np.full(len(market.a), "") if inside is None else np.asarray(inside)
    labels = np.where(labels, "club", "") if labels.dtype == bool else labels
    rules = {"mechanism": mechanism, "price_cap": float(market.cap)} | keys.pop("rules", {})
    ders = as_ders(market, coalition=labels) | keys.pop("columns", {})
    keys |= {"market": rules, "coalitions": coalitions or {}}
    return run(write_scenario(folder, ders, float(market.demand_kw), **keys))


def alike(count, demand_kw=200):
    """Identical DERs with a = 0, b = 0.001 and capacity to spare."""
    return Market(np.zeros(count), 0.001, 1000, demand_kw)
