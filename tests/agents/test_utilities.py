from functools import partial

import numpy as np
import pytest
from allocations import METHODS, Case, brute_force, optimum, random_case, supplies
from markets import assert_balances, assert_same_tables, plain_ders

from dermarket.agents import Der, MarketModel
from dermarket.agents.networks.allocation import heuristics
from dermarket.grid import InputError
from dermarket.market import ConvexCurve, QuadraticCurve
from dermarket.market.clearing.allocation import subsets
from dermarket.runs import load_scenario, run

FAULTS = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
ONE_BUS = {"from_bus": ["0"], "to_bus": ["1"], "r_ohm": [0.0]}  # a grid, but without losses


@pytest.fixture
def trade(tmp_path):
    def trade(case, supply="divisible", allocation="least_cost", market=None, **keys):
        market = {"supply": supply, "allocation": allocation} | (market or {})
        return run(case.write(tmp_path, market, **keys))

    return trade


def lossless(capacity_kw, cost, demand_kw, lines=None, cap=1.0, **columns):
    ders = plain_ders(capacity_kw, cost, bus=["1"] * len(cost), **columns)
    return Case(ders, [0] * len(demand_kw), demand_kw, lines, cap)


def suited(case, allocation):
    """Pooling needs every utility in one place."""
    return case._replace(buses=[0] * len(case.buses)) if allocation == "pooled" else case


@pytest.mark.parametrize("seed", range(6))
def test_the_equilibrium_is_clarabels_optimum(trade, seed):
    case = random_case(seed, awkward=False)
    result, (best_kw, prices) = trade(case), optimum(case)
    np.testing.assert_allclose(result.prices.price_per_kwh, prices, rtol=1e-5)
    np.testing.assert_allclose(supplies(result), best_kw, atol=1e-5 * max(case.demand_kw))
    assert result.summary["der_cost"] == pytest.approx(case.cost(best_kw), rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_a_degenerate_market_still_ends_in_an_equilibrium(trade, seed):
    case = random_case(seed)
    if case.lines is None and seed % 2:
        case = case._replace(ders=case.ders | {"bus": ["1"] * len(case.ders["id"])}, lines=ONE_BUS)
        case = case._replace(buses=[0] * len(case.buses))
    result = trade(case)
    assert result.converged
    assert_balances(result)
    supply_kw, prices = supplies(result), result.prices.price_per_kwh.to_numpy()
    wanted_kw, _ = optimum(case, prices=prices)
    earned, possible = (x.sum(axis=0) @ prices - case.cost(x) for x in (supply_kw, wanted_kw))
    assert possible - 1e-6 <= earned <= possible + 1e-4  # Clarabel may stop a little short
    assert (case.used_kw(supply_kw) <= case.column("capacity_kw") + 1e-9).all()
    short = result.prices[result.prices.unserved_kw > 0]
    assert (short.price_per_kwh == prices.max()).all() and "cleared" not in set(short.status)


@pytest.mark.parametrize("lines", [None, ONE_BUS])
@pytest.mark.parametrize(
    ("demand_kw", "cap", "price", "sold_kw", "status"),
    [
        ([4, 6], 1, 0.04, [10, 0, 0, 0], "cleared"),  # exactly full: the lowest price that does it
        ([10, 20], 1, 0.05, [10, 5, 15, 0], "cleared"),  # a tie
        ([30, 50], 1, 0.08, [10, 10, 30, 10], "shortage"),
        ([30, 50], 0.05, 0.05, [10, 10, 30, 0], "capped"),
    ],
)
def test_step_supplies_clear_as_they_do_for_one_utility(
    trade, lines, demand_kw, cap, price, sold_kw, status
):
    result = trade(lossless([10, 10, 30, 10], [0.04, 0.05, 0.05, 0.08], demand_kw, lines, cap))
    np.testing.assert_allclose(result.prices.price_per_kwh, price, rtol=1e-8)
    np.testing.assert_allclose(supplies(result).sum(axis=1), sold_kw, atol=1e-6)
    assert result.prices.status.iloc[-1] == status


@pytest.mark.parametrize(("supply", "allocation"), METHODS)
def test_nothing_to_buy_and_nothing_to_sell(trade, supply, allocation):
    case = lossless([0, 0], [0.04, 0.05], [[0, 0], [0, 5]], ONE_BUS)
    result = trade(case, supply, allocation)
    assert result.prices.status.tolist() == ["no_demand"] * 3 + ["no_supply"]
    assert result.converged and result.summary["unserved_kwh"] == 5


def test_discomfort_is_a_cost_of_the_total(trade):
    result = trade(lossless([100], [0.05], [10, 20], ONE_BUS, quadratic_cost=[1e-3]))
    np.testing.assert_allclose(result.prices.price_per_kwh, 0.05 + 2e-3 * 30)
    np.testing.assert_allclose(result.dispatch.cost, np.array([10, 20]) * (0.05 + 1e-3 * 30))


def test_a_search_that_is_cut_short_trades_nothing(trade):
    result = trade(random_case(1, awkward=False), market={"max_rounds": 2})
    assert not result.converged and result.prices.price_per_kwh.isna().all()
    assert not supplies(result).any() and "max_rounds" in result.warnings[0]


@pytest.mark.parametrize("seed", range(100, 105))
@pytest.mark.parametrize(("supply", "allocation"), METHODS[1:])
def test_every_allocation_is_feasible_and_no_cheaper_than_the_bound(
    trade, supply, allocation, seed
):
    case = suited(random_case(seed), allocation)
    result = trade(case, supply, allocation)
    supply_kw, row = supplies(result), result["allocation"].iloc[0]
    assert result.converged
    assert_balances(result)
    assert (case.used_kw(supply_kw) <= case.column("capacity_kw") + 1e-8).all()
    assert supply == "divisible" or (np.count_nonzero(supply_kw, axis=1) <= 1).all()
    assert result.summary["der_cost"] == pytest.approx(case.cost(supply_kw)) == row.cost
    assert row.excess_cost > -1e-6
    assert row.market_price_per_kwh == result.prices.price_per_kwh.max() <= case.cap


def test_sequential_splitting_as_in_the_paper(trade):
    result = trade(lossless([2, 2, 3], [0.05] * 3, [3, 4]), allocation="pooled")
    np.testing.assert_allclose(supplies(result), [[2, 0], [1, 1], [0, 3]])


def test_table_one_packs_by_profit_and_adjusts(trade):
    # The pool takes 4, 3, 2 and 1 kW. Best fit gives u0 4 + 2 and u1 3 + 1, and u1 then needs d4.
    case = lossless([1, 2, 3, 4, 5], [0.04, 0.03, 0.02, 0.01, 0.06], [5.6, 4.4])
    result = trade(case, "indivisible", "pooled")
    np.testing.assert_allclose(supplies(result).T, [[0, 1.6, 0, 4, 0], [1, 0, 3, 0, 0.4]])
    np.testing.assert_allclose(result.prices.price_per_kwh, [0.03, 0.06])
    np.testing.assert_allclose(result.prices.adjusted_kw, [0.4, 4.6])
    assert result.summary["adjusted_kwh"] == pytest.approx(5)
    assert result.summary["market_price_per_kwh"] == pytest.approx(0.06)
    assert result.summary["cost_gap"] == pytest.approx(0.212 / 0.2 - 1)
    assert result.summary["der_profit_at_market_price"] == pytest.approx(0.6 - 0.212)


def test_table_two_grants_three_wishes_as_in_the_paper(trade):
    result = trade(lossless([4, 100], [0.01, 0.05], [3, 3, 3]), allocation="by_place")
    np.testing.assert_allclose(supplies(result), [[3, 1, 0], [0, 2, 3]])
    np.testing.assert_allclose(result.prices.adjusted_kw, [0, 2, 3])
    assert result["allocation"].passes.item() == 2


def test_table_three_serves_the_largest_residual_first(trade):
    case = lossless([4, 3, 10, 10], [0.01, 0.02, 0.03, 0.04], [5, 6.5])
    result = trade(case, "indivisible", "by_place")
    np.testing.assert_allclose(supplies(result).T, [[0, 3, 0, 2], [4, 0, 2.5, 0]], atol=1e-9)


def test_a_table_two_that_does_not_end_is_replaced(trade, monkeypatch):
    monkeypatch.setattr(heuristics, "_MOST_PASSES", 1)
    case = random_case(2, awkward=False)
    result = trade(case, allocation="by_place", market={"cost_gap": False})
    assert result["allocation"].repaired.item() and "did not come to an end" in result.warnings[0]
    assert result.summary["der_cost"] == pytest.approx(case.cost(optimum(case)[0]))


@pytest.mark.parametrize("allocation", ["pooled", "by_place"])
def test_a_utility_left_short_is_repaired_or_said_to_be(trade, allocation):
    result = trade(lossless([3, 3, 2, 2, 2], [0.01] * 5, [6, 6]), "indivisible", allocation)
    assert result.summary["unserved_kwh"] == 0 and result["allocation"].repaired.item()
    assert "reassigned" in result.warnings[0]
    result = trade(lossless([4, 4], [0.01] * 2, [5, 3]), "indivisible", allocation)
    assert result.summary["unserved_kwh"] == pytest.approx(1)
    assert any("No assignment" in warning for warning in result.warnings)


def test_moves_and_swaps_against_brute_force(trade, monkeypatch):
    monkeypatch.setattr(subsets, "most_ders", lambda utilities: 0)
    gaps = []
    for seed in range(8):
        case = random_case(seed, count=7, buyers=3, awkward=False)
        _, least = brute_force(case)
        paper, ours = (
            trade(case, "indivisible", way).summary for way in ("by_place", "least_cost")
        )
        assert ours["unserved_kwh"] == paper["unserved_kwh"] == 0
        assert least * (1 - 1e-6) <= ours["der_cost"] <= paper["der_cost"] * (1 + 1e-9)
        gaps.append([ours["der_cost"] / least - 1, paper["der_cost"] / least - 1])
    ours, paper = np.mean(gaps, axis=0)
    assert ours < 0.005 and ours < paper / 3


def test_a_thousand_indivisible_ders_cost_within_one_percent_of_the_bound():
    utilities = [{"id": f"u{kw}", "demand_kw": kw} for kw in (1100, 1300, 1450, 1650)]
    changes = {"periods.count": 1, "profiles": {}, "ders.profiles": [], "utilities": utilities}
    changes |= {"market.supply": "indivisible", "engine.mode": "fleet"}
    result = run(load_scenario("square-1000", changes))
    assert 0 < result.summary["cost_gap"] < 0.01 and result.prices.rounds.max() <= 100


@pytest.mark.parametrize(("supply", "allocation"), METHODS)
def test_fleets_faults_and_offline_ders(trade, supply, allocation):
    case = suited(random_case(4, count=10, buyers=3, awkward=False), allocation)
    go = partial(trade, supply=supply, allocation=allocation)
    plain, names = go(case), ("prices", "dispatch", "rounds", "allocation")
    assert_same_tables(plain, go(case, engine={"mode": "fleet"}), names)
    faulty = go(case, messages=FAULTS, engine={"mode": "fleet"})
    assert_same_tables(plain, faulty, names, ignore=["step"])
    offline = go(case, messages={"offline_ders": ["d0"], "max_attempts": 2})
    rest = go(case._replace(ders={name: column[1:] for name, column in case.ders.items()}))
    np.testing.assert_allclose(supplies(offline)[1:], supplies(rest), atol=1e-9)


class Cubic(Der):
    def cost_curve(self, available_kw, buyer):
        a = self.asset.cost_per_kwh
        return ConvexCurve(lambda x: a * x + 1e-5 * x**3, lambda x: a + 3e-5 * x**2, available_kw)


def test_curves_of_ones_own(tmp_path):
    case = lossless([100, 100], [0.05, 0.05], [10, 30])
    result = run(case.write(tmp_path), der_class=Cubic)
    np.testing.assert_allclose(result.prices.price_per_kwh, 0.05 + 3e-5 * 20**2)
    assert result.summary["der_cost"] == pytest.approx(2 * (0.05 * 20 + 1e-5 * 20**3))
    case = case._replace(lines=ONE_BUS)
    result = run(case.write(tmp_path, {"supply": "indivisible"}), der_class=Cubic)
    np.testing.assert_allclose(result.prices.price_per_kwh, 0.05 + 3e-5 * np.array([100, 900]))
    assert result.summary["cost_gap"] is None and "cost gap is unknown" in result.warnings[0]
    with pytest.raises(InputError, match="DER 'd0' bids a curve"):
        run(case.write(tmp_path), der_class=Cubic)


def test_the_equilibrium_follows_the_agents_answers(tmp_path):
    class Dear(Der):
        def cost_curve(self, available_kw, buyer):
            curve = super().cost_curve(available_kw, buyer)
            return QuadraticCurve(1.5 * curve.a, 1.5 * curve.b, curve.limit_kw)

    file = random_case(3, awkward=False).write(tmp_path)
    dear, plain = run(file, der_class=Dear).prices, run(file).prices
    np.testing.assert_allclose(dear.price_per_kwh, 1.5 * plain.price_per_kwh, rtol=1e-7)


def test_the_markup_is_billed_capped_and_shared(tmp_path):
    case = lossless([10, 10], [0.04, 0.08], [8, 4], cap=0.1)
    scenario = load_scenario(
        case.write(tmp_path, {"supply": "indivisible", "markup": 0.5, "markup_to_ders": 0.25})
    )
    result, markup = run(scenario), np.array([8 * 0.02, 4 * 0.02])
    np.testing.assert_allclose(result.prices.retail_price_per_kwh, [0.06, 0.1])
    np.testing.assert_allclose(result.dispatch.payout - result.dispatch.profit, markup / 4)
    assert result.summary["markup_to_aggregator"] == pytest.approx(0.75 * markup.sum())
    assert result.summary["buyer_cost"] == pytest.approx(8 * 0.06 + 4 * 0.1)
    model = MarketModel(scenario.setup)
    model.run_period()
    bills = [agent.bill.price_per_kwh for agent in model.agents if hasattr(agent, "bill")]
    assert bills == pytest.approx([0.06, 0.1])
    model.close()


@pytest.mark.parametrize(
    "mechanism", ["feed_in", "all_together", "one_cluster", "fair_sharing", "coalition"]
)
def test_each_utility_holds_the_market_that_it_would_alone(trade, mechanism):
    case = random_case(5, count=16, buyers=2, awkward=False)
    if mechanism == "coalition":
        case = case._replace(ders=case.ders | {"coalition": ["coop", "", "", ""] * 4})
    go = partial(trade, supply="indivisible", market={"mechanism": mechanism})
    result = go(case)
    assert result.converged and (np.count_nonzero(supplies(result), axis=1) <= 1).all()
    assert_same_tables(result, go(case, messages=FAULTS), ("prices", "dispatch"))
    for j in range(2):
        own = (result["assignment"].utility == f"u{j}").to_numpy()
        ders = {name: np.array(column)[own] for name, column in case.ders.items()}
        alone = go(Case(ders, case.buses[j : j + 1], case.demand_kw[j : j + 1], case.lines))
        assert result.prices.price_per_kwh[j] == pytest.approx(alone.prices.price_per_kwh[0])
        np.testing.assert_allclose(
            result.der_totals.payout[own], alone.der_totals.payout, atol=1e-7
        )


@pytest.mark.parametrize("supply", ["divisible", "indivisible"])
def test_stores_and_missed_forecasts(trade, supply):
    case = random_case(6, count=12, buyers=3, awkward=False)
    case = case._replace(ders=case.ders | {"storage_kwh": [10, 0] * 6, "profile": ["wind"] * 12})
    result = trade(case, supply, profiles={"wind": [0.9, 0.5, 0.8]}, forecast={"error": 0.2})
    assert result.converged and result.prices.shortfall_kw.any()
    assert_balances(result)
    for period in range(3 * (supply == "indivisible")):
        assert (np.count_nonzero(supplies(result, period), axis=1) <= 1).all()


@pytest.mark.parametrize(
    ("buyers", "market", "reason"),
    [
        (2, {"allocation": "pooled"}, "depend on its place"),
        (2, {"price_rule": "bisection"}, "moves one price"),
        (2, {"markup_to_ders": 0.5}, "Set market.markup"),
        (1, {"mechanism": "feed_in", "allocation": "pooled"}, "nothing to allocate"),
    ],
)
def test_what_has_no_meaning_is_refused(tmp_path, buyers, market, reason):
    with pytest.raises(InputError, match=reason):
        load_scenario(random_case(0, buyers=buyers, awkward=False).write(tmp_path, market))
