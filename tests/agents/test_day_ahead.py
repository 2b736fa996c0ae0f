import numpy as np
import pandas as pd
import pytest
from day_plans import KINDS, least_cost, random_day, run_cost
from markets import assert_same_tables
from two_sided import assert_accounts

from dermarket.agents.mechanisms.day_ahead.mechanism import DayAhead
from dermarket.runs import InputError, load_scenario, run

DAY_AHEAD = {"mechanism": "day_ahead"}


def small(ders, **keys):
    return load_scenario({"ders": pd.DataFrame(ders), "market": DAY_AHEAD} | keys)


def assert_limits(result):
    """Every store keeps its limits and its own balance, and so does the connection."""
    setup, rows = result.scenario.setup, result["storage"]
    der = pd.Index(setup.ders.ids).get_indexer(rows.der)
    size, kw, efficiency, end, _ = (term[der] for term in setup.ders.plants.storage)
    assert (rows.charge_kw * rows.discharge_kw == 0).all()
    assert rows.stored_kwh.between(0, size).all()
    assert rows.charge_kw.between(0, kw).all()
    assert rows.discharge_kw.between(0, kw).all()
    assert (rows.stored_kwh >= end - 1e-7)[rows.period == setup.periods - 1].all()
    rise = (rows.charge_kw * efficiency**0.5 - rows.discharge_kw / efficiency**0.5) * setup.hours
    level = rise.groupby(rows.der).cumsum() + setup.ders.plants.stored_kwh[der]
    np.testing.assert_allclose(level, rows.stored_kwh, atol=1e-7)
    if setup.upstream:
        assert result.prices.import_kw.max() <= setup.upstream.import_limit_kw
        assert result.prices.export_kw.max() <= setup.upstream.export_limit_kw


def test_a_store_waits_for_the_dear_period():
    ders = {"id": ["pv", "gas", "oil"], "capacity_kw": [16, 8, 50], "cost_per_kwh": [0, 0.1, 0.4]}
    ders |= {"storage_kwh": [8, 0, 0], "storage_efficiency": 1, "profile": ["sun", "", ""]}
    town = [{"id": "town", "demand_kw": [8, 8, 16]}]
    result = run(small(ders, profiles={"sun": [1, 0, 0]}, utilities=town))
    assert result.summary["system_cost"] == pytest.approx(1.6, rel=1e-4)
    assert result["storage"].stored_kwh.tolist() == pytest.approx([8, 8, 0], abs=1e-3)
    assert result.warnings == []


def test_a_battery_without_a_plant_buys_and_sells():
    ders = {"id": ["b"], "storage_kwh": 9, "storage_kw": 20, "storage_efficiency": 0.81}
    upstream = {"import_price_per_kwh": [0.1, 0.5], "export_price_per_kwh": [0.05, 0.4]}
    result = run(small(ders | {"storage_wear_per_kwh": 0.02}, upstream=upstream))
    assert result.der_totals.profit[0] == pytest.approx(8.1 * 0.38 - 10 * 0.1, rel=1e-4)
    assert result.warnings == []


def test_random_days_reach_the_central_optimum():
    for seed, kind in enumerate(KINDS * 2):
        result = run(random_day(seed, kind))
        least, plan = least_cost(result.scenario.setup), result["plans"].iloc[0]
        assert_accounts(result)
        assert_limits(result)
        assert plan.cost == pytest.approx(run_cost(result), abs=1e-7)
        assert plan.cost >= least - 1e-7
        if not result.warnings and kind != "negative":
            assert plan.cost == pytest.approx(least, rel=1e-4)
            assert plan.cost - plan.gap <= least + 1e-7
        assert kind == "negative" or not result.warnings


def test_agents_and_a_fleet_under_faults_agree():
    scenario = random_day(3, "limits", homes=6, periods=12)
    lossy = {"loss": 0.1, "duplicate": 0.05, "max_delay_rounds": 2}
    results = [run(scenario.changed(c)) for c in ({"engine.mode": "agents"}, {"messages": lossy})]
    assert_same_tables(*results, ["prices", "dispatch", "storage"], close=1e-6)


def test_groups_plan_by_themselves_in_one_batch(monkeypatch):
    groups, found, trade = [[0], [1], [0, 1], [1, 2, 3], [0, 1, 2, 3]], [], DayAhead.trade

    def also_in_groups(self, session):
        outcome = yield from trade(self, session)
        if session.period == 0:
            found.append((yield from self.plan_groups(session, list(map(np.array, groups)))))
        return outcome

    ders = pd.DataFrame({"id": list("abcd"), "capacity_kw": [6, 0, 3, 0], "cost_per_kwh": 0})
    ders = ders.assign(profile="sun", load_kw=[1, 2, 1, 3], storage_kwh=[0, 5, 4, 0])
    keys = {"profiles": {"sun": [0, 1, 0.7, 0]}, "engine": {"mode": "fleet"}}
    keys["upstream"] = {"import_price_per_kwh": [0.2, 0.3, 0.3, 0.4], "export_price_per_kwh": 0.06}
    plain = run(small(ders, **keys))
    monkeypatch.setattr(DayAhead, "trade", also_in_groups)
    assert_same_tables(plain, run(small(ders, **keys)))
    least = [least_cost(small(ders.iloc[group], **keys).setup) for group in groups]
    np.testing.assert_allclose(found[0].cost.sum(axis=1), least, rtol=1e-4)


def test_a_session_that_cannot_be_met_is_named():
    evs = pd.DataFrame({"der": "a", "arrive": [0, 1], "depart": 3, "energy_kwh": 9, "max_kw": 4})
    with pytest.raises(InputError, match=r"of 'a' from 1 to 3 cannot be met.*9 kWh.*give 8"):
        small({"id": ["a"], "load_kw": 1}, upstream={"import_price_per_kwh": [1, 1, 1]}, evs=evs)
