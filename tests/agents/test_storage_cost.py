"""Energy that is lost in a store is paid for."""

import numpy as np
import pytest
from markets import assert_same_tables, plain_ders, random_ders, random_lines
from scipy.optimize import minimize

from dermarket.agents import Der
from dermarket.market import ConvexCurve
from dermarket.runs import load_scenario, run

ENGINES = plain_ders([8, 100], [0.1, 0.3], storage_kwh=[40, 0], storage_efficiency=[0.25, 1])


class Numerical(Der):
    def cost_curve(self, available_kw, buyer):
        usual = super().cost_curve(available_kw, buyer)
        return ConvexCurve(usual.cost_per_hour, usual.marginal_cost, usual.limit_kw)


@pytest.mark.parametrize("der_class", [Der, Numerical])
@pytest.mark.parametrize(("rival", "price", "cost"), [(0.3, 0.3, 1.1), (0.5, 0.4, 1.2)])
def test_stored_energy_costs_what_it_took_to_produce(scenario, der_class, rival, price, cost):
    # 8 kWh at 0.10 go in and 2 can come out, so each of them has cost 0.40.
    result = run(scenario(ENGINES | {"cost_per_kwh": [0.1, rival]}, [0, 9]), der_class=der_class)
    assert result.prices.price_per_kwh[1] == pytest.approx(price)
    assert result.summary["der_cost"] == pytest.approx(cost)
    left = 0.8 if rival < 0.4 else 0.4
    assert result.summary["stored_cost"] == pytest.approx(left)
    assert f"energy that cost {left:.2f}" in result.warnings[0]


def stores(rng, count):
    return random_ders(rng, count, 6) | {
        "profile": ["wind"] * count,
        "storage_kwh": rng.choice([0, 10, 30], count),
        "storage_efficiency": rng.uniform(0.5, 1, count),
    }


TOWNS = [
    {"id": "town", "bus": "0", "demand_kw": [10, 45, 50, 20]},
    {"id": "port", "bus": "3", "demand_kw": [5, 30, 25, 15]},
]
SETTINGS = [
    {},
    {"forecast": {"error": 0.3}},
    {"utilities": TOWNS},
    {"utilities": TOWNS, "forecast": {"error": 0.3}},
    {"utilities": TOWNS, "market": {"allocation": "by_place"}},
    {"utilities": TOWNS, "market": {"supply": "indivisible"}},
    {"market": {"mechanism": "fair_sharing"}},
    {"market": {"mechanism": "coalition"}, "coalitions": {"production_share": 0.5}},
    {"grid": {"lines": "lines.csv", "voltage_kv": 1, "losses": "flow"}},
]


@pytest.mark.parametrize("number", range(len(SETTINGS)))
def test_the_costs_add_up_to_all_that_was_produced(scenario, number):
    rng = np.random.default_rng(number)
    ders, profiles = stores(rng, 9), {"wind": [1, 0.4, 0.3, 0.1]}
    path = scenario(
        ders, [15, 75, 75, 35], random_lines(rng, 6), profiles=profiles, **SETTINGS[number]
    )
    result = run(path)
    assert result.converged
    assert result["storage"].discharge_kw.sum() > 5
    sales = result.dispatch.groupby(["period", "der"], as_index=False).sum(numeric_only=True)
    rows = sales.merge(
        result["storage"], "left", ["period", "der"], suffixes=("", "_in_store")
    ).fillna(0)
    produced_kw = rows.delivered_kw + rows.loss_kw + rows.charge_kw - rows.discharge_kw
    cost = produced_kw * np.tile(ders["cost_per_kwh"], 4)
    cost += rows.delivered_kw**2 * np.tile(ders["quadratic_cost"], 4)
    assert result.summary["der_cost"] + result.summary["stored_cost"] == pytest.approx(cost.sum())
    kept_kwh = result["storage"].query("period == 3").stored_kwh.sum()
    lost_kwh = rows.charge_kw.sum() - rows.discharge_kw.sum() - kept_kwh
    assert result.summary["storage_loss_kwh"] == pytest.approx(lost_kwh)
    fleet = run(load_scenario(path, {"engine.mode": "fleet", "messages": {"loss": 0.1}}))
    assert_same_tables(result, fleet, ["dispatch"])


@pytest.mark.parametrize("seed", range(3))
def test_stores_split_among_utilities_at_least_cost(scenario, seed):
    rng = np.random.default_rng(seed)
    ders = stores(rng, 5) | {"storage_kwh": [100] * 5, "capacity_kw": rng.uniform(15, 30, 5)}
    towns = [town | {"demand_kw": [0, kw]} for town, kw in zip(TOWNS, (40, 25), strict=True)]
    result = run(
        scenario(ders, 0, random_lines(rng, 6), profiles={"wind": [1, 0.4]}, utilities=towns)
    )
    k, gross = result.scenario.setup.loss_per_kw(), 1 + ders["transformer_loss"]
    size_kw, kept, price = ders["capacity_kw"], ders["storage_efficiency"], ders["cost_per_kwh"]

    def cost(values):
        x, (direct, stored) = values.reshape(2, 2, 5)
        return price @ (direct + stored / kept) + ders["quadratic_cost"] @ x.sum(axis=0) ** 2

    def slack(values):
        x, production = values.reshape(2, 2, 5)
        return np.append(
            production.sum(axis=0) - (gross * x + k * x**2).sum(axis=0), x.sum(axis=1) - [40, 25]
        )

    bounds = [(0, kw) for kw in np.concatenate([[99] * 10, 0.4 * size_kw, kept * size_kw])]
    best = minimize(
        cost,
        np.full(20, 5.0),
        bounds=bounds,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-13,
        options={"maxiter": 500},
    )
    assert result.summary["der_cost"] == pytest.approx(best.fun, rel=1e-6)


def test_a_store_that_can_never_act_is_named(scenario):
    ders = plain_ders([50, 0, 0, 9], [0.1] * 4, storage_kwh=[0, 5, 5, 5], storage_kw=[0, 5, 5, 0])
    warnings = run(scenario(ders | {"storage_start_kwh": [0, 0, 1, 0]}, 10)).warnings
    assert [text.split(":")[0] for text in warnings] == [
        "Some stores can never act ('d1')",
        "Some stores can never act ('d3')",
    ]
