"""A power that is only rounding sets no price, joins no cluster and sells nothing."""

import pytest
from markets import plain_ders

from dermarket.market import STRATEGIES, QuadraticCurve, Strategy
from dermarket.runs import run

MECHANISMS = ["open", "feed_in", "all_together", "one_cluster", "fair_sharing", "coalition"]
LINES = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0.5]}
SLIVERS = {
    "emptied store": {
        "profile": ["", "", "dark"],
        "storage_kwh": [0, 0, 12],
        "storage_kw": [0, 0, 40],
        "storage_start_kwh": [0, 0, 0.7],
    },
    "profile": {"profile": ["", "", "dusk"]},
    "capacity": {"capacity_kw": [90, 35, 3e-15]},
    "own bid": {"strategy": ["", "", "sliver"]},
}


def later_periods(scenario, columns, mechanism, demand_kw, losses):
    ders = plain_ders([90, 35, 40], [0.04, 0.07, 0.8], transformer_loss=[0, 0, 0.03], bus=["1"] * 3)
    market = {"mechanism": mechanism}
    if mechanism == "feed_in":
        market["feed_in_tariff_per_kwh"] = 0.9
    keys = {"market": market, "profiles": {"dark": [0, 0, 0], "dusk": [0.1, 1e-16, 2e-17]}}
    if mechanism == "coalition":
        keys["coalitions"] = {"members": ["d1", "d2"]}
    if losses:
        keys["grid"] = {"lines": "lines.csv", "voltage_kv": 1, "losses": losses}
    result = run(scenario(ders | columns, [300, demand_kw, demand_kw], losses and LINES, **keys))
    return {
        name: table[table.period > 0] for name, table in result.tables.items() if "period" in table
    }


@pytest.mark.parametrize("sliver", SLIVERS)
@pytest.mark.parametrize("demand_kw", [70, 300])
def test_a_sliver_is_as_nothing(scenario, sliver, demand_kw):
    @STRATEGIES.add("sliver")
    class Sliver(Strategy):
        def bid(self, cost, period):
            return QuadraticCurve(cost.a, cost.b, 1e-16)

    for mechanism, losses in [*((name, None) for name in MECHANISMS), ("open", "flow")]:
        found, control = (
            later_periods(scenario, columns, mechanism, demand_kw, losses)
            for columns in (SLIVERS[sliver], {"capacity_kw": [90, 35, 0]})
        )
        assert list(found["prices"].price_per_kwh) == pytest.approx(
            list(control["prices"].price_per_kwh)
        )
        assert not found["dispatch"].query("der == 'd2'").delivered_kw.any()
        if "clusters" in control:
            assert list(found["clusters"].members) == list(control["clusters"].members)


def test_a_demand_that_is_only_rounding_is_none(scenario):
    prices = run(scenario(plain_ders([10], [0.05]), [5, 1e-16])).prices
    assert list(prices.status) == ["cleared", "no_demand"]
