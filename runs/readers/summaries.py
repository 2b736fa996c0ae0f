"""The one rule for rows of totals and means at the foot of a table.

A last row is skipped only on two signs out of three: it lacks the key that the rows above have (a
time, a number, a required cell), it is named like a summary, and it holds the sum of a column.
Where one sign leaves a doubt, the run stops. Every other row is data.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import VALUE
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.numbers import read_numbers

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|somme|gesamt\w*)(\W.*)?", re.I)
_MEAN = re.compile(r"(average|avg|mean|median|mittelwert|durchschnitt|media)(\W.*)?", re.I)
_EXTREME = re.compile(r"(peak|min|max|minimum|maximum):?", re.I)
_MOST_ROWS = 10  # of summaries
_TELLING_NUMBERS = 6  # fewer than these may add up by chance


class _Row(NamedTuple):
    keyed: bool
    label: str
    place: int  # of the label

    def is_named(self) -> bool:
        return any(name.fullmatch(self.label) for name in (_TOTAL, _MEAN, _EXTREME))


def without_summary(
    frame: Frame,
    numeric: Sequence[int],
    has_key: Callable[[list[str]], bool],
    settings: FileSettings,
    keys: Literal["ids", "times", "none"],
) -> Frame:
    """Drop the summary of the columns `numeric`. `keys` says what tells the rows apart."""
    foot: list[_Row] = []
    while len(foot) < min(len(frame) - 1, _MOST_ROWS):
        row = _row(frame, -1 - len(foot), has_key)
        if row.keyed and not row.is_named():
            break
        foot.insert(0, row)

    def figures(count: int) -> list[tuple[Floats, Floats]]:
        """Return each column above the last `count` rows, and in them."""
        places = [p for p in numeric if any(frame.cell(-1 - n, p) for n in range(count))]
        columns = (read_numbers(frame, place, settings).values for place in places)
        return [(one[:-count][np.isfinite(one[:-count])], one[-count:]) for one in columns]

    # The upper rows of the foot may be data after all, such as a plant that is called peak.
    for count in range(len(foot), 0, -1):
        rows = foot[-count:]
        if keys == "ids" and _EXTREME.fullmatch(rows[0].label):  # an id, unless it is by a total
            named = False
            if rows[0].keyed:
                continue
        else:
            named = rows[0].is_named()
        if (named and not any(row.keyed for row in rows)) or _holds_sum(rows, figures(count)):
            return replace(frame, rows=frame.rows[:-count], end=int(frame.rows[-count]))
    for back, row in enumerate(reversed(foot), 1):
        is_mean = _MEAN.fullmatch(row.label) and any(
            np.ptp(above) and np.isclose(above.mean(), own[0], rtol=1e-2)
            for above, own in figures(back)
            if len(above)
        )
        if is_mean or (_TOTAL.fullmatch(row.label) and row.label.rstrip(":").isalpha()):
            problem = f"'{row.label}' looks like a summary, but is not the sum of the rows above."
            raise frame.error(
                -back, row.place, f"{problem} Delete it, or if it is data, move it up."
            )
    if len(frame) > 2 and not foot and keys != "times":
        sums = [(above, own[0]) for above, own in figures(1) if above.any()]
        added = [np.count_nonzero(above) for above, _ in sums]
        telling = sum(added) >= _TELLING_NUMBERS and min(added) > 1
        if telling and all(_adds_up(*one) for one in sums):
            advice = "move it up." if keys == "ids" else "number the rows in a column `period`."
            problem = "this is the sum of the rows above. Delete it, or if it is data, "
            raise frame.error(-1, numeric[0], problem + advice)
    return frame


def _row(frame: Frame, number: int, has_key: Callable[[list[str]], bool]) -> _Row:
    cells = frame.cells.row(frame.rows[number])
    place, label = next(
        ((n, c) for n, c in enumerate(cells) if c and not VALUE.fullmatch(c)), (0, "")
    )
    keyed = has_key(cells + [""] * len(frame.header))
    # A label that the row above has too is a category, such as a profile's name.
    return _Row(keyed, "" if frame.cell(number - 1, place) == label else label, place)


def _holds_sum(rows: list[_Row], columns: list[tuple[Floats, Floats]]) -> bool:
    """Return whether one of `rows`, with a second sign, is the sum of a column above them."""
    for number, row in enumerate(rows):
        unkeyed = not (row.keyed or row.is_named() or re.search(r"\d", row.label))
        least = 1 if _TOTAL.fullmatch(row.label) else 3 if row.label else 2
        if (unkeyed or _TOTAL.fullmatch(row.label)) and any(
            np.count_nonzero(above) >= least and _adds_up(above, own[number])
            for above, own in columns
        ):
            return True
    return False


def _adds_up(values: Floats, stated: float) -> bool:
    return bool(stated and np.isclose(values.sum(), stated, rtol=1e-3))
