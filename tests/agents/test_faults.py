from typing import NamedTuple

import numpy as np
import pytest
from markets import CHECK_LINES, assert_balances, assert_same_tables, plain_ders

from dermarket.agents import MarketModel
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import ask, poll, together
from dermarket.runs import load_scenario, run

LOSSY = {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}


@pytest.mark.parametrize("mode", ["agents", "fleet"])
def test_faults_only_delay_the_result(mode):
    keys = {"periods.count": 4, "engine.mode": mode}
    clean = run(load_scenario("rural", keys))
    faulty = run(load_scenario("rural", keys | {"messages": LOSSY}))
    assert_same_tables(clean, faulty, ignore=["step"])
    assert faulty.summary["steps"] > 5 * clean.summary["steps"]
    assert faulty.summary["messages"] > 1.3 * clean.summary["messages"]


def test_the_price_is_right_for_the_ders_that_remain(scenario):
    ders = plain_ders([10, 10, 10], [0.01, 0.02, 0.03])
    result = run(scenario(ders, 15, messages=LOSSY | {"offline_ders": ["d0"]}))
    assert result.prices.loc[0, ["price_per_kwh", "silent_ders"]].tolist() == [0.03, 1]
    assert list(result.dispatch.delivered_kw) == pytest.approx([0, 10, 5])
    assert "did not answer" in result.warnings[0]


@pytest.mark.parametrize("messages", [{"loss": 1}, {"offline": 1}])
def test_total_loss_ends_without_a_price(scenario, messages):
    result = run(scenario(demand_kw=[50, 50], messages=messages))
    assert not result.converged
    assert list(result.prices.status) == ["no_answer"] * 2
    assert result.prices.price_per_kwh.isna().all()
    assert_balances(result)


def test_nothing_is_settled_without_a_receipt(scenario):
    messages = {"loss": 0.3, "max_attempts": 2, "trace": True}
    result = run(scenario(demand_kw=[40] * 40, lines=CHECK_LINES, messages=messages))
    trace, sales = result["messages"], result.dispatch.query("delivered_kw > 0")
    receipts = trace[(trace.kind == "Receipt") & ~trace.lost]
    confirmed = set(zip(receipts.period, receipts.sender, receipts.content, strict=True))
    assert len(sales) > 10
    for sale in sales.itertuples():
        content = f"loss_kw={sale.loss_kw}; cost_per_hour={sale.cost}"
        assert (sale.period, sale.der, content) in confirmed
    assert result.prices.silent_ders.any()
    assert len(trace) == result.summary["messages"]
    assert_balances(result)


class Count(NamedTuple):
    by: object


@Prosumer.answers(Count)
def count(der, message, rows):
    der.counted = getattr(der, "counted", 0) + message.by
    return Count(der.counted)


class Relay(Participant):
    pass


@Relay.answers(Count)
def relay(agent, message, sender):
    for _ in range(30):  # far longer than the asker's patience
        answer = yield from poll(np.arange(3), Count(np.array([1, 2, 3])), Count, each=True)
    return answer


def test_a_nested_request_acts_once_however_often_it_arrives(scenario):
    messages = LOSSY | {"duplicate": 0.9, "max_attempts": 15}
    model = MarketModel(load_scenario(scenario(messages=messages)).setup)
    asker, _ = Participant(model, "asker", model.post), Relay(model, "relay", model.post)
    answers = []

    def protocol():
        answers.extend((yield from together([ask("relay", Count(0), Count)])))

    model.step()
    asker.start(protocol())
    model.run_period()
    assert answers[0].by.tolist() == [30, 60, 90]
