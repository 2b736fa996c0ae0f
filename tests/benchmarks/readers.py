"""How long large synthetic input files take to load."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import machine, verdict

from dermarket.runs import load_scenario

TARGET_SECONDS = 10


def ders(count, rng):
    return pd.DataFrame(
        {
            "id": [f"der{number}" for number in range(count)],
            "capacity_kw": rng.uniform(1, 30, count).round(3),
            "cost_per_kwh": rng.uniform(0.03, 0.09, count).round(5),
            "transformer_loss": rng.uniform(0, 0.03, count).round(4),
        }
    )


def report(name, folder, keys=""):
    path = folder / "scenario.yaml"
    path.write_text(f"ders: ders.csv\nutilities: [{{id: town, demand_kw: 1}}]\n{keys}")
    started = time.perf_counter()
    load_scenario(path)
    seconds = time.perf_counter() - started
    print(f"{name}: {seconds:.1f} s (under {TARGET_SECONDS}: {verdict(seconds < TARGET_SECONDS)})")


def main(folder):
    print(machine())
    rng = np.random.default_rng(0)
    million = ders(1_000_000, rng)
    million.to_csv(folder / "ders.csv", index=False)
    report("1,000,000 DERs", folder)
    million.to_csv(folder / "ders.csv", index=False, sep=";", decimal=",")
    report("the same with decimal commas", folder)

    names = [f"p{number}" for number in range(200)]
    times = pd.date_range("2025", periods=35_040, freq="15min", name="time")
    shares = rng.random((len(times), len(names))).round(4)
    pd.DataFrame(shares, times, names).to_csv(folder / "profiles.csv")
    ders(1000, rng).assign(profile=names * 5).to_csv(folder / "ders.csv", index=False)
    report("1,000 DERs with 200 profiles of 35,040 steps", folder, "profiles: profiles.csv")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
