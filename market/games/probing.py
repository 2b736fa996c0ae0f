"""Which prices a coalition probes, if it learns the outsiders' total at those alone.

Between two probes l and u the outsiders supply at least what they do at l. So no price there earns
more than u would with the outsiders' supply at l. Probing halves the stretches whose bound is
highest, until none could beat the coalition's plan by more than the tolerance.
"""

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.market.bids import AggregateSupply
from dermarket.market.games.residual import LeaderProblem

TOLERANCE = 1e-3  # the share of the best profit that a plan may miss
NO_PROBES = AggregateSupply(np.empty(0), np.empty(0))


def joined(known: AggregateSupply, new: AggregateSupply) -> AggregateSupply:
    """Return both sets of probes in order of price."""
    price, kw = map(np.concatenate, zip(known, new, strict=True))
    order = price.argsort()
    return AggregateSupply(price[order], np.maximum.accumulate(kw[order]))


def prices_to_probe(known: AggregateSupply, problem: LeaderProblem, price_cap: float) -> Floats:
    """Return the next prices, or none once `problem.leader(known).best()` is within tolerance."""
    if not len(known.price):
        return _first_prices(problem, price_cap)
    price, outside_kw = known
    low, high = price[:-1], price[1:]
    prices, supplies_kw = np.append(price, high), np.append(outside_kw, outside_kw[:-1])
    profit, bound = np.split(problem.profit_per_hour(prices, supplies_kw), [len(price)])
    bound = np.where(high - low > 2 * _rounding(high), bound, 0.0)
    best, most = profit.max(), bound.max(initial=0.0)
    slack = 1e-10 * problem.demand_kw * abs(problem.open_price) + 1e-15
    if most * (1 - 0.9 * TOLERANCE) > best + slack:
        return np.asarray(((low + high) / 2)[bound >= (best + most) / 2])

    # The plan takes supply for a straight line between probes. It must also hold if that is wrong.
    plan = problem.leader(known).best().price_per_kwh
    above = min(int(price.searchsorted(plan)), len(price) - 1)
    if np.abs(price - plan).min() <= _rounding(plan):
        return np.empty(0)
    (least,) = problem.profit_per_hour(np.array([plan]), outside_kw[[above]])
    if least + slack >= max(most, best) * (1 - TOLERANCE) or not best > slack:
        return np.empty(0)
    return np.array([plan, (plan + price[above]) / 2])


def _first_prices(problem: LeaderProblem, price_cap: float) -> Floats:
    """Return the floor, the cap, and both sides of the prices at which supply is likely to jump."""
    jumps = np.array([problem.open_price, *(problem.export or ())[:1]])
    prices = np.concatenate([[problem.price_floor, price_cap], jumps, jumps - _rounding(jumps)])
    return np.unique(prices.clip(problem.price_floor, price_cap))


def _rounding(price: Floats) -> Floats:
    return 1e-10 * np.abs(price) + 1e-14
