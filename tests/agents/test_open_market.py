import numpy as np
import pytest
from markets import (
    CHECK_LINES,
    assert_balances,
    assert_same_tables,
    plain_ders,
    random_ders,
    random_lines,
)
from reference import cost_terms, least_cost

from dermarket.runs import load_scenario, run

RULES = [{}, {"price_rule": "bisection"}, {"price_rule": "fixed_step", "step": 1e-4}]


@pytest.mark.parametrize("market", RULES)
def test_the_worked_example(scenario, market):
    result = run(scenario(lines=CHECK_LINES, market=market))
    assert result.prices.price_per_kwh[0] == pytest.approx(0.06597853, abs=5e-9)
    assert list(result.dispatch.delivered_kw) == pytest.approx(
        [28.38822, 16.63414, 4.97764], abs=5e-6
    )
    assert result.dispatch.loss_kw[2] == pytest.approx(
        0.02 * 4.97764 + 0.008 * 4.97764**2, abs=1e-5
    )
    assert result.prices.rounds[0] == len(result.rounds)
    assert_balances(result)


@pytest.mark.parametrize("loops", [0, 6])
@pytest.mark.parametrize("seed", range(10))
def test_prices_and_dispatch_match_clarabel(scenario, seed, loops):
    rng = np.random.default_rng(seed)
    lines, ders = random_lines(rng, 20, loops), random_ders(rng, 30, 20)
    voltage_kv = [1, 20][seed % 2]
    a, b, limit = cost_terms(ders, lines, voltage_kv)
    demands = (rng.uniform(0.05, 0.95, 3) * limit.sum()).tolist()
    result = run(scenario(ders, demands, lines, voltage_kv))
    for period, demand_kw in enumerate(demands):
        price, supply_kw = least_cost(a, b, limit, demand_kw)
        rows = result.dispatch[result.dispatch.period == period]
        assert result.prices.price_per_kwh[period] == pytest.approx(price, rel=1e-6)
        np.testing.assert_allclose(rows.delivered_kw, supply_kw, rtol=0, atol=1e-6)
        np.testing.assert_allclose(rows.cost, (a + b * supply_kw) * supply_kw, atol=1e-6)
        assert (rows.delivered_kw + rows.loss_kw <= ders["capacity_kw"] + 1e-9).all()
    assert_balances(result)


@pytest.mark.parametrize("market", RULES)
@pytest.mark.parametrize(
    ("demand_kw", "cap", "price", "delivered_kw", "status"),
    [
        (0, 1, 0, [0, 0, 0], "no_demand"),
        (100, 1, 0.09, [10, 20, 0], "shortage"),
        (25, 0.06, 0.06, [10, 5, 0], "capped"),
        (100, 0.06, 0.06, [10, 5, 0], "capped"),
    ],
)
def test_edge_cases(scenario, market, demand_kw, cap, price, delivered_kw, status):
    ders = plain_ders([10, 20, 0], [0.02, 0.05, 0.5], quadratic_cost=[1e-3] * 3)
    result = run(scenario(ders, demand_kw, market=market | {"price_cap": cap}))
    assert result.prices.price_per_kwh[0] == pytest.approx(price)
    assert list(result.dispatch.delivered_kw) == pytest.approx(delivered_kw)
    assert result.prices.status[0] == status
    assert result.converged
    assert bool(result.warnings) == (demand_kw > 0)
    assert_balances(result)


@pytest.mark.parametrize("market", RULES)
def test_flat_supply_clears_at_its_lowest_price(scenario, market):
    result = run(
        scenario(plain_ders([0.1, 0.2, 5, 5], [0.01, 0.02, 0.08, 0.09]), 0.3, market=market)
    )
    assert result.prices.price_per_kwh[0] == pytest.approx(0.02, rel=1e-9)


@pytest.mark.parametrize("market", RULES[:2])
def test_ties_share_in_proportion_to_capacity(scenario, market):
    result = run(scenario(plain_ders([5, 10, 30, 9], [0.01, 0.05, 0.05, 0.06]), 25, market=market))
    assert result.prices.price_per_kwh[0] == 0.05
    assert list(result.dispatch.delivered_kw) == pytest.approx([5, 5, 15, 0])


def test_pv_at_night_sells_nothing(scenario):
    ders = plain_ders([10], [0.04], profile=["pv"])
    result = run(scenario(ders, 4, profiles={"pv": [0, 0.5]}))
    assert list(result.prices.unserved_kw) == [4, 0]
    assert list(result.prices.status) == ["no_supply", "cleared"]
    assert list(result.dispatch.delivered_kw) == pytest.approx([0, 4])


def test_money_scales_with_the_length_of_a_period(scenario):
    result = run(scenario(plain_ders([10, 10], [0.02, 0.06]), 12, periods={"minutes": 15}))
    assert list(result.dispatch.revenue) == pytest.approx([0.15, 0.03])
    assert list(result.dispatch.profit) == pytest.approx([0.1, 0])
    assert result.summary["supplied_kwh"] == pytest.approx(3)


def test_feed_in_takes_all_that_is_offered(scenario):
    result = run(scenario(plain_ders([10, 20], [0.02, 0.1]), 4, market={"mechanism": "feed_in"}))
    assert list(result.dispatch.revenue) == pytest.approx([0.99, 0])
    assert result.prices.loc[0, ["supplied_kw", "unserved_kw"]].tolist() == [10, 0]


@pytest.mark.parametrize(("step", "cause"), [(1e-2, "oscillating"), (1e-9, "too_slow")])
def test_a_bad_step_gives_a_cause_and_no_price(scenario, step, cause):
    market = {"price_rule": "fixed_step", "step": step, "max_rounds": 200}
    result = run(scenario(lines=CHECK_LINES, market=market))
    assert not result.converged
    assert result.prices.status[0] == cause
    assert result.prices.price_per_kwh.isna().all()
    assert result.dispatch.delivered_kw.sum() == 0
    assert "market.step" in result.warnings[0]


def test_fixed_step_follows_the_papers_update(scenario):
    rounds = run(scenario(lines=CHECK_LINES, market=RULES[2])).rounds
    moves = 1e-4 * (rounds.demand_kw - rounds.supply_kw)
    np.testing.assert_allclose(np.diff(rounds.price_per_kwh), moves[:-1], atol=1e-11)


@pytest.mark.parametrize("example", ["rural", "square-1000"])
def test_examples_need_few_rounds_and_agree_across_engines(example):
    loaded = load_scenario(example, {"market.mechanism": "open"})
    result = run(loaded)
    assert result.converged
    assert result.prices.rounds.median() <= 8
    assert result.prices.price_per_kwh.max() > 1.3 * result.prices.price_per_kwh.min()
    assert_balances(result)
    fleet = run(loaded.changed({"engine.mode": "fleet"}))
    assert_same_tables(result, fleet)
    assert fleet.summary["messages"] == result.summary["messages"]


def test_a_seed_gives_identical_tables():
    first, again, other = (
        run(load_scenario("square-1000", {"ders.count": 50, "seed": seed})) for seed in (1, 1, 2)
    )
    assert all(first[name].equals(again[name]) for name in first.tables)
    assert not first.dispatch.equals(other.dispatch)
