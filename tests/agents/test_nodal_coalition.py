"""A coalition under `grid.losses: flow`."""

import numpy as np
import pytest
from flow_markets import assert_sound, flow_scenario, reference_of
from markets import plain_ders

from dermarket.runs import InputError, load_scenario, run

COUPLER = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0]}
LEADING = {"mechanism": "coalition"}


def test_on_one_node_it_is_the_price_leader_of_the_closed_form(tmp_path):
    ders = plain_ders([500] * 10, [0] * 10, bus="1", quadratic_cost=1e-3)
    members = {"members": ["d0", "d1", "d2"]}
    result = run(flow_scenario(tmp_path, ders, 200, COUPLER, market=LEADING, coalitions=members))
    assert result.prices.price_per_kwh[0] == pytest.approx(0.04395604, rel=1e-3)
    assert list(result.dispatch.payout[:3]) == pytest.approx([0.4395604] * 3, rel=1e-5)
    assert result["markups"].open_profit[0] == pytest.approx(1.2)


@pytest.mark.parametrize(("limit_kw", "price"), [(30, 0.3), (100, 0.05)])
def test_its_power_comes_from_the_full_line(tmp_path, limit_kw, price):
    ders = plain_ders([100, 15, 15, 50], [0.05, 0.08, 0.1, 0.3], bus=["1", "0", "0", "0"])
    ders["coalition"] = ["", "local", "local", ""]
    lines = COUPLER | {"limit_kw": [limit_kw]}
    result = run(flow_scenario(tmp_path, ders, 50, lines, market=LEADING))
    assert result.prices.price_per_kwh[0] == pytest.approx(price, rel=1e-5)
    profit = (15 * 0.22 + 5 * 0.2) * (limit_kw == 30)
    assert result["markups"].profit[0] == pytest.approx(profit, rel=1e-5)
    assert list(result.dispatch.coalition) == ders["coalition"]
    assert_sound(result)


def test_only_the_cap_holds_a_pivotal_coalition(tmp_path):
    ders = plain_ders([100, 40], [0.05, 0.08], bus=["1", "0"], coalition=["", "local"])
    result = run(flow_scenario(tmp_path, ders, 50, COUPLER | {"limit_kw": [30]}, market=LEADING))
    assert result.prices.loc[0, ["price_per_kwh", "unserved_kw"]].tolist() == pytest.approx(
        [1, 0], abs=1e-5
    )
    assert "Only the price cap" in result.warnings[0]


def test_a_bid_that_starts_below_zero_can_be_marked_up_to_the_cap(tmp_path):
    # Its 10 kW cost -0.1 * 10 + 0.001 * 10², and fetch the cap of 1.
    ders = plain_ders([200], [-0.1], bus="1", quadratic_cost=1e-3, coalition="alone")
    found = run(flow_scenario(tmp_path, ders, 10, COUPLER, market=LEADING))["markups"].iloc[0]
    assert (found.markup_per_kwh, found.profit) == pytest.approx((1.08, 10.9), rel=1e-5)


def test_no_markup_on_a_fine_ladder_earns_more():
    keys = {"periods": {"count": 1, "start": "2025-03-20T19:00"}, "market.mechanism": "coalition"}
    result = run(load_scenario("congested", keys | {"coalitions.markups": "common"}))
    ders = result.scenario.setup.ders
    inside, profits = ders.labels("coalition") != "", []
    for markup in np.linspace(0, 0.25, 51):
        price, kw, *_ = reference_of(result, markup=markup * inside)
        profits.append(
            ((price[ders.bus] - ders.cost_per_kwh - ders.quadratic_cost * kw) * kw)[inside].sum()
        )
    found = result["markups"].iloc[0]
    assert found.open_profit == pytest.approx(profits[0], rel=1e-4)
    assert max(profits) - 1e-4 <= found.profit <= 1.04 * max(profits)
    assert found.profit > 3 * found.open_profit
    assert_sound(result)


def test_the_sharing_rules_pay_out_the_profit(tmp_path):
    # Alone, d1 can ask no more than the cost of d2, and d2 sells 5 kW at 0.3.
    ders = plain_ders([100, 15, 25, 50], [0.05, 0.08, 0.1, 0.3], bus=["1", "0", "0", "0"])
    rules = {
        "members": ["d1", "d2"],
        "sharing": "shapley",
        "compare_sharing": ["gain", "nucleolus"],
    }
    lines = COUPLER | {"limit_kw": [30]}
    result = run(flow_scenario(tmp_path, ders, 50, lines, market=LEADING, coalitions=rules))
    alone, both = np.array([15 * 0.02, 5 * 0.2]), 15 * 0.22 + 5 * 0.2
    shapley = alone + (both - alone.sum()) / 2
    payouts = result["markup_payouts"].groupby("rule").payout.agg(list)
    assert list(result.dispatch.payout[1:3]) == pytest.approx(shapley, rel=1e-4)
    assert payouts["nucleolus"] == pytest.approx(shapley, rel=1e-4)
    assert payouts["gain"] == pytest.approx([0.3 + 4 * 15 / 40, 4 * 25 / 40], rel=1e-4)
    assert_sound(result)


def test_a_coalition_too_large_to_value_or_empty_is_refused(tmp_path):
    ders, rules = plain_ders([1] * 7, [0.1] * 7, bus="1"), {"sharing": "shapley"}
    with pytest.raises(InputError, match="no DER is a member"):
        flow_scenario(tmp_path, ders, 1, COUPLER, market=LEADING)
    with pytest.raises(InputError, match="up to 6 members"):
        flow_scenario(
            tmp_path, ders | {"coalition": "c"}, 1, COUPLER, market=LEADING, coalitions=rules
        )


def test_each_bus_has_a_markup_of_its_own(tmp_path):
    # Behind its full line each member can ask the cost of the plant beside it: 0.3 and 0.6.
    lines = {"from_bus": ["0", "0"], "to_bus": ["1", "2"], "r_ohm": 0, "limit_kw": 30}
    ders = plain_ders([100, 50, 50, 50, 50], [0.05, 0.1, 0.1, 0.3, 0.6], bus=list("01212"))
    towns = [{"id": bus, "bus": bus, "demand_kw": 50} for bus in "12"]
    keys = {"market": LEADING, "coalitions": {"members": ["d1", "d2"]}, "utilities": towns}
    scenario = flow_scenario(tmp_path, ders, 0, lines, **keys)
    result = run(scenario)
    found = result["markups"].iloc[0]
    assert list(result["bus_markups"].markup_per_kwh) == pytest.approx([0.2, 0.5], rel=1e-4)
    assert (found.profit, found.common_profit) == pytest.approx((14, 10), rel=1e-4)
    assert found.profit + found.profit_gap == pytest.approx(50 * 0.2 + 50 * 0.5)
    assert found.search_finished
    assert_sound(result)
    common = run(scenario.changed({"coalitions.markups": "common"}))
    assert common["markups"].profit[0] == pytest.approx(10, rel=1e-4)
    assert not run(scenario.changed({"coalitions.most_trials": 3}))["markups"].search_finished[0]
