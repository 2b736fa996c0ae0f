"""A community's bills where no member has a choice, against hand-worked values and plain loops."""

from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from two_sided import assert_accounts

import dermarket as dm

RULES = ["market", "pro_rata", "static", "shapley", "nucleolus", "bargaining"]
TARIFF = {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.06}


def three(keys=(None, 0.9, 0.1), **community):
    """For one hour A has 4 kW to spare, and B and C lack 3 each."""
    ders = {"id": list("ABC"), "capacity_kw": [4, 0, 0], "cost_per_kwh": 0, "load_kw": [0, 3, 3]}
    return {
        "ders": pd.DataFrame(ders | {"sharing_key": keys}),
        "upstream": TARIFF,
        "community": {"compare_sharing": RULES} | community,
    }


def street(members, periods=12, seed=0, **community):
    rng = np.random.default_rng(seed)
    net_kw = rng.normal(rng.normal(0, 1, members), 1.5, (periods, members)).round(3)
    meters = pd.DataFrame(-net_kw, columns=[f"m{n}" for n in range(members)])
    return {"meters": meters, "upstream": TARIFF, "community": community}, net_kw.T


def column(result, name):
    return {rule: rows[name].to_numpy() for rule, rows in result["community"].groupby("rule")}


def saved(net_kw, group, per_kwh=0.24):
    own = net_kw[list(group)]
    return per_kwh * np.minimum(own.clip(0).sum(axis=0), -own.clip(max=0).sum(axis=0)).sum()


def test_the_worked_example():
    result = dm.run(three())
    expected = {
        "market": [0.96, 0, 0],
        "pro_rata": [0.48, 0.24, 0.24],
        "static": [0.408, 0.36, 0.048],  # B is credited all its 3 kW, and C 0.4
        "shapley": [0.56, 0.2, 0.2],
        "nucleolus": [0.72, 0.12, 0.12],
        "bargaining": [0.72, 0.12, 0.12],
    }
    for rule, saving in column(result, "saving").items():
        np.testing.assert_allclose(saving, expected.pop(rule), atol=1e-8)
        np.testing.assert_allclose(column(result, "alone")[rule], [-0.24, 0.9, 0.9])
    assert not expected and not result.warnings
    gains = column(result, "split_gain")
    np.testing.assert_allclose(gains["static"], [0.264, 0, 0.264])
    assert not gains["market"].any() and not gains["shapley"].any()
    further = result.summary["further_findings"]
    assert "The group of 'A', 'C' would gain 0.26 by splitting off" in further[1]
    figures = {"self_consumption": 1, "self_sufficiency": 2 / 3, "peak_import_kw": 2}
    figures |= {"self_consumption_alone": 0, "community_saving": 0.96, "shared_kwh": 4}
    assert {key: result.summary[key] for key in figures} == pytest.approx(figures)
    assert [bar.name for bar in result.plot("savings").data] == ["market (paid)", *RULES[1:]]


@pytest.mark.parametrize("rule", RULES)
def test_the_paid_bills_are_transfers_and_add_up_to_what_the_community_pays(rule):
    scenario, net_kw = street(5, sharing=rule, fee_per_kwh=0.05, incentive_per_kwh=0.11)
    result = dm.run(scenario)
    net, table = assert_accounts(result), result["community"]
    np.testing.assert_allclose(-net[table.der], table.bill)
    assert net["aggregator"] == pytest.approx(0, abs=1e-9)
    assert net["upstream"] == pytest.approx(result.summary["community_bill"])
    shared_kwh = saved(net_kw, range(5), 1)
    if rule == "static":
        takers = net_kw.min(axis=1) < 0
        shared_kwh = np.minimum(-net_kw.clip(max=0), net_kw.clip(0).sum(0) / takers.sum()).sum()
    assert table.saving.sum() == pytest.approx((0.24 - 0.05 + 0.11) * shared_kwh)
    assert result.summary["fees"] == pytest.approx(0.05 * shared_kwh)


@pytest.mark.parametrize("fee", [0, 0.1, 0.4])
def test_shapley_values_and_splits_are_those_of_brute_force(fee):
    scenario, net_kw = street(5, seed=1, compare_sharing=RULES, fee_per_kwh=fee)
    result, added = dm.run(scenario), np.zeros(5)
    for order in permutations(range(5)):
        values = [saved(net_kw, order[:size], 0.24 - fee) for size in range(6)]
        added[list(order)] += np.diff(values) / 120
    np.testing.assert_allclose(column(result, "saving")["shapley"], added)
    groups = [list(group) for size in range(1, 5) for group in combinations(range(5), size)]
    for rule, saving in column(result, "saving").items():
        gain = max(saved(net_kw, group, 0.24 - fee) - saving[group].sum() for group in groups)
        assert column(result, "split_gain")[rule].max() == pytest.approx(max(gain, 0), abs=1e-6)
    assert ("better off alone, by up to" in result.summary["findings"][1]) == (fee > 0.24)


def test_above_twelve_members_shapley_values_are_sampled_and_a_split_is_searched_for():
    """With one period, n takers of 1 kW and one giver of k kW, the giver adds min(arrivals, k)."""
    meters = pd.DataFrame({"giver": [-4]} | {f"m{n}": [1] for n in range(14)})
    community = {"sharing": "pro_rata", "compare_sharing": ["shapley"], "shapley_samples": 400}
    result = dm.run({"meters": meters, "upstream": TARIFF, "community": community})
    giver = 0.24 * np.minimum(np.arange(15), 4).mean()
    misses = column(result, "saving")["shapley"] - [giver, *[(0.96 - giver) / 14] * 14]
    scores = np.abs(misses) / column(result, "standard_error")["shapley"]
    assert 0.3 < scores.mean() < 1.5 and scores.max() < 4
    gains = column(result, "split_gain")["pro_rata"]
    assert np.count_nonzero(gains) == 5 and gains[0] == pytest.approx(0.48 * 10 / 14)


def test_a_price_for_shared_energy_can_leave_a_member_better_off_alone():
    result = dm.run(three(sharing="pro_rata", compare_sharing=[], price_per_kwh=0.02))
    np.testing.assert_allclose(result["community"].saving, [-0.16, 0.56, 0.56])
    assert "'A' would be better off alone, by up to 0.16" in result.summary["findings"][1]


def test_a_stored_result_has_the_same_bills(tmp_path):
    result = dm.run(three(), out=tmp_path / "out")
    for again in (dm.load_result(tmp_path / "out"), dm.run(tmp_path / "out")):
        pd.testing.assert_frame_equal(again["community"], result["community"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upstream": {"export_price_per_kwh": 0.06}}, "Add upstream.import_price_per_kwh"),
        ({"upstream": TARIFF | {"export_limit_kw": 1}}, "with an upstream limit .* day_ahead"),
        ({"market": {"mechanism": "pay_as_bid"}}, "under pay_as_bid"),
        ({"utilities": [{"id": "town", "demand_kw": 1}]}, "a utility is none"),
        ({"community": {"sharing": "gain"}}, "no sharing rule 'gain'"),
        ({"community": {"price_per_kwh": 0.1}}, "no effect without"),
        (three(keys=(0.5, 0.5, 0.5)), "adds up to 1.5"),
        (street(13, sharing="nucleolus")[0] | {"ders": None}, "up to 12 members"),
    ],
)
def test_what_cannot_be_billed_is_refused(changes, message):
    with pytest.raises(dm.InputError, match=message):
        dm.load_scenario(three() | changes)
