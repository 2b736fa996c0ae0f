"""Time series from files."""

import re
from datetime import tzinfo
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError
from dermarket.market.settings import LARGEST, Name, NonNegative
from dermarket.runs.readers.axes import Axis, lay_out
from dermarket.runs.readers.cells import matches
from dermarket.runs.readers.clocks import not_a_time, read_times
from dermarket.runs.readers.exports import title_units, units_outside
from dermarket.runs.readers.files import SERIES_KEYS, FileSettings, once, settings_of
from dermarket.runs.readers.frames import Frame, from_one_sheet
from dermarket.runs.readers.numbers import Numbers, not_a_number, read_numbers
from dermarket.runs.readers.selection import MISSING, SeriesTable, find_series_table
from dermarket.runs.readers.summaries import without_summary
from dermarket.runs.readers.units import Unit, any_unit, known_unit, names_a_price


class SeriesFile(FileSettings):
    """Power from one column of a file. Without times, each row is one period."""

    is_price: ClassVar[bool] = False

    column: Name | None = None
    """The column, or in a long table the label of the rows. Needed if there are several."""
    where: dict[Name, Name] = Field(default_factory=dict)
    """Use only the rows that have these labels in these columns."""
    unit: Name | None = None
    """W, kW, MW or GW, or Wh to GWh for energy per interval. By default the file's, or else kW."""
    scale: NonNegative = 1.0
    """A factor for the values, applied after the unit."""


class PriceFile(SeriesFile):
    """Prices from one column of a file. They are read per kWh, and may be negative."""

    is_price: ClassVar[bool] = True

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
    counts: Literal["hours", "months"] | None = None  # what numbers its rows, if it has no times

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
        settings,
        lambda cells: (
            table := once(cells, lambda: find_series_table(cells)),
            *table.select(spec.column, spec.where),
        ),
    )
    frame = table.rows_with(labels)
    if table.clock is None:
        frame = without_summary(frame, place, settings)
    frame.check_widths([place])
    chosen = "".join(f", {frame.header[n]} '{label}'" for n, label in labels.items())
    origin = f"{frame.cells.origin}, column {frame.header[place]}{chosen}"
    key = table, *labels.items(), settings.date_order, settings.timezone, settings.time_marks
    axis = once(key, lambda: _axis(table, frame, settings))
    numbers = _numbers(table, frame, place, settings)
    unit = _unit(origin, spec, _stated_units(table, frame, place, numbers), frame.header[place])
    if not spec.is_price and (negative := numbers.values < 0).any():
        row = int(negative.argmax())
        problem = f"{frame.cell(row, place)} is out of range. It must be at least 0."
        raise frame.error(row, place, problem)
    rows = axis.rows if axis else _untimed_rows(frame)
    values = np.where(rows < 0, np.nan, numbers.values[rows])
    if unit and unit.kind == "energy":
        if axis is None:
            raise InputError(
                f"{origin}: {unit.text} is energy, but without times the length of its intervals "
                "is unknown. Add a time column, or give power."
            )
        values /= axis.hours
    values *= (unit.factor if unit else 1.0) * spec.scale
    if (np.abs(values) > LARGEST).any():
        raise InputError(f"{origin}: the values exceed {LARGEST:g}. Check `unit` and `scale`.")
    values, gaps = _fill(values, settings.fill)
    notes = [
        _conversion(spec, unit),
        table.export.name and f"{table.export.name} export",
        axis and axis.start and f"zone {axis.start.tzinfo or 'not given'}",
        *frame.describe(),
        numbers.decimal == "comma" and "decimal comma",
        gaps,
    ]
    start, minutes = (axis.start, axis.minutes) if axis else (None, None)
    lines = np.where(rows < 0, 0, frame.lines[rows])
    return Series(origin, values, start, minutes, lines, tuple(str(n) for n in notes if n))


def _axis(table: SeriesTable, frame: Frame, settings: FileSettings) -> Axis | None:
    if table.clock:
        return lay_out(frame, table.clock, read_times(frame, table.clock, settings, table.export))
    for place, cell in enumerate(frame.cells.row(frame.rows[0])[: len(frame.header)]):
        if re.search(r"(?<!\d)\d\d?[:h]\d\d(?!\d)", cell):  # or the step would be lost
            raise frame.error(0, place, not_a_time(cell))
    for key in ("timezone", "date_order", "time_marks"):
        if getattr(settings, key):
            raise InputError(
                f"{frame.cells.origin}: `{key}` is set, but no column holds times. Remove it, or "
                "add a column `time` with times like 2016-05-27 13:00."
            )
    return None


def _untimed_rows(frame: Frame) -> Ints:
    """Return the row for each period. In a single column, a blank line is an empty cell."""
    if len(frame.header) > 1:
        return np.arange(len(frame))
    skipped = frame.rows - frame.rows[0] - np.arange(len(frame))  # comments
    periods = frame.lines - frame.lines[0] - skipped
    rows = np.full(periods[-1] + 1, -1, np.intp)
    rows[periods] = np.arange(len(frame))
    return rows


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


def _stated_units(table: SeriesTable, frame: Frame, place: int, numbers: Numbers) -> list[Unit]:
    units = [*frame.stated_units(place), *units_outside(frame, place, table.export), numbers.unit]
    for name in ("unit", "units", "einheit"):
        for column in table.names[1].get(name, []):
            units += [known_unit(text) for text in frame.column(column).unique().to_pylist()]
    known = [unit for unit in units if unit]
    if not known and not table.export.name:
        is_price = names_a_price(frame.header[place])
        known = [unit for unit in title_units(frame) if unit.kind == "price" or not is_price]
    priced = any(unit.kind == "price" for unit in known)  # then a bare € adds nothing
    return [unit for unit in known if not (priced and unit.kind == "money")]


def _unit(origin: str, spec: SeriesFile, stated: list[Unit], header: str) -> Unit | None:
    """Return the unit on which the file and the scenario agree, if it suits the quantity."""
    given = any_unit(spec.unit or "")
    for other in filter(None, [*stated, given]):
        if stated and not other.agrees(stated[0]):
            second = "`unit` is" if other is given else "also"
            advice = "Remove `unit`, and use `scale`" if other is given else "Correct the file"
            raise InputError(
                f"{origin}: the file states {stated[0].text}, but {second} {other.text}. {advice}."
            )
    unit = next(iter(stated), given)
    priced = unit.kind in ("price", "money") if unit else names_a_price(header)
    if not spec.is_price and (priced or (not stated and names_a_price(header))):
        advice = "" if stated else ", or if it is power, put its unit in the header"
        raise InputError(
            f"{origin}: it holds prices, but power is needed. Choose another column{advice}."
        )
    if spec.is_price and unit and unit.kind in ("power", "energy", "ratio"):
        raise InputError(
            f"{origin}: {unit.text} is not a price. Choose a column of prices, with a unit such as "
            "EUR/MWh."
        )
    if unit and unit.kind in ("other", "money") and not (stated and given):
        usual = "EUR/MWh or ct/kWh" if spec.is_price else "kW, MW or kWh"
        advice = f"To take the numbers as they are, times `scale`, set `unit: {unit.text}`."
        raise InputError(
            f"{origin}: {unit.text} is not a unit such as {usual}. "
            + (advice if stated else "Correct `unit`.")
        )
    return unit


def _conversion(spec: SeriesFile, unit: Unit | None) -> str:
    target = "money per kWh" if spec.is_price else "kW"
    scaled = f", times {spec.scale:g}" if spec.scale != 1 else ""
    if unit is None:
        return f"no unit, taken as {target if spec.is_price else 'kW or a share'}{scaled}"
    if unit.kind == "energy":
        return f"{unit.text} per interval, converted to kW{scaled}"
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
