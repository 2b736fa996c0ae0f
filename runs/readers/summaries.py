"""Rows of totals and means at the foot of a table, which must not pass for data."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import VALUE
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import TOTAL, Frame
from dermarket.runs.readers.numbers import read_numbers

_TELLING_ROWS = 6  # fewer than these may add up to the next by chance
_MOST_ROWS = 10  # of summaries
_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    rf"({TOTAL.pattern})(\W.*)?": np.sum,
    r"(average|avg|mean|mittelwert|durchschnitt|media)(\W.*)?": np.mean,
    r"median:?": np.median,
    r"(max|maximum|peak):?": np.max,
    r"(min|minimum):?": np.min,
}


def without_totals(
    frame: Frame, numeric: Sequence[int], settings: FileSettings, named_rows: bool = True
) -> Frame:
    """Drop the last rows that are labelled as a sum, mean or extreme of those above, and are.

    Among `named_rows`, a DER or a bus may be called `average` and have the mean of some column. So
    such rows are dropped only beside a total, and are otherwise refused.
    """
    labels: list[tuple[int, str]] = []
    while len(labels) < min(len(frame) - 1, _MOST_ROWS) and (label := _label(frame, len(labels))):
        labels.append(label)
    columns = [read_numbers(frame, place, settings).values for place in numeric] if labels else []
    # The upper ones may be data after all, such as a plant that is called Peak.
    for count in range(len(labels) if columns else 0, 0, -1):
        kinds = [_statistic(text) for _, text in labels[:count]]
        if all(_bears_out(kind, columns, count, back) for back, kind in enumerate(kinds)):
            totalled = np.sum in kinds and (count > 1 or TOTAL.fullmatch(labels[0][1]))
            if named_rows and not totalled:
                place, text = labels[0]
                problem = f"'{text}' may be a summary of the rows above. Delete it, or move it up."
                raise frame.error(-1, place, problem)
            return _without_last(frame, count)
    for back, (place, text) in enumerate(labels if columns else ()):
        if TOTAL.fullmatch(text):
            raise frame.error(
                -1 - back,
                place,
                f"'{text}' looks like a row of totals, but is not the sum of the rows above. "
                "Delete it, or if it is data, move it up.",
            )
    return frame


def without_summary(frame: Frame, place: int, settings: FileSettings) -> Frame:
    """Drop the summary under a series without times, where it would be a further period."""
    frame = without_totals(frame, [place], settings, named_rows=False)
    counter = _counter(frame, place)
    if counter is not None and VALUE.fullmatch(frame.cell(-1, counter)):
        return frame
    values = read_numbers(frame, place, settings).values
    is_sum = np.count_nonzero(values[:-1] > 0) > 1 and _bears_out(np.sum, [values], 1, 0)
    if counter is None:
        if is_sum and len(frame) > _TELLING_ROWS:
            problem = "this is the sum of the rows above. Delete it, or if it is data, number the "
            raise frame.error(-1, place, problem + "rows in a column `period`.")
        return frame
    if is_sum and VALUE.fullmatch(frame.cell(-2, counter)):
        return _without_last(frame, 1)
    problem = "unlike those above, this row has no number. Number it, or if it is a summary, "
    raise frame.error(-1, counter, problem + "delete it.")


def _label(frame: Frame, back: int) -> tuple[int, str] | None:
    """Return the place and text of a summary's label, in the row that far from the last."""
    cells = enumerate(frame.cells.row(frame.rows[-1 - back]))
    place, text = next(((n, c) for n, c in cells if c and not VALUE.fullmatch(c)), (0, ""))
    # One that the row above has too is a category, such as a profile's name.
    return (place, text) if _statistic(text) and frame.cell(-2 - back, place) != text else None


def _statistic(label: str) -> Callable[[Floats], Any] | None:
    fits = (s for name, s in _STATISTICS.items() if re.fullmatch(name, label, re.IGNORECASE))
    return next(fits, None)


def _bears_out(statistic: Any, columns: Sequence[Floats], count: int, back: int) -> bool:
    """Return whether a row gives `statistic` of some column without its last `count` rows."""
    for values in columns:
        data, stated = values[:-count][np.isfinite(values[:-count])], values[-1 - back]
        rounding = 1e-3 if statistic is np.sum else 1e-2
        if stated and len(data) and np.isclose(statistic(data), stated, rtol=rounding):
            return True
    return False


def _counter(frame: Frame, place: int) -> int | None:
    """Return the column before `place` that counts the rows, if there is one."""
    head = frame.only(np.arange(min(len(frame) - 1, 5)))
    for other in range(place if len(head) > 1 else 0):
        cells = head.column(other).to_pylist()
        whole = all(re.fullmatch(r"[0-9]{1,9}(\.0*)?", cell) for cell in cells)
        if whole and (np.diff([float(cell) for cell in cells]) == 1).all():
            return other
    return None


def _without_last(frame: Frame, count: int) -> Frame:
    return replace(frame, rows=frame.rows[:-count], end=int(frame.rows[-count]))
