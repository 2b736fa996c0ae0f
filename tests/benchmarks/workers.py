"""A sweep on two workers against one, and the size from which `engine.mode: dask` pays.

Arguments choose the parts: `sweep`, `market`, or by default both.
"""

import sys
import time

from common import machine, square, verdict

from dermarket.agents import Der
from dermarket.agents.runtime.remote.connect import connect, local_cluster
from dermarket.market import ConvexCurve
from dermarket.runs import load_scenario, run, sweep

RUNS = 160


class CubicDer(Der):
    """A DER that has to solve for its supply, as users' own often do."""

    def cost_curve(self, available_kw, buyer):
        usual = super().cost_curve(available_kw, buyer)
        return ConvexCurve(
            lambda kw: usual.cost_per_hour(kw) + 1e-3 * kw**3,
            lambda kw: usual.marginal_cost(kw) + 3e-3 * kw**2,
            usual.limit_kw,
        )


def timed_sweep(**where):
    started = time.perf_counter()
    result = sweep("square-1000", overrides=square(2000), repeats=RUNS, **where)
    return time.perf_counter() - started, result.runs


def sweeps():
    ratios = []
    for _ in range(3):  # in turns, as a machine's speed drifts
        (one, first), (two, second) = timed_sweep(workers=1), timed_sweep(workers=2)
        assert first.equals(second)
        print(f"{RUNS} runs: {one:.1f} s on one worker, {two:.1f} s on two, their start included")
        ratios.append(one / two)
    least, median, most = sorted(ratios)
    print(f"  {median:.2f} times faster, from {least:.2f} to {most:.2f}")
    print(f"  target 1.6: {verdict(median >= 1.6)}")


def markets():
    def seconds(count, der_class, scheduler=None):
        changes = {"periods.count": 6, "engine.mode": "dask" if scheduler else "agents"}
        scenario = load_scenario("square-1000", square(count) | changes)
        return run(scenario, der_class=der_class, scheduler=scheduler).summary["seconds"][
            "simulate"
        ]

    started = time.perf_counter()
    with local_cluster(2) as local, connect(2, local.address) as client:
        local.wait(client)
        seconds(10, Der, local.address)
        print(f"Two workers start in {time.perf_counter() - started:.1f} s. Then, for 6 periods:")
        for der_class, counts in (
            (Der, (1000, 3000, 10_000, 30_000, 100_000)),
            (CubicDer, (100, 300, 1000, 3000)),
        ):
            pays = None
            for count in counts:
                here, there = seconds(count, der_class), seconds(count, der_class, local.address)
                pays = (pays or count) if there < here else None
                print(f"{count:,} × {der_class.__name__}: agents {here:.2f} s, dask {there:.2f} s")
            print(f"  dask pays from {pays:,} of them" if pays else "  dask does not pay")


if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or ("sweep", "market"):
        {"sweep": sweeps, "market": markets}[part]()
