"""Makes the data of the `rural` example from SimBench. Needs the `grids` extra.

python -m dermarket.runs.examples.make_rural FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from dermarket.grid.network import Grid
from dermarket.runs.scenarios.simbench_grids import import_simbench
from dermarket.runs.scenarios.timeline import Timeline

CODE = "1-MV-rural--0-sw"
DAY = "2016-05-27"  # wind and sun both vary, and the load takes between 19% and 80% of them


def extract(folder: Path) -> None:
    """Write the example's five tables into `folder`."""
    imported = import_simbench(CODE, seed=0, source="make_rural")
    day = Timeline(96, 15, pd.Timestamp(DAY, tz="Europe/Berlin"))
    loads = imported.loads(day)
    assert loads is not None and imported.ders is not None
    ders = pd.DataFrame(imported.ders.columns)
    clock = pd.DataFrame({"time": [label[:16].replace("T", " ") for label in day.labels()]})
    shares = {name: day.sample(series).round(5) for name, series in imported.profiles.items()}
    tables = {
        "ders": ders.assign(bus="b" + ders.bus),
        **grid_tables(imported.case.grid, voltage_kv=20),
        "profiles": clock.assign(**shares),
        "load": clock.assign(load_kw=loads.total_kw().round(2)),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


def grid_tables(grid: Grid, voltage_kv: float) -> dict[str, pd.DataFrame]:
    """Return the lines and the buses, with all impedances referred to `voltage_kv`."""
    assert grid.position_km is not None
    names, (x_km, y_km) = np.array([f"b{bus}" for bus in grid.buses]), grid.position_km.T
    ratio = (voltage_kv / grid.voltage_kv) ** 2
    lines = {
        "from_bus": names[grid.from_bus],
        "to_bus": names[grid.to_bus],
        "r_ohm": (ratio * grid.r_ohm).round(6),
        "x_ohm": (ratio * grid.x_ohm).round(6),
        "limit_kw": np.where(np.isfinite(grid.limit_kw), grid.limit_kw.round(), np.nan),
    }
    buses = pd.DataFrame({"bus": names, "x_km": x_km, "y_km": y_km}).round(3)
    return {"lines": pd.DataFrame(lines), "buses": buses}


if __name__ == "__main__":
    extract(Path(sys.argv[1]))
