"""The result of a run, as a user holds it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from dermarket.runs.folder import read_result, save_result
from dermarket.runs.notebook import count, one_line, overview
from dermarket.runs.results.headline import headline
from dermarket.runs.results.record import RunRecord
from dermarket.runs.scenarios.scenario import Scenario

if TYPE_CHECKING:
    import plotly.graph_objects as go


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

    @property
    def figures(self) -> list[str]:
        """The names of the figures that this result has data for, in the order of the report."""
        from dermarket.runs.views import draw_all  # plotly

        return list(draw_all(self)[0])

    def plot(self, name: str | None = None) -> "go.Figure":
        """Return one of `figures`, newly drawn. By default the prices, or else the first."""
        from dermarket.runs.views import titled_figure  # plotly

        return titled_figure(self, name)

    def __repr__(self) -> str:
        price = self.summary.get("mean_price_per_kwh")
        facts = [count(self.summary["ders"], "DER"), count(self.summary["periods"], "period")]
        facts += [] if price is None else [f"mean price {price:.5g} per kWh"]
        facts += [] if self.converged else ["NOT converged"]
        return one_line("Result", self.scenario.name, facts, self.warnings)

    def _repr_html_(self) -> str:
        facts = [*headline(self), ("Tables", ", ".join(self.tables))]
        return overview(f"Result of {self.scenario.name}", facts, warnings=self.warnings)


def load_result(folder: str | PathLike[str]) -> Result:
    """Open a result folder of any format, with or without the plugins that made it.

    A very long table is read when it is first used.
    """
    return Result._of(read_result(Path(folder)))
