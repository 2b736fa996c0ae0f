"""Time series from files."""

from datetime import datetime
from itertools import pairwise
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd
from pydantic import field_validator

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError, suggest
from dermarket.market.settings import Name, NonNegative, Settings
from dermarket.runs.readers.files import InputFile
from dermarket.runs.readers.tables import Column, Table, read_rows, read_table

_KW_PER_UNIT = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
_TIME_COLUMNS = ("time", "timestamp", "datetime", "date")


class SeriesFile(Settings):
    """One column of a file. With a `time` column its rows are timed; otherwise each is a period."""

    file: InputFile
    """The file."""
    column: Name | None = None
    """The column. Needed if there are several."""
    timezone: str | None = None
    """The zone of times that have no offset, such as Europe/Rome."""
    unit: Literal["W", "kW", "MW"] = "kW"
    """The unit of the values."""
    scale: NonNegative = 1.0
    """A factor for the values."""

    @field_validator("timezone")
    @classmethod
    def _zone_exists(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            advice = suggest(str(zone), sorted(available_timezones()))
            raise ValueError(f"there is no time zone '{zone}'. {advice}") from None


class Series(NamedTuple):
    """Mean values over equal intervals. Without a start, each value is one period."""

    origin: str  # the file and column, or the scenario key, for messages
    values: Floats
    start: pd.Timestamp | None = None
    minutes: float | None = None

    def describe(self) -> str:
        """Say what was understood of the series."""
        timed = f" of {self.minutes:g} min from {self.start.isoformat()}" if self.start else ""
        span = f"{self.values.min():g} to {self.values.max():g}"
        return f"{self.origin}: {len(self.values)} values{timed}, {span}"


def read_series(spec: SeriesFile) -> Series:
    """Read the series that `spec` names, in kW and scaled."""
    header = read_rows(spec.file)[0]
    clock = next((name for name in header if name.lower() in _TIME_COLUMNS), None)
    others = [name for name in header if name != clock]
    name = spec.column or (others[0] if len(others) == 1 else "")
    if name.lower() not in (other.lower() for other in others):
        problem = f"no column '{name}'" if name else "several columns, so set `column`"
        raise InputError(f"{spec.file}: {problem}. {suggest(name, others)}")
    table = read_table(spec.file, [Column(name), *([Column(clock, text=True)] if clock else [])])
    values = table[name] * (_KW_PER_UNIT[spec.unit] * spec.scale)
    origin = f"{spec.file}, column {name}"
    if clock is None or len(table) == 1:
        return Series(origin, values)
    times = _times(table, clock, spec.timezone)
    step = times[1] - times[0]
    for row, (before, after) in enumerate(pairwise(times), 1):
        if after - before != step or after <= before:
            problem = f"{after} follows {before}. Times must rise in equal steps, without gaps."
            raise table.error(row, clock, problem)
    return Series(origin, values, times[0], step.total_seconds() / 60)


def _times(table: Table, clock: str, zone: str | None) -> pd.DatetimeIndex:
    stamps = []
    for row, cell in enumerate(table[clock]):
        try:
            stamps.append(datetime.fromisoformat(cell))
        except ValueError:
            problem = f"'{cell}' is not a time. Write it like 2016-05-27 13:00."
            raise table.error(row, clock, problem) from None
        if (stamps[-1].tzinfo is None) != (stamps[0].tzinfo is None):
            raise table.error(row, clock, "give an offset with every time or with none.")
    if stamps[0].tzinfo:
        return pd.to_datetime(stamps, utc=True).tz_convert(zone or stamps[0].tzinfo)
    try:
        return pd.DatetimeIndex(stamps).tz_localize(zone, ambiguous="infer")
    except Exception as error:  # the type differs between pandas 2 and 3
        problem = f"the times do not fit the clock changes of {zone} ({error}). Check `timezone`."
        raise InputError(f"{table.path}, column {clock}: {problem}") from None
