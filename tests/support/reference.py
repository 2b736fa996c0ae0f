"""Central solutions that share no code with the product."""

import clarabel
import numpy as np
from scipy import sparse


def dense_resistances(lines, buyer="0"):
    """Effective resistance from each bus to `buyer`, by the Laplacian's pseudo-inverse."""
    buses = sorted({*lines["from_bus"], *lines["to_bus"]})
    laplacian = np.zeros((len(buses), len(buses)))
    for start, end, r_ohm in zip(lines["from_bus"], lines["to_bus"], lines["r_ohm"], strict=True):
        ends = [buses.index(start), buses.index(end)]
        laplacian[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / r_ohm
    inverse, at = np.linalg.pinv(laplacian, rcond=1e-12), buses.index(buyer)
    return dict(zip(buses, inverse.diagonal() + inverse[at, at] - 2 * inverse[at], strict=True))


def cost_terms(ders, lines, voltage_kv, buyer="0"):
    """(a, b, X') of each DER, with X' by the textbook quadratic formula."""
    resistance = dense_resistances(lines, buyer)
    k = np.array([resistance[bus] for bus in ders["bus"]]) / (1000 * voltage_kv**2)
    gross = 1 + ders["transformer_loss"]
    limit = (np.sqrt(gross**2 + 4 * k * ders["capacity_kw"]) - gross) / (2 * k)
    return ders["cost_per_kwh"] * gross, ders["cost_per_kwh"] * k + ders["quadratic_cost"], limit


def solve(quadratic, linear, rows, bounds, cones):
    """Clarabel's solution of min ½xᵀPx + qᵀx with bounds − rows·x in `cones`."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    problem = (sparse.csc_matrix(quadratic), linear, sparse.csc_matrix(rows), bounds, cones)
    solution = clarabel.DefaultSolver(*problem, settings).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved")
    return solution


def least_cost(a, b, limit, demand_kw):
    """The price and the dispatch that meet `demand_kw` at least cost."""
    count = len(a)
    rows = np.vstack([np.ones(count), np.eye(count), -np.eye(count)])
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * count)]
    bounds = np.concatenate([[demand_kw], limit, np.zeros(count)])
    solution = solve(np.diag(2e3 * b), 1e3 * a, rows, bounds, cones)
    return -solution.z[0] / 1e3, np.array(solution.x)
