"""A store's own choice between charging and discharging, where doing both would pay."""

import numpy as np
import scipy  # loads a subpackage when it is first used
from scipy import sparse

from dermarket.grid.arrays import Bools, Floats

_NODES = 50  # of the search tree. A limit on time would make results depend on the machine.


def best_directions(
    prices: Floats, limit_kw: Floats, gain: Floats, bounds: Floats, either: Bools
) -> tuple[float, Bools]:
    """Return a bound on the store's profit, and in which of the periods `either` it charges.

    The arrays are one row of those of `Reservoirs`. The variables are each period's charging,
    discharging and level, and a binary one for each of `either`.
    """
    count, choices = len(either), int(either.sum())
    chosen = sparse.eye_array(count, format="csr")[np.flatnonzero(either)]
    rise = sparse.eye_array(count) - sparse.eye_array(count, k=-1)
    charge_kw, discharge_kw = limit_kw[:, either]
    matrix = sparse.block_array(
        [
            [sparse.diags_array(-gain[0]), sparse.diags_array(gain[1]), rise, None],
            [chosen, None, None, sparse.diags_array(-charge_kw)],
            [None, chosen, None, sparse.diags_array(discharge_kw)],
        ]
    )
    rows = scipy.optimize.LinearConstraint(
        sparse.csc_matrix(matrix),
        np.r_[np.zeros(count), np.full(2 * choices, -np.inf)],
        np.r_[np.zeros(count + choices), discharge_kw],
    )
    found = scipy.optimize.milp(
        np.r_[prices[0], -prices[1], np.zeros(count + choices)],
        constraints=rows,
        integrality=np.r_[np.zeros(3 * count), np.ones(choices)],
        bounds=scipy.optimize.Bounds(
            np.r_[np.zeros(2 * count), bounds[0], np.zeros(choices)],
            np.r_[limit_kw.ravel(), bounds[1], np.ones(choices)],
        ),
        options={"node_limit": _NODES, "mip_rel_gap": 1e-6},
    )
    if found.x is None:
        return np.inf, np.ones(choices, bool)
    return -float(found.mip_dual_bound), found.x[3 * count :] > 0.5
