"""A community whose members plan, against Clarabel's optimum for each group."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from two_sided import Program, assert_accounts

import dermarket as dm

RULES = ["market", "pro_rata", "static", "shapley", "nucleolus", "bargaining"]
SUN = [0, 0.6, 1, 0.7, 0.1, 0]
EVENING = [0.4, 0.2, 0.2, 0.3, 1, 0.9]
HOMES = pd.DataFrame(
    {
        "id": ["roof", "battery", "both", "flat"],
        "capacity_kw": [8, 0, 3, 0],
        "cost_per_kwh": 0,
        "profile": "sun",
        "load_kw": [1, 2, 2, 3],
        "load_profile": "evening",
        "storage_kwh": [0, 8, 3, 0],
        "storage_kw": 3,
        "storage_efficiency": 0.81,
        "storage_wear_per_kwh": 0.02,
    }
)


def street(days=1, **changes):
    return {
        "ders": HOMES,
        "profiles": {"sun": SUN * days, "evening": EVENING * days},
        "upstream": {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.06},
        "market": {"mechanism": "day_ahead"},
        "community": {"sharing": "shapley", "compare_sharing": RULES},
        "engine": {"mode": "fleet"},
    } | changes


def least_cost(group, days=1, export_limit_kw=np.inf):
    program, stored = Program(), {}
    for sun, evening in zip(SUN * days, EVENING * days, strict=True):
        bus = {program.variable(linear=0.3): 1, program.variable(0, export_limit_kw, -0.06): -1}
        for home in HOMES.iloc[list(group)].itertuples():
            bus[program.variable(0, home.capacity_kw * sun)] = 1
            if home.storage_kwh:
                charge, give = program.variable(0, 3), program.variable(0, 3, 0.02)
                before = {stored[home.id]: 1} if home.id in stored else {}
                stored[home.id] = program.variable(0, home.storage_kwh)
                program.zero.append(
                    (before | {charge: 0.9, give: -1 / 0.9, stored[home.id]: -1}, 0)
                )
                bus |= {charge: -1, give: 1}
        program.zero.append((bus, HOMES.load_kw[list(group)].sum() * evening))
    return program.solve()[0]


def savings(**terms):
    alone = np.array([least_cost([n], **terms) for n in range(4)])
    groups = [group for size in range(1, 5) for group in combinations(range(4), size)]
    return {(): 0} | {g: alone[list(g)].sum() - least_cost(g, **terms) for g in groups}


def shapley(values):
    added = np.zeros(4)
    for order in permutations(range(4)):
        added[list(order)] += np.diff([values[tuple(sorted(order[:n]))] for n in range(5)]) / 24
    return added


def by_rule(result):
    return dict(list(result["community"].groupby("rule")))


@pytest.mark.parametrize("limit_kw", [np.inf, 1.0])
def test_savings_and_splits_are_those_of_a_central_solver(limit_kw):
    limit = {"upstream.export_limit_kw": limit_kw} if limit_kw < np.inf else {}
    result, values = dm.run(dm.load_scenario(street(), limit)), savings(export_limit_kw=limit_kw)
    rules, net = by_rule(result), assert_accounts(result)
    np.testing.assert_allclose(rules["shapley"].saving, shapley(values), atol=2e-3)
    np.testing.assert_allclose(-net[HOMES.id], rules["shapley"].bill)
    assert net["aggregator"] == pytest.approx(0, abs=1e-9) and not result.warnings
    assert rules["market"].extra_cost.sum() > 0.05  # the battery wears for its neighbours
    for rule, rows in rules.items():
        gain = max(v - rows.saving.iloc[list(g)].sum() for g, v in values.items() if len(g) < 4)
        assert rows.split_gain.max() == pytest.approx(gain, abs=4e-3)
        if rule != "static":
            assert rows.bill.sum() == pytest.approx(net["upstream"])
            assert rows.saving.sum() == pytest.approx(values[0, 1, 2, 3], abs=1e-3)
    assert limit or not rules["market"].split_gain.any()


def test_without_planned_groups_a_gain_is_never_overstated():
    result, values = dm.run(street(community={"sharing": "static"})), savings()
    rows = result["community"]
    group = tuple(np.flatnonzero(rows.split_gain))
    assert 0 < rows.split_gain.max() <= values[group] - rows.saving[list(group)].sum() + 1e-3
    assert "would gain at least" in result.summary["findings"][1]


@pytest.mark.parametrize(("replan_periods", "days"), [(4, 11), (6, 2)])
def test_alone_a_member_gets_nothing_of_what_the_community_has_stored(replan_periods, days):
    market = {"mechanism": "day_ahead", "horizon_periods": 6, "replan_periods": replan_periods}
    result = dm.run(street(days, market=market, community={}))
    assert any("on the low side" in text for text in result.warnings) == (replan_periods < 6)
    rows = result["community"]
    assert rows.alone[1] == pytest.approx(0.3 * 2 * days * sum(EVENING), abs=1e-2)
    assert rows.extra_cost[1] > 0  # in the community, its battery does work


@pytest.mark.parametrize("mode", ["agents", "fleet"])
def test_a_group_carries_its_own_energy_from_plan_to_plan(mode):
    """Before midnight the roof's power is paid for being taken, but only in a group with it."""
    meters = pd.DataFrame({"roof": [1, -30, 0, 0], "store": [0, 0, 3, 3], "car": [0, 0, 0, 1]})
    evs = pd.DataFrame({"der": ["car"], "arrive": 1, "depart": 4, "energy_kwh": 8, "max_kw": 11})
    ders = pd.DataFrame({"id": ["roof", "store", "car"], "cost_per_kwh": [-0.1, 0, 0]})
    keys = {"ders": ders.assign(storage_kwh=[0, 6, 0], storage_efficiency=1), "evs": evs}
    keys["market"] = {"mechanism": "day_ahead", "horizon_periods": 2, "price_floor": -1}
    keys |= {"upstream": {"import_price_per_kwh": 0.3}, "engine": {"mode": mode}}
    rows = dm.run(keys | {"meters": meters, "community": {"sharing": "shapley"}})["community"]
    assert list(rows.alone) == pytest.approx([0.3, 6 * 0.3, 9 * 0.3], abs=1e-3)
    # Each kWh from the roof saves 0.4, of which the roof gets half.
    assert list(rows.saving) == pytest.approx([14 * 0.2, 6 * 0.2, 8 * 0.2], abs=2e-3)


@pytest.mark.parametrize("replan_periods", [2, 6])
def test_forecast_errors_are_charged_alone_too(replan_periods):
    """The roof has no choice, so its bill alone is that of its meter."""
    market = {"mechanism": "day_ahead", "horizon_periods": 6, "replan_periods": replan_periods}
    result = dm.run(street(forecast={"error": 0.2}, market=market, community={}))
    roof = result.dispatch[result.dispatch.der == "roof"]
    bill = 0.3 * roof.bought_kw.sum() - 0.06 * roof.delivered_kw.sum()
    assert result["community"].alone[0] == pytest.approx(bill, abs=1e-3)
    assert any("bills alone are estimates" in text for text in result.warnings)


def test_plans_that_are_cut_short_are_warned_of():
    result = dm.run(street(market={"mechanism": "day_ahead", "max_rounds": 8}))
    assert any("the savings are rough" in text for text in result.warnings)


def test_load_that_the_connection_cannot_carry_is_a_loss():
    meters = pd.DataFrame({"a": [2], "b": [2]})
    upstream = {"import_price_per_kwh": 0.3, "import_limit_kw": 3}
    result = dm.run(street(ders=None, profiles={}, meters=meters, upstream=upstream))
    np.testing.assert_allclose(by_rule(result)["shapley"].saving, -(1 - 0.3) / 2, atol=1e-4)


def test_what_an_ev_or_a_store_lacks_counts_alone_and_together():
    ders = pd.DataFrame({"id": ["car", "store"], "load_kw": [1, 0], "storage_kwh": [0, 9]})
    ders = ders.assign(storage_end_kwh=[0, 9], storage_efficiency=1)
    evs = pd.DataFrame({"der": ["car"], "arrive": 0, "depart": 1, "energy_kwh": 7, "max_kw": 7})
    upstream = {"import_price_per_kwh": [0.3, 0.3], "import_limit_kw": 3}
    result = dm.run(street(ders=ders, evs=evs, profiles={}, upstream=upstream))
    # Alone they import 4 and 6 kWh. Together they have one connection, and lack 4 kWh more.
    assert result.summary["community_saving"] == pytest.approx(-4 * (0.99 - 0.3), abs=1e-2)
    assert any("count what they lack" in text for text in result.warnings)


def test_self_sufficiency_alone_goes_by_the_load_alone():
    """Alone the pump finds the grid too dear and stands still."""
    ders = {"id": ["roof", "pump", "flat"], "capacity_kw": [9, 0, 0], "cost_per_kwh": 0}
    ders |= {"load_kw": [1, 4, 1], "value_per_kwh": [None, 0.2, None]}
    summary = dm.run(street(ders=pd.DataFrame(ders), profiles={}, community={})).summary
    assert summary["self_sufficiency_alone"] == pytest.approx(1 / 2, abs=1e-3)
    assert summary["self_consumption_alone"] == pytest.approx(1 / 9, abs=1e-3)
    assert summary["self_consumption"] == pytest.approx(6 / 9, abs=1e-3)


def test_a_fee_counts_in_each_groups_saving():
    """Without stores, every shared kWh saves the spread less the fee."""
    community = {"sharing": "shapley", "fee_per_kwh": 0.1}
    netted = street(ders=HOMES.assign(storage_kwh=0), community=community)
    planned = dm.load_scenario(netted, {"upstream.import_limit_kw": 100})
    expected = dm.run(netted | {"market": {}})["community"].saving
    result = dm.run(planned)
    np.testing.assert_allclose(result["community"].saving, expected, atol=1e-3)
    assert any("no plan heeds them" in text for text in result.warnings)


@pytest.mark.parametrize(
    "changes",
    [{"engine": {"mode": "agents"}}, {"messages": {"loss": 0.05, "max_attempts": 12}}],
)
def test_agents_and_lost_messages_give_the_same_bills(changes):
    scenario = street(community={"sharing": "nucleolus"})
    found, expected = (dm.run(scenario | more)["community"].bill for more in (changes, {}))
    np.testing.assert_allclose(found, expected, atol=1e-6)
