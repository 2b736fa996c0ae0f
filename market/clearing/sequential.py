"""The least cost under a grid's nonlinear equations, as a sequence of quadratic programs.

Clarabel solves each, with the equations linearised and their curvature made convex. That finds
which offers and limits bind. Newton's method on those then gives the last digits, which DERs with
constant costs need in order to accept their prices.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.clearing.subproblems import newton_step, solve_quadratic

_MOST_PROGRAMS = 80
_MOST_RELAXED = 8  # programs in a row without a solution
_MOST_NEWTON_STEPS = 25
_MOST_EXCHANGES = 10  # in one of those, of what is held at a bound
_EXACT = 1e-11
_GOOD_ENOUGH = 1e-9  # if rounding stops the steps short of _EXACT
_SETTLED = 1e-5  # an error below which only near ties are still open
_PULL = 1e-10  # towards the last point, which decides among equally good ones
_HARDEST_PULL = 1e4


class Equations(Protocol):
    """`rows` functions of a state of `size` numbers. The first `equalities` are 0, the rest ≤ 0."""

    size: int
    rows: int
    equalities: int

    def linearise(self, state: Floats) -> tuple[Floats, tuple[Ints, Ints, Floats]]:
        """Return each row's value, and the rows, columns and entries of their derivatives."""

    def curvature(self, state: Floats, weights: Floats, convex: bool) -> sparse.coo_array:
        """Return the second derivatives of the rows' weighted sum, or only their convex part."""


class Controls(NamedTuple):
    """What can be chosen. An amount x costs cost·x + slope·x²/2, and adds to the rows."""

    cost: Floats
    slope: Floats
    lower: Floats
    upper: Floats
    effect: sparse.coo_array  # on each row
    unpriced: sparse.coo_array  # the part of that for which it is neither paid nor charged
    reserve: Bools  # whether it is likely to stay at `lower`, and is left out until it is needed


class Iterate(NamedTuple):
    """The state followed by the controls, and each row's multiplier."""

    x: Floats
    y: Floats


class _ActiveSet(NamedTuple):
    free: Bools  # of each variable
    wanted: Floats  # the bound of each that is not
    binding: Bools  # of each row
    settled: bool


class NoSolutionError(Exception):
    """No point was found. `row` is the one that cannot be met, or else the dearest limit."""

    def __init__(self, row: int | None = None, infeasible: bool = False) -> None:
        super().__init__(row, infeasible)
        self.row, self.infeasible = row, infeasible


def minimise(
    equations: Equations,
    constant: Floats,
    controls: Controls,
    start: Iterate,
    balance: int,
    warm: bool = False,
    within: float = 0.0,
) -> Iterate:
    """Return a point that meets the first-order conditions, with `constant` added to the rows.

    If there is none, the row that is blamed is a limit or else the equality `balance`. A `warm`
    start is the optimum of a like problem. `within` is an error at which to stop early.
    """
    problem, point = _NonlinearProgram(equations, constant, controls, within), start
    if warm and (exact := problem.refine(start)) is not None:
        return exact
    pull, last, relaxed = _PULL, np.zeros(len(controls.cost)), 0
    for _ in range(_MOST_PROGRAMS):
        ahead = problem.step(point, pull, rough=point is start)
        if ahead is None:
            ahead, row = problem.relaxed_step(point, balance)
            if (relaxed := relaxed + 1) > _MOST_RELAXED:
                raise NoSolutionError(row, infeasible=True)
        else:
            relaxed = 0
            if point is not start and (exact := problem.refine(ahead)) is not None:
                return exact
        move = (ahead.x - point.x)[equations.size :]
        if move @ last < -0.5 * (last @ last):  # it swings, so the curvature is too low
            pull = min(max(4 * pull, 1e-3 * _level(ahead) / np.abs(move).max()), _HARDEST_PULL)
        elif move @ last > 0.5 * (last @ last):
            pull = max(pull / 4, _PULL)
        point, last = ahead, move * (point is not start)
    limits = point.y[equations.equalities :]
    raise NoSolutionError(equations.equalities + int(limits.argmax()) if limits.any() else None)


def _level(point: Iterate) -> float:
    return max(1.0, float(np.abs(point.y).max()))


class _NonlinearProgram:
    def __init__(
        self, equations: Equations, constant: Floats, controls: Controls, within: float
    ) -> None:
        self._within = max(within, _EXACT)
        self._equations, self._constant, self._controls = equations, constant, controls
        self._states = states = equations.size
        self._cost, self._slope, self._lower, self._upper = (
            np.append(np.full(states, of_state), column)
            for of_state, column in zip((0, 0, -np.inf, np.inf), controls[:4], strict=True)
        )
        self._equality = np.arange(equations.rows) < equations.equalities
        self._watched = self._equality.copy()  # limits join once they are passed
        self._resting = np.append(np.zeros(states, bool), controls.reserve)
        left = sparse.csr_array((equations.rows, states))
        self._unpriced = sparse.hstack([left, controls.unpriced], format="csr")

    def _linearise(self, x: Floats) -> tuple[Floats, sparse.csr_array]:
        values, (rows, columns, data) = self._equations.linearise(x[: self._states])
        effect = self._controls.effect
        places = np.append(rows, effect.row), np.append(columns, effect.col + self._states)
        slopes = sparse.csr_array((np.append(data, effect.data), places), (len(values), len(x)))
        return values + self._constant + effect @ x[self._states :], slopes

    def _hessian(self, point: Iterate, convex: bool, pull: Floats | float) -> sparse.csr_array:
        own = self._equations.curvature(point.x[: self._states], point.y, convex)
        every = np.arange(len(point.x))
        places = np.append(own.row, every), np.append(own.col, every)
        return sparse.csr_array((np.append(own.data, self._slope + pull), places))

    def step(self, point: Iterate, pull: float, rough: bool) -> Iterate | None:
        """Return the optimum of the program at `point`, or None if it has no solution."""
        (x, y), (values, slopes) = point, self._linearise(point.x)
        hessian = self._hessian(point, True, pull * np.isfinite(self._lower))
        gradient = self._cost + self._slope * x - y @ self._unpriced
        while True:
            rows, free = np.flatnonzero(self._watched), np.flatnonzero(~self._resting)
            found = solve_quadratic(
                *(hessian[free][:, free], gradient[free], slopes[rows][:, free], -values[rows]),
                *(self._equations.equalities, (self._lower - x)[free], (self._upper - x)[free]),
                rough=rough,
            )
            if found is None and not self._resting.any():
                return None
            if found is not None:
                move, y = np.zeros(len(x)), np.zeros(len(values))
                move[free], y[rows] = found
                passed = ~self._watched & (values + slopes @ move > 0)
                self._watched |= passed
                if passed.any():
                    continue
                if not (gradient + y @ slopes < 0)[self._resting].any():
                    return Iterate((x + move).clip(self._lower, self._upper), y)
            self._resting[:] = False

    def relaxed_step(self, point: Iterate, balance: int) -> tuple[Iterate, int]:
        """Return the point that misses the rows least, and the row that it misses most."""
        (x, y), (values, slopes) = point, self._linearise(point.x)
        self._watched |= values > 0
        rows, equalities = np.flatnonzero(self._watched), self._equations.equalities
        soft = np.append(balance, np.arange(equalities, len(rows)))
        none, count = np.zeros(len(soft)), np.arange(len(soft))
        give = sparse.csr_array((none - 1, (soft, count)), (len(rows), len(soft)))
        found = solve_quadratic(
            sparse.diags_array(np.append(np.full(len(x), 1e-6), none)),
            np.append(0 * x, np.where(count, 1.0, 1e3)),
            *(sparse.hstack([slopes[rows], give]), -values[rows], equalities),
            *(np.append(self._lower - x, none), np.append(self._upper - x, none + np.inf)),
        )
        if found is None:
            raise NoSolutionError
        move, missed = np.split(found[0], [len(x)])
        row, limits = int(rows[soft[missed.argmax()]]), values[equalities:]
        if row >= equalities and values[row] <= 0 < limits.max():  # only its tangent is passed
            row = equalities + int(limits.argmax())
        return Iterate((x + move).clip(self._lower, self._upper), y), row

    def refine(self, near: Iterate) -> Iterate | None:
        """Return the exact optimum beside `near`, or None if Newton's method does not reach one."""
        (x, y), level = near, _level(near)
        best, least, setbacks = near, np.inf, 0
        for _ in range(_MOST_NEWTON_STEPS):
            values, slopes = self._linearise(x)
            priced = slopes - self._unpriced if self._unpriced.nnz else slopes
            gradient = (self._cost + self._slope * x + y @ priced) / level
            # A full step would carry a steep and narrow offer from one bound to the other.
            stiffness = np.maximum(self._slope / level, 1.0)
            wanted = (x - gradient / stiffness).clip(self._lower, self._upper)
            free = (wanted > self._lower) & (wanted < self._upper)
            binding = self._equality | (values + y / level > 0)
            misses = np.where(free, gradient, x - wanted), np.where(binding, values, y / level)
            error = np.abs(np.concatenate(misses)).max()
            if error < least:
                best, least = Iterate(x, y), error
            elif (setbacks := setbacks + 1) > 2 or not error < 1e4 * least:
                break
            if error < self._within:
                break
            # A control leaves its bound only for a reason that stands out from the other errors.
            inside = (x > self._lower + _GOOD_ENOUGH) & (x < self._upper - _GOOD_ENOUGH)
            noise = np.abs(np.append(gradient[free & inside], values[self._equality])).max()
            stays = ~inside & (np.abs(gradient) < 4 * noise)
            wanted[stays] = np.where(x - self._lower < self._upper - x, self._lower, self._upper)[
                stays
            ]
            free &= ~stays
            guess = _ActiveSet(free, wanted, binding, settled=error < _SETTLED)
            try:
                x, y = self._newton(Iterate(x, y * binding), values, (priced, slopes), guess, level)
            except RuntimeError:  # the matrix is singular
                break
        if least > self._within * _GOOD_ENOUGH / _EXACT:
            return None
        way = best.x - near.x
        if way @ self._hessian(best, False, 0.0) @ way < -1e-7 * level:
            return None  # it went uphill, to a saddle
        return best._replace(x=best.x.clip(self._lower, self._upper))

    def _newton(
        self,
        point: Iterate,
        values: Floats,
        both: tuple[Any, Any],
        guess: _ActiveSet,
        level: float,
    ) -> Iterate:
        """Return the point after one step. `both` has the slopes that are priced, and all."""
        x, (priced, slopes), (free, wanted, binding, settled) = point.x, both, guess
        hessian = self._hessian(point, False, _PULL * level) / level
        for _ in range(_MOST_EXCHANGES if settled else 1):
            move, y = np.where(free, 0.0, wanted - x), point.y * binding
            gradient = (self._cost + self._slope * x + y @ priced) / level
            known = np.append((gradient + hessian @ move)[free], (values + slopes @ move)[binding])
            solved, rise = newton_step(hessian, priced, slopes, free, binding, -known), 0 * y
            move[free], rise[binding] = np.split(solved, [free.sum()])
            reached = (x + move).clip(self._lower, self._upper)
            beyond = np.abs(x + move - reached) > _SETTLED
            if np.abs(rise).max() > 1:
                # Limits that nearly coincide cannot all bind. The first to lose its price goes.
                prices = np.append(gradient * ~free, y / level * ~self._equality)
                first = _first_to_vanish(prices, np.append(rise @ priced, rise))
                if first is None:
                    break
                if first < len(x):
                    free[first] = True
                else:
                    binding[first - len(x)] = False
            elif beyond.any():
                # Between nearly equal offers the step is long. The first to reach a bound stays.
                first = np.flatnonzero(beyond)[((reached - x)[beyond] / move[beyond]).argmin()]
                free[first], wanted[first] = False, reached[first]
            else:
                break
        return Iterate(x + move, y + level * rise)


def _first_to_vanish(values: Floats, change: Floats) -> int | None:
    """Return which of `values` passes zero first as `change` is added bit by bit, if any does."""
    passing = np.flatnonzero(values * (values + change) < 0)
    return (
        int(passing[np.abs(values[passing] / change[passing]).argmin()]) if len(passing) else None
    )
