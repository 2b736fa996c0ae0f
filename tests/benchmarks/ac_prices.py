"""AC prices against pandapower, and how bus prices scale. Needs the `grids` extra.

Name any of the parts: speed and meshed, which are the default, accuracy, day and tight_day.
"""

import statistics
import sys
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandapower
import pandas as pd
from common import machine, verdict
from pandapower.networks import case33bw

from dermarket.runs import load_scenario, run

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from ac_markets import (
    ac_scenario,
    errors_against_pandapower,
    meshed_cigre,
    optimal_power_flow,
    random_feeder,
)
from markets import plain_ders

LARGE = "1-MVLV-rural-all-0-sw"


def in_turns(jobs, repeats):
    """Each job's median CPU seconds."""
    taken = [[] for _ in jobs]
    for _ in range(repeats):
        for job, times in zip(jobs, taken, strict=True):
            started = time.process_time()
            job()
            times.append(time.process_time() - started)
    return [statistics.median(times) for times in taken]


def speed():
    net = case33bw()
    one = ac_scenario(net, plain_ders([5000], [0.02], bus=[0]), prices=[0.5])
    jobs = [partial(run, one), partial(run, one.changed({"periods.count": 24}))]
    with warnings.catch_warnings(action="ignore"):
        whole, day, theirs = in_turns([*jobs, partial(pandapower.runopp, net, numba=False)], 5)
    print(
        f"case33bw: {1000 * day / 24:.1f} ms a period in a run of 24, and {1000 * whole:.0f} ms "
        f"for a run of one. runopp takes {1000 * theirs:.0f} ms: {theirs / day * 24:.0f} and "
        f"{theirs / whole:.0f} times as long (10): {verdict(theirs >= 10 * day / 24)}"
    )


def lattice(side, losses):
    """A synthetic square mesh at 20 kV, with a load at each bus and a DER at every tenth."""
    rng, bus = np.random.default_rng(0), np.arange(side**2).reshape(side, side).astype(str)
    start, end = np.append(bus[:, :-1], bus[:-1]), np.append(bus[:, 1:], bus[1:])
    ohm = rng.uniform(0.1, 0.5, (2, len(end)))
    lines = pd.DataFrame({"from_bus": start, "to_bus": end, "r_ohm": ohm[0], "x_ohm": ohm[1]})
    plants = 400.0 * (rng.random(bus.size) < 0.1)
    ders = plain_ders(plants, rng.uniform(0.03, 0.09, bus.size), bus=bus.ravel(), load_kw=20)
    grid = {"lines": lines, "voltage_kv": 20, "losses": losses}
    keys = {"periods": {"count": 1}, "engine": {"mode": "fleet"}}
    return load_scenario({"ders": pd.DataFrame(ders), "grid": grid, **keys})


def cleared(scenario):
    assert run(scenario).converged


def meshed():
    for losses, sides in product(("flow", "ac"), ((10, 32), (22, 70))):
        small, large = in_turns([partial(cleared, lattice(side, losses)) for side in sides], 3)
        print(
            f"Square mesh under {losses}: {sides[0] ** 2} buses in {small:.2f} s, "
            f"{sides[1] ** 2:,} in {large:.2f} s, {large / small:.1f} times as long (20): "
            + verdict(large <= 20 * small)
        )


def accuracy():
    cases = {
        "Radial feeders": random_feeder,
        "Feeders with two loops": partial(random_feeder, loops=2),
        "CIGRE MV, meshed": meshed_cigre,
    }
    for name, case in cases.items():
        errors, losses, limits = [], [], []
        for net, ders, (low, high) in map(case, range(6)):
            scenario = ac_scenario(net, ders, (0.1, 0.1), min_voltage_pu=low, max_voltage_pu=high)
            result = run(scenario, check_ac=True)
            losses.append(abs(result["ac"].loss_kw[0] / result["ac"].ac_loss_kw[0] - 1))
            if reference := optimal_power_flow(net, ders, 0.1, low, high):
                errors.append(errors_against_pandapower(result, reference))
                limits.append(result["operator"].binding_limit[0])
        (cost, price), binds = np.max(errors, axis=0), " ".join(limits).count
        print(
            f"{name}: runopp solves {len(errors)} of 6, {binds('lower')} at a lower and "
            f"{binds('upper')} at an upper voltage limit. Cost within {cost:.0e}, prices "
            f"{price:.0e} (1e-4), losses {max(losses):.0e} (1e-3): "
            + verdict(max(cost, price) <= 1e-4 and max(losses) <= 1e-3)
        )


def day(**limits):
    started = time.process_time()
    keys = {"grid": {"simbench": LARGE, "losses": "ac", **limits}}
    keys["periods"] = {"start": "2016-05-27", "minutes": 15, "count": 96}
    upstream = {"import_price_per_kwh": 0.09, "export_price_per_kwh": 0.06}
    result = run(load_scenario(keys | {"upstream": upstream}))
    seconds, setup = time.process_time() - started, result.scenario.setup
    print(
        f"{LARGE}: {len(setup.grid.buses):,} buses, {setup.periods} periods, "
        f"{(result['operator'].binding_limit != '').sum()} at a limit, in {seconds:.0f} s with "
        f"loading (180): {verdict(result.converged and seconds <= 180)}"
    )


if __name__ == "__main__":
    print(f"{machine()}. Times are CPU seconds.")
    parts = {part.__name__: part for part in (speed, meshed, accuracy, day)}
    parts |= {"tight_day": partial(day, max_voltage_pu=1.03)}
    for name in sys.argv[1:] or ("speed", "meshed"):
        parts[name]()
