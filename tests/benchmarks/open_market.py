"""The open market's day at 1,000 DERs beside its peers, and at ten times the DERs.

ASSUME and PyPSA are installed into environments of their own on the first run.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mesa
import numpy as np
from common import in_own_process, in_turns, machine, seconds, square, verdict
from scipy.optimize import brentq

from dermarket.runs import load_scenario, run

PEERS = {
    "ASSUME 0.6.0, an operator for each unit": ("assume-framework==0.6.0", "assume", "each", 3),
    "ASSUME 0.6.0, one operator": ("assume-framework==0.6.0", "assume", "one", 3),
    "PyPSA 1.4, quadratic costs": ("pypsa==1.4.*", "pypsa", "quadratic", 1),
    "PyPSA 1.4, linear costs": ("pypsa==1.4.*", "pypsa", "linear", 3),
}


def market_arrays(setup):
    assets = setup.ders.assets(setup.loss_per_kw())
    curves = [assets.curve(setup.ders.available_kw(p), 0) for p in range(setup.periods)]
    return {
        "a": curves[0].a,
        "b": curves[0].b,
        "limit_kw": np.array([curve.limit_kw for curve in curves]),
        "demand_kw": setup.buyers[0].demand_kw,
    }


def peer(market, requirement, script, variant, repeats):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "market.npz"), **market)
        command = [os.environ.get("UV", "uv"), "run", "--no-project", "--isolated", "--quiet"]
        command += ["--python", sys._base_executable, "--with", requirement, "python"]
        command += [Path(__file__).resolve().parent / "peers" / f"{script}_day.py"]
        command += ["market.npz", variant]
        outputs = [
            subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
            for _ in range(repeats)
        ]
    runs = [json.loads(output.splitlines()[-1]) for output in outputs]
    return statistics.median(one["seconds"] for one in runs), runs[0]["prices"]


class BareDer(mesa.Agent):
    def __init__(self, model, a, b, limit_kw):
        super().__init__(model)
        self.a, self.b, self.limit_kw = a, b, limit_kw

    def supply_kw(self, price, period):
        return min(max((price - self.a) / (2 * self.b), 0.0), self.limit_kw[period])


def bare_mesa(market):
    started, model = time.perf_counter(), mesa.Model(rng=0)
    for der in zip(*(market[name].T.tolist() for name in ("a", "b", "limit_kw")), strict=True):
        BareDer(model, *der)

    def gap(price, period):
        return sum(model.agents.map("supply_kw", price, period)) - market["demand_kw"][period]

    prices = [brentq(gap, 0, 1, (period,)) for period in range(len(market["demand_kw"]))]
    return time.perf_counter() - started, prices


def main():
    print(machine())
    scenario = load_scenario("square-1000")
    market, prices = market_arrays(scenario.setup), run(scenario).prices.price_per_kwh.to_numpy()
    others = {name: peer(market, *how) for name, how in PEERS.items()}
    others["Bare Mesa loop with Brent"] = bare_mesa(market)
    ours = {mode: seconds("square-1000", {"engine.mode": mode}, 9) for mode in ("agents", "fleet")}
    for name, (took, theirs) in others.items():
        differs = np.abs(np.array(theirs) / prices[: len(theirs)] - 1).max()
        print(f"{name}: {took:.3g} s; {len(theirs)} prices, within {differs:.1e} of ours")
    assume = others[next(iter(PEERS))][0]
    for mode, target in (("agents", 30), ("fleet", 150)):
        ratio = assume / ours[mode]
        print(f"dermarket, {mode}: {ours[mode]:.3g} s, {ratio:.0f} times faster than the first;")
        print(f"  target {target}: {verdict(ratio >= target)}")
    small, large = in_turns("square-1000", [{}, square(10_000)], 9)
    growth = large / small
    megabytes = in_own_process("square-1000", square(10_000))[1]
    print(f"10,000 agents: {growth:.1f} times the time; target 15: {verdict(growth <= 15)}")
    print(f"10,000 agents: {megabytes:.0f} MB; target 1,000: {verdict(megabytes < 1000)}")


if __name__ == "__main__":
    main()
