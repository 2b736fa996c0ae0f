"""CSV files in which text stays text, in a spreadsheet and when we read it back."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pa_csv

# A spreadsheet runs a cell that starts with one of these as a formula. An apostrophe in front
# stops that, so text that starts with an apostrophe gets one too, and reading takes one off.
_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")
_BLOCK_ROWS = 65_536


def text_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the columns that hold text."""
    return [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]


def write_csv(table: pd.DataFrame, target: Path | IO[str], header: bool = True) -> None:
    """Write `table` with full precision."""
    if isinstance(target, Path):
        with target.open("wb") as file:
            file.writelines(csv_blocks(table, header))
    else:
        target.writelines(block.decode() for block in csv_blocks(table, header))


def csv_blocks(table: pd.DataFrame, header: bool) -> Iterator[bytes]:
    """Yield `table` as UTF-8. Arrow formats the cells, several times faster than pandas would."""
    if header:
        names = _quoted(pa.array([str(name) for name in table], pa.string()))
        yield (",".join(names.to_pylist()) + "\n").encode()
    for start in range(0, len(table) if len(table.columns) else 0, _BLOCK_ROWS):
        block = table.iloc[start : start + _BLOCK_ROWS]
        cells = [_cells(column).fill_null("") for _, column in block.items()]
        lines = pc.binary_join_element_wise(*cells, ",")
        if len(cells) == 1:  # a blank line would be skipped in reading
            lines = pc.if_else(pc.equal(lines, ""), '""', lines)
        whole = pa.ListArray.from_arrays([0, len(lines)], lines)
        yield pc.binary_join(whole, "\n")[0].as_buffer().to_pybytes() + b"\n"


def read_csv(path: Path, text: Sequence[str]) -> pd.DataFrame:
    """Read what `write_csv` wrote, given the columns that hold text."""
    cells = pa_csv.read_csv(
        path,
        parse_options=pa_csv.ParseOptions(newlines_in_values=True),
        convert_options=pa_csv.ConvertOptions(
            column_types=dict.fromkeys(text, pa.string()), null_values=[""]
        ),
    )
    # A column of numbers that are all missing has no type to infer.
    fields = [f.with_type(pa.float64()) if f.type == pa.null() else f for f in cells.schema]
    table = cells.cast(pa.schema(fields)).to_pandas()
    return table.assign(**{name: table[name].str.removeprefix("'") for name in text})


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype == np.int64:
        return pa.array(column.to_numpy()).cast(pa.string())
    if column.dtype == np.float64:
        values = column.to_numpy()
        cells = pa.array(values, from_pandas=True).cast(pa.string())
        # A whole number keeps its point, so that the column is read back as floats.
        whole = pc.and_not(
            pa.array(np.isfinite(values) & (values == np.trunc(values))),
            pc.match_substring(cells, "e"),
        )
        return pc.binary_join_element_wise(cells, pc.if_else(whole, ".0", ""), "")
    if pd.api.types.infer_dtype(column) == "string":
        coded = pa.array(column.to_numpy(object), pa.string(), from_pandas=True).dictionary_encode()
        words = coded.dictionary
        risky = pc.is_in(pc.utf8_slice_codeunits(words, 0, 1), pa.array(_GUARDED))
        words = pc.binary_join_element_wise(pc.if_else(risky, "'", ""), words, "")
        return _quoted(words).take(coded.indices)
    texts = [
        f"'{value}" if isinstance(value, str) and value.startswith(_GUARDED) else str(value)
        for value in column
    ]
    return _quoted(pa.array(texts, pa.string(), mask=column.isna().to_numpy()))


def _quoted(words: pa.Array) -> pa.Array:
    needed = pc.match_substring_regex(words, '[,"\r\n]')
    if not needed.true_count:
        return words
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(words, '"', '""'), '"', "")
    return pc.if_else(needed, quoted, words)
