"""Tables that hold one day in each row, turned into one interval in each."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from dermarket.grid.errors import InputError
from dermarket.runs.readers.cells import MISSING, matches
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import clock_text
from dermarket.runs.readers.units import split_header


def _longest_run(fits: Sequence[bool]) -> list[int]:
    runs = (list(run) for fit, run in groupby(range(len(fits)), fits.__getitem__) if fit)
    return max(runs, key=len, default=[])


def _clock(name: str) -> str | None:
    return clock_text(split_header(name)[0]) if re.search(r"\d[-–:h ]|00\.\d", name) else None


def clock_columns(header: Sequence[str]) -> list[int]:
    """Return the columns of a header that are named by times of day, from the day's start."""
    if len(header) < 5 or not any(map(_clock, header[:50])):
        return []
    clocks = [_clock(name) for name in header]
    places = _longest_run([bool(clock) for clock in clocks])
    return places if len({clocks[place] for place in places}) > 3 else []


def one_interval_per_row(frame: Frame) -> tuple[Frame, bool]:
    """Return a row for each cell of a day, and whether the intervals are numbered, not timed.

    The last two columns hold the interval and the value. The other columns are repeated.
    """
    header, cells = frame.header, frame.cells
    timed = clock_columns(header)
    places = timed or _longest_run([bool(re.search(r"\d", name)) for name in header])
    if len(places) < 2:
        raise InputError(
            f"{cells.at(cells.lines[frame.top])}: `day_per_row` needs a header whose columns are "
            "times of day or numbers. Give its line as `header_row`."
        )
    frame.check_widths([places[0]])
    labels = [_clock(header[p]) or "" if timed else str(n) for n, p in enumerate(places, 1)]
    if timed and labels[-1] == "00:00" != labels[0]:
        labels[-1] = "24:00"
    units = {unit.text for place in places for unit in frame.stated_units(place)}
    if len(units) > 1:
        raise InputError(f"{cells.origin}: the columns of a day differ in their unit. Use one.")
    kept = [place for place in range(len(header)) if place not in places]
    names = [
        *(header[p] for p in kept),
        "interval",
        " ".join(["value", *(f"[{u}]" for u in units)]),
    ]
    added = pa.array([*names, *labels, ""], cells.flat.type)
    flat, base = pa.concat_arrays([cells.flat, added]), len(cells.flat)
    own = cells.starts[frame.rows, None] + np.arange(len(header))
    own = np.where(np.arange(len(header)) < cells.widths[frame.rows, None], own, len(flat) - 1)
    day, interval = np.divmod(np.arange(len(frame) * len(places)), len(places))
    picks = np.column_stack(
        [own[day][:, kept], base + len(names) + interval, own[:, places].ravel()]
    )
    # Columns for the hour that comes twice are empty on other days, and so is a short day's end.
    empty = matches(flat.take(picks[:, -1]), MISSING).reshape(len(frame), -1)
    again = np.array([label in labels[:n] for n, label in enumerate(labels)])
    unused = empty & again if timed else np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    used = ~unused.ravel() | (interval == 0)
    picks = np.append(base + np.arange(len(names)), picks[used])
    starts = np.arange(0, len(picks), len(names))
    above, below = np.arange(frame.top), np.arange(frame.end, len(cells))

    def around(whole: np.ndarray, middle: np.ndarray) -> np.ndarray:
        return np.concatenate([whole[above], middle, whole[below]])

    widths = np.full(len(starts), len(names))
    styles = None if cells.styles is None else np.pad(cells.styles, (0, len(added)))
    long = replace(
        cells,
        flat=pa.concat_arrays([flat, flat.take(picks)]),
        starts=around(cells.starts, len(flat) + starts),
        widths=around(cells.widths, widths),
        filled=around(cells.filled, widths),
        lines=around(cells.lines, np.append(cells.lines[frame.top], frame.lines[day[used]])),
        styles=None if styles is None else np.append(styles, styles[picks]),
    )
    end = frame.top + len(starts)
    rows = np.arange(frame.top + 1, end)
    return replace(frame, cells=long, header=names, below=[], rows=rows, end=end), not timed
