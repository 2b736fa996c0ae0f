"""Members that look ahead, and cheats that take their fellows' sales."""

import numpy as np
import pytest
from markets import assert_same_tables, plain_ders
from two_sided import assert_accounts

from dermarket.runs import InputError, load_scenario, run

TOWN = [{"id": "town", "demand_kw": [150] * 6, "value_per_kwh": 0.2, "quadratic_value": 0.001}]


def cartel(scenario, members, columns=None, **cheating):
    ders = plain_ders([100] * members, [0.04] * members, coalition=["club"] * members)
    keys = {
        "market": {"mechanism": "coalition"},
        "coalitions": {"cheating": {"detection": 1} | cheating},
    }
    return run(scenario(ders | (columns or {}), utilities=TOWN, **keys))


@pytest.mark.parametrize("members", [2, 3, 5, 8])
def test_a_grim_cartel_holds_exactly_from_the_textbook_patience(scenario, members):
    needed = ((members - 1) / (members + 1)) ** 2
    holds = cartel(scenario, members, punishment="grim", patience=needed + 1e-6)
    assert list(holds["loyalty"].patience_needed) == pytest.approx([needed] * 6 * members)
    assert list(holds.prices.price_per_kwh) == pytest.approx([0.12] * 6)
    assert holds.summary["cheats"] == holds.summary["punished_periods"] == 0
    breaks = cartel(scenario, members, punishment="grim", patience=needed - 1e-6)
    assert breaks["cheating"].excess_kw[0] == pytest.approx(20 * (members - 1) / members, rel=1e-3)
    assert list(breaks.prices.price_per_kwh[1:]) == pytest.approx([0.04] * 5)
    assert breaks.summary["punished_periods"] == 5
    assert_accounts(breaks)


def test_a_punishment_ends_and_a_member_has_its_own_patience(scenario):
    # Of three, each gains a third of its payout, so it needs δ + δ² ≥ 1/3.
    result = cartel(scenario, 3, {"patience": ["", 0.1, ""]}, punishment=2)
    assert result.summary["patience_needed"] == pytest.approx((np.sqrt(7 / 3) - 1) / 2)
    assert list(result["loyalty"].loyal[:3]) == [True, False, True]
    assert list(result.prices.price_per_kwh > 0.05) == [True, False, False] * 2
    other = run(result.scenario.changed({"engine.mode": "fleet", "messages.loss": 0.2}))
    assert_same_tables(result, other, ["dispatch", "loyalty"], close=1e-6)


def test_no_patience_holds_a_cartel_that_rarely_sees_a_cheat(scenario):
    assert cartel(scenario, 3, punishment=1, detection=0.3).summary["patience_needed"] is None


def test_a_cheat_in_a_cartel_of_everyone_takes_its_fellows_sales(scenario):
    ders = plain_ders([500] * 4, [0] * 4, quadratic_cost=[0.001] * 4, coalition=["club"] * 4)
    keys = {"market": {"mechanism": "coalition"}, "coalitions": {"cheating": {"detection": 0}}}
    result = run(scenario(ders, 120, **keys))
    first = result["cheating"].iloc[0]
    # 90 kW more at the cap of 1 cost it 13.5, and take three quarters of its payout of 29.1.
    assert (first.excess_kw, first.expected_gain) == pytest.approx((90, 90 - 13.5 - 21.825))
    assert result.dispatch.delivered_kw.sum() == pytest.approx(120)
    assert_accounts(result)


def test_refusals(scenario):
    with pytest.raises(InputError, match="none, grim or a number of periods"):
        load_scenario("patience", {"coalitions.cheating.punishment": "harsh"})
    with pytest.raises(InputError, match="'d1' has a patience of 1"):
        cartel(scenario, 2, {"patience": [0.5, 1]})
