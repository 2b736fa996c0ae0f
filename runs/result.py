"""The result of a run, as a user holds it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from dermarket.runs.folder import read_result, save_result
from dermarket.runs.results.record import RunRecord
from dermarket.runs.scenarios.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Result(RunRecord):
    """The tables and the summary of a run. `result["prices"]` is `result.tables["prices"]`.

    A table that `output.record` left out is not in `tables`. Asking for it raises an InputError.
    """

    scenario: Scenario
    summary: Mapping[str, Any] = field(repr=False)
    tables: Mapping[str, pd.DataFrame] = field(repr=False)

    @classmethod
    def _of(cls, record: RunRecord) -> Self:
        return cls(record.scenario, record.summary, record.tables)

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the result folder, whole or not at all, and return its path."""
        return save_result(self, Path(folder))


def load_result(folder: str | PathLike[str]) -> Result:
    """Open a result folder of any format, with or without the plugins that made it.

    A very long table is read when it is first used.
    """
    return Result._of(read_result(Path(folder)))
