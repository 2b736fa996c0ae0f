"""The merit order that the DERs' announcements give."""

import numpy as np

from dermarket.grid.arrays import Floats

_SORT_UP_TO = 4096


def merit_price(top_price: Floats, limit_kw: Floats, demand_kw: float) -> float:
    """Return the lowest λ* at which the DERs that are then at their limit cover `demand_kw`.

    In a shortage that is the highest λ*. A large population is narrowed by histogram first,
    which is several times faster than sorting it.
    """
    while len(top_price) > _SORT_UP_TO:
        lowest, highest = top_price.min(), top_price.max()
        if highest - lowest < 1e-200:
            return float(highest)
        bins = ((top_price - lowest) * (_SORT_UP_TO / (highest - lowest))).astype(np.intp)
        covered = np.bincount(bins, weights=limit_kw).cumsum()
        marginal = min(int(covered.searchsorted(demand_kw)), len(covered) - 1)
        demand_kw -= covered[marginal - 1] if marginal else 0.0
        inside = np.flatnonzero(bins == marginal)
        top_price, limit_kw = top_price[inside], limit_kw[inside]
    order = top_price.argsort()
    marginal = int(limit_kw[order].cumsum().searchsorted(demand_kw))
    return float(top_price[order[min(marginal, len(order) - 1)]])
