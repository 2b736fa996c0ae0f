"""Demand response at the Programs paper's full size. `--quick` sweeps 216 scenarios only."""

import resource
import statistics
import sys
import time
from pathlib import Path

import clarabel
import numpy as np
from common import in_own_process, machine, seconds, verdict

from dermarket.runs import fit_trees, load_scenario, run, sweep
from dermarket.runs.trees.fit import PROGRAMS_GRID

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from programs import central_problem, columns_of

SCHEDULE_ONLY = {"vpp.compare_tariffs": False}
WORKERS = 2


def against_clarabel():
    scenario = load_scenario("vpp", SCHEDULE_ONLY)
    problem, constant = central_problem(*columns_of(scenario.setup))
    settings, times = clarabel.DefaultSettings(), []
    settings.verbose = False
    for _ in range(5):
        started = time.perf_counter()
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        times.append(time.perf_counter() - started)
    ours, theirs = seconds("vpp", SCHEDULE_ONLY, repeats=15), statistics.median(times)
    fleet = run(scenario)
    error = abs(fleet.summary["operation_cost"] / (solution.obj_val + constant) - 1)
    print(f"One scenario: fleets {ours * 1e3:.1f} ms, Clarabel {theirs * 1e3:.0f} ms")
    print(f"  {theirs / ours:.1f} times as fast (target 5): {verdict(theirs >= 5 * ours)}")
    print(f"  the costs differ by {error:.1e} (target 1e-6): {verdict(error <= 1e-6)}")
    return fleet


def one_agent_each(fleet):
    singles = run(fleet.scenario.changed({"engine.mode": "agents"}))
    columns = {"consumers": ["idr_kw", "rtp_kw"], "dispatch": ["delivered_kw"]}
    columns["suppliers"] = ["regular_kw", "additional_kw"]
    gap_kw = max(np.abs(singles[t][c] - fleet[t][c]).max().max() for t, c in columns.items())
    print(f"One agent for each consumer: {singles.summary['seconds']['simulate']:.2f} s")
    print(f"  the schedules differ by {gap_kw:.1e} kW (target 1e-9): {verdict(gap_kw <= 1e-9)}")


def all_scenarios(quick):
    fixed = ("vpp.supplier_cost", "vpp.dg_cost", "vpp.rtp_capacity") if quick else ()
    grid = {key: values for key, values in PROGRAMS_GRID.items() if key not in fixed}
    started = time.perf_counter()
    swept = sweep("vpp", grid, overrides=SCHEDULE_ONLY, workers=WORKERS)
    took = time.perf_counter() - started
    here, workers = (
        resource.getrusage(w) for w in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    # The system reports the largest child alone, so each worker is counted as that large.
    most_mb = (here.ru_maxrss + WORKERS * workers.ru_maxrss) / 1024
    cpu = workers.ru_utime + workers.ru_stime
    print(f"{len(swept.runs):,} scenarios on {WORKERS} workers, which used {cpu:.0f} s of CPU")
    print(f"  every one has a schedule: {verdict(swept.converged)}")
    print(
        f"  {took:.0f} s (target 120 for 2,592): {'not judged' if quick else verdict(took <= 120)}"
    )
    print(f"  at most {most_mb:.0f} MB in all (target 2,048): {verdict(most_mb < 2048)}")
    for name, tree in fit_trees(swept).trees.items():
        print(f"Tree {name}: {tree.accuracy()}")


def every_group():
    """Dear suppliers bring all 20,078 IDR consumers into the groups. Their pairs take 1.6 GB."""
    summary, peak_mb = in_own_process("vpp", {"vpp.alpha_idr": 1, "vpp.supplier_cost": 2})
    print(
        f"Tariff groups of every IDR consumer, K = 1 to 6: {summary['seconds']['simulate']:.1f} s"
    )
    print(f"  {peak_mb:.0f} MB, so no distance matrix (target 1,000): {verdict(peak_mb < 1000)}")


if __name__ == "__main__":
    print(machine())
    all_scenarios("--quick" in sys.argv)
    one_agent_each(against_clarabel())
    every_group()
    print(f"The campus day: {seconds('campus', repeats=1):.2f} s")
