"""Rows that a series loses because their label is mistyped."""

from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from dermarket.grid.arrays import Ints
from dermarket.runs.readers.files import once, warn
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.selection import Labels, SeriesTable
from dermarket.runs.readers.summaries import is_summary_name

_RARE = 3  # the most rows that a mistyped label has


def warn_of_stray_labels(table: SeriesTable, chosen: Frame, labels: Labels) -> None:
    """Warn of a row with a rare label, at a time for which the `chosen` rows have none.

    At an end of the series, or without times, no gap would show that it is missing.
    """
    for place, some in labels.items():
        if (row := next(_strays(table, chosen, labels, place), None)) is not None:
            frame = table.frame
            problem = (
                f"this row is left out, since its label is '{frame.cell(row, place)[:80]}', which "
                f"few others have. If it belongs to '{' + '.join(some)}', correct it."
            )
            warn(str(frame.error(row, place, problem)))


def _strays(table: SeriesTable, chosen: Frame, labels: Labels, place: int) -> Iterator[int]:
    frame, clock = table.frame, table.clock
    rows, counts = once((table, place, "rare labels"), lambda: _rare_rows(frame, place))
    taken: set[tuple[str, ...]] | None = None
    for row in rows[2 * counts < len(chosen) / len(labels[place])].tolist():
        fits = {other for other, some in labels.items() if frame.cell(row, other) in some}
        if fits != labels.keys() - {place} or is_summary_name(frame.cell(row, place)):
            continue
        if clock and taken is None:
            taken = set(zip(*(chosen.column(p).to_pylist() for p in clock.places), strict=True))
        if not (clock and taken and tuple(frame.cell(row, p) for p in clock.places) in taken):
            yield row


def _rare_rows(frame: Frame, place: int) -> tuple[Ints, Ints]:
    """Return the first rows whose label is rare, and how many rows have the label of each."""
    codes = pc.index_in(frame.column(place), frame.column(place).unique()).to_numpy()
    counts = np.bincount(codes)[codes]
    rows = np.flatnonzero(counts <= _RARE)[:100]
    return rows, counts[rows]
