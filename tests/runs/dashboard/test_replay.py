"""What the page shows of a round must be what the run did."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from markets import random_ders, random_lines

from dermarket.runs import load_scenario, run
from dermarket.runs.dashboard import replay as replay_module
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.form import FormChanges
from dermarket.runs.dashboard.replay import Replayer, StoppedError
from dermarket.runs.dashboard.tabs.convergence import rival_rounds
from dermarket.runs.dashboard.tabs.playback import offers_of
from dermarket.runs.results.trace import trace_table

FAULTS = {"messages": {"loss": 0.2, "duplicate": 0.05, "max_delay_rounds": 3}}
LED = {"market.mechanism": "coalition", "coalitions.members": [f"d{n}" for n in range(8)]}


@pytest.fixture
def shown(scenario):
    rng = np.random.default_rng(3)
    file = scenario(random_ders(rng, 12, 6), [70, 55], random_lines(rng, 6), voltage_kv=3)
    return lambda keys: ShownRun(1, "town", FormChanges(), run(load_scenario(file, keys)))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        FAULTS,
        {"messages.offline_ders": ["d1", "d4"], "messages.max_attempts": 2},
        {"market.price_rule": "fixed_step", "market.step": 1e-4, "market.max_rounds": 30},
        {"market.mechanism": "feed_in"},
        {"forecast.error": 0.3},
    ],
)
def test_offers_add_up_to_each_rounds_supply_and_lie_on_a_curve(shown, keys):
    market = shown(keys)
    offers, rounds = offers_of(market, 1), market.result.rounds.query("period == 1")
    totals = [offers.in_round(number).sum() for number in rounds["round"]]
    assert totals == pytest.approx(rounds.supply_kw.tolist())
    curve, last = offers.curves()[-1], rounds.iloc[-1]
    on_curve = np.interp(last.price_per_kwh, curve.price_per_kwh, curve.supply_kw)
    assert on_curve == pytest.approx(last.supply_kw)


def test_outsiders_keep_their_offers_while_a_coalition_searches(shown):
    market = shown(LED)
    offers, rounds = offers_of(market, 0), market.result.rounds.query("period == 0")
    own, sold = rounds[rounds.phase == "coalition"], market.result.dispatch.query("period == 0")
    assert len(own) > 1
    for row in own.itertuples():
        offered_kw = offers.in_round(row.round)
        assert offered_kw[:8].sum() == pytest.approx(row.supply_kw)
        assert offered_kw[8:] == pytest.approx(sold.delivered_kw[8:].tolist())
    assert [curve.name for curve in offers.curves()] == ["Supply", "Supply of coalition"]


def test_the_last_offers_to_several_utilities_are_the_sales(shown):
    utilities = [{"id": f"u{n}", "bus": str(n), "demand_kw": 35} for n in (0, 3)]
    market = shown({"utilities": utilities})
    sold = market.result.dispatch.groupby("der", sort=False).delivered_kw.sum()
    last = offers_of(market, 0).in_round(market.result.rounds["round"].max())
    assert last == pytest.approx(sold.tolist(), abs=1e-3)


@pytest.mark.parametrize("keys", [{}, FAULTS, LED])
def test_a_ders_messages_are_those_of_the_trace(shown, keys):
    trace = shown(keys | {"messages.trace": True}).result["messages"]
    replayer = shown(keys).replayer
    for period in (1, 0):
        own = trace.query("period == @period and (sender == 'd2' or recipient == 'd2')")
        replay = replayer.period(period)
        post = copy(replay.post)
        post.trace = list(replay.messages_of(2))
        replayed = trace_table(post)
        pd.testing.assert_frame_equal(replayed, own.reset_index(drop=True), check_dtype=False)


def test_a_result_that_does_not_repeat_is_not_replayed(shown):
    result = shown({}).result
    other = replace(
        result, scenario=result.scenario.changed({"utilities.town.demand_kw": [60, 55]})
    )
    assert Replayer(result).period(0) is not None
    assert Replayer(other).period(0) is None


def test_a_replay_can_be_stopped_and_its_trace_is_bounded(shown, monkeypatch):
    monkeypatch.setattr(replay_module, "MOST_MESSAGES", 20)
    replayer = shown({}).replayer
    replay = replayer.period(0)
    assert not replay.whole
    assert [type(s.letter.message).__name__ for s in replay.messages_of(2)] == [
        "Open",
        "Announcement",
    ]
    replayer.aim(serial=2, period=0)
    replayer.aim(serial=1, period=1)  # overtaken
    with pytest.raises(StoppedError):
        replayer.period(1)


def test_the_other_rules_rounds_are_those_of_their_own_runs(shown):
    lines = rival_rounds(shown({}), 1, [1e-4])
    rules = {"market.price_rule": "fixed_step", "market.step": 1e-4, "market.max_rounds": 40}
    own = shown(rules).result.rounds.query("period == 1")
    assert list(lines) == ["fixed_step, φ = 0.0001", "bisection"]
    assert lines["fixed_step, φ = 0.0001"].price_per_kwh.tolist() == pytest.approx(
        own.price_per_kwh.tolist()
    )
