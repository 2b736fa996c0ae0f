from itertools import permutations

import numpy as np
import pytest

from dermarket.grid.errors import InputError
from dermarket.market.games import bargaining
from dermarket.market.games.sharing import Stakes, share
from dermarket.market.games.values import all_sets, nucleolus


def stakes_of(value, members):
    ones = np.ones(members)
    return Stakes(ones * value(np.ones((1, members), bool))[0] / members, ones, ones, ones, value)


@pytest.mark.parametrize(
    ("estate", "awards"), [(100, [100 / 3] * 3), (200, [50, 75, 75]), (300, [50, 100, 150])]
)
def test_the_bankruptcy_game_ends_at_the_talmuds_awards(estate, awards):
    stakes = stakes_of(lambda sets: np.maximum(estate - ~sets @ [100.0, 200, 300], 0), 3)
    assert share(stakes, ["bargaining"])[0].payout == pytest.approx(awards)
    assert stakes.rounds.sum(axis=1) == pytest.approx(estate)


@pytest.mark.parametrize("players", [1, 2, 3, 5, 8])
def test_convex_games_end_at_the_nucleolus(players):
    rng, sets = np.random.default_rng(players), all_sets(players)
    for _ in range(4):
        weights, claims = rng.random((2, players))
        values = (sets @ weights) ** 2 + 5 * np.maximum(sets @ claims - claims.sum() / 2, 0)
        ended = bargaining.bargain(values, rng.random(players))[-1]
        assert ended == pytest.approx(nucleolus(values)[0], abs=1e-6)


def test_in_any_game_no_objection_stands_at_the_end():
    rng, sets = np.random.default_rng(0), all_sets(5)
    for _ in range(10):
        values = rng.random(32) * sets.sum(axis=1)
        excess = values - sets @ bargaining.bargain(values, np.zeros(5))[-1]
        for i, j in permutations(range(5), 2):
            mine, yours = sets[:, i] & ~sets[:, j], sets[:, j] & ~sets[:, i]
            assert excess[mine].max() == pytest.approx(excess[yours].max(), abs=1e-7)


def test_what_cannot_be_bargained_is_refused(monkeypatch):
    with pytest.raises(InputError, match="bargaining is exact or nothing"):
        share(stakes_of(lambda sets: sets.sum(axis=1) ** 2.0, 13), ["bargaining"])
    monkeypatch.setattr(bargaining, "MOST_ROUNDS", 1)
    with pytest.raises(InputError, match="still objected"):
        share(stakes_of(lambda sets: (sets @ [1.0, 2, 7, 3]) ** 2, 4), ["bargaining"])
