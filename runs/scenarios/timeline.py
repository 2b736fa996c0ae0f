"""The periods of a run, and series brought onto them."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Discriminator, Field, Tag

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.settings import Count, NonNegative, Settings
from dermarket.runs.readers.series import Series, SeriesFile, read_series


def _series_form(value: Any) -> str:
    if isinstance(value, dict | SeriesFile):
        return "<block>"
    return "<list>" if isinstance(value, list | tuple | np.ndarray) else "<number>"


SeriesSpec = Annotated[
    Annotated[NonNegative, Tag("<number>")]
    | Annotated[list[NonNegative], Field(min_length=1), Tag("<list>")]
    | Annotated[SeriesFile, Tag("<block>")],
    Discriminator(_series_form),
]


class Periods(Settings):
    """The periods to simulate. What is left out follows from the series."""

    count: Count | None = None
    """How many. By default as many as the series span, or else one."""
    minutes: Count | None = Field(default=None, le=1440)
    """Their length. By default the longest step of a timed series, or else 60."""
    start: datetime | None = None
    """When the first begins. By default when the last of the timed series does."""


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

    def sample(self, series: Series | float) -> Floats:
        """Return the mean of `series` in each period, which conserves energy."""
        if not isinstance(series, Series):
            return np.full(self.periods, series)
        covered = _periods_covered(series, self.start, self.minutes)
        if covered < self.periods:
            since = f" from {self.start.isoformat()}" if series.start and self.start else ""
            raise InputError(
                f"{series.origin}: the series is too short. It covers {covered} of the "
                f"{self.periods} periods{since}. Lengthen it, or change the periods block."
            )
        if series.start is None or series.minutes is None:
            return series.values[: self.periods]
        offset = (self.start - series.start).total_seconds() / 60
        edges = (offset + self.minutes * np.arange(self.periods + 1)) / series.minutes
        # Cut at both sets of edges, so that a period within one interval gets its value exactly.
        cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
        period = edges.searchsorted(cuts[:-1], side="right") - 1
        weight = np.diff(cuts) / np.diff(edges)[period]
        values = series.values.take(cuts[:-1].astype(np.intp), mode="clip")
        return np.asarray(np.bincount(period, weights=values * weight), dtype=float)


def load_series(spec: float | list[float] | SeriesFile, origin: str) -> Series | float:
    """Return a scenario's number as it is, and its list or file as a Series."""
    if isinstance(spec, SeriesFile):
        return read_series(spec)
    return Series(origin, np.array(spec, dtype=float)) if isinstance(spec, list) else spec


def plan_timeline(periods: Periods, series: Sequence[Series]) -> Timeline:
    """Fill in what `periods` leaves open."""
    timed = [one for one in series if one.start is not None]
    minutes = periods.minutes or max((max(round(s.minutes or 0), 1) for s in timed), default=60)
    start = _start(periods.start, timed)
    if periods.count:
        return Timeline(periods.count, minutes, start)
    # A list is meant to be used whole, so one that is shorter than another is an error.
    lists = [len(one.values) for one in series if one.start is None]
    spans = [_periods_covered(one, start, minutes) for one in timed]
    if spans and min(spans) == 0:
        details = "; ".join(one.describe() for one in timed)
        raise InputError(
            f"the series share no whole period of {minutes} minutes: {details}. "
            "Use series of the same days, or change the periods block."
        )
    return Timeline(max([*lists, min(spans, default=1)]), minutes, start)


def _start(given: datetime | None, timed: Sequence[Series]) -> pd.Timestamp | None:
    starts: list[pd.Timestamp] = [one.start for one in timed]
    zones = [start.tzinfo for start in starts if start.tzinfo]
    if zones or (given and given.tzinfo):
        for one, start in zip(timed, starts, strict=True):
            if start.tzinfo is None:
                raise InputError(
                    f"{one.origin}: its times have no zone, but other times in the scenario have "
                    "one. Give the series a `timezone`."
                )
    if given is None:
        return max(starts, default=None)
    start = pd.Timestamp(given)
    if zones and start.tzinfo:
        return start.tz_convert(zones[0])
    if zones:
        start = start.tz_localize(zones[0], ambiguous="NaT", nonexistent="NaT")
    if start is pd.NaT:
        raise InputError(f"periods.start: the clocks change at {given}. Add its UTC offset.")
    return start


def _periods_covered(series: Series, start: pd.Timestamp | None, minutes: int) -> int:
    if series.start is None or series.minutes is None:
        return len(series.values)
    offset = (start - series.start).total_seconds() / 60
    if offset < 0:
        return 0
    return max(int((len(series.values) * series.minutes - offset) / minutes + 1e-9), 0)
