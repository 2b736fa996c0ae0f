"""The registry of tables that are worked out from a finished run."""

import re
from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.market.registry import Registry
from dermarket.runs.results.learning import deviation_table
from dermarket.runs.results.metrics import LEVELISED_COST, levelised_table
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import NotRecordedError, ResultTables, unrecorded

_Derive: TypeAlias = Callable[[Any], pd.DataFrame | None]


class _Tables(Registry[_Derive]):
    def install(self, name: str, entry: _Derive, file: str) -> None:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,99}", str(name)):
            raise InputError(
                f"a table's name is that of its file, so '{name}' will not do. Use small letters, "
                "digits and underscores."
            )
        super().install(name, entry, file)


TABLES: Registry[_Derive] = _Tables("table")
"""Functions of a result that return a further DataFrame, or None if it has nothing for them."""
TABLES.add("deviation")(deviation_table)


@TABLES.add("levelised")
def _levelised(result: RunRecord) -> pd.DataFrame | None:
    setup = result.scenario.setup
    given = LEVELISED_COST in setup.ders.extras
    return levelised_table(setup, result["der_totals"]) if given else None


def add_derived_tables(result: RunRecord) -> list[str]:
    """Add each registered table to `result`, where later ones can use it, and return warnings.

    A user's table that fails is left out, so that it cannot cost a finished run.
    """
    tables, warnings = result.tables, []
    assert isinstance(tables, ResultTables)
    for name, derive in TABLES.items():
        try:
            if (table := derive(result)) is None:
                continue
            if name in tables.entries or name in tables.absent:
                raise InputError("the run has its own table of that name. Choose another.")
            tables.entries[name] = _as_saved(table)
        except NotRecordedError:
            tables.absent.setdefault(name, unrecorded(result.scenario.spec.output.record))
        except Exception as error:
            if TABLES.plugin(name) is None:
                raise
            warnings.append(
                f"The table '{name}' is left out. It raised {type(error).__name__}: {error}"
            )
    return warnings


def _as_saved(table: Any) -> pd.DataFrame:
    """Return a table as its file will have it: numbers, flags and text, and no index."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"it is a {type(table).__name__}. Return a DataFrame, or None.")
    table = pd.DataFrame(table).infer_objects()
    unnamed = not any(table.index.names) and table.index.inferred_type in ("integer", "empty")
    table = table.reset_index(drop=unnamed)
    names = [
        "_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)
        for name in table.columns
    ]
    if not names or len(set(names)) < len(names):
        raise InputError("its columns need names that differ.")
    return pd.DataFrame({name: _plain(table.iloc[:, n]) for n, name in enumerate(names)})


def _plain(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" or (column.dtype.kind in "iub" and column.hasnans):
        return column.astype(float)
    if column.dtype.kind in "iub":
        return column.astype(bool if column.dtype.kind == "b" else "int64")
    texts = [str(cell) for cell in column]
    return pd.Series(texts, dtype=str).mask(column.isna(), "")
