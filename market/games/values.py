"""Solutions of cooperative games. A table of values has the set with bits T at index T."""

from collections.abc import Callable
from math import comb

import numpy as np
import scipy  # loads a subpackage when it is first used
from scipy.linalg import null_space

from dermarket.grid.arrays import Bools, Floats


def all_sets(players: int) -> Bools:
    """Return a row for each set of players, in the order of a table of values."""
    return np.asarray(np.arange(2**players)[:, None] >> np.arange(players) & 1, bool)


def shapley_value(values: Floats) -> Floats:
    """Return what each player adds, on average over all orders of arrival."""
    players = len(values).bit_length() - 1
    sets = all_sets(players)
    weight = np.array([1 / (players * comb(players - 1, size)) for size in range(players)])
    result = np.zeros(players)
    for player in range(players):
        without = np.flatnonzero(~sets[:, player])
        added = values[without + (1 << player)] - values[without]
        result[player] = weight[sets[without].sum(axis=1)] @ added
    return result


def sampled_shapley_value(
    value: Callable[[Bools], Floats], players: int, samples: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return an estimate of the Shapley value and its standard error, from random orders."""
    added = np.empty((samples, players))
    for sample in added:
        arrival = rng.permutation(players)
        values = value(arrival <= np.arange(players)[:, None])
        sample[:] = np.diff(values, prepend=0.0)[arrival]
    return added.mean(axis=0), added.std(axis=0, ddof=1) / samples**0.5


def largest_excess(values: Floats, payouts: Floats) -> float:
    """Return the most that some of the players would gain alone. In the core it is at most 0."""
    excess = (values - all_sets(len(payouts)) @ payouts)[1:-1]
    return float(excess.max()) if len(excess) else 0.0


def nucleolus(values: Floats) -> tuple[Floats, float]:
    """Return the nucleolus of a superadditive game, and its least-core value.

    Each linear programme lowers the largest excess of the sets that are still free, and those with
    a positive dual are then fixed. The least-core value is the first such excess.
    """
    players = len(values).bit_length() - 1
    sets = all_sets(players).astype(float)
    alone = values[1 << np.arange(players)]
    # Solving for the gains alone keeps a small gain from drowning in the solver's tolerance.
    gains = values - sets @ alone
    scale = float(np.abs(gains).max())
    if scale <= 1e-12 * np.abs(values).max():
        return alone, 0.0
    gains /= scale
    fixed, levels, excesses = [len(values) - 1], [gains[-1]], []
    while (directions := null_space(sets[fixed])).size:
        free = np.flatnonzero(np.abs(sets @ directions).max(axis=1) > 1e-9)
        solution = scipy.optimize.linprog(
            np.append(np.zeros(players), 1.0),
            A_ub=-np.column_stack([sets[free], np.ones(len(free))]),
            b_ub=-gains[free],
            A_eq=np.column_stack([sets[fixed], np.zeros(len(fixed))]),
            b_eq=levels,
            bounds=(None, None),
            method="highs-ds",
        )
        if not solution.success:
            raise ArithmeticError(f"the nucleolus was not found: {solution.message}")
        excesses.append(solution.fun)
        for tight in free[solution.ineqlin.marginals < -1e-9]:
            if np.abs(sets[tight] @ null_space(sets[fixed])).max(initial=0) > 1e-9:
                fixed.append(tight)
                levels.append(gains[tight] - solution.fun)
    return alone + scale * np.linalg.solve(sets[fixed], levels), scale * float(excesses[0])
