"""How numbers and times are written for people."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np
import pandas as pd

from dermarket.runs.scenarios.timeline import Timeline

_DAY = 1440  # minutes
_MOST_SPANS = 4
# The usual short names for types of consumers and generators.
TYPES = {
    "DM": "domestic",
    "SC": "small commerce",
    "MC": "medium commerce",
    "LC": "large commerce",
    "ID": "industry",
    "chp": "cogeneration",
    "msw": "waste",
    "pv": "solar",
}


def number(value: float) -> str:
    """Write a number with three significant digits, and a large one to the unit."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(round(value, 9) + 0.0, 3, fractional=False, trim="-")


def money(value: float, currency: str) -> str:
    """Write an amount with its currency, if the scenario has one."""
    digits = f"{value:.2f}" if 0.1 <= abs(value) < 100 else number(value)
    return f"{digits} {currency}".rstrip()


def price(value: float, currency: str) -> str:
    """Write a price of energy."""
    return " ".join(filter(None, (number(value), currency, "per kWh")))


def clock(timeline: Timeline, period: int, day: bool = True) -> str:
    """Write the time at which `period` starts, with its day if the run has more than one."""
    elapsed, start = period * timeline.minutes, timeline.start
    begun = 60 * start.hour + start.minute if start else 0
    day = day and begun + timeline.periods * timeline.minutes > _DAY
    if start is None:
        days, minute = divmod(elapsed, _DAY)
        return f"day {days + 1:,} " * day + f"{minute // 60:02}:{minute % 60:02}"
    time = start + pd.Timedelta(minutes=elapsed)
    return f"{time.day} {time:%b} " * day + f"{time:%H:%M}"


def when(timeline: Timeline, periods: Iterable[int]) -> str:
    """Write periods as "04:00-06:00 and 22:00-24:00", and cut a long list short."""
    periods = sorted(set(map(int, periods)))
    if len(periods) == timeline.periods > 1:
        return "the whole run"
    runs = [[p for _, p in run] for _, run in groupby(enumerate(periods), lambda e: e[1] - e[0])]
    spans = [_span(timeline, run[0], run[-1] + 1) for run in runs[:_MOST_SPANS]]
    if len(runs) > _MOST_SPANS:
        spans.append(f"later, {len(periods):,} periods in all")
    return " and ".join(filter(None, (", ".join(spans[:-1]), spans[-1])))


def _span(timeline: Timeline, first: int, stop: int) -> str:
    start, end = (clock(timeline, period, day=False) for period in (first, stop))
    end = end.replace("00:00", "24:00")
    if (stop - first) * timeline.minutes <= _DAY and start < end:
        return f"{clock(timeline, first)}-{end}"
    return f"{clock(timeline, first)} to {clock(timeline, stop)}"
