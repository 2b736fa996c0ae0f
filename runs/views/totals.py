"""What figures are drawn from: each DER's totals, and the tables that are not too long."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import LARGE_ROWS, ResultTables
from dermarket.runs.views.theme import View


def der_totals(result: RunRecord) -> pd.DataFrame:
    """Return der, sold_kwh, loss_kwh, profit and payout, with the DER's number as the index."""
    return result["der_totals"][["der", "sold_kwh", "loss_kwh", "profit", "payout"]]


def drawable(views: Callable[[RunRecord], Iterator[View]], result: RunRecord) -> Iterator[View]:
    """Yield `views(result)` up to the first that needs a table which is absent or too long."""
    tables = _within_reach(result)
    try:
        yield from views(replace(result, tables=tables))
    except (KeyError, AttributeError):  # the table, or a column of what stood in for it
        if not tables.missed:
            raise
    ResultTables.of(result.tables).missed |= tables.missed


def left_out(result: RunRecord) -> list[str]:
    """Return lines on unrecorded tables, and on long ones that the figures drawn so far missed."""
    shelf = ResultTables.of(result.tables)
    unrecorded, long = list(shelf.absent), [name for name in shelf if name in shelf.missed]
    return [
        f"{cause}: {', '.join(names)}. Any figure that needs {'them' if names[1:] else 'it'} is "
        "left out. The headline numbers are complete."
        for cause, names in (("Not recorded", unrecorded), ("Too long to draw from", long))
        if names
    ]


def _within_reach(result: RunRecord) -> ResultTables:
    shelf = ResultTables.of(result.tables)
    long = [name for name in shelf if shelf.rows(name) > LARGE_ROWS]
    needed = ("prices", "der_totals")
    return shelf.without({name: "is too long to draw." for name in long if name not in needed})
