import tracemalloc
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.optimize import minimize

from dermarket.market.response import clusters
from dermarket.market.response.rules import VppRules
from dermarket.market.response.tariffs import Resources, form_groups

METHODS = ["type", "single_linkage", "fuzzy_c_means", "k_means", "cheapest"]


def resources(kw, price):
    kw, price = np.array(kw, float), np.array(price, float)
    return Resources(np.arange(len(kw)), np.zeros(len(kw), int), kw, price, kw)


def groups(some, method, count, **rules):
    return form_groups(some, method, [count], VppRules(**rules), 0)[0]


def same_groups(first, second):
    return ((first[:, None] == first) == (second[:, None] == second)).all()


def test_single_linkage_matches_scipy():
    points = np.random.default_rng(0).normal(size=(80, 2))
    points[60:] = points[:20]
    counts = [1, 2, 5, 9]
    expected = cut_tree(linkage(points, "single"), counts).T
    assert all(map(same_groups, clusters.single_linkage(points, counts), expected))


def test_fuzzy_c_means_finds_the_groups_of_the_least_j():
    rng = np.random.default_rng(1)
    centres = np.array([[0, 0], [4, 0], [0, 5]], float)
    points = centres.repeat(30, axis=0) + rng.normal(size=(90, 2))

    def squares(flat):
        return ((points[:, None] - flat.reshape(3, 2)) ** 2).sum(axis=2)

    def objective(flat):
        membership = 1 / squares(flat) / (1 / squares(flat)).sum(axis=1, keepdims=True)
        return (membership**2 * squares(flat)).sum()

    best = minimize(objective, centres.ravel()).x
    assert same_groups(clusters.fuzzy_c_means(points, 3, rng), squares(best).argmin(axis=1))


def test_k_means_matches_brute_force():
    rng = np.random.default_rng(2)
    points = rng.normal(size=(8, 2))

    def spread(labels):
        return sum(points[labels == g].var(axis=0).sum() * (labels == g).sum() for g in set(labels))

    least = min(spread(np.array(labels)) for labels in product(range(2), repeat=8))
    assert spread(clusters.k_means(points, 2, rng)) == pytest.approx(least)


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(0, 12)), min_size=1, max_size=6))
def test_the_cheapest_grouping_matches_brute_force(rows):
    kw, price = np.transpose(rows)
    for count in (1, 2, 3):
        labels = np.array(list(product(range(count), repeat=len(kw))))
        inside = labels[:, None] == np.arange(count)[:, None]
        least = ((inside * price).max(axis=2) * (inside @ kw)).sum(axis=1).min()
        found = groups(resources(kw, price), "cheapest", count)
        assert found.pay_per_hour.sum() == least
        assert len(found.members) <= count


@pytest.mark.parametrize("method", METHODS)
def test_nobody_is_paid_below_their_own_price(method):
    rng = np.random.default_rng(3)
    some = resources(rng.uniform(1, 9, 200), rng.uniform(0, 0.3, 200))
    found, best = groups(some, method, 4), groups(some, "cheapest", 4)
    assert (found.paid_per_kwh >= some.price_per_kwh).all()
    assert found.pay_per_hour.sum() >= best.pay_per_hour.sum() > some.cost_per_hour.sum()
    assert found.members.sum() == 200


@pytest.mark.parametrize("method", METHODS[1:])
def test_few_none_and_identical_resources(method):
    assert groups(resources([], []), method, 3).members.tolist() == []
    assert groups(resources([5], [0]), method, 3).members.tolist() == [1]
    assert groups(resources([1, 2], [0.2, 0.1]), method, 5).group_of.tolist() == [1, 0]
    alike = resources([0.3] * 5 + [0.1 + 0.2] * 4, [0.1] * 9)  # apart only by rounding
    assert groups(alike, method, 3).members.tolist() == [9]


def test_scaling_and_features_decide_what_is_near():
    some = resources([1, 2, 9, 3, 8, 10], [0.1, 0.2, 0.1, 0.1, 0.2, 0.2])
    by_price, by_size = np.array([0, 1, 0, 0, 1, 1]), np.array([0, 0, 1, 0, 1, 1])
    assert same_groups(groups(some, "single_linkage", 2).group_of, by_price)
    assert same_groups(groups(some, "single_linkage", 2, scaling="none").group_of, by_size)
    assert same_groups(
        groups(some, "single_linkage", 2, features=["capacity_kw"]).group_of, by_size
    )


@pytest.mark.parametrize("method", ["single_linkage", "fuzzy_c_means"])
def test_no_distance_matrix_is_held(method):
    rng = np.random.default_rng(4)
    groups(resources([1, 2, 3, 4], [1, 2, 3, 4]), method, 3)  # imports
    some = resources(rng.uniform(1, 9, 4000), rng.uniform(0, 0.3, 4000))
    tracemalloc.start()
    try:
        groups(some, method, 3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6e6  # half of the pairs would take 64 MB
