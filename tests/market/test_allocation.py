from itertools import product

import numpy as np
import pytest

from dermarket.market import QuadraticCurve
from dermarket.market.clearing.allocation import packing, subsets
from dermarket.market.clearing.allocation.exchange import OwnerSwaps, meet
from dermarket.market.clearing.allocation.portfolio import Portfolio


def test_the_papers_best_fit_example():
    sizes = np.array([4.0, 3, 2, 1])
    owner = packing.best_fit(sizes, np.array([7.0, 5]))
    assert owner.tolist() == [0, 1, 0, 1]
    assert np.bincount(owner, sizes).tolist() == [6, 4]


def test_the_papers_splitting_example():
    parts = packing.split_in_turn(np.array([2.0, 2, 3]), np.array([3.0, 4]))
    assert parts.tolist() == [[2, 0], [1, 1], [0, 3]]


def test_the_papers_three_wishes_are_granted_in_order_of_profit():
    wishes = np.full(3, 0.75)
    overdrawn, room = packing.cut_rooms(wishes, np.array([2.0, 1, 3]), np.ones(3), 1.0)
    assert overdrawn
    assert np.minimum(wishes, room).tolist() == [0.25, 0, 0.75]


def test_wishes_that_fit_cut_nothing():
    overdrawn, room = packing.cut_rooms(np.full(2, 0.5), np.array([2.0, 1]), np.ones(2), 1.0)
    assert not overdrawn and room.tolist() == [1, 1]


def test_meet_takes_the_lowest_price_and_shares_ties():
    curves = QuadraticCurve(np.array([0.1, 0.2, 0.2]), np.zeros(3), np.array([1.0, 1, 3]))
    assert meet(curves, 1.0)[0] == 0.1
    price, supply_kw = meet(curves, 3.0)
    assert price == 0.2 and supply_kw.tolist() == [1, 0.5, 1.5]
    assert meet(curves, 5.1)[0] == np.inf


@pytest.mark.parametrize("q", [0.0, 1e-4])
@pytest.mark.parametrize("capacity_kw", [10.0, 1000.0])
def test_a_splits_slopes_are_its_derivatives(q, capacity_kw):
    k, prices = [1e-3, 2e-3, 4e-3], np.array([0.0600, 0.0603, 0.0602])
    limit_kw = [(np.sqrt(1 + 4 * k_j * capacity_kw) - 1) / (2 * k_j) for k_j in k]
    portfolio = Portfolio([0.05] * 3, [0.05 * k_j for k_j in k], k, limit_kw, q, 1.0, capacity_kw)

    def split(prices):
        return np.array(portfolio.split(prices.tolist(), 1e-6, [0.0] * 3))

    supply_kw, slope, tiring, crowding = split(prices)
    numeric = [(split(prices + d)[0] - split(prices - d)[0]) / 2e-7 for d in 1e-7 * np.eye(3)]
    reported = np.diag(slope) - np.outer(tiring, tiring) - np.outer(crowding, crowding)
    np.testing.assert_allclose(reported, numeric, rtol=1e-5, atol=1e-2)
    assert (portfolio.used_kw(supply_kw) == pytest.approx(capacity_kw)) == (capacity_kw == 10)


def test_highs_finds_a_cover_or_proves_that_there_is_none():
    def exchange(sizes, demands):
        curves = QuadraticCurve(np.full(len(sizes), 0.1), np.zeros(len(sizes)), np.array(sizes))
        return OwnerSwaps([curves] * len(demands), np.array(demands), 1.0)

    sizes = [7.0, 7, 5, 3, 3, 3, 3]
    owner, sure = exchange(sizes, [12.0, 19]).cover()
    assert sure and np.bincount(owner, sizes).tolist() == [12, 19]
    assert exchange([4.0, 4], [5.0, 3]).cover() == (None, True)


@pytest.mark.parametrize(("count", "buyers"), [(1, 3), (4, 5), (9, 4), (11, 3), (12, 2)])
def test_the_best_split_of_any_tables_is_the_best_of_all_assignments(count, buyers):
    rng = np.random.default_rng(count)
    lack_kw = rng.integers(0, 4, (buyers, 2**count)) * 0.1  # many ties, some only within rounding
    cost = rng.random(lack_kw.shape)
    owners = np.array(list(product(range(buyers), repeat=count)))
    sets = [(owners == j) @ 2 ** np.arange(count) for j in range(buyers)]
    lacks, costs = (sum(map(np.take, table, sets)) for table in (lack_kw, cost))
    best = np.lexsort((costs, lacks.round(6)))[0]
    owner, *least = subsets.best_assignment(list(map(subsets.Outlay, lack_kw, cost)), 1.0)
    assert owner.tolist() == owners[best].tolist()
    assert least == pytest.approx([lacks[best], costs[best]])
