"""The merit order that the DERs' announcements give."""

import numpy as np

from dermarket.grid.arrays import Floats

_SAMPLE = 4096


def merit_price(top_price: Floats, limit_kw: Floats, demand_kw: float) -> float:
    """Return the lowest λ* at which the DERs that are then at their limit cover `demand_kw`.

    In a shortage that is the highest λ*. In a large population a sample first suggests a range of
    prices, and if the answer lies in that range only its DERs are sorted.
    """
    if len(top_price) > 4 * _SAMPLE:
        stride = len(top_price) // _SAMPLE
        sample, sample_kw = top_price[::stride], limit_kw[::stride] * stride
        margin_kw = 0.03 * float(sample_kw.sum())
        low, high = (_by_sorting(sample, sample_kw, demand_kw + m) for m in (-margin_kw, margin_kw))
        cheaper = top_price < low
        left_kw = demand_kw - float(limit_kw.take(np.flatnonzero(cheaper)).sum())
        inside = np.flatnonzero((top_price <= high) > cheaper)
        if 0 < left_kw <= limit_kw.take(inside).sum():
            return _by_sorting(top_price.take(inside), limit_kw.take(inside), left_kw)
    return _by_sorting(top_price, limit_kw, demand_kw)


def _by_sorting(top_price: Floats, limit_kw: Floats, demand_kw: float) -> float:
    order = top_price.argsort()
    marginal = int(np.add.accumulate(limit_kw.take(order)).searchsorted(demand_kw))
    return float(top_price[order[min(marginal, len(order) - 1)]])
