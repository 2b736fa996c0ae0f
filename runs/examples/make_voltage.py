"""Makes the data of the `voltage` example from SimBench. Needs the `grids` extra.

python -m dermarket.runs.examples.make_voltage FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from dermarket.runs.examples.make_rural import DAY, grid_tables
from dermarket.runs.scenarios.simbench_grids import import_simbench
from dermarket.runs.scenarios.timeline import Timeline

CODE = "1-LV-rural1--2-sw"
PV_COST_PER_KWH = 0.02
KVAR_PER_KW = 0.33  # of an inverter's size, which is a power factor of 0.95
BATTERY_HOURS = 2.0  # of a plant's capacity


def extract(folder: Path) -> None:
    """Write the example's tables into `folder`."""
    imported = import_simbench(CODE, seed=0, source="make_voltage")
    day = Timeline(96, 15, pd.Timestamp(DAY, tz="Europe/Berlin"))
    loads, grid = imported.loads(day), imported.case.grid
    assert loads is not None and imported.ders is not None
    plants = pd.DataFrame(imported.ders.columns)
    plants = plants.assign(bus="b" + plants.bus, cost_per_kwh=PV_COST_PER_KWH)
    shares = {name: day.sample(series) for name, series in imported.profiles.items()}
    kw, kvar = np.stack(
        [loads.spread(n, total, len(grid.buses)) for n, total in enumerate(loads.total_kw())],
        axis=2,
    )
    used = np.flatnonzero(kw.any(axis=1)).tolist()
    names = [f"load{grid.buses[bus]}" for bus in used]
    shares |= {name: kw[bus] / kw[bus].max() for name, bus in zip(names, used, strict=True)}
    homes = {
        "id": names,
        "bus": [f"b{grid.buses[bus]}" for bus in used],
        "load_kw": kw[used].max(axis=1),
        "load_profile": names,
        "load_kvar_per_kw": kvar[used].sum(axis=1) / kw[used].sum(axis=1),
    }
    ders = pd.concat([plants, pd.DataFrame(homes)])
    clock = {"time": [label[:16].replace("T", " ") for label in day.labels()]}
    tables = {
        "ders": ders.round(3),
        "ders-reactive": ders.assign(reactive_limit_kvar=KVAR_PER_KW * ders.capacity_kw).round(3),
        "ders-batteries": ders.assign(storage_kwh=BATTERY_HOURS * ders.capacity_kw).round(3),
        "profiles": pd.DataFrame(clock | shares).round(4),
        **grid_tables(grid, 0.4),
    }
    buses = tables["buses"]  # SimBench draws the substation on top of another bus
    buses.loc[grid.substation, "y_km"] = buses.y_km.max()
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    extract(Path(sys.argv[1]))
