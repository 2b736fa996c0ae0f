"""The upstream grid, buyers with a value, prosumers, and negative prices in the open market."""

import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables, plain_ders, random_lines
from two_sided import assert_accounts, optimum, random_market

from dermarket.runs import InputError, load_scenario, run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
SEEDS = 4
PLANT = plain_ders([100], [0.04], quadratic_cost=[0.0005])
TOWN = [{"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}]


@pytest.mark.parametrize(
    ("keys", "price", "produced", "used", "welfare"),
    [
        ({}, 0.28 / 3, 160 / 3, 160 / 3, 12.8 / 3),
        ({"upstream": {"import_price_per_kwh": 0.08}}, 0.08, 40, 60, 4.4),
        ({"upstream": {"export_price_per_kwh": 0.12}}, 0.12, 80, 40, 4.8),
        (
            {"market": {"mechanism": "coalition"}, "coalitions": {"members": ["d0"]}},
            0.136,
            32,
            32,
            3.584,
        ),
    ],
)
def test_a_plant_and_a_buyer_in_closed_form(scenario, keys, price, produced, used, welfare):
    result = run(scenario(PLANT, utilities=TOWN, **keys))
    row = result.prices.iloc[0]
    found = row.price_per_kwh, result.dispatch.delivered_kw[0], row.supplied_kw
    assert (*found, result.summary["welfare"]) == pytest.approx((price, produced, used, welfare))
    assert (row.unserved_kw, row.status) == (0, "cleared")
    assert assert_accounts(result).get("aggregator", 0) == pytest.approx(0, abs=1e-9)
    last = result.rounds.query("phase == 'open'").iloc[-1]
    assert keys or last.supply_kw == pytest.approx(last.demand_kw) == used


SETTINGS = {
    "no grid": {},
    "negative": {"negative": True},
    "path": {"losses": "path"},
    "flow": {"losses": "flow"},
    "several, no grid": {"utilities": 3},
    "several, negative": {"utilities": 2, "negative": True},
    "several, path": {"utilities": 3, "losses": "path", "loads": False},
    "several, flow": {"utilities": 3, "losses": "flow"},
    "no utility, path": {"utilities": 0, "losses": "path"},
    "no utility, flow": {"utilities": 0, "losses": "flow"},
}


def market(scenario, seed, losses=None, **options):
    rng = np.random.default_rng(seed)
    ders, keys = random_market(rng, **options)
    if losses:
        keys["grid"] = {"lines": "lines.csv", "voltage_kv": 2, "losses": losses}
    return load_scenario(scenario(ders, lines=losses and random_lines(rng, 5), **keys))


@pytest.mark.parametrize("setting", SETTINGS)
def test_random_markets_reach_clarabels_optimum(scenario, setting):
    compared = 0
    for seed in range(SEEDS):
        loaded = market(scenario, seed, **SETTINGS[setting])
        result = run(loaded.changed({"engine.mode": ["agents", "fleet"][seed % 2]}))
        assert result.converged, seed
        assert_accounts(result)
        if result.summary["unserved_kwh"] > 1e-6:
            continue
        welfare, prices = optimum(loaded)
        assert result.summary["welfare"] == pytest.approx(welfare, rel=1e-6, abs=1e-6), seed
        found = result["bus_prices"] if loaded.setup.flow else result.prices
        buying = found.get("served_kw", found.get("supplied_kw")) > 1e-6
        np.testing.assert_allclose(
            found.price_per_kwh[buying], prices[buying], atol=1e-6, err_msg=seed
        )
        compared += 1
    assert compared > SEEDS / 2


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_fleet_with_faults_gives_the_same(scenario, setting):
    loaded = market(scenario, 100, **SETTINGS[setting])
    other = run(loaded.changed({"engine.mode": "fleet", "messages": LOSSY}))
    assert_same_tables(run(loaded), other, ["prices", "dispatch"], ignore=["rounds"], close=1e-6)


def test_own_use_comes_before_the_meter(scenario):
    ders = plain_ders([50, ""], [0.05, ""], load_kw=[20, 10], bus=["1", "1"])
    result = run(scenario(ders, 15, {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [2]}))
    seller, buyer = (row for _, row in result.dispatch.iterrows())
    assert (seller.delivered_kw, seller.loss_kw, seller.load_kw) == pytest.approx((25, 1.25, 20))
    assert seller.cost == pytest.approx(0.05 * 46.25)
    assert (buyer.bought_kw, buyer.paid, buyer.profit) == pytest.approx((10, 0.55, -0.55))
    assert result.summary["supplied_kwh"] == pytest.approx(25)


def test_a_limit_that_binds_leaves_a_rent_and_then_a_shortage(scenario):
    upstream = {"import_price_per_kwh": [0.1, -0.02, 0.1], "import_limit_kw": 10}
    ders = plain_ders([10, 0], [0.3, 0], load_kw=[0, 10])
    result = run(scenario(ders, [5, 0, 30], upstream=upstream, market={"price_floor": -1}))
    assert list(result.prices.price_per_kwh) == pytest.approx([0.3, -0.02, 0.3])
    assert list(result.prices.unserved_kw) == pytest.approx([0, 0, 15])
    assert list(result.prices.unserved_load_kw) == pytest.approx([0, 0, 5])
    assert list(result.dispatch.load_kw[1::2]) == pytest.approx([10, 10, 5])
    assert assert_accounts(result)["aggregator"] == pytest.approx(2 * 10 * 0.2)


def test_the_floor_cuts_sellers_alike_and_says_so(scenario):
    result = run(scenario(plain_ders([30, 10], [-0.05, -0.01]), 20))
    assert (result.prices.price_per_kwh[0], *result.dispatch.delivered_kw) == pytest.approx(
        (0, 15, 5)
    )
    assert "market.price_floor" in result.warnings[0]
    result = run(result.scenario.changed({"market.price_floor": -0.1}))
    assert (result.prices.price_per_kwh[0], *result.dispatch.delivered_kw) == pytest.approx(
        (-0.05, 20, 0)
    )
    assert not result.warnings


def test_free_power_is_exported_before_it_is_spilled(scenario):
    upstream = {"import_price_per_kwh": 0.0, "export_price_per_kwh": 0.0}
    summary = run(scenario(plain_ders([30], [0.0]), 10, upstream=upstream)).summary
    assert (summary["import_kwh"], summary["export_kwh"]) == pytest.approx((0, 20))


def test_a_store_serves_its_own_load_and_the_grid_serves_all_that_is_offline(scenario):
    ders = plain_ders(
        [10], [0.0], profile=["sun"], load_kw=[4], storage_kwh=[5], storage_efficiency=[1]
    )
    keys = {"profiles": {"sun": [1, 0, 0]}, "upstream": {"import_price_per_kwh": 0.3}}
    result = run(scenario(ders, utilities=[], **keys))
    assert list(result.prices.utility) == [""] * 3
    assert (
        list(result.dispatch.bought_kw)
        == list(result.prices.supplied_kw)
        == pytest.approx([0, 0, 3])
    )
    offline = run(scenario(ders, 7, messages={"offline_ders": ["d0"], "max_attempts": 2}, **keys))
    assert list(offline.prices.import_kw) == [7] * 3


def test_pay_as_bid_pays_each_the_area_under_its_bid(scenario):
    ders = plain_ders([10, 30], [0.02, 0.05], quadratic_cost=[0, 0.001])
    result = run(scenario(ders, 30, market={"mechanism": "pay_as_bid"}))
    assert list(result.dispatch.revenue) == pytest.approx([0.2, 1.4])
    assert result.prices.iloc[0][
        ["price_per_kwh", "marginal_price_per_kwh"]
    ].tolist() == pytest.approx([1.6 / 30, 0.09])
    assert assert_accounts(result)["aggregator"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        (
            {},
            {"upstream": {"import_price_per_kwh": 0.1, "export_price_per_kwh": [0.1, 0.2]}},
            "period 1 it is 0.2",
        ),
        ({}, {"upstream": {"import_price_per_kwh": 0.1, "export_limit_kw": 5}}, "closed"),
        ({}, {"upstream": {}}, "give import_price"),
        ({}, {"utilities": []}, "needs a buyer"),
        ({}, {"market": {"price_floor": 2}}, "below price_cap"),
        ({}, {"market": {"price_flor": 2}}, "market.price_flor: unknown key.*price_floor"),
        ({"load_kw": [1], "min_load_kw": [2]}, {}, "line 2, column min_load_kw"),
        ({"load_kw": [-1]}, {}, "line 2, column load_kw"),
        ({"load_kw": [1], "quadratic_value": [2]}, {}, "value_per_kwh"),
        ({"load_kw": [1], "cost_per_kwh": [""]}, {}, "line 2, column cost_per_kwh"),
        ({"load_kw": [1], "load_profile": ["home"]}, {}, "unknown profile 'home'"),
        ({"load_kw": [1]}, {"market": {"mechanism": "fair_sharing"}}, "fixed demand"),
        ({"load_kw": [1]}, {"forecast": {"error": 0.1}}, "second market"),
    ],
)
def test_refusals(scenario, columns, keys, words):
    with pytest.raises(InputError, match=words):
        load_scenario(scenario(plain_ders([1], [1]) | columns, **keys))


@pytest.mark.parametrize("mechanism", ["open", "consensus", "peer", "day_ahead"])
@pytest.mark.parametrize("mode", ["agents", "fleet"])
def test_load_that_counts_as_unserved_is_not_served_by_a_plant_above_the_cap(mechanism, mode):
    ders = plain_ders([8, 3], [0.9, 0.05], load_kw=[10, 0], bus=["a", "a"])
    lines = pd.DataFrame({"from_bus": ["s"], "to_bus": ["a"], "r_ohm": [0.0]})
    market = {"mechanism": mechanism, "price_cap": 0.5}
    town = [{"id": "town", "bus": "s", "demand_kw": 0}]
    keys = {
        "ders": pd.DataFrame(ders),
        "utilities": town,
        "grid": {"lines": lines, "voltage_kv": 0.4},
    }
    result = run(keys | {"market": market, "engine": {"mode": mode}})
    assert result.summary["unserved_load_kwh"] == pytest.approx(7, abs=1e-2)
    assert result.dispatch.load_kw.sum() == pytest.approx(3, abs=1e-2)
    assert result.summary["der_cost"] == pytest.approx(0.15, abs=1e-3)
