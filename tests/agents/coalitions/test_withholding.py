"""A coalition that plans its stores, against a closed form and against brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables, plain_ders
from two_sided import assert_accounts

import dermarket as dm


def market(ders, sun, town, **keys):
    return {
        "ders": pd.DataFrame(ders),
        "periods": {"count": len(sun), "minutes": 60},
        "profiles": {"sun": list(sun)},
        "utilities": [{"id": "town"} | town],
        "market": {"mechanism": "coalition", "price_cap": 0.4},
        "coalitions": {"members": ["d0"], "pricing": "plan"},
    } | keys


def monopoly(cost=0.0, efficiency=1.0, **keys):
    """100 kWh are made in the first hour, and are worth more in the next two."""
    store = {"storage_kwh": [200], "storage_efficiency": [efficiency], "profile": ["sun"]}
    town = {"demand_kw": 400, "value_per_kwh": [0.2, 0.3, 0.25], "quadratic_value": 0.001}
    return market(plain_ders([100], [cost], **store), [1, 0, 0], town, **keys)


def earned(result):
    return result["coalition_results"].profit.sum()


@pytest.mark.parametrize(("cost", "efficiency"), [(0.0, 1.0), (0.04, 0.8)])
def test_a_monopoly_evens_out_what_a_produced_kwh_earns(cost, efficiency):
    # With share e of a kWh arriving, e·(v − 4qx) is the same in every period.
    value, share = np.array([0.2, 0.3, 0.25]), np.array([1, efficiency, efficiency])
    worth = ((value / share).sum() - 0.004 * 100) / (share**-2).sum()
    sold_kw = (value - worth / share) / 0.004
    best = ((value - 0.002 * sold_kw) * sold_kw).sum() - 100 * cost
    result = dm.run(monopoly(cost, efficiency))
    assert list(result["coalition_results"].sold_kw) == pytest.approx(sold_kw, rel=1e-5)
    assert list(result.prices.price_per_kwh) == pytest.approx(value - 0.002 * sold_kw, rel=1e-5)
    (plan,) = result["withholding_plans"].itertuples()
    assert [earned(result), plan.profit] == pytest.approx([best, best], rel=1e-6)
    assert plan.proven
    assert best <= plan.bound <= 1.001 * best
    assert_accounts(result)


def teeth(seed, **rules):
    """A store against four outsiders of constant cost. Whole numbers of 5 kW hold the optimum."""
    rng = np.random.default_rng(seed)
    size_kw, cost = 5 * rng.integers(1, 6, 4), np.sort(rng.uniform(0.02, 0.3, 4))
    made_kw, demand_kw = 5 * rng.integers(0, 7, 4) * [1, 1, 0, 1], 5 * rng.integers(2, 15, 4)
    store = {"storage_kwh": [25] + [0] * 4, "storage_kw": [15] + [None] * 4}
    store |= {"storage_efficiency": [1] + [None] * 4, "profile": ["sun"] + [""] * 4}
    ders = plain_ders([30, *size_kw], [0.01, *cost], **store)
    keys = market(ders, (made_kw / 30).tolist(), {"demand_kw": demand_kw.tolist()})
    keys["coalitions"] |= rules

    def profit(sales_kw):
        stored = total = 0
        for kw, made, demand in zip(sales_kw, made_kw, demand_kw, strict=True):
            if kw > min(made + min(stored, 15), demand):
                return -np.inf
            stored = min(stored + min(made - kw, 15), 25)
            total += kw * ([*cost, 0.4][(size_kw.cumsum() <= demand - kw).sum()] - 0.01)
        return total

    return keys, max(map(profit, product(range(0, 50, 5), repeat=4)))


@pytest.mark.parametrize("seed", [0, 1, 4, 6, 12])
def test_the_plan_is_the_best_of_all_schedules(seed):
    keys, best = teeth(seed)
    result = dm.run(keys)
    plan = result["withholding_plans"].iloc[0]
    assert plan.proven
    assert 0.999 * best <= earned(result) <= best * (1 + 1e-7) <= plan.bound * (1 + 2e-7)
    assert_accounts(result)


def test_a_search_that_is_cut_short_says_so_and_its_bound_holds():
    keys, best = teeth(12, most_programs=1)
    result = dm.run(keys)
    plan = result["withholding_plans"].iloc[0]
    assert not plan.proven
    assert plan.profit <= best * (1 + 1e-7) < plan.bound / 1.001
    assert any("most_programs" in text for text in result.summary["warnings"])


def test_it_holds_back_where_that_does_not_lift_the_price():
    upstream = {"import_price_per_kwh": [0.16, 0.1, 0.2], "export_price_per_kwh": [0.15, 0, 0]}
    upstream["export_limit_kw"] = 10
    result = dm.run(monopoly(upstream=upstream, utilities=[{"id": "town", "demand_kw": 40}]))
    # 40 kWh for 0.20, 40 for 0.16, 10 exported for 0.15, and the last 10 for 0.10.
    assert list(result["coalition_results"].sold_kw) == pytest.approx([50, 10, 40], rel=1e-6)
    assert list(result.prices.import_kw) == pytest.approx([0, 30, 0], abs=1e-4)
    assert earned(result) == pytest.approx(8 + 6.4 + 1.5 + 1, rel=1e-6)
    assert_accounts(result)


@pytest.mark.parametrize("pricing", ["best", "plan"])
def test_one_that_is_sold_out_at_the_open_price_still_exports(pricing):
    town = {"demand_kw": 400, "value_per_kwh": 0.3, "quadratic_value": 0.001}
    ders = plain_ders([60], [0.0], storage_kwh=[10])
    keys = market(ders, [1], town, upstream={"export_price_per_kwh": 0.1})
    keys["coalitions"]["pricing"] = pricing
    result = dm.run(keys)
    # The marginal revenue 0.3 − 0.004x meets the export price at 50 kW.
    assert result.prices.price_per_kwh[0] == pytest.approx(0.2)
    assert earned(result) == pytest.approx(50 * 0.2 + 10 * 0.1)


def test_in_a_shortage_it_spreads_a_rising_cost_over_the_periods():
    keys = monopoly(utilities=[{"id": "town", "demand_kw": 90}])
    keys["ders"]["quadratic_cost"] = 0.001
    result = dm.run(keys | {"output": {"record": "summary"}})
    assert "markup" not in result.summary
    assert list(result.prices.supplied_kw) == pytest.approx([100 / 3] * 3, rel=1e-5)
    assert set(result.prices.status) == {"capped"}


def test_a_plan_sees_nothing_beyond_its_periods():
    keys = monopoly()
    keys["coalitions"]["plan_periods"] = 1
    short, myopic = dm.run(keys), dm.run(keys | {"coalitions": {"members": ["d0"]}})
    assert list(short["withholding_plans"].period) == [0, 1, 2]
    assert_same_tables(short, myopic, ["prices"], ["rounds"], close=1e-5)


def busy(**keys):
    """Line losses, loads, exports, and members with and without a store."""
    ders = plain_ders(
        [40, 30, 20, 50, 0],
        [0.01, 0.02, 0.05, 0.09, 0],
        quadratic_cost=[1e-4, 0, 2e-4, 1e-3, 0],
        profile=["sun", "sun", "", "", ""],
        storage_kwh=[40, 20, 0, 0, 0],
        load_kw=[0, 0, 4, 6, 20],
        value_per_kwh=[None, None, None, None, 0.15],
        bus=["1", "2", "1", "0", "2"],
    )
    lines = pd.DataFrame({"from_bus": ["0", "1"], "to_bus": ["1", "2"], "r_ohm": [1, 2]})
    upstream = {"bus": "0", "import_price_per_kwh": 0.25, "export_price_per_kwh": 0.03}
    keys = {"grid": {"lines": lines, "voltage_kv": 1}, "upstream": upstream} | keys
    keys = market(ders, [1, 0.8, 0, 0], {"bus": "0", "demand_kw": [10, 20, 50, 70]}, **keys)
    keys["coalitions"]["members"] = ["d0", "d1", "d2"]
    return keys


def test_the_day_goes_as_it_was_told_in_any_engine_and_under_faults():
    result = dm.run(busy())
    (plan,) = result["withholding_plans"].itertuples()
    assert plan.proven
    assert earned(result) == pytest.approx(plan.profit, rel=1e-5)
    assert earned(result) > 1.02 * earned(
        dm.run(busy() | {"coalitions": {"members": ["d0", "d1", "d2"]}})
    )
    stored_kwh = result["storage"].groupby("period").stored_kwh.sum()
    assert list(stored_kwh) == pytest.approx(list(result["withholding"].stored_kwh), abs=1e-3)
    assert_accounts(result)
    faulty = dm.run(busy(engine={"mode": "fleet"}, messages={"loss": 0.1, "max_attempts": 50}))
    assert_same_tables(result, faulty, ["withholding", "dispatch"], close=1e-5)


def test_it_plans_again_when_forecasts_miss_and_calls_that_an_estimate():
    keys = monopoly(forecast={"error": 0.3}, utilities=[{"id": "town", "demand_kw": 30}])
    keys["profiles"]["sun"] = [0.5, 0.2, 0]
    result = dm.run(keys)
    assert len(result["withholding_plans"]) > 1
    assert not result["withholding_plans"].proven.any()
    assert any("estimate, because forecasts miss" in text for text in result.summary["warnings"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"members": ["d2"]}, "no member has a store"),
        ({"members": {"a": ["d0"], "b": ["d1"]}}, "single coalition"),
        ({"cheating": {}}, "Remove cheating"),
        ({"information": "probes"}, "information: ladder"),
        ({"pricing": "best", "most_programs": 3}, "no effect"),
    ],
)
def test_what_a_plan_does_not_cover_is_refused(change, words):
    keys = busy()
    keys["coalitions"] |= change
    with pytest.raises(dm.InputError, match=words):
        dm.run(keys)


def test_a_member_whose_store_serves_a_load_is_refused():
    keys = monopoly()
    keys["ders"]["load_kw"] = 2
    with pytest.raises(dm.InputError, match="'d0' serves its own load"):
        dm.run(keys)
