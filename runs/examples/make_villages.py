"""Makes the data of the examples `village` and `solar-noon` from SimBench. Needs the `grids` extra.

python -m dermarket.runs.examples.make_villages EXAMPLE FOLDER [FIRST_DAY DAYS]
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.runs.examples.make_rural import grid_tables
from dermarket.runs.scenarios.grid_loads import with_loads
from dermarket.runs.scenarios.simbench_grids import import_simbench
from dermarket.runs.scenarios.timeline import Timeline


class Village(NamedTuple):
    """An example's grid and day, and whether its cars may charge later than SimBench has them."""

    code: str
    day: str
    sessions: bool


SOURCES = {
    "village": Village("1-LV-rural3--2-sw", "2016-06-10", sessions=True),
    "solar-noon": Village("1-LV-rural1--2-sw", "2016-05-20", sessions=False),
}
_CHARGERS = ("HLS", "APLS")  # SimBench's profiles of chargers at homes and at workplaces
_STAY_PERIODS = 32  # our assumption: a car stays for 8 hours after it is plugged in
_ZONE = "Europe/Berlin"


def extract(example: str, folder: Path, first_day: str | None = None, days: int = 1) -> None:
    """Write the example's tables into `folder`, for its own day or for others."""
    code, day, sessions = SOURCES[example]
    imported = import_simbench(code, seed=0, source="make_villages", storage=True)
    start = pd.Timestamp(first_day or day, tz=_ZONE)
    span = (start + pd.DateOffset(days=days)) - start
    timeline = Timeline(span // pd.Timedelta(minutes=15), 15, start)
    grid, loads = imported.case.grid, imported.loads(timeline)
    assert loads is not None and imported.ders is not None
    names = [kw.origin.rpartition("profile ")[2] for kw, _ in imported.load_factors]
    charger = np.array([sessions and names[n].startswith(_CHARGERS) for n in loads.profile])
    rows, shares, _ = with_loads(
        imported.ders, grid, loads.take(~charger), timeline.periods, "make_villages", imported.homes
    )
    ders = pd.DataFrame(rows.columns).sort_values("bus", key=lambda bus: bus.astype(int))
    ders = ders.assign(id="home" + ders.bus, bus="b" + ders.bus, cost_per_kwh=0)
    ders["load_profile"] = ders.load_profile.str.removeprefix("grid ").str.replace(" ", "")
    shares = {name.removeprefix("grid ").replace(" ", ""): one for name, one in shares.items()}
    shares |= {name: timeline.sample(series) for name, series in imported.profiles.items()}
    used = sorted({*ders.profile, *ders.load_profile} - {""})
    times = timeline.labels()
    tables = {
        "ders": ders.drop(columns="storage_start_kwh").round(4),
        **grid_tables(grid, voltage_kv=0.4),
        "profiles": pd.DataFrame({"time": times} | {name: shares[name].round(5) for name in used}),
    }
    if sessions:
        stays = [
            (f"home{grid.buses[bus]}", *stay, round(kw, 3))
            for bus, kw, profile in zip(
                loads.bus[charger], loads.kw[charger], loads.profile[charger], strict=True
            )
            for stay in _stays(kw * loads.kw_factors[:, profile].clip(max=1), start)
        ]
        columns = ["der", "arrive", "depart", "energy_kwh", "max_kw"]
        tables["evs"] = pd.DataFrame(stays, columns=columns).sort_values(["arrive", "der"])
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")


def _stays(kw: Floats, start: pd.Timestamp) -> list[tuple[int, int, float]]:
    """Return the arrival, departure and energy for each stretch in which a charger draws power.

    A stay ends early at the next arrival and at midnight, so that each day's plan holds it whole.
    """
    day = pd.date_range(start, periods=len(kw), freq="15min").day
    midnights = np.append(np.flatnonzero(np.diff(day)) + 1, len(kw))
    begins = np.diff(kw > 0, prepend=False)
    begins[midnights[:-1]] = True
    arrivals = np.flatnonzero(begins & (kw > 0))
    stays = []
    for arrive, following in zip(arrivals, [*arrivals[1:], len(kw)], strict=False):
        latest = min(following, midnights[midnights > arrive][0])
        stay = max(_STAY_PERIODS, int(np.count_nonzero(kw[arrive:latest])))
        energy_kwh = np.floor(250 * kw[arrive:latest].sum()) / 1000
        if energy_kwh:
            stays.append((int(arrive), int(min(arrive + stay, latest)), float(energy_kwh)))
    return stays


if __name__ == "__main__":
    example, folder, *days = sys.argv[1:]
    extract(example, Path(folder), *((days[0], int(days[1])) if days else ()))
