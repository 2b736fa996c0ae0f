"""Rivals, cheats and learners, and all the protocols under faults."""

import numpy as np
import pytest
from leaders import Market, alike, random_market, trade
from markets import assert_balances, assert_same_tables, plain_ders

from dermarket.market.games.learning import MARKUPS, MarkupLearner
from dermarket.market.games.rivalry import BestResponses
from dermarket.runs import load_scenario, run

RIVALS = [*"aaabbb", "", "", "", ""]


def test_two_alike_rivals_reach_the_cournot_equilibrium(tmp_path):
    # λ = 2b(D − 2q)/4, and λ − q·2b/4 = 2bq/3, give q = 3D/13.
    result = trade(tmp_path, alike(10), RIVALS)
    assert result["coalition_results"].sold_kw.tolist() == pytest.approx([600 / 13] * 2)
    assert result.prices.price_per_kwh[0] == pytest.approx(0.0005 * (200 - 1200 / 13))
    assert_balances(result)


def test_many_rivals_reach_it_in_a_few_turns(tmp_path):
    # Against 10 outsiders, a lone rival sells λ/(2b + 2b/10). Plain turns would take over 30.
    result = trade(tmp_path, alike(40), [f"c{number}" for number in range(30)] + [""] * 10)
    price = 200 / (10 / 0.002 + 30 / 0.0022)
    assert result.prices.price_per_kwh[0] == pytest.approx(price, rel=1e-9)
    assert result["coalition_results"].best_price_per_kwh.tolist() == pytest.approx([price] * 30)
    assert result["coalition_results"].sold_kw.tolist() == pytest.approx([price / 0.0022] * 30)
    assert result["offers"].turn.max() <= 5


def test_where_many_rivals_have_many_equilibria_they_reach_that_of_plain_turns(
    tmp_path, monkeypatch
):
    rng, labels = np.random.default_rng(29), [f"c{n % 13}" for n in range(26)] + [""] * 14
    market = Market(rng.uniform(0.02, 0.09, 40), 10 ** rng.uniform(-3.2, -2.6, 40), 20, 300)
    result = trade(tmp_path, market, labels)
    assert abs(market.a - result.prices.price_per_kwh[0]).min() < 1e-12  # an outsider's cost
    monkeypatch.setattr("dermarket.market.games.rivalry.MANY_RIVALS", 13)
    assert_same_tables(result, trade(tmp_path, market, labels), ["dispatch"], close=1e-9)


def test_no_rival_gains_by_another_quantity(tmp_path):
    rng, labels = np.random.default_rng(6), np.array(RIVALS)
    for _ in range(8):
        market = random_market(rng, 10)
        result = trade(tmp_path, market, labels)
        assert result.converged
        for name, other in ("ab", "ba"):
            rest = labels != other
            left_kw = market.demand_kw - result.dispatch.delivered_kw[~rest].sum()
            costs = (column[rest] for column in (market.a, market.b, market.limit))
            _, best = Market(*costs, left_kw, market.cap).lead(labels[rest] == name)
            assert result.dispatch.profit[labels == name].sum() >= best - 1e-7


def test_rivals_that_do_not_settle_trade_nothing(tmp_path):
    result = trade(tmp_path, alike(10), RIVALS, coalitions={"max_responses": 2})
    assert (result.converged, result.prices.status[0]) == (False, "rivals_out_of_budget")
    assert np.isnan(result.prices.price_per_kwh[0])
    assert not result.dispatch.delivered_kw.any()
    assert result["offers"].turn.tolist() == [1, 1, 2, 2]


def test_a_cycle_of_offers_is_detected():
    course, high, low = BestResponses(10), np.array([4.0, 1]), np.array([2.0, 3])
    endings = [course.ending(*pair) for pair in ((low, high), (high, low), (low, high))]
    assert endings == ["", "", "cycling"]


def test_a_drift_is_hastened_and_shrinking_steps_are_added_up():
    course, sales_kw, starts = BestResponses(1000), np.array([50.0, 50]), []
    for _ in range(4):
        sales_kw = course.next_start(sales_kw, sales_kw + np.array([0.25, -0.25]))
        starts.append(sales_kw[0])
    assert starts == [50.25, 50.75, 51.75, 53.75]
    course = BestResponses(1000)
    course.next_start(np.array([0.0, 8]), np.array([4.0, 4]))
    assert course.next_start(np.array([4.0, 4]), np.array([6.0, 2])).tolist() == [8, 0]


def cheat(folder, periods=1, **cheating):
    keys = {"coalitions": {"cheating": cheating}, "periods": {"count": periods, "minutes": 60}}
    return trade(folder, alike(10), np.arange(10) < 6, **keys)


def test_the_first_cheat_chooses_its_best_excess_and_a_fine_deters_it(tmp_path):
    # Each member has a quota of 12.5 kW at 0.0625, and the price falls by 0.0005 for each kW.
    excess_kw = 18.75 * np.arange(17) / 16
    price = 0.0625 - 0.0005 * excess_kw
    gain = price * (12.5 + excess_kw) - 0.001 * (12.5 + excess_kw) ** 2 - 0.625
    result = cheat(tmp_path, detection=0)
    first = result["cheating"].iloc[0]
    assert (first.excess_kw, first.expected_gain) == pytest.approx(
        (excess_kw[gain.argmax()], gain.max())
    )
    sold_kw = result["cheating"].excess_kw.sum()
    assert result.prices.price_per_kwh[0] == pytest.approx(0.0625 - 0.0005 * sold_kw)
    assert_balances(result)
    # The first kW gains 0.03125.
    assert cheat(tmp_path, detection=0.5, fine_per_kwh=0.055).summary["cheats"] > 0
    honest = cheat(tmp_path, detection=0.5, fine_per_kwh=0.0626)
    assert honest.summary["cheats"] == 0
    assert honest.prices.price_per_kwh[0] == pytest.approx(0.0625)


def test_cheats_are_found_at_the_given_rate_and_pay_the_others(tmp_path):
    result = cheat(tmp_path, 30, detection=0.3, fine_per_kwh=0.01)
    rows = result["cheating"]
    assert 0.2 < rows.caught.mean() < 0.4
    assert rows.fine.to_numpy() == pytest.approx(0.01 * rows.excess_kw * rows.caught)
    assert_balances(result)
    one = rows[rows.period == rows.period[rows.caught.idxmax()]].set_index("der")
    paid = (
        result.dispatch[result.dispatch.period == one.period.iloc[0]]
        .set_index("der")
        .loc[one.index]
    )
    transfer = (one.fine.sum() - one.fine) / 5 - one.fine
    assert (paid.payout - paid.profit).to_numpy() == pytest.approx(transfer.to_numpy(), abs=1e-9)


def test_the_expelled_stay_out(tmp_path):
    rules = {"formation": "contracts", "cheating": {"detection": 1, "expel": True}}
    keys = {"coalitions": rules, "periods": {"count": 3, "minutes": 60}}
    result = trade(tmp_path, alike(10), np.arange(10) < 6, **keys)
    expelled = result["coalitions"].query("action == 'expel' and period == 0").der
    assert set(expelled) == set(result["cheating"].query("period == 0").der) != set()
    later = result.dispatch.query("period > 0")
    assert (later.coalition[later.der.isin(expelled)] == "").all()


def test_the_learner_comes_within_five_percent_without_probing():
    changes = {"periods.count": 70, "engine.mode": "fleet", "coalitions.learning_periods": 30}
    result = run(load_scenario("learning", changes))
    late = result["coalition_results"].tail(15)
    assert late.profit.mean() >= 0.95 * late.best_profit.mean() > 1.05 * late.open_profit.mean()
    assert_balances(result)
    traced = run(load_scenario("learning", {"periods.count": 2, "messages.trace": True}))
    assert {"OfferRequest", "Probe"} & set(traced["messages"].kind) == {"OfferRequest"}


def test_the_learner_on_random_sawtooth_markets():
    rng = np.random.default_rng(7)
    for seed in range(10):
        market, inside = random_market(rng, 40), rng.random(40) < 0.5
        price = np.minimum(market.open_price() * (1 + MARKUPS) * (1 - 1e-12), market.cap)
        profits, learner, earned = market.profit(inside, price), MarkupLearner(50, seed), []
        for period in range(200):
            earned.append(profits[learner.choose(period)])
            learner.learn(period, earned[-1])
        assert np.mean(earned[150:]) >= 0.95 * market.lead(inside)[1] - 1e-9


CASES = {
    "one_cluster": ("one_cluster", None, {}),
    "fair_sharing": ("fair_sharing", None, {"cluster_price": "repriced"}),
    "rivals": ("coalition", [*"aabb", "", "", ""], {"sharing": "shapley"}),
    "open": ("coalition", [*"aaaaa", "", ""], {"formation": "open", "exit_fee": 0.001}),
    "contracts": ("coalition", None, {"formation": "contracts"}),
    "cheating": ("coalition", [*"aaaa", "", "", ""], {"cheating": {"expel": True}}),
    "learning": ("coalition", [*"aaaa", "", "", ""], {"pricing": "learning"}),
}


@pytest.mark.parametrize("case", CASES)
def test_fleets_faults_and_silence_change_nothing(tmp_path, case):
    mechanism, labels, rules = CASES[case]
    market = Market(np.linspace(0.03, 0.04, 7), np.linspace(1e-3, 5e-4, 7), 70, 130)

    def go(market=market, **keys):
        periods = {"count": 1 + (case in ("cheating", "learning")), "minutes": 60}
        return trade(tmp_path, market, labels, mechanism, rules, periods=periods, **keys)

    plain = go()
    names = [name for name in plain.tables if name != "rounds"]
    assert_same_tables(plain, go(engine={"mode": "fleet"}), names)
    faults = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}
    assert_same_tables(plain, go(messages=faults), names)

    silent = go(messages={"offline_ders": ["d1"], "max_attempts": 2})
    market.limit[1] = 0
    assert_same_tables(silent, go(), ["dispatch"], ignore=["coalition"])


def test_a_leap_past_an_equilibrium_is_no_cycle(scenario):
    ders = plain_ders(
        [470, 3700, 100, 460], [0.08, 0.07, 0.097, 0.02], coalition=["A", "B", "", ""]
    )
    result = run(scenario(ders, 4000, market={"mechanism": "coalition", "price_cap": 0.1}))
    assert list(result.dispatch.delivered_kw) == pytest.approx([470, 2970, 100, 460])
    assert_balances(result)


def test_rivals_that_really_cycle_get_no_price(tmp_path):
    (file := tmp_path / "cycle.yaml").write_text("""
        seed: 3
        ders: {count: 20, side_km: 40}
        utilities: [{id: town, demand_kw: 100}]
        grid: {generate: direct, ohm_per_km: 0.2, voltage_kv: 1}
        market: {mechanism: coalition, price_cap: 0.1}
        coalitions: {members: {A: [der6, der7, der16], B: [der17]}}
    """)
    result = run(file)
    assert (list(result.prices.status), result.converged) == (["rivals_cycling"], False)
    turns = result["offers"].pivot(index="turn", columns="coalition", values="sales_kw").round(6)
    assert turns.duplicated().iloc[-1]
    assert turns.diff().iloc[-1].any()


@pytest.mark.parametrize("cost", [0, 1e-4])
def test_a_learner_lifts_a_price_of_zero_or_says_that_it_falls_short(scenario, cost):
    ders = plain_ders([60, 60, 200], [cost, cost, 0.08], coalition=["A", "A", ""])
    keys = {"periods": {"count": 120}, "coalitions": {"pricing": "learning"}}
    result = run(scenario(ders, 100, market={"mechanism": "coalition"}, **keys))
    assert (result["coalition_results"].profit.tail(20).median() >= 0.95 * 8) == (cost == 0)
    assert any("highest mark-up" in text for text in result.warnings) == (cost > 0)
