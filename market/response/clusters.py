"""Ways to put resources into at most K groups. Each returns a label for each resource.

Identical resources always share a group, so there are fewer than K groups when there are fewer
than K different resources. No method holds a distance for each pair.
"""

import warnings
from collections import deque
from collections.abc import Sequence

import numpy as np
import scipy  # loads a subpackage when it is first used
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dermarket.grid.arrays import Floats, Ints

_K_MEANS_RUNS = 10
_FUZZY_ROUNDS = 300
_FUZZY_TOLERANCE = 1e-7  # an improvement of J this small, relative to J, ends the iteration


def single_linkage(points: Floats, counts: Sequence[int]) -> list[Ints]:
    """Return the groups for each K in `counts`, by merging the nearest groups (Programs eq. 1)."""
    from sklearn.cluster import AgglomerativeClustering

    distinct, place, _ = _distinct(points)
    size = len(distinct)
    if size <= min(counts):
        return [place] * len(counts)
    # For single linkage scikit-learn grows a spanning tree, in memory that is linear in n.
    merges = AgglomerativeClustering(1, linkage="single").fit(distinct).children_
    labels = []
    for count in counts:
        made = max(size - count, 0)
        ends = (merges[:made].ravel(), np.repeat(size + np.arange(made), 2))
        tree = sparse.coo_array((np.ones(2 * made), ends), shape=(size + made, size + made))
        labels.append(connected_components(tree, directed=False)[1][place])
    return labels


def fuzzy_c_means(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Minimise J of Programs eq. 2 with m = 2, and put each where its membership is highest."""
    from sklearn.cluster import kmeans_plusplus

    distinct, place, weight = _distinct(points)
    if len(distinct) <= count:
        return place
    seed = int(rng.integers(2**31))
    centres, _ = kmeans_plusplus(distinct, count, sample_weight=weight, random_state=seed)
    before = np.inf
    for _ in range(_FUZZY_ROUNDS):
        nearness = 1 / np.maximum(cdist(centres, distinct, "sqeuclidean"), 1e-100)
        total = nearness.sum(axis=0)
        objective = float((weight / total).sum())
        if before - objective <= _FUZZY_TOLERANCE * objective:
            break
        pull = (nearness / total) ** 2 * weight
        centres = np.einsum("kn,nf->kf", pull, distinct) / pull.sum(axis=1, keepdims=True)
        before = objective
    labels: Ints = nearness.argmax(axis=0)[place]
    return labels


def k_means(points: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Return the best of ten runs of K-means.

    SciPy's has no threads. Those of scikit-learn's stall on small inputs when the cores are busy.
    """
    distinct, labels, _ = _distinct(points)
    least = np.inf
    for _ in range(_K_MEANS_RUNS if len(distinct) > count else 0):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, found = scipy.cluster.vq.kmeans2(points, count, iter=20, minit="++", seed=rng)
        spread = float(((points - centres[found]) ** 2).sum())
        if spread < least * (1 - 1e-9):
            least, labels = spread, found.astype(np.intp)
    return labels


def cheapest(price_per_kwh: Floats, kw: Floats, counts: Sequence[int]) -> list[Ints]:
    """Return, for each K in `counts`, the groups that cost least if each gets its highest price.

    The best groups are runs of the sorted prices, so dynamic programming finds them exactly.
    """
    prices, place = np.unique(price_per_kwh, return_inverse=True)
    below_kw = [0.0, *np.bincount(place, kw).cumsum().tolist()]
    pay = [0.0, *(prices * below_kw[1:]).tolist()]  # for the first n prices, in one group
    starts = [[0] * len(pay)]
    for _ in range(1, min(max(counts), len(prices))):
        pay, start = _one_more_group(pay, prices.tolist(), below_kw)
        starts.append(start)
    labels = []
    for count in counts:
        cuts = [len(prices)]
        for start in reversed(starts[:count]):
            cuts.append(start[cuts[-1]])
        labels.append(np.searchsorted(cuts[::-1], place, side="right"))
    return labels


def _one_more_group(
    pay: list[float], prices: list[float], below_kw: list[float]
) -> tuple[list[float], list[int]]:
    """Return the least pay for the first n prices with a further group, and where that starts.

    Each start is a line in the last group's price, so their lower envelope gives the best at once.
    """
    better, starts, envelope = [0.0], [0], deque[int]()
    for new, price in enumerate(prices):
        while len(envelope) > 1:
            first, second = envelope[-2], envelope[-1]
            reach = (pay[new] - pay[second]) * (below_kw[second] - below_kw[first])
            if reach > (pay[second] - pay[first]) * (below_kw[new] - below_kw[second]):
                break
            envelope.pop()
        envelope.append(new)
        while len(envelope) > 1:
            first, second = envelope[0], envelope[1]
            if pay[second] - pay[first] > price * (below_kw[second] - below_kw[first]):
                break
            envelope.popleft()
        start = envelope[0]
        better.append(pay[start] + price * (below_kw[new + 1] - below_kw[start]))
        starts.append(start)
    return better, starts


def _distinct(points: Floats) -> tuple[Floats, Ints, Floats]:
    distinct, place, count = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    return distinct, place.ravel(), count.astype(float)
