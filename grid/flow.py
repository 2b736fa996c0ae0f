"""Power flow with losses: the DC approximation, in which a line loses k·f² of its total flow f.

f is taken at the middle of the line, from `from_bus` to `to_bus`, and each end supplies half of
the loss. Every bus balances, and around every loop the flows, weighted by reactance, add up to
nothing. Voltages are nominal, and there is no reactive power.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.loops import Loops, find_loops, spanning_tree
from dermarket.grid.network import COUPLER_PU, Grid, join_buses

_MANY_LOOPS = 200


class FlowModel:
    """The flow equations of a connected grid. `reference` is the bus that takes up any mismatch."""

    def __init__(self, grid: Grid, reference: int) -> None:
        self.grid = grid
        self.reference = reference
        self.buses, self.lines = len(grid.buses), len(grid.from_bus)
        self.k = grid.loss_per_kw
        self.reactance, guessed = reactances(grid)
        self.chords, self._signs = loops = find_loops(grid, self.reactance)
        self.loops = _voltage_law(loops, self.reactance)
        self.in_loop: Bools = np.bincount(self.loops.indices, minlength=self.lines) > 0
        self.guessed: Bools = guessed & self.in_loop  # lines whose unknown reactance matters
        self._others = np.delete(np.arange(self.buses), reference)

    @cached_property
    def most_flow_kw(self) -> Floats:
        """The f at which a line's sending end, f + k·f²/2, carries its limit."""
        limited = np.isfinite(self.grid.limit_kw)
        limit_kw = np.where(limited, self.grid.limit_kw, 0.0)
        return np.where(limited, 2 * limit_kw / (1 + np.sqrt(1 + 2 * self.k * limit_kw)), np.inf)

    @cached_property
    def node(self) -> Ints:
        """For each bus, the first of those between which power moves without any effect."""
        grid = self.grid
        limited, short = np.isfinite(grid.limit_kw), self.reactance == 0
        harmless = ~self.in_loop | (short & ~(short & limited & self.in_loop).any())
        free = (self.k == 0) & ~limited & harmless
        label = join_buses(self.buses, grid.from_bus[free], grid.to_bus[free])
        return np.unique(label, return_index=True)[1][label]

    def loss_kw(self, flow_kw: Floats) -> Floats:
        """Return what each line loses."""
        return self.k * flow_kw**2

    def sent_kw(self, flow_kw: Floats) -> Floats:
        """Return what enters each line at its sending end, with the sign of the flow."""
        return flow_kw + np.sign(flow_kw) * self.loss_kw(flow_kw) / 2

    def outflow_kw(self, flow_kw: Floats) -> Floats:
        """Return what each bus gives to its lines."""
        half = self.loss_kw(flow_kw) / 2
        leaving = np.bincount(self.grid.from_bus, half + flow_kw, self.buses)
        return np.asarray(
            leaving + np.bincount(self.grid.to_bus, half - flow_kw, self.buses), float
        )

    def lossless_flows(self, injection_kw: Floats) -> Floats:
        """Return the flows if every line passed on all that it takes in."""
        return self._solve(self._lossless, injection_kw, np.zeros(self.loops.shape[0]))

    def loop_shifts(self, shift_degree: Floats) -> Floats:
        """Return phase shifts with the same effect on flows, which only the `chords` have."""
        shifts = np.zeros(self.lines)
        if not (self.in_loop & (shift_degree != 0)).any():
            return shifts
        start, end = self.grid.from_bus, self.grid.to_bus
        order, parent, uplink = spanning_tree(self.grid, np.abs(self.reactance))
        lag = np.zeros(self.buses)
        for bus, line in zip(order[1:].tolist(), uplink[order[1:]].tolist(), strict=True):
            lag[bus] = lag[parent[bus]] + shift_degree[line] * (1 if end[line] == bus else -1)
        shifts[self.chords] = ((lag[start] + shift_degree - lag[end] + 180) % 360 - 180)[
            self.chords
        ]
        return shifts.round(9)

    def circulating_flows(self, shift_degree: Floats) -> Floats:
        """Return the flows that these phase shifts would drive around the loops."""
        around = self._signs @ self.loop_shifts(shift_degree)
        if not around.any():
            return np.zeros(self.lines)
        largest = np.abs(self.reactance[self.chords]).clip(COUPLER_PU / 1000)
        return self._solve(self._lossless, np.zeros(self.buses), -np.radians(around) / largest)

    def flows(self, injection_kw: Floats, start_kw: Floats | None = None) -> Floats:
        """Return the flows by Newton's method, or NaN if the grid cannot carry the injections."""
        flow_kw = self.lossless_flows(injection_kw) if start_kw is None else start_kw
        tolerance = 1e-12 * max(np.abs(injection_kw).sum(), np.abs(flow_kw).max(initial=0))
        # With many loops a factorisation is dear, so one is kept while it cuts the error tenfold.
        factors, last = self._lossless if len(self.chords) > _MANY_LOOPS else None, np.inf
        for _ in range(30):
            gap_kw, around = injection_kw - self.outflow_kw(flow_kw), self.loops @ flow_kw
            error = np.abs(np.append(gap_kw[self._others], around)).max(initial=0)
            if error <= tolerance:
                return flow_kw
            if not error < last / 10:
                factors = None
            step_kw = self._solve(factors or self._factorise(flow_kw), gap_kw, -around)
            flow_kw, last = flow_kw + step_kw, error
        return np.full(self.lines, np.nan)

    def sensitivities(self, flow_kw: Floats, lines: Ints) -> tuple[Floats, Floats]:
        """Return what one more kW of load at each bus, served from the reference, brings about.

        That is the power that the reference must add, and a column with the rise in the flow of
        each of `lines`.
        """
        effects = np.zeros((self.buses, 1 + len(lines)))
        effects[self.reference, 0] = 1.0
        if self.lines:
            causes = np.zeros((self.lines, 1 + len(lines)))
            causes[:, 0] = self._jacobian(flow_kw)[[self.reference]].toarray()
            causes[lines, 1 + np.arange(len(lines))] = 1.0
            effects[self._others] = -self._factorise(flow_kw).solve(causes, "T")[: self.buses - 1]
        return effects[:, 0], effects[:, 1:]

    @cached_property
    def _lossless(self) -> Any:
        size, loops = np.abs(self.reactance), len(self.chords)
        if loops > max(_MANY_LOOPS, self.buses) and size.min() >= 1e-6 * size.max():
            return _ByAngles(self, self._jacobian(np.zeros(self.lines))[self._others])
        return self._factorise(np.zeros(self.lines))

    def _jacobian(self, flow_kw: Floats) -> sparse.csr_array:
        ends = np.concatenate([self.grid.from_bus, self.grid.to_bus])
        slopes = np.concatenate([self.k * flow_kw + 1, self.k * flow_kw - 1])
        places = (ends, np.tile(np.arange(self.lines), 2))
        return sparse.csr_array((slopes, places), shape=(self.buses, self.lines))

    def _factorise(self, flow_kw: Floats) -> Any:
        rows = sparse.vstack([self._jacobian(flow_kw)[self._others], self.loops], format="csc")
        return splu(rows, relax=1, panel_size=1) if self.lines else None

    def _solve(self, factors: Any, injection_kw: Floats, around: Floats) -> Floats:
        known = np.append(injection_kw[self._others], around)
        return np.asarray(factors.solve(known)) if self.lines else known


class _ByAngles:
    """Solves the lossless equations for the buses' angles, where those are fewer than the loops.

    The reactances must be of like size, or all 0.
    """

    def __init__(self, model: FlowModel, leaving: sparse.csr_array) -> None:
        self._chords, self._leaving = model.chords, leaving
        reactance = model.reactance if model.reactance.any() else np.ones(model.lines)
        self._by_angle = sparse.diags_array(1 / reactance) @ leaving.T
        self._of_buses = splu(sparse.csc_array(leaving @ self._by_angle))
        self._of_loops = splu(sparse.csc_array(model.loops[:, model.chords]))

    def solve(self, known: Floats) -> Floats:
        injection_kw, around = np.split(known, [self._leaving.shape[0]])
        flow_kw = np.zeros(self._leaving.shape[1])
        flow_kw[self._chords] = self._of_loops.solve(around)
        angles = self._of_buses.solve(injection_kw - self._leaving @ flow_kw)
        return np.asarray(flow_kw + self._by_angle @ angles)


def reactances(grid: Grid) -> tuple[Floats, Bools]:
    """Return each line's reactance in the units of `loss_per_kw`, and which ones are guesses.

    A line with resistance but no reactance gets the median X/R of the others, or else 1.
    """
    r, x = grid.loss_per_kw, grid.per_kw(np.nan_to_num(grid.x_ohm))
    guessed, known = (x == 0) & (r > 0), (x > 0) & (r > 0)
    ratio = np.median(grid.x_ohm[known] / grid.r_ohm[known]) if known.any() else 1.0
    return np.where(guessed, grid.per_kw(ratio * grid.r_ohm), x), guessed


def _voltage_law(loops: Loops, reactance: Floats) -> sparse.csr_array:
    """Return Kirchhoff's voltage law in units of each chord's reactance. Couplers count alike."""
    law = loops.signs.copy()
    unit = np.abs(reactance[loops.chords]).repeat(np.diff(law.indptr))
    law.data *= np.divide(reactance[law.indices], unit, out=np.ones(len(unit)), where=unit > 0)
    return law
