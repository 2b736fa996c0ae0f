"""The cheapest way to serve loads over a grid, by Mehrotra's interior-point method.

    minimise    the area under the blocks' prices
    subject to  each bus's balance, losses included (whose multiplier is the bus's price),
                the voltage law around each loop, the blocks' widths and the lines' limits.

The balances are equalities, so no energy is thrown away where a price is negative. That makes the
problem non-convex, which HiGHS and the conic solvers do not take. Where no price is negative, the
answer also solves the convex relaxation, and so is the global optimum.

`sequential` could solve it too, but ends at any one of several equally cheap schedules. This ends
between them, and is quicker on small grids.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Floats
from dermarket.grid.flow import FlowModel
from dermarket.market.clearing.learned import Blocks

_MOST_STEPS = 200
_GOOD_ENOUGH = 1e-9  # the error that is accepted if rounding stops the steps short of _EXACT
_EXACT = 1e-13


class Optimum(NamedTuple):
    """A solution. A line's `shadow_price` is positive at its upper limit."""

    used_kw: Floats  # of each block
    flow_kw: Floats
    price: Floats  # at each bus
    shadow_price: Floats


class _Point(NamedTuple):
    """An iterate or a step. The variables are the blocks' use, followed by the lines' flows."""

    value: Floats
    duals: Floats  # of the buses, then of the loops
    room: Floats  # each variable's distance from its lower and its upper bound
    push: Floats  # the multipliers of those bounds


def least_cost(
    model: FlowModel, blocks: Blocks, load_kw: Floats, most_flow_kw: Floats, price_unit: float
) -> Optimum | None:
    """Return the optimum, or None if none was found. `blocks` are owned by buses.

    `price_unit` is a typical price. Equal blocks at one bus are used in proportion to their widths.
    """
    keys = np.column_stack([blocks.owner, blocks.first_price, blocks.last_price])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    pooled = Blocks._make(column[first] for column in blocks)
    pooled = pooled._replace(width_kw=np.bincount(group.ravel(), blocks.width_kw).astype(float))
    for caution in (0.0, 0.3):
        problem = _FlowProblem(model, pooled, load_kw, most_flow_kw, price_unit)
        with np.errstate(all="ignore"):  # a step that overflows ends the attempt
            point = problem.solve(caution)
        if point is not None:
            used, flow = np.split(point.value * problem.kw_unit, [len(first)])
            shadow = (point.push[1] - point.push[0])[len(used) :]
            used = (used / pooled.width_kw)[group.ravel()] * blocks.width_kw
            return Optimum(used, flow, point.duals[: model.buses] * price_unit, shadow * price_unit)
    return None


class _FlowProblem:
    """The problem in units of the total load and of a typical price."""

    def __init__(
        self, model: FlowModel, blocks: Blocks, load_kw: Floats, most_kw: Floats, price_unit: float
    ) -> None:
        self.model, self.bus, self.count = model, blocks.owner, len(blocks.owner)
        self.kw_unit = float(load_kw.sum())
        self.load, self.k = load_kw / self.kw_unit, model.k * self.kw_unit
        self.range = np.append(blocks.width_kw, 2 * most_kw) / self.kw_unit
        self.cost = blocks.first_price / price_unit
        self.slope = (blocks.last_price / price_unit - self.cost) / self.range[: self.count]
        self.start, self.end = model.grid.from_bus, model.grid.to_bus
        self.loops_t = model.loops.T
        self._lay_out_matrix()

    def _lay_out_matrix(self) -> None:
        """Fix the pattern of the Newton matrix, over flows, bus prices and loop multipliers."""
        lines, buses, loops = self.model.lines, self.model.buses, self.model.loops.tocoo()
        line, diagonal = np.arange(lines), np.arange(lines + buses)
        below = np.concatenate([self.start, self.end, buses + loops.row]) + lines
        beside = np.concatenate([line, line, loops.col])
        rows, columns = (np.concatenate([diagonal, *p]) for p in ((below, beside), (beside, below)))
        self.matrix = sparse.csc_array((np.arange(1.0, len(rows) + 1), (rows, columns)))
        self.order = self.matrix.data.astype(np.intp) - 1

    def solve(self, caution: float) -> _Point | None:
        """Step to the optimum. Each step keeps at least the share `caution` of the barrier."""
        point = self._first_point()
        best, least, since = None, _GOOD_ENOUGH, 0
        for _ in range(_MOST_STEPS):
            gradient, mismatch = self._residuals(point)
            level = max(1.0, np.abs(point.duals[: self.model.buses]).max())
            barrier = float((point.room * point.push).mean())
            unbalanced = np.abs(gradient - point.push[0] + point.push[1]) / (
                level + point.push.sum(0)
            )
            error = np.max([unbalanced.max(), np.abs(mismatch).max(), 1e4 * barrier / level])
            since += best is not None
            if error < least:
                best, least, since = point, error, 0
            if error < _EXACT or since > 3 or not np.isfinite(error):
                break
            try:
                point = self._advance(point, gradient, mismatch, barrier, caution)
            except RuntimeError:  # the matrix is singular
                break
        return best

    def _first_point(self) -> _Point:
        used = np.minimum(self.range[: self.count] / 2, 2 / self.count)
        above = np.append(used, self.range[self.count :] / 2)
        room, value = np.array([above, self.range - above]), np.append(used, np.zeros(len(self.k)))
        duals = np.append(np.ones(self.model.buses), np.zeros(self.model.loops.shape[0]))
        return _Point(value, duals, room, max(1.0, self.cost.max()) * used.mean() / room)

    def _residuals(self, point: _Point) -> tuple[Floats, Floats]:
        """Return the Lagrangian's gradient without the bounds, and the constraints' mismatch."""
        model, used, flow = self.model, point.value[: self.count], point.value[self.count :]
        price, around = point.duals[: model.buses], point.duals[model.buses :]
        at_start, at_end = price[self.start], price[self.end]
        of_lines = at_start - at_end + self.k * flow * (at_start + at_end) + self.loops_t @ around
        gradient = np.append(self.cost + self.slope * used - price[self.bus], of_lines)
        outflow = model.outflow_kw(flow * self.kw_unit) / self.kw_unit
        surplus = np.bincount(self.bus, used, model.buses) - self.load - outflow
        return gradient, np.append(surplus, -(model.loops @ flow))

    def _advance(
        self,
        point: _Point,
        gradient: Floats,
        mismatch: Floats,
        barrier: float,
        caution: float,
    ) -> _Point:
        factors, stiffness = self._factorise(point)

        def newton(target: Floats) -> _Point:
            wanted = target / point.room
            pull = wanted[0] - wanted[1] - gradient
            own = pull[: self.count] / stiffness
            known = np.append(pull[self.count :], mismatch)
            lines, buses = len(self.k), self.model.buses
            known[lines : lines + buses] += np.bincount(self.bus, own, buses)
            solved = factors.solve(known)
            solved += factors.solve(known - self.matrix @ solved)
            value = np.append(own + solved[lines:][self.bus] / stiffness, solved[:lines])
            room = np.array([value, -value])
            return _Point(
                value, solved[lines:], room, wanted - point.push * (1 + room / point.room)
            )

        trial = newton(np.zeros_like(point.room))
        length = min(1.0, _longest(point, trial))
        left = ((point.room + length * trial.room) * (point.push + length * trial.push)).mean()
        target = barrier * max((left / barrier) ** 3, caution, 1e-4)
        step = newton(target - (0 if caution else length) * trial.room * trial.push)
        length = min(1.0, (0.9 if caution else 0.995) * _longest(point, step))
        return _Point._make(old + length * new for old, new in zip(point, step, strict=True))

    def _factorise(self, point: _Point) -> tuple[Any, Floats]:
        """Return the factors of the Newton matrix, from which the blocks are eliminated."""
        stiffness = (point.push / point.room).sum(axis=0)
        of_blocks = stiffness[: self.count] + self.slope
        # Losses curve the wrong way where prices are negative. Without that, steps go downhill.
        curvature = self.k * np.maximum(point.duals[self.start] + point.duals[self.end], 0)
        marginal_loss = self.k * point.value[self.count :]
        sides = [marginal_loss + 1, marginal_loss - 1, self.model.loops.data]
        give = np.bincount(self.bus, 1 / of_blocks, self.model.buses)
        entries = np.concatenate([stiffness[self.count :] + curvature, -give, *sides, *sides])
        self.matrix.data = entries[self.order]
        return splu(self.matrix, relax=1, panel_size=1), of_blocks


def _longest(point: _Point, step: _Point) -> float:
    """Return the length of `step` at which a distance or a multiplier would reach zero."""
    return float(1 / max(-(step.room / point.room).min(), -(step.push / point.push).min(), 1e-9))
