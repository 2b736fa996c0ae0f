import numpy as np
import pytest
from leaders import Market, alike, random_market, trade
from markets import assert_balances

from dermarket.agents import DER_CLASSES, Der
from dermarket.market import SHARING_RULES, STRATEGIES, ConvexCurve, QuadraticCurve, Strategy
from dermarket.runs import InputError

RULES = ["gain", "shapley", "nucleolus"]


def test_three_of_ten_identical_ders(tmp_path):
    result = trade(tmp_path, alike(10), np.arange(10) < 3, coalitions={"compare_sharing": RULES})
    assert result.prices.price_per_kwh[0] == pytest.approx(0.04395604, abs=1e-8)
    assert result.dispatch.payout.tolist() == pytest.approx([0.4395604] * 3 + [0.4830335] * 7)
    payouts = result["payouts"]
    assert payouts.payout.tolist() == pytest.approx([0.4395604] * 12)
    assert payouts.open_profit.tolist() == pytest.approx([0.4] * 12)
    assert payouts.outside_profit.tolist() == pytest.approx([40 * 100 / 96**2] * 12)
    assert result["sharing"].in_core.tolist() == ["yes"] * 4
    summary = result.summary
    assert summary["markup"] == pytest.approx(9 / 91)
    assert summary["buyer_extra_cost"] == pytest.approx(8 * 9 / 91)
    assert summary["hhi"] == pytest.approx(1e4 * (21**2 + 7 * 10**2) / 91**2)
    assert summary["welfare_lost"] == pytest.approx(40 * (3 * 49 + 700) / 91**2 - 4)


def test_random_markets_end_to_end(tmp_path):
    rng, pivotal = np.random.default_rng(3), 0
    for _ in range(18):
        market, inside = random_market(rng, 12), rng.permutation(12) < rng.integers(1, 7)
        keys = {"coalitions": {"compare_sharing": RULES}, "periods": {"count": 1, "minutes": 30}}
        result = trade(tmp_path, market, inside, **keys)
        assert_balances(result)
        rows, price = result.dispatch, result.prices.price_per_kwh[0]
        profit = rows.profit[inside].sum()
        assert 2 * profit == pytest.approx(market.lead(inside)[1], rel=1e-5, abs=1e-9)
        assert (rows.delivered_kw <= market.supply(price * (1 + 1e-12))[0] + 1e-7).all()
        assert 2 * rows.payout[~inside].to_numpy() == pytest.approx(
            market.taker_profit(price)[0, ~inside], abs=1e-8
        )
        assert min(rows.profit.min(), rows.payout.min()) >= -1e-9
        by_rule = result["payouts"].groupby("rule")
        assert by_rule.payout.sum().tolist() == pytest.approx([profit] * 4, abs=1e-9)
        assert by_rule.get_group("production").payout.tolist() == pytest.approx(
            rows.payout[inside].tolist(), abs=1e-9
        )
        assert not by_rule.get_group("gain").better_in_open.any()
        short = market.supply(market.cap)[0, ~inside].sum() < market.demand_kw
        short &= market.supply(market.cap)[0, inside].any()
        assert result["coalition_results"].pivotal[0] == short
        assert any("cannot cover demand" in warning for warning in result.warnings) == short
        pivotal += short
    assert 2 < pivotal < 16


def test_sharing_by_hand(tmp_path):
    # At 0.05 the members sell 10 kW for 0.4. As price takers they would earn 0.4 and 0.1.
    market = Market([0.01, 0.04, 0.05], 0, [10, 10, 50], 10)
    result = trade(tmp_path, market, [True, True, False], coalitions={"compare_sharing": RULES})
    payouts = result["payouts"].groupby("rule").payout.agg(list)
    assert payouts.production == pytest.approx([0.3, 0.1])
    assert payouts.gain == pytest.approx([0.2, 0.2])
    assert payouts.shapley == payouts.nucleolus == pytest.approx([0.35, 0.05])
    assert result["payouts"].outside_profit[:2].tolist() == pytest.approx([0, 0])
    assert result.dispatch.delivered_kw.tolist() == pytest.approx([10, 0, 0])


@pytest.mark.parametrize(
    ("demand_kw", "inside", "price", "status"),
    [
        (0, [1, 0, 0], 0, "no_demand"),
        (15, [0, 0, 0], 0.02, "cleared"),
        (15, [1, 1, 0], 0.5, "cleared"),
        (50, [1, 0, 0], 0.5, "capped"),
        (50, [0, 0, 1], 0.02, "shortage"),
    ],
)
def test_edges(tmp_path, demand_kw, inside, price, status):
    market = Market([0.01, 0.02, 0.03], 0, [10, 10, 0], demand_kw, cap=0.5)
    result = trade(tmp_path, market, np.array(inside, bool))
    assert_balances(result)
    assert result.prices.price_per_kwh[0] == pytest.approx(price)
    assert result.prices.status[0] == status
    assert result.prices.supplied_kw[0] == pytest.approx(min(demand_kw, 20))
    assert any("Only the price cap" in text for text in result.warnings) == (price == 0.5)
    assert any("No DER is in a" in text for text in result.warnings) == (not any(inside))


def test_the_papers_search_is_a_setting(tmp_path):
    market, inside = Market([0.01, 0.05, 0.1], 0, [20, 1, 100], 10), [True, False, False]
    result = trade(tmp_path, market, inside, coalitions={"pricing": "first_peak"})
    row = result["coalition_results"].iloc[0]
    assert (row.price_per_kwh, row.profit, row.best_profit) == pytest.approx((0.0496, 0.396, 0.81))


def test_the_regulator_sets_demand_as_a_share_of_load(tmp_path):
    result = trade(tmp_path, alike(10, 1000), np.arange(10) < 3, rules={"demand_share": 0.2})
    assert result.prices.demand_kw[0] == 200
    assert result.prices.price_per_kwh[0] == pytest.approx(0.04395604)


def test_users_own_curves_and_rule(tmp_path, monkeypatch):
    class Cubic(Der):
        def cost_curve(self, available_kw, buyer):
            return ConvexCurve(lambda x: 1e-5 * x**3, lambda x: 3e-5 * x**2, 100.0)

    monkeypatch.setitem(DER_CLASSES._entries, "cubic", Cubic)
    monkeypatch.setitem(SHARING_RULES._entries, "first", lambda s: s.scaled(np.array([1.0, 0])))
    keys = {"columns": {"agent": ["cubic", "cubic", "cubic", ""]}, "engine": {"mode": "fleet"}}
    result = trade(tmp_path, alike(4), np.arange(4) < 2, coalitions={"sharing": "first"}, **keys)
    price = np.linspace(0.05, 0.25, 200_001)
    sales_kw = 200 - price / 0.002 - np.sqrt(price / 3e-5)
    profit = (price * sales_kw - 2e-5 * (sales_kw / 2) ** 3).max()
    assert_balances(result)
    assert result.dispatch.profit[:2].sum() == pytest.approx(profit, rel=1e-4)
    assert result.dispatch.payout[:2].tolist() == pytest.approx([profit, 0], abs=1e-3)
    assert result.warnings == []


def test_a_coalition_goes_by_bids_and_says_so(tmp_path, monkeypatch):
    class Greedy(Strategy):
        def bid(self, cost, period):
            return QuadraticCurve(cost.a + 0.01, cost.b, cost.limit_kw)

    monkeypatch.setitem(STRATEGIES._entries, "greedy", Greedy)
    result = trade(tmp_path, alike(4), np.arange(4) < 2, columns={"strategy": ["greedy"] * 4})
    assert result.prices.price_per_kwh[0] == pytest.approx(0.01 + 1.6 / 12)
    assert "bid other than their cost" in result.warnings[0]
    assert_balances(result)


@pytest.mark.parametrize(
    ("coalitions", "message"),
    [
        ({"members": ["d1", "d99x"]}, "members: there is no DER 'd99x'"),
        ({"members": {"a": ["d1"], "b": ["d1"]}}, "'d1' is listed twice"),
        ({"members": ["d1"], "production_share": 0.2}, "both choose the members"),
        ({"sharing": "shaply"}, "Did you mean 'shapley'"),
        ({"production_share": 1, "sharing": "nucleolus"}, "up to 12 members.*can have 13"),
        ({"formation": "open", "compare_sharing": ["nucleolus"]}, "up to 12 members"),
        ({"exit_fee": 1}, "exit_fee has no effect without formation"),
        ({"formation": "open", "pricing": "learning"}, "Use pricing: best"),
        ({"members": {"a": ["d1"], "b": ["d2"]}, "pricing": "first_peak"}, "single coalition"),
        ({"pricing": "learning", "sharing": "shapley"}, "does not know"),
        ({"members": {"a": [], "b": []}, "formation": "open", "max_coalitions": 1}, "2 are named"),
    ],
)
def test_refusals(tmp_path, coalitions, message):
    with pytest.raises(InputError, match=message):
        trade(tmp_path, alike(13), coalitions=coalitions)
