"""Time and memory of whole runs with their files and report: a year, and a million DERs.

The year writes 35 million rows into the temporary folder. An argument shortens it to that many
days, and leaves out the million.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, square, verdict


def days(count, folder):
    """The changes that give `square-1000` that many synthetic days of 15-minute periods."""
    day = np.arange(96 * count) / 96
    series = {
        "time": pd.date_range("2025-01-01", periods=len(day), freq="15min"),
        "wind": 0.65 + 0.2 * np.sin(1.3 * day),
        "load": 3000 - 900 * np.cos(2 * np.pi * day),
    }
    pd.DataFrame(series).to_csv(file := Path(folder, "series.csv"), index=False)
    return {
        "periods": {},
        "profiles.wind": {"file": str(file), "column": "wind"},
        "utilities.town.demand_kw": {"file": str(file), "column": "load"},
    }


def measure(label, changes, folder, **output):
    """Run the command, print its figures, and return its peak memory in MB (on Linux)."""
    out = Path(folder, "out")
    command = [sys.executable, "-c", "from dermarket.runs.cli import main; main()", "run"]
    for key, value in (changes | {"engine.mode": "fleet", "output": output}).items():
        command += ["--set", f"{key}={json.dumps(value)}"]
    started = time.perf_counter()
    with subprocess.Popen(
        [*command, "square-1000", "--out", out], stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    assert status == 0
    took, megabytes = time.perf_counter() - started, usage.ru_maxrss / 1024
    simulate = json.loads((out / "summary.json").read_text())["seconds"]["simulate"]
    sizes = {file.name: file.stat().st_size / 1e6 for file in out.iterdir()}
    print(
        f"{label}, {' '.join(output.values())}: {took:.0f} s, of which {simulate:.1f} s simulating;"
        f" {megabytes:.0f} MB of memory; {sum(sizes.values()):.0f} MB of files, of which the report"
        f" is {sizes['report.html']:.1f}"
    )
    return megabytes


def main():
    print(machine())
    year = int(sys.argv[1]) if sys.argv[1:] else 365
    with tempfile.TemporaryDirectory() as folder:
        short, long = (
            measure(f"1,000 DERs, {count} days", days(count, folder), folder, format="parquet")
            for count in (max(year // 10, 1), year)
        )
        growth = long / short
        print(f"Ten times the periods: {growth:.2f} times the memory; 1.5: {verdict(growth < 1.5)}")
        if not sys.argv[1:]:
            measure("A million DERs, a day", square(1_000_000), folder, format="parquet")
            measure("A million DERs, a day", square(1_000_000), folder, record="totals")


if __name__ == "__main__":
    main()
