"""Stores, forecast errors and faults where they meet coalitions, clusters and several utilities."""

import numpy as np
import pytest
from markets import assert_balances, plain_ders

from dermarket.agents import Der
from dermarket.agents.runtime.faults import LOST, Faults
from dermarket.market import ConvexCurve
from dermarket.runs import run


def test_what_a_coalition_withholds_is_stored_and_sold_later(scenario):
    # By day the outsider supplies 100·λ of 8 kW, so the member, at no cost, sells 4 at λ = 0.04.
    ders = plain_ders(
        [10, 100],
        [0, 0],
        quadratic_cost=[0, 0.005],
        profile=["sun", ""],
        coalition=["club", ""],
        storage_kwh=[20, 0],
        storage_efficiency=[0.81, 1],
    )
    keys = {"profiles": {"sun": [1, 0]}, "periods": {"minutes": 15}}
    result = run(scenario(ders, [8, 20], market={"mechanism": "coalition"}, **keys))
    assert list(result["storage"].stored_kwh) == pytest.approx([6 * 0.9 / 4, 0])
    assert list(result.dispatch.delivered_kw) == pytest.approx([4, 4, 4.86, 15.14])
    assert list(result.prices.price_per_kwh) == pytest.approx([0.04, 0.1514])
    assert_balances(result)


def test_a_store_under_flow_gives_the_lines_losses_too(scenario):
    ders = plain_ders([0], [0.05], bus=["1"], transformer_loss=[0.1], storage_kwh=[50])
    ders |= {"storage_start_kwh": [50], "storage_efficiency": [1]}
    lines = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [2]}
    grid = {"lines": "lines.csv", "voltage_kv": 1, "losses": "flow"}
    # 20 kW at the line's middle lose 0.8 kW, and each end supplies half.
    result = run(scenario(ders, 19.6, lines, grid=grid))
    assert result["storage"].discharge_kw[0] == pytest.approx(20.4 * 1.1)


@pytest.mark.parametrize(("cheap_kw", "bill"), [(10, 0.32), (8, 0.16), (5, 0.1)])
def test_falling_short_does_not_pay_in_a_dear_cluster(scenario, cheap_kw, bill):
    # Two clusters sell 8 kW at 0.02 and 2 kW at 0.08, and the dear one produces nothing.
    ders = plain_ders([10, 10], [0.02, 0.08], metered_profile=["cheap", "none"])
    profiles = {"cheap": cheap_kw / 10, "none": 0}
    result = run(scenario(ders, 10, profiles=profiles, market={"mechanism": "fair_sharing"}))
    assert list(result["imbalance"].sold_kw)[-1] == pytest.approx(2)
    assert result.dispatch.revenue[1] == pytest.approx(0)
    assert result.summary["buyer_cost"] == pytest.approx(bill)
    assert_balances(result)


class Cubic(Der):
    def cost_curve(self, available_kw, buyer):
        usual = super().cost_curve(available_kw, buyer)
        return ConvexCurve(
            lambda kw: usual.cost_per_hour(kw) + 1e-5 * kw**3,
            lambda kw: usual.marginal_cost(kw) + 3e-5 * kw**2,
            usual.limit_kw,
        )


def test_a_users_cost_counts_on_all_sales_in_the_second_market(scenario):
    ders = plain_ders([10, 100], [0.01, 0.05], metered_profile=["none", ""])
    utilities = [{"id": "town", "demand_kw": 12}, {"id": "port", "demand_kw": 18}]
    result = run(scenario(ders, utilities=utilities, profiles={"none": 0}), der_class=Cubic)
    assert result.summary["der_cost"] == pytest.approx(0.05 * 30 + 1e-5 * 30**3)
    assert result.prices.imbalance_price_per_kwh.max() == pytest.approx(0.05 + 3e-5 * 30**2)


def test_a_failed_second_market_leaves_no_figures_of_the_first(scenario):
    ders = plain_ders([10] * 3, [0.02, 0.03, 0.04], coalition=["club", "club", ""])
    ders |= {"metered_profile": ["none", "", ""]}

    class Erratic(Der):
        def cost_curve(self, available_kw, buyer):
            return super().cost_curve(available_kw or np.nan, buyer)

    path = scenario(ders, 8, profiles={"none": 0}, market={"mechanism": "coalition"})
    result = run(path, der_class=Erratic)
    assert not result.summary["converged"]
    assert "buyer_extra_cost" not in result.summary
    assert "payouts" not in result.tables


@pytest.fixture
def lose(monkeypatch):
    """Lose every message of one kind in the first period. Returns the `messages` block."""
    scatter = Faults.scatter

    def arrange(kind):
        def lossy(faults, letter):
            lost = faults._period == 0 and type(letter.message).__name__ == kind
            return [(LOST, letter)] if lost else scatter(faults, letter)

        monkeypatch.setattr(Faults, "scatter", lossy)
        return {"max_delay_rounds": 1, "max_attempts": 2}

    return arrange


def test_moves_of_a_period_that_fails_are_not_kept(scenario, lose):
    ders = plain_ders([100] * 3, [0] * 3, quadratic_cost=[0.001] * 3, coalition=["club", "", ""])
    keys = {"market": {"mechanism": "coalition"}, "coalitions": {"formation": "open"}}
    result = run(scenario(ders, [60, 60], messages=lose("Receipt"), **keys))
    assert list(result.prices.converged) == [False, True]
    assert result.summary["moves"] == result.summary["final_members"] - 1 > 0


def test_a_store_drained_for_a_dropped_sale_is_reported(scenario, lose):
    ders = plain_ders([0], [0.02], storage_kwh=[10], storage_start_kwh=[10], storage_efficiency=[1])
    result = run(scenario(ders, [1, 1], messages=lose("Reading")))
    assert (result.summary["supplied_kwh"], *result["storage"].stored_kwh) == pytest.approx((1, 8))
    assert any("stores may lack energy" in text for text in result.warnings)


def test_selling_more_than_plant_and_store_hold_is_reported(scenario):
    class Boastful(Der):
        def forecast_kw(self, period):
            return 2 * super().forecast_kw(period)

    result = run(scenario(plain_ders([10], [0.05], storage_kwh=[5]), 15), der_class=Boastful)
    assert "sold more than they produced" in result.warnings[0]


def test_no_fine_is_lost_on_a_coalition_of_one(scenario):
    ders = plain_ders([100] * 2, [0] * 2, quadratic_cost=[0.001] * 2, coalition=["club", ""])
    cheating = {"detection": 1, "fine_per_kwh": 1e-4}
    keys = {"coalitions": {"pricing": "learning", "cheating": cheating}}
    assert_balances(run(scenario(ders, [60] * 14, market={"mechanism": "coalition"}, **keys)))


def test_a_rival_that_sells_nothing_does_not_set_the_price(scenario):
    # With no outsiders, the rival that has all the sales keeps them at any price.
    ders = plain_ders(
        [11, 13, 14], [0.04, 0.07, 0.08], quadratic_cost=[1e-4, 0, 0], coalition=["A", "B", "A"]
    )
    result = run(scenario(ders, [3.2, 5], market={"mechanism": "coalition", "price_cap": 0.2}))
    assert list(result.prices.price_per_kwh) == pytest.approx([0.2, 0.2])
    assert list(result["market_power"].sellers) == [1, 1]


def test_table_two_says_when_a_der_sells_at_a_loss(scenario):
    utilities = [{"id": name, "demand_kw": 20} for name in "uvw"]
    ders = plain_ders([100], [0.05], quadratic_cost=[0.001])
    result = run(scenario(ders, utilities=utilities, market={"allocation": "by_place"}))
    assert result.summary["der_profit"] == pytest.approx(0.09 * 60 - 0.05 * 60 - 0.001 * 60**2)
    assert "sold at a loss" in result.warnings[0]


def test_ders_that_are_all_offline_are_counted(scenario):
    result = run(scenario(messages={"offline": 1}))
    assert (*result.prices.silent_ders, *result.prices.status) == (3, "no_answer")
