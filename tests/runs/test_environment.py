import numpy as np
import pandas as pd
import pytest
from markets import plain_ders

import dermarket as dm

pytest.importorskip("pettingzoo")
DERS = plain_ders(
    [40] * 4, [0.03, 0.04, 0.05, 0.06], quadratic_cost=2e-4, profile=["sun", "", "", ""]
)
DERS |= {"coalition": ["", "pair", "pair", ""], "strategy": ["", "", "", "roth_erev"]}


def market(ders=DERS, **keys):
    return {
        "ders": pd.DataFrame(ders),
        "profiles": {"sun": [0.5, 1, 0, 0.25]},
        "utilities": [{"id": "town", "demand_kw": [50, 90, 60, 20]}],
        "market": {"price_cap": 0.2},
    } | keys


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of PettingZoo's own games
def test_it_passes_pettingzoos_api_and_seed_tests():
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    scenario = dm.load_scenario(market(messages={"loss": 0.1, "offline": 0.2}))
    parallel_api_test(dm.MarketEnv(scenario, agents=["d0", "pair"]), num_cycles=10)
    parallel_seed_test(lambda: dm.MarketEnv(scenario, agents=["d0", "pair"]))


@pytest.mark.parametrize("mechanism", ["open", "pay_as_bid", "coalition"])
def test_an_episode_gives_the_numbers_of_a_run_with_the_same_bids(mechanism):
    rng = np.random.default_rng(0)
    plans = {name: rng.uniform([0, 0.5], [0.05, 1], (4, 2)) for name in ("d0", "pair")}
    for name, plan in plans.items():

        def bid(self, cost, period, plan=plan):
            markup, share = plan[period]
            return dm.QuadraticCurve(cost.a + markup, cost.b, cost.limit_kw * share)

        dm.STRATEGIES.add(name)(type("Planned", (dm.Strategy,), {"bid": bid}))
    planned = DERS | {"strategy": ["d0", "pair", "pair", "roth_erev"]}
    rules = {"price_cap": 0.2, "mechanism": mechanism.replace("coalition", "open")}
    result = dm.run(market(planned, market=rules, seed=3))
    env = dm.MarketEnv(market(market=rules | {"mechanism": mechanism}), agents=list(plans))
    seen, _ = env.reset(seed=3)
    np.testing.assert_array_equal(seen["d0"], [0, 20, 0, 0, 0])
    for period, rows in result.dispatch.groupby("period"):
        seen, rewards, _, ended, _ = env.step({name: plan[period] for name, plan in plans.items()})
        price = result.prices.price_per_kwh[period]
        for name, own in (("d0", rows.iloc[:1]), ("pair", rows.iloc[1:3])):
            assert rewards[name] == pytest.approx(own.payout.sum())
            assert seen[name][2:] == pytest.approx([1, price, own.delivered_kw.sum()])
            assert env.observation_space(name).contains(seen[name])
            assert ended[name] == (period == 3)
    assert env.agents == []


def test_a_der_that_is_out_of_reach_sees_no_price():
    env = dm.MarketEnv(market(messages={"offline_ders": ["d0"]}), agents=["d0", "d1"])
    env.reset()
    seen, rewards, *_ = env.step(dict.fromkeys(env.agents, (0, 1)))
    assert (seen["d0"].tolist(), rewards["d0"], seen["d1"][2]) == ([1, 40, 0, 0, 0], 0, 1)
    assert any("did not answer" in text for text in env.warnings)


def test_mistakes_are_named():
    scenario = dm.load_scenario(market())
    for agents, words in ((["pear"], "'pair'"), (["pair", "d1"], "twice"), ([], "one or more")):
        with pytest.raises(dm.InputError, match=words):
            dm.MarketEnv(scenario, agents)
    with pytest.raises(dm.InputError, match="no action to take"):
        dm.MarketEnv("solar-noon", ["home1"])
    env = dm.MarketEnv(scenario, ["d0"])
    with pytest.raises(dm.InputError, match="reset"):
        env.step({"d0": [0, 1]})
    env.reset()
    for actions in ({}, {"d0": [0, 2]}, {"d0": [np.nan, 1]}, {"d0": 0.1}, {"d0": "high"}):
        with pytest.raises(dm.InputError, match="'d0'"):
            env.step(actions)
