"""Today's code against release 1, in turns. It needs the git history."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from common import machine, square, verdict

RELEASE = "cf213dd"
_CHILD = """
import gc, json, sys, tempfile, time
from dermarket.runs import load_scenario, run
for line in sys.stdin:
    source, changes, saved = json.loads(line)
    scenario = load_scenario(source, changes)
    gc.collect()
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        run(scenario, out=folder + "/out" if saved else None)
        print(time.process_time() - started, flush=True)
"""
FLEET = {"engine.mode": "fleet"}
LEADS = {"market.mechanism": "coalition", "coalitions.production_share": 0.3}
WEEKS = {"periods": {"count": 1000, "minutes": 15}, "utilities.town.demand_kw": 3000}
WEEKS |= {"profiles": {"wind": 0.7, "sun": 0.5}, "output.format": "parquet"}
CASES = {
    "Open market, agents": ("square-1000", {}, False),
    "Open market, fleet": ("square-1000", FLEET, False),
    "100,000 as a fleet": ("square-1000", FLEET | square(100_000), False),
    "Coalition, agents": ("square-1000", LEADS, False),
    "Coalition, fleet": ("square-1000", LEADS | FLEET, False),
    "Formation": ("cartel", {}, False),
    "Several utilities": ("utilities", {"market.supply": "divisible"}, False),
    "Bus prices": ("congested", {}, False),
    "Demand response": ("vpp", FLEET, False),
    "1,000 periods, with files": ("square-1000", FLEET | WEEKS, True),
}


def start(environment):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", _CHILD], env=os.environ | environment, **pipes)


def seconds(child, case):
    print(json.dumps(case), file=child.stdin, flush=True)
    return float(child.stdout.readline())


if __name__ == "__main__":
    print(machine(), "\nCPU seconds of `run`, against release 1 (target: at most 1.2 times)")
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder, "dermarket")
        package.mkdir()
        git = ["git", "-C", str(Path(__file__).parent.parent.parent), "archive", RELEASE]
        archive = subprocess.run(git, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", str(package)], input=archive, check=True)
        (package / "__init__.py").touch()
        path = os.pathsep.join([folder, os.environ.get("PYTHONPATH", "")])
        with start({"PYTHONPATH": path}) as old, start({}) as new:
            for name, case in CASES.items():
                if sys.argv[1:] and not any(word in name for word in sys.argv[1:]):
                    continue
                pairs = [(seconds(old, case), seconds(new, case))]
                repeats = min(max(int(2 / sum(pairs[0])), 3), 15)
                pairs = [(seconds(old, case), seconds(new, case)) for _ in range(repeats)]
                then, now = map(statistics.median, zip(*pairs, strict=True))
                ratio = statistics.median(after / before for before, after in pairs)
                met = verdict(ratio <= 1.2)
                print(f"  {name}: {now:.3f} s against {then:.3f} s, {ratio:.2f}: {met}")
