"""A coalition against buyers that answer the price, imports and exports."""

import numpy as np
import pytest
from leaders import Market
from markets import assert_same_tables, plain_ders, random_lines
from two_sided import assert_accounts, random_market

from dermarket.runs import load_scenario, run

SEEDS = 8
TOWN = [{"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}]
PLANT = plain_ders([100], [0.04], quadratic_cost=[0.0005], coalition=["club"])
LEADS = {"mechanism": "coalition"}


@pytest.mark.parametrize(
    ("upstream", "price", "produced", "export_kw", "lost"),
    [
        ({"import_price_per_kwh": 0.11}, 0.11, 45, 0, 0.625 / 6),
        # Marginal revenue, 0.2 − 0.004q, meets the export price at 20 kW.
        ({"export_price_per_kwh": 0.12}, 0.16, 80, 60, 0.4),
        # With 10 kW exported it meets the marginal cost, 0.05 + 0.001q, at 30 kW.
        ({"export_price_per_kwh": 0.12, "export_limit_kw": 10}, 0.14, 40, 10, 0.6),
    ],
)
def test_a_leader_with_the_grid_above(scenario, upstream, price, produced, export_kw, lost):
    result = run(scenario(PLANT, utilities=TOWN, upstream=upstream, market=LEADS))
    row, summary = result.prices.iloc[0], result.summary
    found = (
        row.price_per_kwh,
        result.dispatch.delivered_kw[0],
        row.export_kw,
        summary["welfare_lost"],
    )
    assert found == pytest.approx((price, produced, export_kw, lost))
    opened = run(result.scenario.changed({"market.mechanism": "open"}))
    assert opened.summary["welfare"] - summary["welfare"] == pytest.approx(lost)
    assert summary["markup"] == pytest.approx(price / opened.prices.price_per_kwh[0] - 1)
    assert assert_accounts(result).get("aggregator", 0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("rivals", [2, 4])
def test_rivals_with_constant_costs_reach_the_cournot_price(scenario, rivals):
    ders = plain_ders([100] * rivals, [0.04] * rivals, coalition=list("abcd"[:rivals]))
    result = run(scenario(ders, utilities=TOWN, market=LEADS))
    assert result.prices.price_per_kwh[0] == pytest.approx((0.2 + rivals * 0.04) / (rivals + 1))


def best_profit(ders, keys, inside, open_price):
    """Try many prices, and at each many exports. The members have no loads."""
    (town,), upstream = keys["utilities"], keys["upstream"]
    plants = Market(ders["cost_per_kwh"], ders["quadratic_cost"], ders["capacity_kw"], 0)
    value, slope = ders["value_per_kwh"], 2 * ders["quadratic_value"] + 1e-15
    buy, sell = upstream["import_price_per_kwh"], upstream.get("export_price_per_kwh", -9)
    steps = np.concatenate(
        [plants.a, value[value > 0], [buy, sell, town.get("value_per_kwh", 1), 1]]
    )
    prices = np.concatenate([np.linspace(open_price, 0.35, 1500), steps - 1e-11, steps + 1e-11])
    prices = prices[(prices > open_price) & (prices <= 1)]
    loads = np.clip((value - prices[:, None]) / slope, ders["min_load_kw"], ders["load_kw"])
    left = np.where(np.isnan(value), ders["load_kw"], loads).sum(axis=1)
    own = (town.get("value_per_kwh", 9) - prices) / (2 * town.get("quadratic_value", 0) + 1e-15)
    left += own.clip(0, town["demand_kw"]) - plants.supply(prices)[:, ~inside].sum(axis=1)
    limit = upstream.get("export_limit_kw", 1e4)
    left += limit * (prices < sell) - upstream.get("import_limit_kw", 1e4) * (prices > buy)
    sales = np.minimum(left.clip(0), plants.supply(prices)[:, inside].sum(axis=1))
    exports = (plants.supply(sell)[0, inside].sum() - sales).clip(0, limit) * (prices > sell)
    lifted = Market(plants.a + 1, plants.b, plants.limit, 0, cap=3)  # so that no cost is negative
    cost = lifted.cost(inside, sales + exports) - (sales + exports)
    return max((prices * sales + sell * exports - cost).max(), 0)


@pytest.mark.parametrize("negative", [False, True])
def test_the_leader_earns_what_brute_force_finds(scenario, negative):
    raised = 0
    for seed in range(SEEDS):
        ders, keys = random_market(np.random.default_rng(seed), negative=negative)
        inside = np.arange(10) < 5
        ders |= {"transformer_loss": np.zeros(10), "coalition": np.where(inside, "club", "")}
        ders["capacity_kw"] = np.where(inside, ders["capacity_kw"] + 10, ders["capacity_kw"])
        for name in ("load_kw", "min_load_kw", "quadratic_value"):
            ders[name] = ders[name] * ~inside
        keys["market"] |= LEADS
        result = run(scenario(ders, engine={"mode": ["agents", "fleet"][seed % 2]}, **keys))
        assert_accounts(result)
        power, own = result["market_power"].iloc[0], result["coalition_results"].iloc[0]
        best = max(best_profit(ders, keys, inside, power.open_price_per_kwh), own.open_profit)
        assert best - 1e-6 <= result.dispatch.profit[inside].sum() <= best * 1.005 + 1e-6, seed
        assert own.profit == pytest.approx(own.best_profit, abs=1e-7), seed
        opened = run(result.scenario.changed({"market.mechanism": "open"}))
        lost = opened.summary["welfare"] - result.summary["welfare"]
        assert power.welfare_lost == pytest.approx(lost, abs=1e-7), seed
        raised += power.price_per_kwh > power.open_price_per_kwh + 1e-6
    assert raised > SEEDS / 3


SETTINGS = {
    "sharing": {"coalitions.compare_sharing": ["gain", "shapley", "nucleolus"]},
    "formation": {"coalitions.formation": "open", "coalitions.exit_fee": 0.01},
    "rivals": {"coalitions.members": {"a": ["d0", "d1", "d2"], "b": ["d3", "d4"]}},
    "cheating": {"coalitions.cheating": {"detection": 0.1, "fine_per_kwh": 0.01}},
    "first peak": {"coalitions.pricing": "first_peak"},
    "learning": {"coalitions.pricing": "learning"},
    "flow": {"grid.losses": "flow"},
    "several": {"market.supply": "indivisible"},
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_accounts_balance_and_a_fleet_with_faults_agrees(scenario, setting):
    for seed in range(SEEDS // 6):
        rng = np.random.default_rng(seed)
        ders, keys = random_market(rng, utilities=1 + (setting == "several"))
        ders["capacity_kw"] = ders["capacity_kw"] + 15
        keys["market"] |= LEADS
        keys["coalitions"] = {"members": [f"d{n}" for n in range(5)]}
        loaded = load_scenario(
            scenario(ders, 0, random_lines(rng, 5), 3, **keys), SETTINGS[setting]
        )
        result = run(loaded)
        assert result.converged or setting == "rivals", seed
        assert_accounts(result)
        assert not [text for text in result.warnings if "bid other" in text], seed
        other = run(loaded.changed({"engine.mode": "fleet", "messages.loss": 0.1}))
        assert_same_tables(result, other, ["dispatch"], close=1e-5)


def test_what_a_member_would_earn_outside_is_what_it_does_earn(scenario):
    ders = plain_ders([40, 50, 30], [0.03, 0.04, 0.05], quadratic_cost=[1e-4, 3e-4, 2e-4])
    keys = {"utilities": TOWN, "upstream": {"export_price_per_kwh": 0.06}, "market": LEADS}
    result = run(scenario(ders, coalitions={"members": ["d0", "d1", "d2"]}, **keys))
    for row in result["payouts"].itertuples():
        rest = [der for der in ders["id"] if der != row.der]
        left = run(result.scenario.changed({"coalitions.members": rest}))
        assert left.der_totals.set_index("der").payout[row.der] == pytest.approx(row.outside_profit)
