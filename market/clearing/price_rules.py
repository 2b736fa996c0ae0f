"""Rules for the next price to announce (the papers' DFA and DCA, and two that always end).

A rule is a generator of prices. After each one, `search` holds the answers. The search ends by
itself when its bracket closes. A rule that stops earlier has found the price only if
`search.balanced`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dermarket.grid.arrays import any_of
from dermarket.market.clearing.merit import merit_price
from dermarket.market.clearing.search import BALANCE_TOLERANCE, PriceSearch
from dermarket.market.registry import Registry

_MANY = 10_000

PRICE_RULES: Registry[Callable[[PriceSearch], Iterator[float]]] = Registry("price rule")
"""Generators that take a `PriceSearch` and yield the prices to call, for `market.price_rule`."""


@PRICE_RULES.add("adaptive")
def adaptive(search: PriceSearch) -> Iterator[float]:
    """Step to where the answers so far suggest that supply meets demand.

    It starts at the merit-order price, and halves the bracket whenever two rounds have halved
    neither the bracket nor the smallest gap, so it ends on any supply that rises with the price.
    """
    yield search.high
    while True:
        width, gap = search.high - search.low, _smallest_gap(search)
        yield _next_guess(search)
        yield _next_guess(search)
        if search.high - search.low > width / 2 and not _smallest_gap(search) < gap / 2:
            yield (search.low + search.high) / 2


@PRICE_RULES.add("fixed_step")
def fixed_step(search: PriceSearch) -> Iterator[float]:
    """λ ← λ + φ(D − Σx) (Clustering eq. 11), until supply balances or a price comes round again."""
    assert search.step is not None
    # Aiming at the middle of the tolerance lets an approach from below end, too.
    aim_kw = search.demand_kw * (1 + BALANCE_TOLERANCE / 2)
    price, seen = search.start_price, set()
    while price not in seen and not search.balanced:
        seen.add(price)
        yield price
        price += search.step * (aim_kw - search.history[-1][1])
        price = min(max(price, search.price_floor), search.highest_price)
    if search.balanced and search.history[-1][0] > search.high:
        yield search.high  # supply is flat here, and the merit order knows a lower price for it


@PRICE_RULES.add("bisection")
def bisection(search: PriceSearch) -> Iterator[float]:
    """Halve the bracket each round."""
    yield search.high
    while True:
        yield (search.low + search.high) / 2


def _smallest_gap(search: PriceSearch) -> float:
    return min(abs(supply_kw - search.demand_kw) for _, supply_kw in search.history)


def _next_guess(search: PriceSearch) -> float:
    if search.low == search.price_floor and len(search.undecided.rows) > _MANY:
        return _first_low_price(search)
    price, on_step = _estimate(search)
    margin = search.tolerance / 2
    # Just below a supposed step, a true step answers nothing and a slope shows its steepness.
    if on_step and price - margin > search.low + margin / 2:
        return price - margin
    if on_step and search.low < price < search.high:
        return price
    return min(max(price, search.low + margin), search.high - margin)


def _first_low_price(search: PriceSearch) -> float:
    """Return a price a little too low, which decides nearly all DERs of a large market at once.

    The surplus at the merit-order price is about what the DERs below their limit supply. It takes
    one surplus down the merit order to pass them and one to make room for the next such DERs, and
    half a one is the margin. That is far cheaper than an estimate for every DER.
    """
    ders = search.undecided
    surplus_kw = search.decided_kw + ders.high_kw.sum() - search.needed_kw
    price = -merit_price(-ders.top_price, ders.high_kw, 2.5 * surplus_kw + ders.high_kw.max())
    return max(min(price, search.high) - search.tolerance / 2, (search.low + search.high) / 2)


def _estimate(search: PriceSearch) -> tuple[float, bool]:
    """Return where supply would meet demand if each DER's rose in a straight line.

    The line runs through two points that the DER has named. A DER that has only announced is
    taken to rise like the others until a low price has been tried, and to be a step at λ* after
    that. The flag says whether the estimate fell on such a step.
    """
    _, top_price, limit_kw, low_kw, high_kw = search.undecided
    end = np.minimum(np.maximum(top_price, search.low), search.high)
    sloped, left_kw = limit_kw > high_kw, search.needed_kw - search.decided_kw
    if left_kw > 0 and not any_of(sloped) and not any_of(low_kw):  # all are taken for steps
        return merit_price(end, high_kw, left_kw), True
    rise_kw, spare_kw = high_kw - low_kw, limit_kw - high_kw
    width = np.divide((top_price - end) * limit_kw, spare_kw, out=np.zeros(len(end)), where=sloped)
    if search.low == search.price_floor and sloped.any():
        width[~sloped] = np.minimum(width[sloped], search.high - search.low).mean()
    run = width * high_kw / limit_kw
    start = np.where(low_kw > 0, search.low, np.maximum(end - run, search.low))
    is_step = end - start <= search.tolerance / 4
    slope = np.divide(rise_kw, end - start, out=np.zeros(len(end)), where=~is_step)

    corners = np.concatenate([start, end])
    order = corners.argsort()
    corners = corners[order]
    slopes = np.concatenate([slope, -slope])[order].cumsum()
    jumps = np.concatenate([np.zeros(len(end)), rise_kw * is_step])[order]
    gains = jumps.copy()
    gains[1:] += slopes[:-1] * (corners[1:] - corners[:-1])
    totals = gains.cumsum()
    left_kw -= low_kw.sum()
    at = min(int(totals.searchsorted(left_kw)), len(corners) - 1)
    surplus_kw = totals[at] - jumps[at] - left_kw
    if surplus_kw < 0 or at == 0 or slopes[at - 1] <= 0:
        return float(corners[at]), bool(jumps[at] > 0)
    return float(corners[at] - surplus_kw / slopes[at - 1]), False
