"""Weighted max-min fairness (the papers' WMM)."""

import numpy as np

from dermarket.grid.arrays import Floats


def share_max_min(total: float, caps: Floats, weights: Floats) -> Floats:
    """Share `total` in proportion to `weights`, passing on what exceeds anyone's cap.

    Those of weight zero share equally whatever all the others cannot take. If the caps add up to
    less than `total`, everyone gets their cap.
    """
    shares = np.zeros(len(caps))
    weighted = weights > 0
    if total >= caps[weighted].sum():
        shares[weighted] = caps[weighted]
        if not weighted.all():
            rest = caps[~weighted]
            shares[~weighted] = share_max_min(total - shares.sum(), rest, np.ones(len(rest)))
    elif total > 0:
        caps, weights = caps[weighted], weights[weighted]
        order = (caps / weights).argsort()
        full_before = caps[order].cumsum() - caps[order]
        # Each guess at how many are full gives a level that is too low, except the right one.
        level = ((total - full_before) / weights[order][::-1].cumsum()[::-1]).max()
        shares[weighted] = np.minimum(caps, level * weights)
    return shares
