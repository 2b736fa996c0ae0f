import pytest
from combinations import CHANGES, PAGE, SETTINGS, cells, declared, render, scenario
from markets import assert_same_tables
from two_sided import assert_accounts

from dermarket.runs import load_scenario, run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
MILD = {"loss": 0.02, "duplicate": 0.02}  # for those who wait for each other in every round


def test_the_manual_has_the_tables():
    assert PAGE.read_text(encoding="utf-8") == render(), "run tests/support/combinations.py"


def test_a_pair_of_features_is_refused_unless_it_is_declared():
    for name, (first, second), supported in declared():
        loaded = scenario(name, CHANGES[first] | CHANGES[second])
        assert (loaded is not None) == supported, (name, first, second)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_each_combination_balances_and_runs_alike_as_a_fleet_with_faults(setting):
    for loaded in cells(setting):
        result = run(loaded)
        assert result.converged, result.warnings
        assert result.prices.unserved_kw.sum() == 0
        net = assert_accounts(result)
        if not loaded.spec.upstream:  # or it may keep a rent
            assert net.filter(like="aggregator").sum() == pytest.approx(0, abs=1e-7)
        faults = MILD if loaded.spec.market.mechanism == "peer" else LOSSY
        other = run(loaded.changed({"engine.mode": "fleet", "messages": faults}))
        assert_same_tables(result, other, ["prices", "dispatch"], ignore=["rounds"], close=1e-6)


@pytest.mark.parametrize("example", ["vpp", "campus"])
def test_demand_response_accounts_for_its_money(example):
    result = run(load_scenario(example, {"periods.count": 1, "engine.mode": "fleet"}))
    total, operator = result.summary.get, result.prices.utility[0]
    income = total("bills", total("market_revenue", 0) - total("dr_pay"))
    expected = income - total("dg_pay") - total("supplier_pay")
    assert assert_accounts(result)[operator] == pytest.approx(expected)
