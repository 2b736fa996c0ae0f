"""Strategies that hear their outcomes, and the built-in learners."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from markets import assert_same_tables, plain_ders

import dermarket as dm

BUYER = {"value_per_kwh": 0.2, "quadratic_value": 0.001}
QUICK = {"price_levels": 1, "discount": 0.0, "exploring_periods": 40}
FAULTS = {"loss": 0.1, "max_delay_rounds": 1, "offline": 0.1}


def market(ders, periods, demand_kw=100, buyer=None, mechanism="open", **keys):
    return {
        "ders": pd.DataFrame(ders),
        "periods": {"count": periods},
        "utilities": [{"id": "town", "demand_kw": demand_kw} | (buyer or {})],
        "market": {"mechanism": mechanism, "price_cap": 0.2},
        "engine": {"mode": "fleet"},
    } | keys


def alike(count, strategy="q_learning", **columns):
    return plain_ders([100] * count, [0.04] * count, strategy=strategy, **columns)


@pytest.mark.parametrize("mechanism", ["open", "pay_as_bid", "coalition"])
def test_a_strategy_hears_every_period_and_only_listeners_cost_messages(mechanism):
    heard, sales = [], []

    @dm.STRATEGIES.add("listens")
    class Listens(dm.Strategy):
        def learn(self, period, delivered_kw, price_per_kwh):
            sales.append(period)

        def hear_outcome(self, feedback):
            heard.append(feedback)

    ders = plain_ders([30, 30, 30], [0.03, 0.05, 0.09], coalition=["", "c", "c"], load_kw=[0, 2, 0])
    deaf = dm.run(market(ders, 3, [10, 50, 0], mechanism=mechanism))
    ders["strategy"] = ["", "listens", ""]
    result = dm.run(market(ders, 3, [10, 50, 0], mechanism=mechanism))
    own = result.dispatch.query("der == 'd1'")
    expected = [own.period, result.prices.price_per_kwh, own.delivered_kw, own.payout]
    np.testing.assert_allclose(np.array(heard).T, expected, atol=1e-12)
    assert sales == [1]
    assert result.summary["messages"] - deaf.summary["messages"] == 2 * 3
    assert result.summary["steps"] == deaf.summary["steps"]


@pytest.mark.parametrize(("mechanism", "messages"), [("open", FAULTS), ("pay_as_bid", {})])
def test_a_fleet_learns_as_single_agents_do(mechanism, messages):
    kinds = ["q_learning", "roth_erev", "", "q_learning", "roth_erev"]
    ders = plain_ders([40] * 5, [0.03, 0.04, 0.11, 0.05, 0.06], strategy=kinds, quadratic_cost=1e-4)
    ders["storage_kwh"] = [5, 0, 0, 0, 0]
    keys = market(
        ders, 15, mechanism=mechanism, messages=messages, learning={"exploring_periods": 9}
    )
    fleet, agents = dm.run(keys), dm.run(keys | {"engine": {"mode": "agents"}})
    assert_same_tables(fleet, agents, ("prices", "dispatch", "learning"), ignore=["rounds"])
    assert fleet["learning"].ask_per_kwh.nunique() > 10
    assert any("outcomes were confirmed" in text for text in fleet.warnings) == bool(messages)


def test_a_strategy_may_be_made_by_a_function():
    heard = []
    kind = type("Listens", (dm.Strategy,), {"hear_outcome": staticmethod(heard.append)})
    makers = {"plain": lambda: dm.Strategy(), "partial": partial(kind), "hidden": lambda: kind()}
    for name, maker in makers.items():
        dm.STRATEGIES.add(name)(maker)
    dm.run(market(alike(2, ["plain", "partial"]), 2))
    assert [feedback.sold_kw for feedback in heard] == pytest.approx([50, 50])
    with pytest.raises(dm.InputError, match="Register its class"):
        dm.run(market(alike(1, "hidden"), 1))


def test_the_q_values_follow_from_the_outcomes_by_the_textbook_rule():
    rules = {"actions": 3, "ask_power": 1, "price_levels": 2, "rate": 0.6}
    result = dm.run(market(alike(2), 60, learning=rules))
    (q, visits), state = np.zeros((2, 2, 3)), 0
    rows = result["learning"].query("der == 'd1'")
    for ask, reward, price in zip(
        rows.ask_per_kwh, rows.reward, result.prices.price_per_kwh, strict=True
    ):
        action, following = round((ask - 0.04) / 0.08), int(price > 0.1)
        rate = max(0.6, 1 / (1 + 0.1 * visits[state, action]))
        visits[state, action] += 1
        q[state, action] += rate * (reward + 0.9 * q[following].max() - q[state, action])
        state = following
    assert visits.max() > 8
    np.testing.assert_allclose(json.loads(result["learned"].memory[1])["q_values"], q)


def test_the_propensities_follow_from_the_outcomes_by_the_textbook_rule():
    rules = {"actions": 3, "recency": 0.1, "experimentation": 0.2}
    result = dm.run(market(alike(1, "roth_erev"), 40, learning=rules))
    weights = np.full(3, 16 / 0.3)
    for ask, reward in result["learning"][["ask_per_kwh", "reward"]].to_numpy():
        weights = 0.9 * weights + reward * np.where(np.isclose([0.04, 0.08, 0.2], ask), 0.8, 0.1)
    np.testing.assert_allclose(json.loads(result["learned"].memory[0])["propensities"], weights)


@pytest.mark.parametrize(
    ("mechanism", "q", "cap", "rules"),
    [("open", 0.0005, 1.0, {}), ("pay_as_bid", 0.0, 0.2, QUICK | {"exploring_periods": 200})],
)
def test_a_lone_learner_comes_within_two_percent_of_the_monopolist(mechanism, q, cap, rules):
    keys = market(alike(1, quadratic_cost=q), 150 if rules else 1000, 150, BUYER, mechanism)
    keys["market"]["price_cap"] = cap
    result = dm.run(keys | {"learning": rules | {"test_periods": 10}})
    best = 0.16**2 / (4 * (0.002 + q))
    assert 0.98 * best <= result.dispatch.profit[-10:].mean() <= best
    assert result.summary["cartel_payout"] == pytest.approx(10 * best)
    assert result.summary["competitive_payout"] == pytest.approx(
        10 * q * (0.16 / (0.002 + 2 * q)) ** 2
    )
    assert 0.96 < result.summary["collusion_index"] < 1


def test_many_learners_with_ample_capacity_end_near_the_competitive_price():
    result = dm.run(market(alike(10), 300, learning=QUICK | {"test_periods": 2}))
    assert result.prices.price_per_kwh.iloc[-1] <= 0.04 * 1.1
    assert result.summary["collusion_index"] <= 0.025


def test_the_index_stops_at_its_ends_and_says_so():
    # Under pay_as_bid an ask of the cost earns nothing, where one price would leave a rent.
    keys = market(alike(2, quadratic_cost=2e-4), 2, mechanism="pay_as_bid")
    result = dm.run(keys | {"learning": {"test_periods": 2}})
    assert result.summary["learner_payout"] == pytest.approx(0, abs=1e-9)
    assert result.summary["collusion_index"] == 0
    assert any("less than in competition" in text and "-0.0714" in text for text in result.warnings)


def start(tmp_path, q_values, **changes):
    memory = {"strategy": "q_learning", "periods": 10**6, "state": 2, "q_values": q_values}
    memory["visits"] = np.ones((3, 5)).tolist()
    grid = {"actions": 5, "ask_power": 1, "price_levels": 3, "highest_ask_per_kwh": 0.2}
    saved = {
        "format": 1,
        "grid": {f"learning.{key}": value for key, value in grid.items()}
        | {"market.price_floor": 0},
        "ders": {"d0": memory | changes, "d1": memory},
    }
    (tmp_path / "start.json").write_text(json.dumps(saved))
    return grid | {"start_from": tmp_path / "start.json"}


def test_the_deviation_test_shows_a_punishment_that_was_put_in(tmp_path):
    rules = start(tmp_path, np.eye(5)[[4, 1, 4]].tolist())  # after a middling price, ask little
    rules |= {"price_levels": 3, "test_periods": 6, "deviator": "d0"}
    keys = market(alike(2), 6, learning=rules)
    keys["ders"]["cost_per_kwh"] = -0.2  # so that the asks are -0.2, -0.1, 0, 0.1 and 0.2
    result = dm.run(keys)
    np.testing.assert_allclose(result.prices.price_per_kwh, [0.2, 0.2, 0.2, 0.1, 0, 0.2], atol=1e-9)
    table = result["deviation"].set_index("der")
    np.testing.assert_allclose(table.ask_during, [0.1, 0.2])
    np.testing.assert_allclose(table.ask_after, [-0.1, -0.1])
    np.testing.assert_allclose(table.gain, [10 - 0.9 * 10, -20 - 0.9 * 10])
    assert result.summary["collusion_index"] == pytest.approx(1)
    assert {"learning", "deviation"} <= set(result.figures)


def test_a_deviation_from_a_cycle_is_held_against_the_cycle(tmp_path):
    rules = start(tmp_path, np.eye(5)[[4, 4, 2]].tolist())  # 0.12, 0.2, 0.12 and so on
    result = dm.run(market(alike(2), 10, learning=rules | {"test_periods": 10, "deviator": "d0"}))
    own, other = result["deviation"].itertuples()
    assert (own.cycle_periods, own.ask_during, own.undisturbed_during) == pytest.approx(
        (2, 0.16, 0.2)
    )
    assert other.ask_after == other.undisturbed_after
    assert own.first_gain == pytest.approx(12 - 8) == own.gain


def test_what_was_learned_is_saved_and_starts_another_run(tmp_path):
    keys = market(alike(2, ["q_learning", "roth_erev"]), 20, output={"record": "summary"})
    dm.run(keys, out=tmp_path / "first")
    file = tmp_path / "first" / "learned.json"
    rules = {"start_from": file, "test_periods": 20}
    dm.run(keys | {"learning": rules}).save(tmp_path / "second")
    first, second = (
        json.loads(f.read_text())["ders"] for f in (file, tmp_path / "second" / file.name)
    )
    assert first["d0"]["periods"] == 20
    assert first["d0"] | {"state": 0} == second["d0"] | {"state": 0}
    assert first["d1"] == second["d1"]
    file.unlink()
    assert dm.load_result(tmp_path / "second").scenario.setup.learned == first


@pytest.mark.parametrize(
    ("memory", "rules", "words"),
    [
        ({}, {"actions": 6}, "learned with learning.actions: 5"),
        ({"strategy": "roth_erev"}, {}, "learned by roth_erev"),
        ({"state": 3}, {}, "'state'"),
        ({"visits": [[-10] * 5] * 3}, {}, "'visits'"),
        ({"periods": None}, {}, "'periods'"),
        ({}, {"deviator": "d7", "test_periods": 4}, "is no learner"),
        ({}, {"deviator": "d0"}, "test_periods"),
    ],
)
def test_a_start_or_test_that_does_not_fit_is_refused(tmp_path, memory, rules, words):
    rules = start(tmp_path, np.zeros((3, 5)).tolist(), **memory) | rules
    with pytest.raises(dm.InputError, match=words):
        dm.load_scenario(market(alike(2), 6, learning=rules))
