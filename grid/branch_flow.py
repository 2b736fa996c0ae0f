"""The AC power flow as branch-flow equations, with the derivatives that an optimiser needs.

A line is an ideal transformer and then a pi section. With S = P + jQ entering its impedance z,
u the squared voltage there, and ℓ = |S|²/u the squared current:

    it loses zℓ,   the far end has |V|² = u − 2·Re(z̄S) + |z|²ℓ,   and leads by arg(u − z·S̄).

These are exact, and unlike the equations in admittances they hold for a line without impedance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.ac_data import AcData
from dermarket.grid.arrays import Complexes, Floats, Ints
from dermarket.grid.flow import FlowModel, reactances
from dermarket.grid.network import Grid

WIDEST_PU = (0.5, 1.5)  # the limits of a bus that has none. Below, voltages collapse.


class AcGrid:
    """A connected grid in per unit of 1 kVA. `slack` holds its voltage, with any reactive power.

    Limits are numbered: each bus's lowest voltage, each bus's highest, and then the from-ends and
    the to-ends of the `rated` lines.
    """

    def __init__(self, grid: Grid, slack: int) -> None:
        self.grid, self.slack = grid, slack
        self.buses, self.lines = len(grid.buses), len(grid.r_ohm)
        self.data = data = grid.ac or AcData.plain(self.buses, self.lines)
        reactance, guessed = reactances(grid)
        self.z = grid.loss_per_kw + 1j * np.where(guessed & ~np.isnan(grid.x_ohm), 0.0, reactance)
        self.joint = data.lines.element == ""  # it carries real power between two substations
        ends = (grid.from_bus[self.joint], grid.to_bus[self.joint])
        self.held = np.unique(np.concatenate([[slack], *ends]))
        self.held_pu = np.nan_to_num(data.buses.substation_pu[self.held], nan=1.0)
        self.balanced = ~np.isin(np.arange(self.buses), self.held)  # in reactive power
        free = ~data.buses.star_point & self.balanced
        low, high = data.buses.min_voltage_pu, data.buses.max_voltage_pu
        self.low_pu = np.fmax(np.where(free, low, np.nan), WIDEST_PU[0])
        self.high_pu = np.fmin(np.where(free & (high > 0), high, np.nan), WIDEST_PU[1])
        self.rated = np.flatnonzero(np.isfinite(grid.limit_kw))
        ratings = np.array([data.lines.from_rating, data.lines.to_rating], float)
        self.end_rating = np.where(data.limits_current | np.isinf(ratings), ratings, 1.0)
        self.meshed = self.lines >= self.buses
        self.flow = flow = FlowModel(grid, slack)
        self.shift = np.radians(flow.loop_shifts(data.lines.shift_degree))
        # Ohm's law says nothing of a loop of couplers. They share as if they were alike.
        self.idle_loops = np.flatnonzero(self.z[flow.chords] == 0)

    def limit_name(self, limit: int) -> str:
        """Return a limit in words, for messages."""
        grid, (kind, bus) = self.grid, divmod(limit, self.buses)
        if kind < 2:
            side, pu = ("upper", self.high_pu) if kind else ("lower", self.low_pu)
            return f"the {side} voltage limit of bus {grid.buses[bus]} ({pu[bus]:g} pu)"
        line = int(self.rated[(limit - 2 * self.buses) % len(self.rated)])
        rating = f"{grid.limit_kw[line]:,.6g} kVA" + " at 1 pu" * self.data.limits_current
        return f"the limit of line {grid.line_name(line)} ({rating})"


class LineFlows(NamedTuple):
    """A state of the grid."""

    voltage_pu: Floats  # at each bus
    sent_kva: Complexes  # into each line at its from-bus
    received_kva: Complexes  # out of it at its to-bus
    loss_kw: Floats  # in its resistance
    loading: Floats  # of its fuller end, as a share of its limit. NaN if it has none.
    no_load_kw: float  # what shunts and iron draw


class _Terms(NamedTuple):
    """Each line's quantities. A `d_` has a row for each of P, Q, and the from- and to-voltage."""

    v: Floats  # squared, at each bus
    s: Complexes
    u: Floats
    square: Floats  # ℓ
    d_square: Floats
    sent: Complexes
    d_sent: Complexes
    received: Complexes
    d_received: Complexes


class BranchFlow:
    """The equations in units of `kw_unit`, with voltages and angles in units of a usual drop.

    The variables are each line's P and Q, each bus's squared voltage less 1, and in a meshed grid
    its angle. The rows are each bus's outflow of real and of reactive power, each line's drop in
    voltage and in angle, the slack's angle, and after those `equalities` the limits, as ≤ 0. A bus
    that holds its voltage has that in place of its reactive balance.
    """

    def __init__(self, ac: AcGrid, kw_unit: float) -> None:
        self.ac, self.kw_unit, grid = ac, kw_unit, ac.grid
        buses, lines, line = ac.buses, ac.lines, np.arange(ac.lines)
        self._z, self._turns = ac.z * kw_unit, ac.data.lines.ratio**-2.0
        self._half = ac.data.lines.shunt_kva / 2 / kw_unit
        self._shunt = ac.data.buses.shunt_kva / kw_unit
        sizes = np.abs(self._z[self._z != 0])
        self._drop = float(np.clip(np.median(sizes) if len(sizes) else 1.0, 1e-4, 1.0))
        self.size = 2 * lines + buses * (1 + ac.meshed)
        self.equalities = self.size + 1
        self._start, self._end = start, end = grid.from_bus, grid.to_bus
        self._columns = np.array([line, lines + line, 2 * lines + start, 2 * lines + end])
        self._rating = (grid.limit_kw * ac.end_rating)[:, ac.rated].ravel() / kw_unit
        self.rows = self.equalities + 2 * buses + len(self._rating)
        self._lay_out_linear_rows()

    def _lay_out_linear_rows(self) -> None:
        ac, drop, start, end = self.ac, self._drop, self._start, self._end
        buses, lines, bus, line = ac.buses, ac.lines, np.arange(ac.buses), np.arange(ac.lines)
        volts, angles, drops = 2 * lines, 2 * lines + buses, 2 * buses
        joints, idle = np.flatnonzero(ac.joint), ac.flow.chords[ac.idle_loops]
        self._kept = np.ones(self.rows)  # 0 in the rows that are replaced
        self._kept[np.concatenate([buses + ac.held, drops + joints, drops + idle])] = 0
        self._constant = np.zeros(self.rows)
        self._constant[buses + ac.held] = (1 - ac.held_pu**2) / drop
        limits = np.append(ac.low_pu**2 - 1, 1 - ac.high_pu**2) / drop
        self._constant[self.equalities :][: 2 * buses] = limits
        entries: list[tuple[Ints, Ints, Floats | float]] = [
            (buses + ac.held, volts + ac.held, 1.0),
            (drops + joints, lines + joints, 1.0),
            (self.equalities + bus, volts + bus, -1.0),
            (self.equalities + buses + bus, volts + bus, 1.0),
        ]
        if ac.meshed:
            turns, loops = drops + lines, ac.flow.loops[ac.idle_loops].tocoo()
            self._kept[turns + idle] = 0
            kept = self._kept[turns + line]
            self._constant[turns + line] = kept * ac.shift / drop
            entries += [
                (turns + line, angles + end, kept),
                (turns + line, angles + start, -kept),
                (np.array([self.size]), np.array([angles + ac.slack]), 1.0),
                (drops + idle[loops.row], lines + loops.col, loops.data),
                (turns + idle[loops.row], loops.col, loops.data),
            ]
        rows, columns, data = map(
            np.concatenate, zip(*(np.broadcast_arrays(*e) for e in entries), strict=True)
        )
        self._linear = rows, columns, data

    def flat_start(self) -> Floats:
        """Return the state without flows, and with the slack's voltage everywhere."""
        state, ac = np.zeros(self.size), self.ac
        state[2 * ac.lines :][: ac.buses] = (ac.held_pu[ac.held == ac.slack] ** 2 - 1) / self._drop
        return state

    def _terms(self, state: Floats) -> _Terms:
        lines, drop = self.ac.lines, self._drop
        s = state[:lines] + 1j * state[lines : 2 * lines]
        v = np.maximum(1 + drop * state[2 * lines :][: self.ac.buses], 0.01)
        u, zero = v[self._start] * self._turns, np.zeros(lines)
        square = (s.real**2 + s.imag**2) / u
        d_square = np.array([2 * s.real, 2 * s.imag, -square * drop * self._turns, zero]) / u
        d_sent = np.array([zero + 1, zero + 1j, self._half * drop * self._turns, zero])
        d_received = np.array([zero + 1, zero + 1j, zero, -self._half * drop]) - self._z * d_square
        received = s - self._z * square - self._half * v[self._end]
        return _Terms(v, s, u, square, d_square, s + self._half * u, d_sent, received, d_received)

    def _loadings(self, t: _Terms) -> tuple[Floats, Floats]:
        """Return the loading of each rated line's two ends, and its derivatives."""
        rated, power = self.ac.rated, 0.5 * self.ac.data.limits_current
        s = np.append(t.sent[rated], t.received[rated])
        d_s = np.hstack([t.d_sent[:, rated], t.d_received[:, rated]])
        v = t.v[np.append(self._start[rated], self._end[rated])]
        scale = 1 / (self._rating * v**power)
        loading, slopes = np.abs(s) * scale, (d_s * np.exp(-1j * np.angle(s))).real * scale
        end = np.arange(len(s))
        slopes[2 + (end >= len(rated)), end] -= power * loading / v * self._drop
        return loading, slopes

    def _lead(self, t: _Terms) -> tuple[Floats, Complexes]:
        """Return the angle by which each to-bus leads, and the derivatives of log(u − z·S̄)."""
        product = t.u - self._z * t.s.conj()
        slopes = np.array([-self._z, 1j * self._z, self._drop * self._turns, 0 * t.u]) / product
        return np.angle(product), slopes

    def linearise(self, state: Floats) -> tuple[Floats, tuple[Ints, Ints, Floats]]:
        """Return each row's value, and the rows, columns and entries of their derivatives."""
        ac, t, z, drop = self.ac, self._terms(state), self._z, self._drop
        buses, lines, start, end = ac.buses, ac.lines, self._start, self._end
        w, zero = state[2 * lines :], np.zeros(lines)
        fall = w[end] - w[start] * self._turns + (1 - self._turns) / drop
        fall += (2 * (z.conj() * t.s).real - np.abs(z) ** 2 * t.square) / drop
        d_fall = np.array([2 * z.real / drop, 2 * z.imag / drop, -self._turns, zero + 1])
        d_fall -= np.abs(z) ** 2 * t.d_square / drop
        drops, bus = 2 * buses + np.arange(lines), np.arange(buses)
        loading, d_loading = self._loadings(t)
        ratings = self.rows - len(loading) + np.arange(len(loading))
        at, shunt = (2 * lines + bus)[None], self._shunt
        parts = [
            (start, self._columns, t.sent.real, t.d_sent.real),
            (end, self._columns, -t.received.real, -t.d_received.real),
            (buses + start, self._columns, t.sent.imag, t.d_sent.imag),
            (buses + end, self._columns, -t.received.imag, -t.d_received.imag),
            (bus, at, shunt.real * t.v, shunt.real[None] * drop),
            (buses + bus, at, shunt.imag * t.v, shunt.imag[None] * drop),
            (drops, self._columns, fall, d_fall),
            (ratings, np.tile(self._columns[:, ac.rated], 2), loading - 1, d_loading),
        ]
        if ac.meshed:
            lead, d_log = self._lead(t)
            parts.append((drops + lines, self._columns, -lead / drop, -d_log.imag / drop))
        of_rows, _, amounts, _ = zip(*parts, strict=True)
        sums = np.bincount(np.concatenate(of_rows), np.concatenate(amounts), self.rows)
        rows = np.concatenate([np.tile(part[0], len(part[1])) for part in parts])
        columns, data = (np.concatenate([part[n].ravel() for part in parts]) for n in (1, 3))
        used, (own_rows, own_columns, own) = data * self._kept[rows] != 0, self._linear
        values = sums * self._kept + self._constant
        values += np.bincount(own_rows, own * state[own_columns], self.rows)
        return values, (
            np.append(rows[used], own_rows),
            np.append(columns[used], own_columns),
            np.append(data[used], own),
        )

    def curvature(self, state: Floats, weights: Floats, convex: bool) -> sparse.coo_array:
        """Return the second derivatives of the rows' weighted sum, or only their convex part.

        A line's limit is taken to curve as its current does, which is exact without charging.
        """
        ac, t, z, y = self.ac, self._terms(state), self._z, weights * self._kept
        buses, lines, end = ac.buses, ac.lines, self._end
        weight = y[end] * z.real + y[buses + end] * z.imag
        weight -= y[2 * buses :][:lines] * np.abs(z) ** 2 / self._drop
        of_ends = y[self.rows - len(self._rating) :] / (2 * self._rating**2)
        weight[ac.rated] += of_ends.reshape(2, -1).sum(axis=0)
        weight = 2 * (weight.clip(0) if convex else weight) / t.u
        slope, zero = -t.s / t.u * self._drop * self._turns, np.zeros(lines)
        roots = np.array([[zero + 1, zero, slope.real], [zero, zero + 1, slope.imag]])
        blocks = weight * np.einsum("kil,kjl->ijl", roots, roots)
        if ac.meshed and not convex:
            d_log = self._lead(t)[1][:3]
            blocks += y[2 * buses + lines :][:lines] / self._drop * (d_log[:, None] * d_log).imag
        rows, columns = np.broadcast_arrays(self._columns[:3, None], self._columns[:3])
        used = blocks != 0
        return sparse.coo_array((blocks[used], (rows[used], columns[used])), (self.size,) * 2)

    def solve(self, near: Floats, constant: Floats) -> Floats:
        """Return the state beside `near` that the slack balances, with `constant` in the rows."""
        state, others = near, np.delete(np.arange(self.equalities), self.ac.slack)
        for _ in range(20):
            values, (rows, columns, data) = self.linearise(state)
            if np.abs(missed := (values + constant)[others]).max() < 1e-11:
                break
            slopes = sparse.csr_array((data, (rows, columns)), (self.rows, self.size))
            state = state - splu(slopes[others].T).solve(missed, "T")
        return state

    def flows(self, state: Floats) -> LineFlows:
        """Return `state` in ordinary units."""
        t, unit, loading = self._terms(state), self.kw_unit, np.full(self.ac.lines, np.nan)
        loading[self.ac.rated] = self._loadings(t)[0].reshape(2, -1).max(axis=0)
        iron = self._half.real @ (t.u + t.v[self._end]) + self._shunt.real @ t.v
        loss_kw = self._z.real * t.square * unit
        return LineFlows(
            t.v**0.5, t.sent * unit, t.received * unit, loss_kw, loading, float(iron * unit)
        )
