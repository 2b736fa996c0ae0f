"""The network's step in a plan under `flow`, where lines have limits and losses.

Each line has a toll in each period: the worth of its marginal losses, and the rent of its limit.
A bus's price is that at the connection, less the tolls of the flows that its injection causes.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dermarket.grid.arrays import Floats
from dermarket.grid.flow import FlowModel
from dermarket.market.clearing.day_plans.balance import OneBus, PlanBalance
from dermarket.market.tariffs import UpstreamTariff

_SWEEPS = 4  # over the full lines, in one step
_ITERATIONS = 100  # on flows and their losses
_MOST_DENSE = 300  # buses, up to which a matrix of all shares is faster than sparse factors
# From the surplus, the change of price so far and the slope of all buses, to a further change.
_Step = Callable[[Floats, Floats, Floats], Floats]


class FlowEquations:
    """The flow equations of a grid for many periods at once, with a column for each."""

    def __init__(self, model: FlowModel) -> None:
        grid, lines = model.grid, np.arange(model.lines)
        ends = np.concatenate([grid.from_bus, grid.to_bus]), np.tile(lines, 2)
        signs = np.repeat([1.0, -1.0], model.lines)
        leaving = sparse.csr_array((signs, ends), shape=(model.buses, model.lines))
        self.model, self.k, self.most_kw = model, model.k[:, None], model.most_flow_kw[:, None]
        self.ends = abs(leaving)
        self._others = np.delete(np.arange(model.buses), model.reference)
        self._factors = splu(sparse.vstack([leaving[self._others], model.loops], format="csc"))
        self._shares: dict[int, Floats] = {}
        self._dense: Floats | None = None
        if model.buses <= _MOST_DENSE:
            self._dense = self.lossless(np.eye(model.buses))
        # Past 1/k, sending more into a line would bring less out of it.
        self._largest_kw = 0.999 / np.maximum(self.k, 1e-100)

    def lossless(self, net_kw: Floats) -> Floats:
        """Return the flows of injections that the reference bus takes up."""
        if self._dense is not None:
            return self._dense @ net_kw
        known = np.zeros((self.model.lines, net_kw.shape[1]), order="F")
        known[: len(self._others)] = net_kw[self._others]
        return np.asarray(self._factors.solve(known))

    def by_bus(self, by_line: Floats) -> Floats:
        """Return the sum of `by_line` over the flows that a kW from each bus causes."""
        if self._dense is not None:
            return self._dense.T @ by_line
        sums = np.zeros((self.model.buses, by_line.shape[1]))
        sums[self._others] = self._factors.solve(by_line, "T")[: len(self._others)]
        return sums

    def at_ends(self, by_bus: Floats) -> Floats:
        """Return for each line the sum of `by_bus` at its two ends."""
        return np.asarray(by_bus[self.model.grid.from_bus] + by_bus[self.model.grid.to_bus])

    def shares(self, line: int) -> Floats:
        """Return the part of a kW from each bus that flows in `line`."""
        if line not in self._shares:
            self._shares[line] = self.by_bus(np.eye(self.model.lines, 1, -line))[:, 0]
        return self._shares[line]

    def flows(self, net_kw: Floats, flow_kw: Floats, within_kw: float) -> tuple[Floats, Floats]:
        """Return the flows with their losses, from a first guess, and how far off they may be."""
        for _ in range(_ITERATIONS):
            found_kw = self.lossless(net_kw - self.ends @ (self.k / 2 * flow_kw**2))
            off_kw = np.abs(found_kw - flow_kw).max(axis=0)
            flow_kw = found_kw.clip(-self._largest_kw, self._largest_kw)
            if off_kw.max() <= within_kw:
                break
        return flow_kw, off_kw

    def surplus_kw(self, net_kw: Floats, flow_kw: Floats) -> Floats:
        """Return what is left for the upstream grid."""
        return np.asarray(net_kw.sum(axis=0) - self.model.k @ flow_kw**2)

    def loss_factors(self, flow_kw: Floats) -> Floats:
        """Return what the reference bus must give for one more kW at each bus."""
        factors = np.ones((self.model.buses, flow_kw.shape[1]))
        for _ in range(_ITERATIONS):
            before, factors = factors, 1 - self.by_bus(self.k * flow_kw * self.at_ends(factors))
            if np.abs(factors - before).max() < 1e-10:
                break
        return factors


class Lines:
    """One horizon on a grid. Arrays are by bus and period."""

    def __init__(self, grid: FlowEquations, tariff: UpstreamTariff, most_kw: float) -> None:
        self._grid, self._connection, self._most_kw = grid, OneBus(tariff, most_kw), most_kw
        shape = grid.model.lines, len(tariff.import_price_per_kwh)
        self.flow_kw, self.rent, self._loss_toll = np.zeros((3, *shape))

    def clear(self, net_kw: Floats, price: Floats, slope: Floats) -> Floats:
        """Return new prices that balance buses whose `net_kw` rise by `slope` with the price."""
        grid = self._grid
        self.flow_kw = flow_kw = grid.flows(net_kw, self.flow_kw, np.inf)[0]
        # A toll on losses moves the very flows that it follows, so it goes only part of the way.
        worth = grid.k * grid.at_ends(price)
        answer = grid.by_bus(np.abs(worth) * grid.lossless(slope)).max(axis=0)
        change = (worth * flow_kw - self._loss_toll) / (1 + answer.clip(0.0))
        self._loss_toll += change

        def at_connection(surplus_kw: Floats, before: Floats, total: Floats) -> Floats:
            before = before + price[grid.model.reference]
            return np.asarray(self._connection.clear(surplus_kw - total * before, total) - before)

        step = self._move(net_kw, slope, -grid.by_bus(change), self.rent, at_connection)
        return np.asarray(price + step)

    def relieve(self, net_kw: Floats, slope: Floats) -> Floats:
        """Return the least shift for which the injections last checked keep the limits."""

        def at_connection(surplus_kw: Floats, before: Floats, total: Floats) -> Floats:
            return self._connection.relieve(surplus_kw - total * before, total) - before

        return self._move(net_kw, slope, 0 * net_kw, 0 * self.rent, at_connection)

    def check(self, net_kw: Floats, price: Floats) -> PlanBalance:
        """Return how `net_kw` stands with the limits, and the network's part of cost and bound."""
        grid = self._grid
        flow_kw, off_kw = grid.flows(net_kw, self.flow_kw, 1e-13 * self._most_kw)
        self.flow_kw, over_kw = flow_kw, (np.abs(flow_kw) - grid.most_kw).clip(0.0)
        surplus_kw = grid.surplus_kw(net_kw, flow_kw)[None]
        balance = self._connection.check(surplus_kw, price[None, grid.model.reference])
        # What each line earns now, and at most by another flow. At a negative price losses pay,
        # and only nearby flows are compared.
        toll, worth = self.rent + self._loss_toll, grid.k * grid.at_ends(price)
        margin, most_kw = toll - worth * flow_kw, np.minimum(grid.most_kw, self._most_kw)
        more_kw = (flow_kw + margin / (np.abs(worth) + 1e-100)).clip(-most_kw, most_kw) - flow_kw
        profit = (toll - worth / 2 * flow_kw) * flow_kw
        profit += (margin - np.abs(worth) / 2 * more_kw) * more_kw
        return balance._replace(
            cost=balance.cost + (np.abs(self.rent) * over_kw).sum(axis=0),
            excess_kw=balance.excess_kw + over_kw.max(axis=0) + off_kw,
            best_profit=balance.best_profit + profit.sum(),
        )

    def carry(self, net_kw: Floats, step: int) -> tuple[Floats, float, float]:
        """Return one period's flows, its import within the limits, and its excess over any."""
        grid, net_kw = self._grid, net_kw[:, None]
        flow_kw, off_kw = grid.flows(net_kw, self.flow_kw[:, [step]], 1e-13 * self._most_kw)
        surplus_kw = grid.surplus_kw(net_kw, flow_kw)
        lack_kw = self._connection.relieve(surplus_kw, np.ones(1))[0]
        excess_kw = max(abs(lack_kw), off_kw[0], (np.abs(flow_kw) - grid.most_kw).max())
        return flow_kw[:, 0], -float(surplus_kw[0] + lack_kw), float(excess_kw)

    def _move(
        self, net_kw: Floats, slope: Floats, change: Floats, rent: Floats, at_connection: _Step
    ) -> Floats:
        """Add to a `change` of prices what the connection and each full line need, in turns."""
        grid, total = self._grid, slope.sum(axis=0)
        surplus_kw, reference = grid.surplus_kw(net_kw, self.flow_kw), grid.model.reference
        for _ in range(_SWEEPS):
            moved_kw = surplus_kw + (slope * change).sum(axis=0)
            change += at_connection(moved_kw, change[reference], total)
            flow_kw = self.flow_kw + grid.lossless(slope * change)
            full = ((np.abs(flow_kw) > grid.most_kw) | (rent != 0)).any(axis=1)
            if not full.any():
                return change
            for line in np.flatnonzero(full).tolist():
                shares, most_kw = grid.shares(line), grid.most_kw[line]
                reach = shares**2 @ slope
                free_kw = self.flow_kw[line] + shares @ (slope * change) + reach * rent[line]
                new = (free_kw - free_kw.clip(-most_kw, most_kw)) / reach
                change -= np.outer(shares, new - rent[line])
                rent[line] = new
        moved_kw = surplus_kw + (slope * change).sum(axis=0)
        return change + at_connection(moved_kw, change[reference], total)
