"""evs.csv: the charging sessions of electric vehicles."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import suggest
from dermarket.market.evs import Sessions
from dermarket.runs.readers.stamps import day_number, has_year, offset_seconds, parse_stamp
from dermarket.runs.readers.tables import Column, Table, read_table
from dermarket.runs.scenarios.timeline import Timeline

EV_COLUMNS = [
    Column("der", text=True),
    Column("arrive", text=True),
    Column("depart", text=True),
    Column("energy_kwh"),
    Column("max_kw"),
]
_CENTURY_MINUTES = 100 * 365 * 1440
_FORMS = "Write a period's number, a time like 2016-05-20T18:30, or a time of day like 18:30."


def load_evs(
    path: Path, ids: NDArray[np.object_], timeline: Timeline
) -> tuple[Sessions, list[str]]:
    """Return the sessions that fall in the run, and lines on what was understood."""
    table, hours = read_table(path, EV_COLUMNS), timeline.minutes / 60
    numbers = {name: number for number, name in enumerate(ids)}
    for row, name in enumerate(table["der"]):
        if name not in numbers:
            raise table.error(row, "der", f"there is no DER '{name}'. {suggest(name, ids)}")
    arrive, depart = np.array([_stay(table, row, timeline) for row in range(len(table))]).T
    energy_kwh, max_kw = table["energy_kwh"], table["max_kw"]
    for row in np.flatnonzero(depart <= arrive).tolist():
        raise table.error(row, "depart", "it is not after arrive. Correct one of them.")
    most_kwh = (depart - arrive) * hours * max_kw
    for row in (unmet := np.flatnonzero(energy_kwh > most_kwh * (1 + 1e-9))).tolist():
        raise table.error(
            row,
            "energy_kwh",
            f"the session of '{table['der'][row]}' from {table['arrive'][row]} to "
            f"{table['depart'][row]} cannot be met. It needs {energy_kwh[row]:g} kWh, and "
            f"{max_kw[row]:g} kW give {most_kwh[row]:g}. Lower energy_kwh, raise max_kw, or let it "
            "stay longer." + (f" So it is with {len(unmet) - 1} more." if len(unmet) > 1 else ""),
        )
    first, last = (times.clip(0, timeline.periods) for times in (arrive, depart))
    inside = (last - first) / (depart - arrive)
    ders = np.array([numbers[name] for name in table["der"]], np.intp)
    sessions = Sessions(ders, first, last, energy_kwh * inside, max_kw)
    note = table.describe()
    if outside := int((inside == 0).sum()):
        note += f"; {outside} outside the run"
    if cut := int(((inside > 0) & (inside < 1)).sum()):
        note += f"; {cut} cut at an end of the run, with their energy in proportion"
    return sessions.take(np.flatnonzero(sessions.energy_kwh > 0)), [note]


def _stay(table: Table, row: int, timeline: Timeline) -> Floats:
    """Return the periods of arrival and departure. A time of day is the first that comes."""
    times: list[float] = []
    for column in ("arrive", "depart"):
        try:
            times.append(_in_periods(table[column][row], timeline, times[0] if times else None))
        except ValueError as error:
            raise table.error(row, column, str(error)) from None
    return np.array(times)


def _in_periods(text: str, timeline: Timeline, after: float | None) -> float:
    if text.removeprefix("-").removesuffix(".0").isdecimal() and len(text) < 8:
        return float(text)
    start, step = timeline.start or pd.Timestamp(0), pd.Timedelta(minutes=timeline.minutes)
    if (stamp := parse_stamp(text)) is None or (stamp.day and not has_year(stamp.day)):
        raise ValueError(f"'{text}' is not a time. {_FORMS}")
    if stamp.day:
        days = {day_number(stamp.day, first) for first in (True, "." in stamp.day)} - {None}
        if len(days) != 1:
            raise ValueError(f"the date in '{text}' is not plain. Write it like 2016-05-20.")
        if timeline.start is None:
            raise ValueError(f"'{text}' has a date, but the run has none. Set periods.start.")
        wall = pd.Timestamp(0) + pd.Timedelta(days=days.pop(), seconds=stamp.seconds)
    else:
        if abs(after or 0.0) * timeline.minutes > _CENTURY_MINUTES:
            raise ValueError(f"the arrival is a century away from the run. {_FORMS}")
        since = (start + (after or 0.0) * step).tz_localize(None)
        wall = since.normalize() + pd.Timedelta(seconds=stamp.seconds)
        wall += pd.Timedelta(days=int(wall < since if after is None else wall <= since))
    if stamp.zone:
        if start.tzinfo is None:
            raise ValueError(f"'{text}' has a zone, but the run's times have none. Remove it.")
        if (offset := offset_seconds(stamp.zone)) is None:
            raise ValueError(f"the zone in '{text}' is unknown. Write its offset, like +01:00.")
        time = (wall - pd.Timedelta(seconds=offset)).tz_localize("UTC")
    else:
        time = wall.tz_localize(start.tzinfo, ambiguous="NaT", nonexistent="NaT")
    if time is pd.NaT:
        raise ValueError(f"the clocks change at {text}. Add its UTC offset.")
    return float((time - start) / step)
