"""The members' most profitable deliveries against concave revenues: a cone program for Clarabel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.games.withholding.revenue import ConcaveRevenue
from dermarket.market.games.withholding.supply import MemberSupply


class Relaxed(NamedTuple):
    """A solved program. Its profit is per hour, summed over the periods."""

    kw: Floats | None  # by period and member, unless there is no solution
    bound: float  # −∞ if no schedule fits the revenues' ranges, and ∞ if the solver gave up


class _Rows:
    """Rows of the form limit − Σ factor·variable, which must lie in one kind of cone."""

    def __init__(self) -> None:
        self.limits: Floats = np.empty(0)
        self._cells: list[Floats] = [np.empty((3, 0))]

    def new(self, limits: Floats) -> Ints:
        rows = len(self.limits) + np.arange(limits.size).reshape(limits.shape)
        self.limits = np.append(self.limits, limits)
        return rows

    def put(self, rows: Ints, variables: Ints, factor: Values) -> None:
        self._cells.append(np.reshape(np.broadcast_arrays(factor, rows, variables), (3, -1)))

    def matrix(self, variables: int) -> sparse.csc_matrix:
        factor, *cells = np.hstack(self._cells)
        shape = len(self.limits), variables
        return sparse.csc_matrix((factor, tuple(np.array(cells, np.intp))), shape)


class DeliveryProgram:
    """Holds the members' side, which is the same for every revenue.

    A store may here take in less than it could. That adds no schedule of deliveries, since a
    fuller store can give all that an emptier one can.
    """

    def __init__(self, supply: MemberSupply) -> None:
        self._shape = periods, _ = len(supply.costs), len(supply.costs[0].kw)
        self._most: Floats = np.empty(0)
        self._linear: Floats = np.empty(0)
        self._equal, self._below, self._cones = _Rows(), _Rows(), _Rows()
        cells = [np.nonzero(bids.kw > 0) for bids in supply.costs]
        low, high, kw = np.hstack(
            [[c[at] for c in bids] for bids, at in zip(supply.costs, cells, strict=True)]
        )
        self._period = np.arange(periods).repeat([len(member) for member, _ in cells])
        self._member = np.concatenate([member for member, _ in cells])
        self._curvature = (high - low) / kw
        pieces = self._variables(kw, low)
        self._equal.put(self._equal.new(np.zeros(periods))[self._period], pieces, 1.0)
        self._add_stores(supply, pieces)
        self._fixed = [
            rows.matrix(len(self._most)) for rows in (self._equal, self._below, self._cones)
        ]

    def _variables(self, most: Floats, cost: Values = 0.0) -> Ints:
        numbers = len(self._most) + np.arange(most.size).reshape(most.shape)
        self._most = np.append(self._most, most)
        self._linear = np.append(self._linear, np.broadcast_to(cost, most.shape))
        return numbers

    def _add_stores(self, supply: MemberSupply, pieces: Ints) -> None:
        stores, hours, equal, below = supply.stores, supply.hours, self._equal, self._below
        made_kw, kept = stores.production_kw.T, np.sqrt(stores.efficiency)
        ones = np.ones_like(made_kw)
        charge = self._variables(
            np.minimum(stores.power_kw, stores.energy_kwh / kept / hours) * ones
        )
        most_kw = np.minimum(stores.power_kw, stores.energy_kwh * kept / hours)
        discharge = self._variables(most_kw * ones, stores.cost_per_kwh * stores.loss_per_kwh)
        level = self._variables(stores.energy_kwh / hours * ones)
        rows = equal.new(np.vstack([stores.stored_kwh / hours, 0 * made_kw[1:]]))
        equal.put(rows, level, 1.0)
        equal.put(rows[1:], level[:-1], -1.0)
        equal.put(rows, charge, -kept)
        equal.put(rows, discharge, 1 / kept)

        # Energy beyond a store's present content bears the whole loss of the round trip.
        dearer = stores.cost_per_kwh * (1 / stores.efficiency - 1 - stores.loss_per_kwh)
        fresh = self._variables(most_kw * len(made_kw), dearer)
        rows = below.new(stores.stored_kwh * kept / hours)
        below.put(rows, discharge, 1.0)
        below.put(rows, fresh, -1.0)

        own = np.isin(self._member, supply.owners)
        period, store = self._period[own], supply.owners.searchsorted(self._member[own])
        sent = below.new(made_kw)
        below.put(sent, charge, 1.0)
        below.put(sent, discharge, -1.0)
        below.put(sent[period, store], pieces[own], stores.gross[store])
        if len(lossy := np.flatnonzero(stores.k > 0)):
            # With u = x²/size, (size + u)² ≥ (size − u)² + (2x)², and the line loses k·size·u.
            size = (made_kw + most_kw)[:, lossy].clip(1e-9)
            square = self._variables(size)
            below.put(sent[:, lossy], square, stores.k[lossy] * size)
            cones = self._cones.new(np.stack([size, size, 0 * size], axis=-1))
            self._cones.put(cones[..., :2], square[..., None], np.array([-1.0, 1.0]))
            far = stores.k[store] > 0
            rows = cones[period[far], lossy.searchsorted(store[far]), 2]
            self._cones.put(rows, pieces[own][far], -2.0)

    def solve(self, revenues: Sequence[ConcaveRevenue]) -> Relaxed:
        """Return the best deliveries, given a revenue for each period."""
        import clarabel

        kw, price, fall = np.hstack([revenue[2:] for revenue in revenues])
        period = np.arange(len(revenues)).repeat([len(revenue.kw) for revenue in revenues])
        most, linear = np.append(self._most, kw), np.append(self._linear, -price)
        curvature = np.zeros(len(most))
        curvature[: len(self._curvature)], curvature[len(self._most) :] = self._curvature, 2 * fall
        equal, below, cones = limits = [
            rows.limits.copy() for rows in (self._equal, self._below, self._cones)
        ]
        equal[: len(revenues)] = [revenue.least_kw for revenue in revenues]
        own = sparse.vstack(self._fixed)
        sold = sparse.csc_matrix(
            (-np.ones(len(kw)), (period, np.arange(len(kw)))), (own.shape[0], len(kw))
        )
        unit = sparse.identity(len(most))
        # The solver's tolerances suit figures near 1.
        size_kw, money = float(self._most.max()), float(np.abs(linear).max()) or 1.0
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "qdldl"
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
        found = clarabel.DefaultSolver(
            sparse.diags(curvature * size_kw / money, format="csc"),
            linear / money,
            sparse.vstack([sparse.hstack([own, sold]), -unit, unit], format="csc"),
            np.concatenate([*limits, 0 * most, most]) / size_kw,
            [
                clarabel.ZeroConeT(len(equal)),
                clarabel.NonnegativeConeT(len(below)),
                *[clarabel.SecondOrderConeT(3)] * (len(cones) // 3),
                clarabel.NonnegativeConeT(2 * len(most)),
            ],
            settings,
        ).solve()
        status = str(found.status)
        if not status.endswith("Solved"):
            return Relaxed(None, -np.inf if status == "PrimalInfeasible" else np.inf)
        delivered_kw = np.zeros(self._shape)
        np.add.at(
            delivered_kw,
            (self._period, self._member),
            np.array(found.x[: len(self._member)]) * size_kw,
        )
        least = sum(revenue.least_per_hour for revenue in revenues)
        return Relaxed(
            delivered_kw, least - min(found.obj_val, found.obj_val_dual) * size_kw * money
        )
