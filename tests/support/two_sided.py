"""Random markets with two sides, their optimum by Clarabel, and the balances that any run keeps."""

import clarabel
import numpy as np
import pandas as pd
from markets import plain_ders
from scipy import sparse


class Program:
    """Minimises a separable quadratic under linear rows and bounds of the form y ≥ k·x²."""

    def __init__(self):
        self.linear, self.square, self.zero, self.below, self.cones = [], [], [], [], []

    def variable(self, low=0.0, high=np.inf, linear=0.0, square=0.0):
        number = len(self.linear)
        self.linear.append(linear)
        self.square.append(square)
        self.below += [({number: s}, s * b) for s, b in ((-1, low), (1, high)) if np.isfinite(b)]
        return number

    def loss(self, k, x):
        y = self.variable(high=np.inf if k else 0.0)
        if k:
            self.cones += [({y: -1}, 1), ({y: -1}, -1), ({x: -2 * k**0.5}, 0)]
        return y

    def solve(self):
        """Return the least value, the variables, and the duals of the `zero` rows."""
        rows = self.zero + self.below + self.cones
        matrix = sparse.lil_matrix((len(rows), len(self.linear)))
        for number, (terms, _) in enumerate(rows):
            matrix[number, list(terms)] = list(terms.values())
        cones = [clarabel.ZeroConeT(len(self.zero)), clarabel.NonnegativeConeT(len(self.below))]
        cones += [clarabel.SecondOrderConeT(3)] * (len(self.cones) // 3)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        solved = clarabel.DefaultSolver(
            sparse.diags(2.0 * np.array(self.square), format="csc"),
            np.array(self.linear, float),
            matrix.tocsc(),
            np.array([bound for _, bound in rows], float),
            cones,
            settings,
        ).solve()
        assert "Solved" in str(solved.status)
        return solved.obj_val, np.array(solved.x), -np.array(solved.z[: len(self.zero)])


def random_market(rng, count=10, buses=5, utilities=1, loads=True, negative=False):
    """Return the DERs' table and the scenario's further keys, for one hour."""

    def some(low, high, chance=0.6):
        return rng.uniform(low, high, count) * (rng.random(count) < chance)

    ders = plain_ders(
        some(5, 30, 0.8 if loads else 1),
        rng.uniform(-0.08 if negative else 0.02, 0.15, count),
        quadratic_cost=some(0, 2e-3),
        transformer_loss=some(0, 0.03) * (not negative),
        bus=rng.integers(buses, size=count).astype(str),
    )
    if loads:
        load_kw, valued = some(2, 20, 0.7), rng.random(count) < 0.7
        ders |= {
            "load_kw": load_kw,
            "min_load_kw": load_kw * some(0, 0.5),
            "value_per_kwh": np.where(valued, rng.uniform(0.03, 0.3, count), np.nan),
            "quadratic_value": some(0, 6e-3) * valued,
        }
    buyers = [
        {"id": f"u{n}", "bus": str(n), "demand_kw": float(rng.uniform(10, 60))}
        for n in range(utilities)
    ]
    for buyer in buyers[: rng.integers(utilities + 1)]:
        buyer |= {"value_per_kwh": float(rng.uniform(0.05, 0.3))}
        buyer |= {"quadratic_value": float(rng.choice([0, 1e-3]))}
    export = float(rng.uniform(-0.06 if negative else 0.01, 0.08))
    upstream = {"bus": str(rng.integers(buses)), "import_price_per_kwh": max(export, 0) + 0.05}
    upstream |= [{}, {"export_price_per_kwh": export}][int(rng.random() < 0.8)]
    if "export_price_per_kwh" in upstream and rng.random() < 0.4:
        upstream["export_limit_kw"] = 10
    if rng.random() < 0.3:
        upstream["import_limit_kw"] = 40 * utilities
    market = {"price_floor": -0.5 if negative else 0.0, "price_cap": 1.0}
    return ders, {"utilities": buyers, "upstream": upstream, "market": market}


def optimum(scenario):
    """Return the welfare of the first hour, and each buyer's price or, under flow, each bus's."""
    setup, program = scenario.setup, Program()
    ders, upstream, flow = setup.ders, setup.upstream, setup.flow
    places = [{} for _ in (setup.grid.buses if flow else setup.buyers)]
    demand_kw = np.zeros(len(places))

    def sell(balance, k, gross, own_place, square=0.0):
        total = program.variable(square=square)
        parts = {total: -1}
        for place, k_j in [(own_place, 0)] if flow else enumerate(k):
            x = program.variable()
            places[place][x], parts[x], balance[x] = 1, 1, -gross
            balance[program.loss(k_j, x)] = -1
        return parts

    def use(size_kw, least_kw, value, q):
        if value is None or np.isnan(value):
            return program.variable(size_kw, size_kw)
        return program.variable(least_kw, size_kw, -value, q)

    rows, k, homes = [], setup.loss_per_kw(), ders.bus if flow else setup.nearest_buyer()
    for n, prosumer in enumerate(ders.prosumers):
        q = ders.quadratic_cost[n]
        own = {program.variable(0, ders.capacity_kw[n], ders.cost_per_kwh[n], q * prosumer): 1}
        rows += [
            own,
            sell(own, k[:, n], 1 + ders.transformer_loss[n], homes[n], q * (not prosumer)),
        ]
        if prosumer:
            terms = ("load_kw", "min_load_kw", "value_per_kwh", "quadratic_value")
            bought = program.variable()
            own[use(*(ders.own_columns[name][n] for name in terms))], own[bought] = -1, 1
            places[homes[n]][bought] = -1
    for n, buyer in enumerate(setup.buyers):
        value = None if buyer.value_per_kwh is None else buyer.value_per_kwh[0]
        places[buyer.bus if flow else n][
            use(buyer.demand_kw[0], 0, value, buyer.quadratic_value)
        ] = -1
    if upstream:
        at = np.array([upstream.bus or 0])
        own = {program.variable(0, upstream.import_limit_kw, upstream.import_price_per_kwh[0]): 1}
        rows += [own, sell(own, setup.loss_per_kw(at)[:, 0], 1, at[0])]
        export = program.variable(0, upstream.export_limit_kw, -upstream.export_price_per_kwh[0])
        places[at[0] if flow else setup.nearest_buyer(at)[0]][export] = -1
    for line in range(len(setup.grid.r_ohm) if flow else 0):
        f = program.variable(-np.inf)
        loss = program.loss(setup.grid.loss_per_kw[line], f)
        places[setup.grid.from_bus[line]] |= {f: -1, loss: -0.5}
        places[setup.grid.to_bus[line]] |= {f: 1, loss: -0.5}
    program.zero = [*zip(places, demand_kw, strict=True), *((row, 0) for row in rows)]
    cost, _, duals = program.solve()
    return -cost, duals[: len(places)]


def assert_accounts(result):
    """Money and energy add up: for each DER, each utility, each coalition and the market."""
    close, hours = {"rtol": 1e-7, "atol": 1e-7}, result.scenario.setup.hours
    transfers, totals, prices = (
        result["transfers"],
        result.der_totals.set_index("der"),
        result.prices,
    )
    assert (transfers.amount > 0).all()
    net = (
        transfers.groupby("payee")
        .amount.sum()
        .sub(transfers.groupby("payer").amount.sum(), fill_value=0)
    )
    cash = totals.payout + totals.cost - totals.get("value", 0)
    np.testing.assert_allclose(net.reindex(totals.index, fill_value=0), cash, **close)
    if result.scenario.setup.response:
        return net
    own = prices[prices.utility != ""]
    price = own.get("retail_price_per_kwh", own.price_per_kwh).fillna(0)
    bills = (price * own.supplied_kw * hours).groupby(own.utility).sum()
    fees = transfers[transfers.reason == "fee"].groupby("payer").amount.sum()
    bills += fees.reindex(bills.index, fill_value=0)
    np.testing.assert_allclose(net.reindex(bills.index, fill_value=0), -bills, **close)
    coalitions = set(result.dispatch.coalition) - {""}
    np.testing.assert_allclose(net.reindex(list(coalitions), fill_value=0), 0, **close)
    summary = result.summary
    lost_kwh = summary.get("import_loss_kwh", 0)
    lost_kwh += summary["line_loss_kwh"] if result.scenario.setup.flow else 0
    given_kwh = result.dispatch.delivered_kw.sum() * hours + summary["import_kwh"] - lost_kwh
    taken_kwh = (own.supplied_kw.sum() + result.dispatch.bought_kw.sum()) * hours
    np.testing.assert_allclose(given_kwh, taken_kwh + summary["export_kwh"], rtol=1e-6, atol=1e-6)
    return pd.Series(net)
