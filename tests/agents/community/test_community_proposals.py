"""Communities that prosumers form by proposal."""

import numpy as np
import pandas as pd
import pytest
from two_sided import assert_accounts

import dermarket as dm

NET_KW = np.random.default_rng(3).normal([[1], [-1]] * 3, 1.5, (6, 8)).round(2)


def street(sharing="pro_rata", changes=None, net_kw=NET_KW, **community):
    meters = pd.DataFrame({f"m{n}": -np.array(kw) for n, kw in enumerate(net_kw)})
    return {
        "meters": meters,
        "upstream": {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.06},
        "community": {"formation": "proposals", "sharing": sharing} | community,
    } | (changes or {})


def pro_rata(members):
    given, taken = NET_KW[members].clip(0), -NET_KW[members].clip(max=0)
    shared = np.minimum(given.sum(axis=0), taken.sum(axis=0))
    return 0.12 * sum(kw / (kw.sum(axis=0) + 1e-30) for kw in (given, taken)) @ shared


def test_a_member_keeps_out_one_that_would_halve_its_credit():
    result = dm.run(street(net_kw=[[4], [-4], [-4]]))
    table = result["community"]
    assert table.community[0] and sorted(table.saving) == pytest.approx([0, 0.48, 0.48])
    assert list(result["community_moves"].action) == ["found", "found"]
    assert "2 of 3 prosumers are members" in result.summary["findings"][1]


@pytest.mark.parametrize("seed", range(3))
def test_it_ends_where_nobody_can_gain_by_a_move_that_is_allowed(seed):
    result = dm.run(street(changes={"seed": seed}))
    table, net = result["community"], assert_accounts(result)
    np.testing.assert_allclose(-net[table.der], table.bill)
    assert net["aggregator"] == pytest.approx(0, abs=1e-9)
    outsiders = list(table.index[table.community == ""])
    assert len(outsiders) < 5
    for _, rows in table[table.community != ""].groupby("community"):
        members = list(rows.index)
        np.testing.assert_allclose(rows.saving, pro_rata(members))
        for outsider in outsiders:
            *then, own = pro_rata([*members, outsider])
            assert own < 1e-9 or (then < rows.saving - 1e-9).any()
    moves = result["community_moves"]
    assert (moves.saving_after >= moves.saving_before).all()


def test_a_size_limit_holds_and_a_high_fee_keeps_all_alone():
    table = dm.run(street("shapley", max_members=2))["community"]
    assert set(table[table.community != ""].groupby("community").size()) == {2}
    alone = dm.run(street(fee_per_kwh=0.3))
    assert "No community was founded" in alone.summary["findings"][1]
    assert (
        alone.summary["community_saving"] == alone.summary["self_sufficiency"] == pytest.approx(0)
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"engine": {"mode": "fleet"}},
        {"market": {"mechanism": "day_ahead"}},
        {"messages": {"loss": 0.05, "max_attempts": 12}},
    ],
)
def test_the_same_communities_form(changes):
    found, expected = (dm.run(street(changes=more))["community"] for more in (changes, {}))
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_members_that_have_a_choice_are_refused():
    stores = {"ders": pd.DataFrame({"id": ["m0"], "storage_kwh": [5]})}
    with pytest.raises(dm.InputError, match="this scenario has stores"):
        dm.run(street(changes=stores | {"market": {"mechanism": "day_ahead"}}))
