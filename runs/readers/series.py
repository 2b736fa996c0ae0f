"""Time series from files."""

from collections.abc import Iterator
from datetime import tzinfo
from itertools import chain
from typing import Annotated, ClassVar, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pydantic import Field

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError
from dermarket.market.settings import LARGEST, Name, NonNegative
from dermarket.runs.readers.axes import Axis, lay_out
from dermarket.runs.readers.cells import MISSING, matches
from dermarket.runs.readers.clocks import Times, read_times
from dermarket.runs.readers.exports import holds_readings
from dermarket.runs.readers.files import SERIES_KEYS, FileSettings, once, settings_of
from dermarket.runs.readers.frames import Frame, from_one_sheet
from dermarket.runs.readers.meters import between_readings, check_no_readings
from dermarket.runs.readers.numbers import Numbers, not_a_number, read_numbers
from dermarket.runs.readers.selection import SeriesTable
from dermarket.runs.readers.series_tables import find_series, find_table
from dermarket.runs.readers.stated_units import scale_after_unit, unit_of
from dermarket.runs.readers.stray_labels import warn_of_stray_labels
from dermarket.runs.readers.time_columns import counted_by
from dermarket.runs.readers.units import Unit
from dermarket.runs.readers.untimed import (
    rows_as_periods,
    unread_times,
    untimed_axis,
    without_untimed_summary,
)


class SeriesFile(FileSettings):
    """Power from one column of a file. Without times, each row is one period."""

    is_price: ClassVar[bool] = False
    signed: ClassVar[bool] = False  # whether its values may be below 0

    column: Name | None = None
    """The column, or in a long table the label of the rows. Needed if there are several."""
    where: dict[Name, Name | Annotated[list[Name], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    """Use only the rows that have these labels in these columns. A list allows any of several."""
    unit: Name | None = None
    """W, kW, MW or GW, or Wh to GWh for energy per interval. By default the file's, or else kW."""
    scale: NonNegative = 1.0
    """A factor for the values, applied after the unit."""


class PriceFile(SeriesFile):
    """Prices from one column of a file. They are read per kWh, and may be negative."""

    is_price: ClassVar[bool] = True
    signed: ClassVar[bool] = True

    unit: Name | None = None
    """Such as EUR/MWh or ct/kWh. By default the file's, or else money per kWh."""


class Typical(NamedTuple):
    """Where a series without a year begins."""

    first: pd.Timestamp  # in a stand-in year, which is a leap year if the file has 29 February
    zone: tzinfo | None


class Series(NamedTuple):
    """Mean values over equal intervals, with NaN for a gap. `Timeline.sample` refuses gaps.

    Without `minutes`, each value is one period. With `minutes` but no start, the first interval
    begins at midnight, or in a `typical` year at its own date and time.
    """

    origin: str  # the file and column, or the scenario key, for messages
    values: Floats
    start: pd.Timestamp | None = None
    minutes: float | None = None
    lines: Ints | None = None  # where each value stands in the file, or 0 if it has no row
    notes: tuple[str, ...] = ()
    typical: Typical | None = None
    zone_name: str = ""  # one that the file states, such as EST, but that has no single meaning
    counts: Literal["hours", "dates"] | None = None  # what numbers its rows, if it has no times

    def time_of(self, step: int) -> str:
        """Say when the interval `step` begins."""
        if self.minutes is None:
            return f"period {step}"
        if self.typical:
            time = self.typical.first + pd.Timedelta(minutes=step * self.minutes)
            return f"{time.day} {time.month_name()} {time:%H:%M}"
        if self.start is None:
            return "{:02}:{:02}".format(*divmod(round(step * self.minutes), 60))
        return str((self.start + pd.Timedelta(minutes=step * self.minutes)).isoformat())

    def describe(self) -> str:
        """Say what was understood of the series."""
        count, gaps = len(self.values), np.isnan(self.values)
        timed = ", one for each period"
        if self.minutes:
            timed = f" of {self.minutes:g} min from {self.time_of(0)} to {self.time_of(count)}"
        span = " to ".join(
            np.format_float_positional(value, 6, fractional=False, trim="-")
            for value in (np.nanmin(self.values), np.nanmax(self.values))
        )
        missing = [f"{gaps.sum()} missing, first at {self.time_of(int(gaps.argmax()))}"]
        notes = "; ".join([*self.notes, *(missing if gaps.any() else [])])
        return f"{self.origin}: {count} values{timed}; {span}" + (notes and f"\n  {notes}")


def read_series(spec: SeriesFile) -> Series:
    """Read the series that `spec` names, in kW or for a `PriceFile` per kWh, and scaled."""
    settings = settings_of(spec.file, SERIES_KEYS, spec)
    table, place, labels = from_one_sheet(
        settings, lambda cells: find_series(cells, settings, spec.column, spec.where)
    )
    frame, groups = table.rows_with(labels)
    warn_of_stray_labels(table, frame, labels)
    if table.clock is None:
        frame = without_untimed_summary(frame, place, settings)
    frame.check_widths([place])
    chosen = "".join(f", {frame.header[n]} '{' + '.join(some)}'" for n, some in labels.items())
    origin = f"{frame.cells.origin}, column {table.name_of(place)}{chosen}"
    clock, key = table.clock, (table, *labels.items())
    times = clock and once(key, lambda: read_times(frame, clock, settings, table.export, groups))
    if settings.time_columns is None and not (times and times.dated):
        for other, error in once((key, "unread"), lambda: list(unread_times(frame))):
            if other not in (place, *labels, *(clock.all if clock else ())):
                raise error
    numbers = _numbers(table, frame, place, settings)
    unit = unit_of(table, frame, place, numbers, origin, spec.unit, spec.is_price)
    values = _in_unit(frame, place, numbers, unit, spec.signed)
    if clock and times:
        if groups.any() and not spec.is_price and not (unit and unit.kind == "ratio"):
            frame, times, values = _added_up(frame, times, values, groups)
            axis = lay_out(frame, clock, times)
        else:
            axis = once((key, Axis), lambda: lay_out(frame, clock, times))
    else:
        axis = untimed_axis(frame, settings)
    rows = axis.rows if axis else rows_as_periods(frame)
    values = np.where(rows < 0, np.nan, values[rows])
    if settings.cumulative is None and not spec.is_price:
        documented = holds_readings(frame, place, table.export)
        name = " ".join([table.name_of(place), *chain(*labels.values())])
        check_no_readings(origin, name, values, unit, documented, timed=axis is not None)
    if settings.cumulative and not (unit and unit.kind == "energy"):
        raise InputError(f"{origin}: `cumulative` needs readings of energy. Set a `unit` like kWh.")
    if unit and unit.kind == "energy":
        if axis is None:
            raise InputError(
                f"{origin}: {unit.text} is energy, but without times the length of its intervals "
                "is unknown. Add a time column, or set `step_minutes`."
            )
        if settings.cumulative:
            values, axis = between_readings(frame, place, values, axis, settings.fill)
            rows = axis.rows
        else:
            values /= axis.hours
    if unit and not unit.obvious and not settings.cumulative:
        conversion = unit.factor / (axis.hours if axis and unit.kind == "energy" else np.ones(1))
        spec = spec.model_copy(
            update={"scale": scale_after_unit(origin, unit, conversion, spec.scale)}
        )
    values *= (unit.factor if unit else 1.0) * spec.scale
    if (np.abs(values) > LARGEST).any():
        raise InputError(f"{origin}: the values exceed {LARGEST:g}. Check `unit` and `scale`.")
    if np.isnan(values).all():
        raise InputError(f"{origin}: no interval has a value. Check the file, and `where`.")
    values, gaps = _fill(values, settings.fill)
    notes = [
        _conversion(spec, unit, bool(settings.cumulative)),
        table.export.name and f"{table.export.name} export",
        *_on_times(table, axis, times),
        *frame.describe(),
        numbers.decimal == "comma" and "decimal comma",
        gaps,
    ]
    lines = np.where(rows < 0, 0, frame.lines[rows])
    series = Series(origin, values, lines=lines, notes=tuple(str(n) for n in notes if n))
    if axis is None:
        if clock or settings.time_columns is not None:
            return series
        before = min(place, 5)
        return series._replace(counts=once((key, before), lambda: counted_by(frame, before)))
    series = series._replace(minutes=axis.minutes, zone_name=times.zone_name if times else "")
    if axis.start and (times is None or times.typical):
        zone = times.zone if times else ZoneInfo(settings.timezone) if settings.timezone else None
        return series._replace(typical=Typical(axis.start, zone))
    return series._replace(start=axis.start)


def value_columns(spec: FileSettings, called: str | None = None) -> list[str]:
    """Return the names of a file's columns of values, or of any one that is `called` so."""
    settings = settings_of(spec.file, SERIES_KEYS, spec)
    table = from_one_sheet(settings, lambda cells: find_table(cells, settings))
    places = table.value_columns if table.values is None else [table.values]
    if called:
        places = [place for place in [table.place_of(called)] if place is not None]
    return [table.name_of(place) for place in places]


def _on_times(table: SeriesTable, axis: Axis | None, times: Times | None) -> Iterator[str]:
    if table.values is not None:
        yield "one day in each row"
    elif table.clock and len(table.clock.places) > 1:
        yield f"times from {', '.join(table.frame.header[p] for p in table.clock.places)}"
    if axis and axis.start and (times is None or times.typical):
        yield "a typical year, placed by month and day"
    if times and times.dated and axis:
        yield f"zone {times.zone or times.zone_name or 'not given'}"


def _in_unit(frame: Frame, place: int, numbers: Numbers, unit: Unit | None, signed: bool) -> Floats:
    """Return the numbers in `unit`, if they suit it."""
    if not signed and (negative := numbers.values < 0).any():
        row = int(negative.argmax())
        problem = f"{frame.cell(row, place)} is out of range. It must be at least 0."
        raise frame.error(row, place, problem)
    if unit and unit.kind != "ratio" and numbers.shares is not None:
        problem = f"the cell is shown in percent, but the unit is {unit.text}. Correct one of them."
        raise frame.error(int(numbers.shares.argmax()), place, problem)
    is_percent = unit and unit.kind == "ratio" and unit.factor != 1
    return numbers.in_percent() if is_percent else numbers.values


def _added_up(
    frame: Frame, times: Times, values: Floats, groups: Ints
) -> tuple[Frame, Times, Floats]:
    """Add rows of the same time and different labels. With fewer than usual, the time is a gap."""
    if pd.DataFrame({"time": times.seconds, "group": groups}).dropna().duplicated().any():
        return frame, times, values  # which is reported as a repeated time
    _, first, time = np.unique(times.seconds, True, True, equal_nan=False)
    counts = np.bincount(time, np.isfinite(values)).astype(np.intp)
    usual = np.bincount(counts)[1:].argmax() + 1
    sums = np.where(counts < usual, np.nan, np.bincount(time, np.nan_to_num(values)))
    times = times._replace(seconds=times.seconds[first], lengths=times.lengths[first])
    return frame.only(first), times, sums


def _numbers(table: SeriesTable, frame: Frame, place: int, settings: FileSettings) -> Numbers:
    times = table.clock.all if table.clock else ()
    numbers = read_numbers(frame, place, settings, table.export.decimal, times)
    gaps = np.isnan(numbers.values)
    if gaps.any() and (unread := gaps & ~matches(frame.column(place), MISSING)).any():
        row = int(unread.argmax())
        raise frame.error(row, place, not_a_number(frame.cell(row, place), numbers))
    if gaps.all():
        raise frame.error(0, place, "the series has no values at all. Choose another `column`.")
    return numbers


def _conversion(spec: SeriesFile, unit: Unit | None, cumulative: bool) -> str:
    target = "money per kWh" if spec.is_price else "kW"
    scaled = f", times {spec.scale:g}" if spec.scale != 1 else ""
    if unit is None:
        return f"no unit, taken as {target if spec.is_price else 'kW or a share'}{scaled}"
    if unit.kind == "energy":
        held = "as meter readings" if cumulative else "per interval"
        return f"{unit.text} {held}, converted to kW{scaled}"
    target = "a share" if unit.kind == "ratio" else target
    return (f"{unit.text}, converted to {target}" if unit.factor != 1 else unit.text) + scaled


def _fill(values: Floats, fill: str | None) -> tuple[Floats, str]:
    """Fill gaps. One at an end stays where `fill` needs a value beyond it."""
    gaps = np.isnan(values)
    if not gaps.any() or fill is None:
        return values, "" if gaps.any() else "no gaps"
    if fill == "linear":
        steps = np.arange(len(values))
        values = np.interp(steps, steps[~gaps], values[~gaps], left=np.nan, right=np.nan)
    else:
        values = np.nan_to_num(values) if fill == "zero" else np.array(pd.Series(values).ffill())
    return values, f"{gaps.sum() - np.isnan(values).sum()} missing, filled ({fill})"
