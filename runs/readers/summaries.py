"""Rows of totals and means at the foot of a table, which must not pass for data."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dermarket.runs.readers.cells import VALUE
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import MARGIN, MEAN, TOTAL, Frame
from dermarket.runs.readers.numbers import read_numbers

_TELLING_ROWS = 6  # fewer than these may add up to the next by chance


def without_total(frame: Frame, numeric: Sequence[int], settings: FileSettings) -> Frame:
    """Drop a last row that is labelled as a total and is one."""
    last = frame.cells.row(frame.rows[-1])
    labels = [place for place, cell in enumerate(last) if TOTAL.fullmatch(cell)]
    first_word = next((n for n, cell in enumerate(last) if cell and not VALUE.fullmatch(cell)), -1)
    if len(frame) < 2 or not numeric or first_word not in labels:
        return frame
    if frame.cell(-2, first_word) == last[first_word]:  # a category, such as a profile's name
        return frame
    for place in numeric:
        values = read_numbers(frame, place, settings).values
        if values[-1] and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3):
            return _without_last(frame)
    raise frame.error(
        -1,
        first_word,
        f"'{last[first_word]}' looks like a row of totals, but is not the sum of the rows above. "
        "Delete it, or if it is data, move it up.",
    )


def without_summary(frame: Frame, place: int, settings: FileSettings) -> Frame:
    """Drop the summary under a series without times, where it would be a further period."""
    counter = _counter(frame, place)
    if counter is None:
        trimmed = without_total(frame, [place], settings)
        if trimmed is frame and len(frame) > _TELLING_ROWS and _is_sum(frame, place, settings):
            problem = "this is the sum of the rows above. Delete it, or if it is data, number the "
            raise frame.error(-1, place, problem + "rows in a column `period`.")
        return trimmed
    for _ in range(min(MARGIN, len(frame))):
        if (label := frame.cell(-1, counter)).isdigit():
            break
        trimmed = without_total(frame, [place], settings)
        if trimmed is frame and not (MEAN.fullmatch(label) or _is_sum(frame, place, settings)):
            problem = "unlike those above, this row has no number. Number it, or if it is a "
            raise frame.error(-1, counter, problem + "summary, delete it.")
        frame = _without_last(frame)
    return frame


def _counter(frame: Frame, place: int) -> int | None:
    """Return the column before `place` that counts the rows, if there is one."""
    head = frame.only(np.arange(min(len(frame), 3)))
    for other in range(place):
        cells = head.column(other).to_pylist()
        numbers = [int(cell) for cell in cells if re.fullmatch("[0-9]{1,9}", cell)]
        if len(numbers) > 1 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
            return other
    return None


def _is_sum(frame: Frame, place: int, settings: FileSettings) -> bool:
    values = read_numbers(frame, place, settings).values
    above = np.nan_to_num(values[:-1])
    return bool(np.count_nonzero(above) > 1 and np.isclose(above.sum(), values[-1], rtol=1e-3))


def _without_last(frame: Frame) -> Frame:
    return replace(frame, rows=frame.rows[:-1], end=int(frame.rows[-1]))
