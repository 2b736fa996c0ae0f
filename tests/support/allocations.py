"""Markets with several utilities, and central solutions that share no code with the product."""

from itertools import product
from typing import NamedTuple

import clarabel
import numpy as np
from markets import plain_ders, random_lines, write_scenario
from reference import dense_resistances, solve
from scipy import sparse

METHODS = [
    (supply, allocation)
    for supply in ("divisible", "indivisible")
    for allocation in ("least_cost", "pooled", "by_place")
]


class Case(NamedTuple):
    """DERs, each utility's bus and demand, and lines at 1 kV or none."""

    ders: dict
    buses: list
    demand_kw: list
    lines: dict | None = None
    cap: float = 1.0

    def write(self, folder, market=None, **keys):
        utilities = [
            {"id": f"u{j}", "bus": str(bus), "demand_kw": np.asarray(kw).tolist()}
            for j, (bus, kw) in enumerate(zip(self.buses, self.demand_kw, strict=True))
        ]
        market = {"price_cap": self.cap} | (market or {})
        return write_scenario(
            folder, self.ders, lines=self.lines, utilities=utilities, market=market, **keys
        )

    def column(self, name):
        return np.array(self.ders.get(name, np.zeros(len(self.ders["id"]))), float)

    @property
    def k(self):
        """A row for each DER and a column for each utility."""
        if self.lines is None or not any(self.lines["r_ohm"]):
            return np.zeros((len(self.ders["id"]), len(self.buses)))
        ohms = [dense_resistances(self.lines, str(bus)) for bus in self.buses]
        k = np.array([[to[bus] for to in ohms] for bus in self.ders["bus"]]) / 1000
        return np.where(k > 1e-14, k, 0.0)

    def used_kw(self, x):
        return ((1 + self.column("transformer_loss"))[:, None] * x + self.k * x**2).sum(axis=1)

    def cost(self, x):
        discomfort = self.column("quadratic_cost") @ x.sum(axis=1) ** 2
        return self.column("cost_per_kwh") @ self.used_kw(x) + discomfort


def random_case(seed, count=None, buyers=None, awkward=True):
    """An awkward case may have no grid, shared buses, ties, zeros, a shortage or a low cap."""
    rng = np.random.default_rng(seed)
    count, buyers = count or int(rng.integers(1, 25)), buyers or int(rng.integers(2, 6))

    def maybe(chance):
        return awkward and rng.random() < chance

    capacity_kw, cost = rng.uniform(1, 30, count), rng.uniform(0.03, 0.09, count)
    demand_kw = rng.uniform(0.2, 1, buyers)
    demand_kw *= capacity_kw.sum() / demand_kw.sum() * rng.uniform(0.1, 1.3 if awkward else 0.7)
    if maybe(0.4):
        capacity_kw, cost, demand_kw = capacity_kw.round(-1), cost.round(2), demand_kw.round(-1)
    for values in (capacity_kw, cost, demand_kw):
        values *= rng.random(len(values)) >= 0.4 * maybe(0.2)
    ders = plain_ders(
        capacity_kw,
        cost,
        bus=rng.integers(0, 6, count).astype(str),
        transformer_loss=rng.uniform(0, 0.03, count) * (not maybe(0.6)),
        quadratic_cost=rng.uniform(0, 10 ** rng.uniform(-6, -2), count) * (not maybe(0.6)),
    )
    lines = random_lines(rng, 6, loops=int(rng.integers(2)))
    lines["r_ohm"] = lines["r_ohm"] * (10 ** rng.uniform(-3, 0) if awkward else 0.3)
    buses = rng.choice(6, buyers, replace=awkward).tolist()
    cap = 0.06 if maybe(0.2) else 1.0
    return Case(ders, buses, demand_kw.tolist(), None if maybe(0.3) else lines, cap)


def supplies(result, period=0):
    """Deliveries, with a row for each DER and a column for each utility."""
    setup, rows = result.scenario.setup, result.dispatch.query(f"period == {period}")
    table = rows.pivot(index="der", columns="utility", values="delivered_kw")
    table = table.reindex(index=setup.ders.ids, columns=[buyer.id for buyer in setup.buyers])
    return table.fillna(0.0).to_numpy()


def optimum(case, allowed=None, prices=None):
    """Clarabel's cheapest supplies, with what is unserved at the cap, and its prices.

    Given `prices`, it finds instead the supplies that earn the DERs the most.
    """
    k, gamma, gross = case.k, case.column("cost_per_kwh"), 1 + case.column("transformer_loss")
    count, buyers = k.shape
    size = count * buyers
    together = sparse.kron(sparse.diags(case.column("quadratic_cost")), np.ones((buyers, buyers)))
    quadratic = 2 * (sparse.diags((gamma[:, None] * k).ravel()) + together)
    linear = (
        (gamma * gross)[:, None] - np.broadcast_to(case.cap if prices is None else prices, buyers)
    ).ravel()
    demand_kw = np.array(case.demand_kw) if prices is None else np.full(buyers, 1e4)
    most_kw = 1e3 * (np.ones(size) if allowed is None else allowed.ravel())
    rows = [np.tile(np.eye(buyers), count), -np.eye(size), np.eye(size)]
    bounds = [demand_kw, np.zeros(size), most_kw]
    cones = [clarabel.NonnegativeConeT(buyers + 2 * size)]
    for der, capacity_kw in enumerate(case.column("capacity_kw")):
        # Σk·x² ≤ t, with t = X − gross·Σx, is the cone ‖(t − 1, 2√k·x)‖ ≤ t + 1.
        block = np.zeros((buyers + 2, size))
        own = slice(der * buyers, (der + 1) * buyers)
        block[:2, own], block[2:, own] = gross[der], np.diag(-2 * np.sqrt(k[der]))
        rows.append(block)
        bounds.append([capacity_kw + 1, capacity_kw - 1, *np.zeros(buyers)])
        cones.append(clarabel.SecondOrderConeT(buyers + 2))
    problem = sparse.triu(quadratic), linear, np.vstack(rows), np.concatenate(bounds), cones
    solution = solve(*problem)
    return np.reshape(solution.x, k.shape), case.cap - np.array(solution.z[:buyers])


def brute_force(case, cubic=0.0, jump=0.0):
    """The least unserved power over every assignment of whole DERs, and then the least cost.

    Each DER's cost gains cubic·x³, and `jump` per kWh beyond half of its limit.
    """
    k, gamma, gross = case.k, case.column("cost_per_kwh"), 1 + case.column("transformer_loss")
    count, buyers = k.shape
    members = np.array(list(product((0, 1), repeat=count)))
    owners = np.array(list(product(range(buyers), repeat=count)))
    capacity_kw, a, cost, unserved_kw = case.column("capacity_kw"), gamma * gross, 0.0, 0.0

    def supply(price, b, limit):
        def root(margin):  # of 2b·x + 3·cubic·x² = margin
            bend = b + np.sqrt(b * b + 3 * cubic * np.maximum(margin, 0))
            step = limit * (margin >= 0) * (cubic == 0)
            return np.where(bend > 0, margin / np.where(bend > 0, bend, 1), step)

        first, second = np.minimum(root(price - a), limit / 2), root(price - a - jump)
        return members * np.clip(np.maximum(first, second), 0, limit)

    for j, demand_kw in enumerate(case.demand_kw):
        b = gamma * k[:, j] + case.column("quadratic_cost")
        limit = 2 * capacity_kw / (gross + np.sqrt(gross**2 + 4 * k[:, j] * capacity_kw))
        low, high = np.full((len(members), 1), -1.0), np.full((len(members), 1), case.cap)
        for _ in range(60):
            price = (low + high) / 2
            enough = supply(price, b, limit).sum(1, keepdims=True) >= demand_kw
            low, high = np.where(enough, low, price), np.where(enough, price, high)
        x, step = supply(low, b, limit), supply(high, b, limit) - supply(low, b, limit)
        share = (demand_kw - x.sum(1)) / np.maximum(step.sum(1), 1e-30)
        x += step * np.clip(share, 0, 1)[:, None]
        costs = a * x + b * x**2 + cubic * x**3 + jump * np.maximum(x - limit / 2, 0)
        subset = (owners == j) @ 2 ** np.arange(count)[::-1]
        cost, unserved_kw = cost + costs.sum(1)[subset], unserved_kw + demand_kw - x.sum(1)[subset]
    return unserved_kw.min(), cost[unserved_kw <= unserved_kw.min() + 1e-8].min()
