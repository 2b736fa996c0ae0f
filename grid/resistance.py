"""Loss coefficients between a buyer's bus and every other bus, without a dense inverse."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.network import Grid, join_buses


def loss_coefficients(grid: Grid, buyer_bus: int) -> Floats:
    """Return k for each bus: sending x kW from there to `buyer_bus` loses k·x² kW.

    k is the sum along the path on a radial grid and the effective resistance on a meshed one,
    both in units of `Grid.loss_per_kw`, so that voltage levels add up line by line. It is
    infinite where there is no path. Each sender sees only its own flow: on a shared line the
    true loss is larger.
    """
    if grid.dedicated:
        return _own_lines(grid, buyer_bus)
    k = grid.loss_per_kw
    # Buses joined without resistance are one node, and lines within a node carry nothing.
    node = join_buses(len(grid.buses), grid.from_bus[k == 0], grid.to_bus[k == 0])
    start, end = node[grid.from_bus], node[grid.to_bus]
    live = start != end
    count = int(node.max()) + 1
    one_way = sparse.csr_array((1 / k[live], (start[live], end[live])), shape=(count, count))
    conductance = one_way + one_way.T

    reached, parent = breadth_first_order(conductance, node[buyer_bus], directed=True)
    others = reached[1:]
    result = np.full(count, np.inf)
    result[reached[0]] = 0.0
    if not len(others):
        return result[node]
    rows = conductance[others]
    if rows.nnz + conductance[reached[:1]].nnz == 2 * len(others):
        result[others] = _walk_tree(conductance, others, parent)[others]
    else:
        laplacian = sparse.diags_array(rows.sum(axis=1)) - rows[:, others]
        result[others] = _inverse_diagonal(sparse.csc_array(laplacian))
    return result[node]


def _own_lines(grid: Grid, buyer_bus: int) -> Floats:
    result = np.full(len(grid.buses), np.inf)
    for near, far in ((grid.to_bus, grid.from_bus), (grid.from_bus, grid.to_bus)):
        own = near == buyer_bus
        result[far[own]] = grid.loss_per_kw[own]
    result[buyer_bus] = 0.0
    return result


def _walk_tree(conductance: sparse.csr_array, others: Ints, parent: Ints) -> Floats:
    """Sum resistances up to the root, doubling the stride so a long feeder takes few passes."""
    total = np.zeros(len(parent))
    total[others] = 1 / conductance[others, parent[others]]
    above = np.arange(len(parent))
    above[others] = parent[others]
    while (above != above[above]).any():
        total += total[above]
        above = above[above]
    return total


def _inverse_diagonal(laplacian: sparse.csc_array) -> Floats:
    """Return the diagonal of a grounded Laplacian's inverse by Takahashi's recurrence.

    With A = L·D·Lᵀ, column j of the inverse follows from the inverse on the rows where column j
    of L is not zero. Those rows all belong to its parent in the elimination tree, so a walk down
    that tree needs only one small dense block for each column.
    """
    factors = splu(
        laplacian,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    lower, pivots = sparse.csc_array(factors.L), factors.U.diagonal()
    lower.eliminate_zeros()
    lower.sort_indices()
    starts, rows, values = lower.indptr.tolist(), lower.indices, lower.data
    size = len(pivots)
    children: list[list[int]] = [[] for _ in range(size + 1)]
    for column in range(size):
        has_parent = starts[column + 1] - starts[column] > 1
        children[rows[starts[column] + 1] if has_parent else size].append(column)

    diagonal = np.empty(size)
    stack = [(root, rows[:0], np.empty((0, 0))) for root in children[size]]
    while stack:
        column, parent_rows, parent_block = stack.pop()
        first, last = starts[column], starts[column + 1]
        places = parent_rows.searchsorted(rows[first + 1 : last])
        block = np.empty((last - first, last - first))
        block[1:, 1:] = inner = parent_block.take(places, 0).take(places, 1)
        block[0, 1:] = block[1:, 0] = edge = -(inner @ values[first + 1 : last])
        block[0, 0] = diagonal[column] = 1 / pivots[column] - edge @ values[first + 1 : last]
        stack.extend((child, rows[first:last], block) for child in children[column])
    return np.asarray(diagonal[factors.perm_c])
