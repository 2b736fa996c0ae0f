"""The one rule for rows of totals and means at the foot of a table.

A last row is skipped only on two signs out of three: it lacks the key that the rows above have (a
time, a number, a required cell), it is named like a summary, and it holds that summary.
Where one sign leaves a doubt, the run stops. Every other row is data.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import VALUE
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.numbers import read_numbers

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|somme|gesamt\w*)(\W.*)?", re.I)
_MEAN = re.compile(r"(average|avg|mean|mittelwert|durchschnitt|media)(\W.*)?", re.I)
_STATISTICS: dict[re.Pattern[str], Callable[[Floats], Any]] = {
    _TOTAL: np.sum,
    _MEAN: np.mean,
    re.compile("median:?", re.I): np.median,
    re.compile("(max|maximum|peak):?", re.I): np.max,
    re.compile("(min|minimum):?", re.I): np.min,
}
_MOST_ROWS = 10  # of summaries
_TELLING_NUMBERS = 6  # fewer than these may add up by chance


def is_summary_name(label: str) -> bool:
    """Return whether a label is one such as Total or Average."""
    return any(name.fullmatch(label) for name in _STATISTICS)


class _Row(NamedTuple):
    keyed: bool
    label: str
    place: int  # of the label

    @property
    def statistic(self) -> Callable[[Floats], Any] | None:
        """What its label names."""
        return next((one for name, one in _STATISTICS.items() if name.fullmatch(self.label)), None)

    @property
    def is_one_word(self) -> bool:
        return self.label.casefold().removeprefix("grand ").rstrip(":").isalpha()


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
        if row.keyed and not row.statistic:
            break
        foot.insert(0, row)

    def figures(count: int) -> list[tuple[Floats, Floats]]:
        """Return each column above the last `count` rows, and in them."""
        places = [p for p in numeric if any(frame.cell(-1 - n, p) for n in range(count))]
        columns = (read_numbers(frame, place, settings).values for place in places)
        return [(one[:-count][np.isfinite(one[:-count])], one[-count:]) for one in columns]

    # The upper rows of the foot may be data after all, such as a plant that is called peak.
    for count in range(len(foot), 0, -1):
        rows, columns = foot[-count:], figures(count)
        # Any DER is the largest or the dearest of some, so among ids only a total tells.
        named = rows[0].statistic in ((np.sum, np.mean) if keys == "ids" else _STATISTICS.values())
        holding = [row for n, row in enumerate(rows) if _holds(row, n, columns)]
        if keys == "ids" and count == 1 and rows[0].keyed and not rows[0].is_one_word:
            continue  # Total Energies may be a name
        if (
            (named and not any(row.keyed for row in rows))
            or (named and any(keys != "ids" or row.statistic is np.sum for row in holding))
            or (rows[0] in holding and not rows[0].keyed and not rows[0].statistic)
        ):
            return replace(frame, rows=frame.rows[:-count], end=int(frame.rows[-count]))
    for back, row in enumerate(reversed(foot), 1):
        columns = [one for one in figures(back) if row.statistic is np.sum or len(set(one[0])) > 1]
        is_total = row.statistic is np.sum and row.is_one_word
        if is_total or (row.statistic in (np.sum, np.mean) and _holds(row, 0, columns)):
            problem = f"'{row.label}' may be a summary of the rows above"
            problem += ", but is not the sum." if is_total else "."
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


def _holds(row: _Row, number: int, columns: list[tuple[Floats, Floats]]) -> bool:
    """Return whether a row of the foot has what its label names, or else a sum, of some column."""
    if row.statistic is not None and row.statistic is not np.sum:
        figures = ((row.statistic(above), own[number]) for above, own in columns if len(above))
        return any(stated and np.isclose(true, stated, rtol=1e-2) for true, stated in figures)
    least = 1 if row.statistic else 3 if row.label else 2  # or it may be a mistyped key
    return bool(row.statistic or not re.search(r"\d", row.label)) and any(
        np.count_nonzero(above) >= least and _adds_up(above, own[number]) for above, own in columns
    )


def _adds_up(values: Floats, stated: float) -> bool:
    return bool(stated and np.isclose(values.sum(), stated, rtol=1e-3))
