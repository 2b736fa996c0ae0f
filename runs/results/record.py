"""What a run leaves behind, as plain data for figures and files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dermarket.runs.scenarios.scenario import Scenario


@dataclass(frozen=True, eq=False)
class RunRecord:
    """The tables and the summary of a run."""

    scenario: Scenario
    summary: Mapping[str, Any] = field(repr=False)
    tables: Mapping[str, pd.DataFrame] = field(repr=False)

    def __getitem__(self, table: str) -> pd.DataFrame:
        return self.tables[table]

    @property
    def prices(self) -> pd.DataFrame:
        """A row for each period and utility."""
        return self.tables["prices"]

    @property
    def dispatch(self) -> pd.DataFrame:
        """A row for each period and DER, and one more for each further utility that it supplies."""
        return self.tables["dispatch"]

    @property
    def der_totals(self) -> pd.DataFrame:
        """A row for each DER, with its sums over the whole run."""
        return self.tables["der_totals"]

    @property
    def rounds(self) -> pd.DataFrame:
        """A row for each price announcement."""
        return self.tables["rounds"]

    @property
    def converged(self) -> bool:
        """Whether every period found its price."""
        return bool(self.summary["converged"])

    @property
    def warnings(self) -> list[str]:
        """What a reader of these numbers should know."""
        return list(self.summary["warnings"])
