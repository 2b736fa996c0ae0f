"""The two kinds of step towards an optimum: a quadratic program, and a step of Newton's method."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Bools, Floats

_LARGE = 1000  # variables, from which factorising takes most of the time
_NUDGE = 1e-9  # on the diagonal, so that any order of pivots will do


def newton_step(
    hessian: Any, priced: Any, slopes: Any, free: Bools, binding: Bools, known: Floats
) -> Floats:
    """Solve for the free variables and the binding rows. Raise RuntimeError if that is singular."""
    matrix = _newton_matrix(hessian, priced, slopes, free, binding)
    if free.sum() >= _LARGE:  # pivots on the diagonal keep the factors far sparser
        nudge = sparse.diags_array(np.where(np.arange(len(known)) < free.sum(), _NUDGE, -_NUDGE))
        with suppress(RuntimeError):
            options = {"SymmetricMode": True}
            factors = splu((matrix + nudge).tocsc(), "MMD_AT_PLUS_A", 0.0, 1, 4, options)
            step, left = np.zeros(len(known)), known
            for _ in range(6):
                step += factors.solve(left)
                left = known - matrix @ step
                if np.abs(left).max() <= 1e-8 * np.abs(known).max():
                    return step
    return np.asarray(splu(matrix, relax=1, panel_size=1).solve(known))


def _newton_matrix(hessian: Any, priced: Any, slopes: Any, free: Bools, binding: Bools) -> Any:
    """Return [[H, Pᵀ], [J, −ε]] over the free variables and the binding rows."""
    kept, first = np.append(free, binding), len(free)
    h, p, j = hessian.tocoo(), priced.tocoo(), slopes.tocoo()
    own = np.arange(first, len(kept))
    rows = np.concatenate([h.row, p.col, first + j.row, own])
    columns = np.concatenate([h.col, first + p.row, j.col, own])
    data = np.concatenate([h.data, p.data, j.data, np.full(len(own), -1e-13)])
    used, number = kept[rows] & kept[columns], kept.cumsum() - 1
    return sparse.csc_array((data[used], (number[rows[used]], number[columns[used]])))


def solve_quadratic(
    hessian: Any,
    gradient: Floats,
    matrix: Any,
    most: Floats,
    equalities: int,
    lower: Floats,
    upper: Floats,
    rough: bool = False,  # whether another program is sure to follow
) -> tuple[Floats, Floats] | None:
    """Return a quadratic program's optimum and its rows' multipliers, or None if it has none."""
    import clarabel

    bounds, given = np.append(-lower, upper), matrix.tocoo()
    finite = np.flatnonzero(np.isfinite(bounds))
    rows = np.append(given.row, len(most) + np.arange(len(finite)))
    columns = np.append(given.col, finite % len(lower))
    data = np.append(given.data, np.where(finite < len(lower), -1.0, 1.0))
    limits = np.append(most, bounds[finite])
    stacked = sparse.csc_matrix((data, (rows, columns)), (len(limits), len(lower)))
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    # In a large mesh the factors have dense blocks, which faer is quicker with.
    settings.direct_solve_method = "auto"
    settings.iterative_refinement_enable = len(lower) < _LARGE
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    if rough and len(lower) >= _LARGE:
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-2
        settings.tol_feas, settings.tol_ktratio = 1e-3, 1e-2
    triangle = sparse.csc_matrix(sparse.triu(hessian))
    found = clarabel.DefaultSolver(triangle, gradient, stacked, limits, cones, settings).solve()
    if "Infeasible" in str(found.status) or not found.r_prim < max(1e-5, settings.tol_feas):
        return None
    return np.array(found.x), np.array(found.z)[: len(most)]
