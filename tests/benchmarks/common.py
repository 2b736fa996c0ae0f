"""What the benchmarks share. Run them on an otherwise idle machine."""

import gc
import json
import platform
import statistics
import subprocess
import sys
from pathlib import Path

from dermarket.runs import load_scenario, run

_CHILD = """
import json, re, sys
from dermarket.runs import load_scenario, run
summary = run(load_scenario(sys.argv[1], json.loads(sys.argv[2]))).summary
# getrusage would give the parent's peak, where that is higher.
peak_kb = int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
print(json.dumps([summary, peak_kb / 1024]))
"""


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    cpu = f"{len(names)} × {names[0]}" if names else platform.machine()
    return f"{cpu}, Python {platform.python_version()}"


def square(count):
    """The changes that give `square-1000` `count` DERs, with demand in proportion."""
    demand_kw = load_scenario("square-1000").setup.buyers[0].demand_kw * count / 1000
    return {"ders.count": count, "utilities.town.demand_kw": demand_kw.tolist()}


def seconds(source, overrides=None, repeats=5):
    """The median `seconds.simulate` of a scenario."""
    return in_turns(source, [overrides], repeats)[0]


def in_turns(source, variants, repeats):
    """Each variant's median `seconds.simulate`. They take turns, as a machine's speed drifts."""
    times = {load_scenario(source, overrides): [] for overrides in variants}
    for _ in range(repeats):
        for scenario, taken in times.items():
            gc.collect()
            taken.append(run(scenario).summary["seconds"]["simulate"])
    return [statistics.median(taken) for taken in times.values()]


def in_own_process(source, overrides):
    """A run's summary, and the peak memory of its whole process in MB (on Linux)."""
    command = [sys.executable, "-c", _CHILD, source, json.dumps(overrides)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def verdict(met):
    return "met" if met else "MISSED"
