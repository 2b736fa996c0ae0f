"""Shares that the members reach by messages."""

import numpy as np
import pytest
from leaders import Market, random_market, trade
from markets import assert_balances, assert_same_tables

from dermarket.market.games.sharing import SHARING_RULES

MARKET = Market([0.02, 0.03, 0.035, 0.04, 0.03, 0.05], 0.001, [30, 12, 25, 9, 60, 60], 70)
INSIDE = np.arange(6) < 4
FAULTS = {"loss": 0.2, "duplicate": 0.2, "max_delay_rounds": 2}


@pytest.fixture
def central(monkeypatch):
    """Each rule under a second name, by which it is worked out with no message."""
    for rule in ("production", "bargaining"):
        monkeypatch.setitem(SHARING_RULES._entries, f"central {rule}", SHARING_RULES[rule])


def by_rule(result):
    return result["payouts"].pivot(index="der", columns="rule", values="payout")


@pytest.mark.parametrize("rule", ["production", "bargaining"])
def test_messages_lead_to_the_rules_payouts(tmp_path, central, rule):
    rng = np.random.default_rng(1)
    for _ in range(8):
        rules = {"sharing": rule, "compare_sharing": [f"central {rule}"]}
        result = trade(tmp_path, random_market(rng, 9), np.arange(9) < 5, coalitions=rules)
        payouts, rounds = by_rule(result), result["sharing_rounds"]
        assert payouts[rule].tolist() == pytest.approx(payouts[f"central {rule}"].tolist())
        last = rounds[rounds["round"] == rounds["round"].max()]
        assert last.payout.tolist() == pytest.approx(payouts[rule].tolist())
        assert_balances(result)


def test_members_object_to_each_other_and_three_reach_the_nucleolus(tmp_path):
    rules = {"sharing": "bargaining", "compare_sharing": ["nucleolus"]}
    result = trade(tmp_path, MARKET, np.arange(6) < 3, coalitions=rules, messages={"trace": True})
    payouts, trace = by_rule(result), result["messages"]
    assert payouts.bargaining.tolist() == pytest.approx(payouts.nucleolus.tolist())
    pairs = trace[trace.kind.isin(["Objection", "Concession"])]
    assert {*pairs.sender, *pairs.recipient} == {"d0", "d1", "d2"}
    totals = result["sharing_rounds"].groupby("round").payout.sum()
    assert len(totals) > 1
    assert totals.tolist() == pytest.approx([payouts.bargaining.sum()] * len(totals))
    assert len(result.plot("sharing_rounds").data) == 3


def test_a_member_claims_no_more_than_a_price_taker_earns(tmp_path):
    market = Market([0.0, 0.058, 0.06], [0, 0, 0.001], [30, 30, 90], 55, cap=0.07)
    result = trade(tmp_path, market, np.arange(3) < 2)
    rounds = result["sharing_rounds"].pivot(index="round", columns="der", values="payout")
    profit, price = result["coalition_results"].loc[0, ["profit", "price_per_kwh"]]
    most = market.taker_profit(price)[0, 1]
    expected = np.array([[0, 0], [profit / 2, most], [profit - most, most]])
    assert rounds.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("rule", ["production", "bargaining"])
def test_a_fleet_under_faults_goes_through_the_same_rounds(tmp_path, rule):
    keys = {"coalitions": {"sharing": rule}}
    plain = trade(tmp_path, MARKET, INSIDE, **keys)
    faulty = trade(tmp_path, MARKET, INSIDE, **keys, messages=FAULTS, engine={"mode": "fleet"})
    assert_same_tables(plain, faulty, ["sharing_rounds", "payouts"])


def test_a_lost_turn_ends_the_period_and_says_so(tmp_path):
    keys = {"coalitions": {"sharing": "bargaining"}, "messages": {"loss": 0.1, "max_attempts": 3}}
    results = [trade(tmp_path, MARKET, INSIDE, **keys, seed=seed) for seed in range(10)]
    assert {result.prices.status[0] for result in results} == {"cleared", "no_answer"}
