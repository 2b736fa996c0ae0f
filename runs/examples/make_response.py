"""Writes the synthetic tables of the `vpp` and `campus` examples.

Run `python -m dermarket.runs.examples.make_response FOLDER`. Each example's NOTICE.md says which
figures are published ones.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.market.streams import stream

# Type: price per kWh, total capacity in kW and units, from Faria, Spínola and Vale's Table II.
_VPP_DG = {
    "pv": (0.150, 7061.2, 208),
    "wind": (0.071, 5866.0, 254),
    "chp": (0.001, 6910.1, 16),
    "biomass": (0.086, 2826.5, 25),
    "msw": (0.056, 53.1, 7),
    "hydro": (0.042, 214.0, 25),
    "fuel_cell": (0.028, 2457.6, 13),
}
# Type: price per kWh, total capacity in kW, units and profile.
_CAMPUS_DG = {
    "pv": (0.05, 330.0, 17, "sun"),
    "wind": (0.03, 280.0, 4, "wind"),
    "biomass": (0.06, 50.0, 2, ""),
    "chp": (0.05, 90.0, 2, ""),
}
# Type: total peak load in kW, consumers, profile, and the prices of reduction and curtailment.
_CAMPUS_LOAD = {
    "DM": (50.0, 6, "home", 0.11, 0.13),
    "SC": (90.0, 5, "office", 0.09, 0.12),
    "MC": (130.0, 4, "office", 0.07, 0.10),
    "LC": (170.0, 3, "office", 0.05, 0.08),
    "ID": (230.0, 2, "works", 0.05, 0.05),
}
_BUSES = 21


def _split(total_kw: float, count: int, name: str) -> Floats:
    """Return `count` powers, in whole watts, that add up to `total_kw`."""
    weights = stream(0, name).lognormal(0, 0.5, count)
    watts = np.diff((1000 * total_kw * weights.cumsum() / weights.sum()).round(), prepend=0)
    return np.asarray(watts / 1000)


def _vpp() -> dict[str, pd.DataFrame]:
    rows = [
        (f"{kind}-{number}", kind, kw, price)
        for kind, (price, total_kw, count) in _VPP_DG.items()
        for number, kw in enumerate(_split(total_kw, count, f"vpp {kind}"), 1)
    ]
    return {"ders": pd.DataFrame(rows, columns=["id", "type", "capacity_kw", "cost_per_kwh"])}


def _campus() -> dict[str, pd.DataFrame]:
    rng = stream(0, "campus")
    ders = [
        (f"{kind}-{number}", kind, f"b{rng.integers(1, _BUSES)}", kw, price, profile)
        for kind, (price, total_kw, count, profile) in _CAMPUS_DG.items()
        for number, kw in enumerate(_split(total_kw, count, f"campus {kind}"), 1)
    ]
    consumers = [
        (f"{kind}-{number}", kind, kw, profile, 0.06, reduction, 0.1, curtailment, 0.1, 0.1)
        for kind, (total_kw, count, profile, reduction, curtailment) in _CAMPUS_LOAD.items()
        for number, kw in enumerate(_split(total_kw, count, f"campus {kind}"), 1)
    ]
    lines = [
        (f"b{bus - 1 if bus % 5 != 1 else 0}", f"b{bus}", round(rng.uniform(0.03, 0.12), 3))
        for bus in range(1, _BUSES)
    ]
    der_columns = ["id", "type", "bus", "capacity_kw", "cost_per_kwh", "profile"]
    programs = [
        f"{p}_{c}" for p in ("reduction", "curtailment") for c in ("share", "price_per_kwh")
    ]
    columns = ["id", "type", "load_kw", "profile", *programs, "shift_out_share", "shift_in_share"]
    return {
        "ders": pd.DataFrame(ders, columns=der_columns),
        "consumers": pd.DataFrame(consumers, columns=columns),
        "lines": pd.DataFrame(lines, columns=["from_bus", "to_bus", "r_ohm"]),
    }


def main(folder: Path) -> None:
    """Write the tables into `folder`/vpp and `folder`/campus."""
    for example, tables in (("vpp", _vpp()), ("campus", _campus())):
        (folder / example).mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            table.to_csv(folder / example / f"{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
