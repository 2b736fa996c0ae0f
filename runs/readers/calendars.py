"""Series that state only a part of a calendar, such as a typical year, and the run's calendar."""

from collections.abc import Sequence
from datetime import timedelta
from math import ceil

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Ints
from dermarket.grid.errors import InputError
from dermarket.runs.readers.series import Series

_AS_PERIODS = "To take each row as one period, set `time_columns: []`."


def on_calendar(series: Series, start: pd.Timestamp | None, minutes: float) -> Series:
    """Return a typical year as a dated series, for `minutes` from `start` or as far as it goes.

    Any other series is returned as it is.
    """
    if series.typical is None or series.minutes is None or start is None:
        return series
    first, step = series.typical.first, pd.Timedelta(minutes=series.minutes)
    clock = start
    if start.tzinfo:
        # A year without weekdays has no day on which the clocks change. It keeps standard time.
        zone = series.typical.zone or start.tzinfo
        days = pd.date_range(first, first + step * (len(series.values) - 1)).to_pydatetime()
        offsets = (zone.utcoffset(d.replace(start.year, day=min(d.day, 28))) for d in days)
        clock = start.tz_convert(None) + min(offset or timedelta() for offset in offsets)
    lead = (clock - first) % step
    count = ceil((lead + pd.Timedelta(minutes=minutes)) / step)
    steps = _steps(pd.date_range(clock - lead, periods=count, freq=step), first, step, series)
    steps = steps[: np.append(steps, -1).argmin()]
    lines = None if series.lines is None else series.lines[steps]
    origin = f"{series.origin} (no year, from {series.time_of(0)})"
    return Series(origin, series.values[steps], start - lead, series.minutes, lines, series.notes)


def _steps(
    times: pd.DatetimeIndex, first: pd.Timestamp, step: pd.Timedelta, series: Series
) -> Ints:
    """Return the step with the month, day and time of each of `times`, or -1 if there is none."""

    def in_years(years: Ints) -> Ints:
        months = ((years - 1970) * 12 + times.month.to_numpy() - 1).astype("datetime64[M]")
        begins, ends = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
        days = np.minimum(begins + (times.day.to_numpy() - 1), ends - 1)  # 29 February
        steps = np.array((pd.DatetimeIndex(days) + (times - times.normalize()) - first) // step)
        return np.where((steps >= 0) & (steps < len(series.values)), steps, -1)

    passed = times.year.to_numpy() - times.year[0]
    steps = np.full(len(times), -1, np.intp)
    for years in (passed, passed + 1, 0 * passed, 0 * passed + 1):  # on, and then round again
        steps = np.where(steps < 0, in_years(first.year + years), steps)
    return steps


def check_calendars(series: Sequence[Series], start: pd.Timestamp | None, minutes: int) -> None:
    """Refuse series whose files state something about time that the run would pass over."""
    for one in series:
        _check_counter(one, start, minutes)
    typical = [(one, one.typical) for one in series if one.typical]
    by_clock = any(one.minutes and not one.typical for one in series)
    for one, (first, _) in typical if start is None else ():
        if first != typical[0][1].first or (by_clock and first != first.normalize()):
            raise InputError(
                f"{one.origin}: it has no year, and begins at {one.time_of(0)}, unlike another "
                "series. Set periods.start, so that each is placed by its dates."
            )
    bare = [one for one in series if one.start is not None and one.start.tzinfo is None]
    named = [(one, one.zone_name) for one in (*bare, *(one for one, _ in typical))]
    named += [(one, str(year.zone)) for one, year in typical if year.zone]
    for one, name in named:
        zoned = one.zone_name and start is not None and start.tzinfo
        if name and (zoned or any(other.zone_name != name for other in bare)):
            raise InputError(
                f"{one.origin}: its times are in {name}, which cannot be compared with the other "
                "times in the scenario. Give each series a `timezone`, such as America/New_York."
            )


def _check_counter(series: Series, start: pd.Timestamp | None, minutes: int) -> None:
    if series.counts == "hours" and minutes != 60:
        raise InputError(
            f"{series.origin}: its rows are numbered as hours, but the periods last {minutes} min. "
            f"To take them as hours, set `step_minutes: 60`. {_AS_PERIODS}"
        )
    if start is None:
        return
    if series.counts == "hours" and len(series.values) in (8760, 8784) and start.dayofyear > 1:
        raise InputError(
            f"{series.origin}: its rows are the hours of a year, but the run starts on "
            f"{start.date()}. If they begin on 1 January, set `typical_year: true`. {_AS_PERIODS}"
        )
    if series.counts == "dates":
        raise InputError(
            f"{series.origin}: its first columns look like a calendar, but give no dates to place "
            "it by. List them in `time_columns`, with a `time_format` such as '%Y %j %H', or "
            f"choose one month with `where`. {_AS_PERIODS}"
        )
