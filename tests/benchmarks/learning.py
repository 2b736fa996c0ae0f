"""The environment's steps a second, and 100,000 periods of 10 Q-learners, in CPU seconds.

By default the second is timed on a tenth of the periods, and scaled. `whole` runs them all.
`outcomes` prints where learners end up instead, which takes half a minute.
"""

import sys
import time

import numpy as np
from common import machine, verdict

import dermarket as dm

TEN = {
    "ders": {"count": 10, "capacity_kw": 20},
    "utilities": [{"id": "town", "demand_kw": 100}],
    "market": {"price_cap": 0.2},
    "engine": {"mode": "fleet"},
    "output": {"record": "summary"},
}
BUYER = {"id": "town", "demand_kw": 150, "value_per_kwh": 0.2, "quadratic_value": 0.001}


def steps_a_second(acting, steps=2000):
    env = dm.MarketEnv(TEN | {"periods": {"count": steps}}, [f"der{n}" for n in range(acting)])
    plan = np.random.default_rng(0).uniform([0, 0.8], [0.05, 1], (steps, acting, 2))
    env.reset()
    started = time.process_time()
    for actions in plan:
        env.step(dict(zip(env.agents, actions, strict=True)))
    return steps / (time.process_time() - started)


def seconds(periods):
    scenario = dm.load_scenario(TEN, {"ders.strategy": "q_learning", "periods.count": periods})
    started = time.process_time()
    dm.run(scenario)
    return time.process_time() - started


def outcomes(strategy, count, price_cap):
    ders = {"count": count, "capacity_kw": 100, "cost_per_kwh": 0.04, "strategy": strategy}
    keys = {"ders": ders, "periods": {"count": 5000}, "learning": {"test_periods": 20}}
    keys |= {"market": {"price_cap": price_cap}} | ({"utilities": [BUYER]} if count == 1 else {})
    result = dm.run(TEN | keys)
    price, index = result.prices.price_per_kwh[-20:].mean(), result.summary["collusion_index"]
    met = index >= 0.98 if count == 1 else index <= 0.05
    return f"{count} {strategy}, cap {price_cap}: {price=:.4f}, {index=:.3f}: {verdict(met)}"


if __name__ == "__main__":
    print(machine())
    if "outcomes" in sys.argv:
        for kind in ("q_learning", "roth_erev"):
            for count, cap in ((1, 0.2), (1, 1.0), (10, 0.2)):
                print(outcomes(kind, count, cap), flush=True)
        sys.exit()
    for acting in (1, 10):
        rate = steps_a_second(acting)
        print(f"{acting} of 10 DERs act: {rate:,.0f} steps a second: {verdict(rate >= 2000)}")
    periods = 100_000 if "whole" in sys.argv else 10_000
    took = seconds(periods) * 100_000 / periods
    print(f"100,000 periods of 10 Q-learners, from {periods:,}: {took:.0f} s: {verdict(took < 60)}")
