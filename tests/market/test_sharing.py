from itertools import permutations

import numpy as np
import pytest

from dermarket.grid.errors import InputError
from dermarket.market.games import values as games
from dermarket.market.games.max_min import share_max_min
from dermarket.market.games.membership import nearest
from dermarket.market.games.sharing import SHARING_RULES, Stakes, share


def stakes_of(value, members):
    ones = np.ones(members)
    profit = value(np.ones((1, members), bool))[0]
    return Stakes(ones * profit / members, ones, ones * profit, 0 * ones, value)


def gloves(sets):
    return np.minimum(sets[:, 0], sets[:, 1:].sum(axis=1)).astype(float)


@pytest.mark.parametrize(
    ("total", "caps", "weights", "shares"),
    [
        (9.6, [8, 1, 1, 14], [2, 1, 1, 2], [3.8, 1, 1, 3.8]),
        (24, [10, 3, 5, 15], [2, 1, 1, 2], [8.4, 3, 4.2, 8.4]),
        (9, [2, 3], [1, 1], [2, 3]),
        (6, [2, 1, 9], [1, 0, 0], [2, 1, 3]),
        (0, [2, 3], [1, 1], [0, 0]),
    ],
)
def test_weighted_max_min(total, caps, weights, shares):
    assert share_max_min(total, np.array(caps, float), np.array(weights)) == pytest.approx(shares)


def test_one_left_glove_and_two_right():
    shapley, nucleolus = share(stakes_of(gloves, 3), ["shapley", "nucleolus"])
    assert shapley.payout == pytest.approx([2 / 3, 1 / 6, 1 / 6])
    assert shapley.largest_excess == pytest.approx(1 / 6)
    assert nucleolus.payout == pytest.approx([1, 0, 0], abs=1e-12)
    assert nucleolus.least_core == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("estate", "awards"), [(100, [100 / 3] * 3), (200, [50, 75, 75]), (300, [50, 100, 150])]
)
def test_the_nucleolus_of_the_bankruptcy_game(estate, awards):
    values = np.maximum(estate - ~games.all_sets(3) @ np.array([100.0, 200, 300]), 0)
    assert games.nucleolus(values)[0] == pytest.approx(awards)


def test_an_empty_core_has_a_positive_least_core_value():
    payouts, least_core = games.nucleolus((games.all_sets(3).sum(axis=1) >= 2).astype(float))
    assert (*payouts, least_core) == pytest.approx([1 / 3] * 4)


def test_random_games_against_the_definitions():
    rng, sets = np.random.default_rng(0), games.all_sets(5)
    for _ in range(5):
        values = (sets @ rng.random(5)) ** 2 + (sets @ rng.random(5) > 1.2)
        added = np.zeros(5)
        for order in map(np.array, permutations(range(5))):
            added[order] += np.diff(values[(1 << order).cumsum()], prepend=0) / 120
        assert games.shapley_value(values) == pytest.approx(added)
        payouts, _ = games.nucleolus(values)
        excesses = sorted((values - sets @ payouts)[1:-1].round(9), reverse=True)
        for giver, taker in permutations(range(5), 2):
            other = payouts + 1e-4 * (np.eye(5)[taker] - np.eye(5)[giver])
            assert sorted((values - sets @ other)[1:-1].round(9), reverse=True) > excesses


def test_a_sampled_shapley_value_lies_within_its_standard_errors():
    weights = np.arange(1.0, 21)
    (shares,) = share(stakes_of(lambda sets: (sets @ weights) ** 2, 20), ["shapley"])
    scores = (shares.payout - weights * weights.sum()) / shares.standard_error
    assert 0.5 < scores.std() < 1.6
    assert np.abs(scores).max() < 4


def test_a_rule_must_pay_out_exactly_the_profit(monkeypatch):
    monkeypatch.setitem(SHARING_RULES._entries, "stingy", lambda stakes: stakes.own_profit / 2)
    with pytest.raises(InputError, match="'stingy' must return 3 payouts that add up to 1"):
        share(stakes_of(gloves, 3), ["stingy"])


def test_the_nearest_stay_within_their_share():
    distance, production = np.array([3.0, 1, 2, 2]), np.array([4.0, 1, 2, 3])
    chosen = [np.flatnonzero(nearest(distance, production, s)).tolist() for s in (0, 0.3, 0.59, 1)]
    assert chosen == [[], [1, 2], [1, 2], [0, 1, 2, 3]]
