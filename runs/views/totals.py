"""What figures are drawn from: each DER's totals, and the tables that are not too long."""

import pandas as pd

from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import LARGE_ROWS, ResultTables


def der_totals(result: RunRecord) -> pd.DataFrame:
    """Return der, sold_kwh, loss_kwh, profit and payout, with the DER's number as the index."""
    return result["der_totals"][["der", "sold_kwh", "loss_kwh", "profit", "payout"]]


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


def within_reach(result: RunRecord) -> ResultTables:
    """Return the tables of `result`, without those that are too long to draw from."""
    shelf = ResultTables.of(result.tables)
    long = [name for name in shelf if shelf.rows(name) > LARGE_ROWS]
    needed = ("prices", "der_totals")
    return shelf.without({name: "is too long to draw." for name in long if name not in needed})
