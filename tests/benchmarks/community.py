"""Times the example `village` and the sharing rules, in CPU seconds.

With the argument `year`, it makes a year of `village` from SimBench, and runs that instead.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, verdict

import dermarket as dm
from dermarket.runs.examples import list_examples

TARIFF = {"import_price_per_kwh": 0.3, "export_price_per_kwh": 0.06}
GAMES = ["shapley", "nucleolus", "bargaining"]


def timed(name, source, changes=None):
    started = time.process_time()
    summary = dm.run(dm.load_scenario(source, changes)).summary
    seconds = time.process_time() - started
    print(f"{name}: {seconds:.1f} s, saving {summary['community_saving']:,.2f}", flush=True)
    assert summary["converged"]
    return seconds


def synthetic_meters(members, periods):
    rng = np.random.default_rng(0)
    net_kw = rng.normal(rng.normal(0, 1, members), 1.5, (periods, members)).round(3)
    meters = pd.DataFrame(net_kw, columns=[f"home{n}" for n in range(members)])
    return {"meters": meters, "upstream": TARIFF, "engine": {"mode": "fleet"}}


def year():
    from dermarket.runs.examples.make_villages import extract

    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(list_examples()["village"], folder)
        extract("village", Path(folder), "2016-01-01", 366)
        seconds = timed("A year of village", folder, {"output.record": "totals"})
    print(f"  under 5 minutes: {verdict(seconds < 300)}")


if __name__ == "__main__":
    print(machine())
    if "year" in sys.argv[1:]:
        sys.exit(year())
    timed("village", "village")
    timed("solar-noon", "solar-noon")
    for members, rules in ((12, GAMES), (100, GAMES[:1])):
        community = {"community": {"compare_sharing": rules}}
        timed(f"{members} meters, 720 hours, {rules}", synthetic_meters(members, 720) | community)
