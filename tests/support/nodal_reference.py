"""The flow model as a cone program in Clarabel. It shares no code with the product."""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse


class Reference(NamedTuple):
    price: np.ndarray  # the duals of the buses' balances
    delivered_kw: np.ndarray
    unserved_kw: float
    cost: float  # with unserved load at the cap
    exact: bool  # whether no line loses more than k·f², which the cones would allow


def least_cost_flow(grid, bus, a, b, limit_kw, load_kw, cap=1.0):
    """Minimise Σ ax + bx² with angles for the voltage law, and limits at each line's two ends."""
    unit, ders, buses, lines = load_kw.sum(), len(bus), len(grid.buses), len(grid.r_ohm)
    k = grid.r_ohm / (1000 * grid.voltage_kv**2) * unit
    x = np.where(np.isnan(grid.x_ohm), grid.r_ohm, grid.x_ohm) / grid.voltage_kv**2
    sizes = [ders, buses, lines, lines, buses]
    eye = sparse.eye_array(sum(sizes), format="csr")
    edges = np.cumsum([0, *sizes])
    sold, unserved, flow, square, angle = (eye[edges[n] : edges[n + 1]] for n in range(5))
    at_bus = sparse.eye_array(buses, format="csr")
    start, end = at_bus[grid.from_bus], at_bus[grid.to_bus]
    half_loss = sparse.diags_array(k / 2) @ square
    balance = at_bus[bus].T @ sold + unserved - (start - end).T @ flow - (start + end).T @ half_loss
    equal = [
        (balance, load_kw / unit),
        (sparse.diags_array(x / (x.max() or 1)) @ flow - (start - end) @ angle, np.zeros(lines)),
        (angle[[0]], [0]),
    ]
    limited, lossy = np.flatnonzero(np.isfinite(grid.limit_kw)), np.flatnonzero(k > 0)
    at_most = [
        (sold, limit_kw / unit),
        (-sold, np.zeros(ders)),
        (unserved, load_kw / unit),
        (-unserved, np.zeros(buses)),
        ((half_loss + flow)[limited], grid.limit_kw[limited] / unit),
        ((half_loss - flow)[limited], grid.limit_kw[limited] / unit),
    ]
    equal.append((square[np.flatnonzero(k == 0)], np.zeros(lines - len(lossy))))
    cones = [
        (sparse.vstack([-square[[n]], -square[[n]], -2 * flow[[n]]]), [1, -1, 0]) for n in lossy
    ]
    rows, bounds = zip(*equal, *at_most, *cones, strict=True)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sold.T @ sparse.diags_array(200 * b * unit) @ sold),
        100 * (a @ sold + np.full(buses, cap) @ unserved),
        sparse.csc_matrix(sparse.vstack(rows)),
        np.concatenate(bounds),
        [
            clarabel.ZeroConeT(sum(len(bound) for _, bound in equal)),
            clarabel.NonnegativeConeT(sum(len(bound) for _, bound in at_most)),
            *[clarabel.SecondOrderConeT(3)] * len(cones),
        ],
        settings,
    ).solve()
    values = np.array(solution.x)
    waste = k @ (square @ values - (flow @ values) ** 2)
    return Reference(
        price=-np.array(solution.z[:buses]) / 100,
        delivered_kw=sold @ values * unit,
        unserved_kw=(unserved @ values).sum() * unit,
        cost=solution.obj_val * unit / 100,
        exact=str(solution.status) in ("Solved", "AlmostSolved") and abs(waste) < 1e-7,
    )
