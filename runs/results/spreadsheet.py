"""CSV files in which text stays text, in a spreadsheet and when we read it back."""

from collections.abc import Sequence
from pathlib import Path
from typing import IO

import pandas as pd

# A spreadsheet runs a cell that starts with one of these as a formula. An apostrophe in front
# stops that, so text that starts with an apostrophe gets one too, and reading takes one off.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")


def text_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the columns that hold text."""
    return [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]


def write_csv(table: pd.DataFrame, target: Path | IO[str], header: bool = True) -> None:
    """Write `table` with full precision."""
    guarded = {}
    for name in table.select_dtypes(exclude=["number", "bool"]):
        risky = [v for v in table[name].unique() if isinstance(v, str) and v.startswith(_GUARDED)]
        if risky:
            guarded[name] = table[name].mask(table[name].isin(risky), "'" + table[name].astype(str))
    table.assign(**guarded).to_csv(target, index=False, header=header, lineterminator="\n")


def read_csv(path: Path, text: Sequence[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote, given the columns that hold text."""
    header = pd.read_csv(path, nrows=0).columns
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values={name: [""] for name in header if name not in text},
        float_precision="round_trip",
    )
    return table.assign(**{name: table[name].str.removeprefix("'") for name in text})
