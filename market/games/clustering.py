"""Clusters of DERs that can each cover demand, and their weights."""

import numpy as np

from dermarket.grid.arrays import Floats, Ints


def form_clusters(top_price: Floats, limit_kw: Floats, demand_kw: float) -> list[Ints]:
    """Return the rows in each cluster, cheapest first (K-MMA, Clustering's Algorithm 2).

    A cluster closes once it covers demand, and the last holds the rest. A DER that can produce
    nothing is in none.
    """
    order = np.lexsort((-limit_kw, top_price))
    order = order[limit_kw[order] > 0]
    ends, covered_kw = [], 0.0
    for place, kw in enumerate(limit_kw[order[:-1]].tolist(), 1):
        covered_kw += kw
        if covered_kw >= demand_kw * (1 - 1e-12) > 0:
            ends.append(place)
            covered_kw = 0.0
    return np.split(order, ends)


def cluster_weights(supply_kw: Floats, members: Ints, price: Floats) -> Floats:
    """Return 1 − t/Σt with t = supply · members · price (Clustering eq. 13, mended)."""
    burden = supply_kw * members * price
    if len(burden) == 1 or not burden.any():
        return np.ones(len(burden))
    return np.asarray(1 - burden / burden.sum())
