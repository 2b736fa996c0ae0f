"""Stearns' transfers: players object in pairs, and pay each other until no objection stands.

The surplus s_ij is the most that a set with i and without j would gain on its own. While s_ij
exceeds s_ji, j pays i half the difference. That ends in the prekernel, which is the nucleolus in
convex games and among three players.
"""

from functools import cache

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.games.values import all_sets

MOST_ROUNDS = 5_000


@cache
def _sets(players: int) -> Floats:
    return all_sets(players).astype(float)


def opening_payouts(values: Floats, earned: Floats) -> Floats:
    """Return where bargaining starts: what each has `earned`, and the rest in equal parts."""
    return np.asarray(earned + (values[-1] - earned.sum()) / len(earned))


def negligible_objection(values: Floats) -> float:
    """Return the difference of surpluses that nobody objects to: 1e-9 of the gain at stake."""
    players = len(values).bit_length() - 1
    gains = values - _sets(players) @ values[1 << np.arange(players)]
    return float(1e-9 * np.abs(gains).max() + 1e-13 * np.abs(values).max())


def surpluses(values: Floats, payouts: Floats, player: int) -> tuple[Floats, Floats]:
    """Return the surplus of `player` over each player, and theirs over it. Its own entry is 0."""
    players = len(payouts)
    excess = (values - _sets(players) @ payouts).reshape(-1, 2, 1 << player)
    best = excess.transpose(1, 0, 2).reshape(2, -1)  # without the player, and with it
    own, theirs = np.zeros((2, players))
    for other in reversed(range(players)):
        if other != player:
            halves = best.reshape(2, 2, -1)  # without `other`, and with it
            own[other], theirs[other] = halves[1, 0].max(), halves[0, 1].max()
            best = np.maximum(halves[:, 0], halves[:, 1])
    return own, theirs


def strongest_objection(values: Floats, payouts: Floats, player: int) -> tuple[int, float, float]:
    """Return whom `player` has most to object to, its surplus over that one, and the reverse."""
    own, theirs = surpluses(values, payouts, player)
    other = int((own - theirs).argmax())
    return other, float(own[other]), float(theirs[other])


def bargain(values: Floats, earned: Floats) -> Floats:
    """Return the payouts at the start and after each round, in rows.

    In a round each player in turn raises its strongest objection, and is paid at once.
    """
    payouts, negligible = opening_payouts(values, earned), negligible_objection(values)
    rounds = [payouts.copy()]
    while len(rounds) <= MOST_ROUNDS:
        for player in range(len(payouts)):
            other, own, theirs = strongest_objection(values, payouts, player)
            if own - theirs > negligible:
                payouts[player] += (own - theirs) / 2
                payouts[other] -= (own - theirs) / 2
        if (payouts == rounds[-1]).all():
            return np.array(rounds)
        rounds.append(payouts.copy())
    raise endless_bargaining()


def endless_bargaining() -> InputError:
    """Return the error for objections that still stand when the rounds run out."""
    return InputError(
        f"sharing: the members still objected after {MOST_ROUNDS:,} rounds of bargaining. Share by "
        "nucleolus, which is a point where no objection stands."
    )
