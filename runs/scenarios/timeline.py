"""The periods of a run, and series brought onto them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Discriminator, Field, Tag

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError
from dermarket.market.settings import Count, NonNegative, Number, Settings
from dermarket.runs.readers import limits
from dermarket.runs.readers.calendars import check_calendars, on_calendar
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.readers.series import PriceFile, Series, SeriesFile, read_series


def _series_form(value: Any) -> str:
    if isinstance(value, dict | SeriesFile | MemoryFile):
        return "<block>"
    return "<list>" if isinstance(value, list | tuple | np.ndarray) else "<number>"


SeriesSpec = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[list[NonNegative], Field(min_length=1), Tag("<list>")]
    | Annotated[SeriesFile, Tag("<block>")],
    Discriminator(_series_form),
]
# Like SeriesSpec, for money per kWh, which may be negative. A file's EUR/MWh are converted.
PriceSpec = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[list[Number], Field(min_length=1), Tag("<list>")]
    | Annotated[PriceFile, Tag("<block>")],
    Discriminator(_series_form),
]


def _not_a_number(value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, str) and value.isdigit()):
        raise ValueError(f"{value} is not a time. Write one like 2016-05-27 or 2016-05-27T13:00.")
    return value


# Without the check, 20240305 would be that many seconds after 1970.
Moment = Annotated[datetime, BeforeValidator(_not_a_number)]


class Periods(Settings):
    """The periods to simulate. What is left out follows from the series."""

    count: Count | None = Field(default=None, le=limits.PERIODS)
    """How many. By default as many as the series span, or else one."""
    minutes: Count | None = Field(default=None, le=1440)
    """Their length. By default the longest step of a timed series, or else 60."""
    start: Moment | None = None
    """When the first begins. By default as soon as all the timed series have begun."""


class Timeline(NamedTuple):
    """The periods of a run."""

    periods: int
    minutes: int
    start: pd.Timestamp | None

    def labels(self) -> list[str]:
        """Return each period's start in ISO 8601, or without a calendar as hours:minutes."""
        if self.start is None:
            elapsed = range(0, self.periods * self.minutes, self.minutes)
            return [f"{minute // 60:02}:{minute % 60:02}" for minute in elapsed]
        times = pd.date_range(self.start, periods=self.periods, freq=f"{self.minutes}min")
        return [time.isoformat() for time in times]

    def day_starts(self) -> Ints | None:
        """Return the periods in which the start's time of day comes round, if clocks may change."""
        if self.start is None or self.start.tzinfo is None:
            return None
        days = self.periods * self.minutes // 1440 + 3
        wall = pd.date_range(self.start.tz_localize(None), periods=days, freq="D")[1:]
        first = np.ones(len(wall), bool)  # of an hour that comes twice
        times = wall.tz_localize(self.start.tzinfo, ambiguous=first, nonexistent="shift_forward")
        return np.asarray(
            np.round((times - self.start).total_seconds() / 60 / self.minutes), np.intp
        )

    def sample(self, series: Series | float) -> Floats:
        """Return the mean of `series` in each period, which conserves energy."""
        if not isinstance(series, Series):
            return np.full(self.periods, series)
        series = on_calendar(series, self.start, self.periods * self.minutes)
        covered = _periods_covered(series, self.start, self.minutes)
        if covered < self.periods:
            since = f" from {self.start.isoformat()}" if series.start and self.start else ""
            raise InputError(
                f"{series.origin}: the series is too short. It covers {covered} of the "
                f"{self.periods} periods{since}. Lengthen it, or change the periods block."
            )
        if series.minutes is None:
            return _without_gaps(series, np.arange(self.periods))
        offset = _offset_minutes(series, self.start)
        edges = (offset + self.minutes * np.arange(self.periods + 1)) / series.minutes
        # Cut at both sets of edges, so that a period within one interval gets its value exactly.
        cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
        period = edges.searchsorted(cuts[:-1], side="right") - 1
        weight = np.diff(cuts) / np.diff(edges)[period]
        values = _without_gaps(series, cuts[:-1].astype(np.intp).clip(max=len(series.values) - 1))
        return np.asarray(np.bincount(period, weights=values * weight), dtype=float)


def _without_gaps(series: Series, steps: Ints) -> Floats:
    values = series.values[steps]
    gaps = np.unique(steps[np.isnan(values)])
    if not len(gaps):
        return values
    first = int(gaps[0])
    number = 0 if series.lines is None else series.lines[first]
    line = f" (line {number})" if number else ""
    more = f", nor for {len(gaps) - 1} more steps" if len(gaps) > 1 else ""
    advice = "Fill the gap in the file, or set `fill` to linear, previous or zero."
    if np.isnan(series.values[first:]).all() or np.isnan(series.values[: first + 1]).all():
        advice += " At an end of the series, the periods block can also leave it out."
    elif not line and series.start is not None and series.start.tzinfo is None:
        advice += " If the clocks go forward there, set `timezone` instead."
    raise InputError(f"{series.origin}: no value for {series.time_of(first)}{line}{more}. {advice}")


def load_series(spec: float | list[float] | SeriesFile, origin: str) -> Series | float:
    """Return a scenario's number as it is, and its list or file as a Series."""
    if isinstance(spec, SeriesFile):
        return read_series(spec)
    return Series(origin, np.array(spec, dtype=float)) if isinstance(spec, list) else spec


def plan_timeline(periods: Periods, series: Sequence[Series]) -> Timeline:
    """Fill in what `periods` leaves open."""
    timed = [one for one in series if one.minutes]
    minutes = periods.minutes or max((max(round(s.minutes or 0), 1) for s in timed), default=60)
    if minutes > 1440:
        longest = max(timed, key=lambda one: one.minutes or 0)
        raise InputError(
            f"{longest.origin}: its step of {minutes} min is longer than a day. Check its dates, "
            "or set periods.minutes."
        )
    start = _start(periods.start, [one for one in timed if one.start is not None], minutes)
    check_calendars(series, start, minutes)
    reach = max((len(one.values) * (one.minutes or 0) for one in timed), default=0)
    spans = [_periods_covered(on_calendar(one, start, reach), start, minutes) for one in timed]
    if spans and min(spans) == 0 and (len(timed) > 1 or not periods.count):
        last = max(timed, key=lambda one: -_offset_minutes(one, start))
        details = "\n".join(dict.fromkeys(one.describe() for one in (timed[spans.index(0)], last)))
        raise InputError(
            f"the series do not overlap for a whole period of {minutes} min from "
            f"{start.isoformat() if start else '00:00'}. Use series of the same days, or change "
            f"the periods block.\n{details}"
        )
    # A list is meant to be used whole, so one that is shorter than another is an error.
    lists = [len(one.values) for one in series if not one.minutes]
    count = periods.count or max([*lists, min(spans, default=1)])
    if start is not None and start.year + count * minutes / (1440 * 365) > 2251:
        raise InputError("periods: the run would end after the year 2250. Lower periods.count.")
    if count * len(series) > limits.DER_PERIODS:
        raise InputError(
            f"{len(series):,} series × {count:,} periods are past the limit of "
            f"{limits.DER_PERIODS:,}. Lower periods.count, or lengthen periods.minutes."
        )
    return Timeline(count, minutes, start)


def _start(given: datetime | None, timed: Sequence[Series], minutes: int) -> pd.Timestamp | None:
    starts: list[pd.Timestamp] = [one.start for one in timed]
    zones = [start.tzinfo for start in starts if start.tzinfo]
    if zones or (given and given.tzinfo):
        for one, start in zip(timed, starts, strict=True):
            if start.tzinfo is None:
                raise InputError(
                    f"{one.origin}: its times have no zone, but other times in the scenario have "
                    "one. Give the series a `timezone`, or give the file one in the `files` block."
                )
    if given is None:
        return _first_common_edge(timed, minutes) if timed else None
    if not 1900 <= given.year <= 2250:
        raise InputError(f"periods.start: {given} is not between 1900 and 2250. Correct it.")
    start = pd.Timestamp(given)
    if zones and start.tzinfo:
        return start.tz_convert(zones[0])
    if zones:
        start = start.tz_localize(zones[0], ambiguous="NaT", nonexistent="NaT")
    if start is pd.NaT:
        raise InputError(f"periods.start: the clocks change at {given}. Add its UTC offset.")
    return start


def _first_common_edge(timed: Sequence[Series], minutes: int) -> pd.Timestamp:
    """Keep to the steps of the coarsest series, so that its values are not blended needlessly."""
    starts: list[pd.Timestamp] = [one.start for one in timed]
    steps = [one.minutes or minutes for one in timed]
    lead, step = starts[steps.index(max(steps))], pd.Timedelta(minutes=min(max(steps), minutes))
    start = lead - (lead - max(starts)) // step * step
    return start.tz_convert(starts[0].tzinfo) if start.tzinfo else start


def _offset_minutes(series: Series, start: pd.Timestamp | None) -> float:
    """Return how far into a timed series the first period begins."""
    if series.start is None:  # times of day
        return float(60 * start.hour + start.minute) if start else 0.0
    return float((start - series.start).total_seconds() / 60)


def _periods_covered(series: Series, start: pd.Timestamp | None, minutes: int) -> int:
    if series.minutes is None:
        return len(series.values)
    offset = _offset_minutes(series, start)
    if offset < 0:
        return 0
    return max(int((len(series.values) * series.minutes - offset) / minutes + 1e-9), 0)
