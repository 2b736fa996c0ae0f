"""The result of a sweep."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dermarket.runs.notebook import count, one_line, overview
from dermarket.runs.results.spreadsheet import write_csv
from dermarket.runs.sweeps.journal import TABLE
from dermarket.runs.sweeps.tables import means_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sweep:
    """The runs of a `sweep`, as DataFrames.

    `runs` has a row for each run (sweep.csv), and `settings` one for each combination of values.
    `means` has each measure's mean over the repeats, with its 95% interval (means.csv).
    """

    name: str
    runs: pd.DataFrame = field(repr=False)
    settings: pd.DataFrame = field(repr=False)
    resumed: int  # how many runs an earlier call had finished
    _measures: Sequence[str] = field(repr=False)
    _by: Sequence[str] = field(repr=False)
    _unused: Sequence[str] = field(default=(), repr=False)

    @cached_property
    def means(self) -> pd.DataFrame:
        """A row for each setting and measure, with its mean and 95% confidence interval."""
        return means_table(self.runs, self.settings, self._measures, self._by)

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of the runs that ended in an error."""
        return self.runs[self.runs.error != ""]

    @property
    def converged(self) -> bool:
        """Whether every run finished, and found all its prices."""
        return bool(self.runs.converged.all())

    @property
    def warnings(self) -> list[str]:
        """What a reader of the means should know."""
        runs = self.runs.drop_duplicates(["setting", "repeat"])
        notes = []
        for rows, what, column in (
            (runs[runs.error != ""], "failed, and are left out of the means", "error"),
            (
                runs[(runs.error == "") & ~runs.converged],
                "did not converge, and are left out of the means",
                "warnings",
            ),
            (runs[runs.converged & (runs.warnings != "")], "gave warnings", "warnings"),
        ):
            if len(rows):
                first = f"setting {rows.setting.iloc[0]}: {rows[column].iloc[0]}"
                notes.append(f"{len(rows)} of {len(runs)} runs {what}. The first is of {first}")
        if runs["repeat"].max() > 0 and self.means["std"].max() == 0:
            notes.append(
                "Every repeat gave the same numbers, so the intervals have no width. Nothing that "
                "was measured depends on the seed."
            )
        return [*notes, *self._unused]

    def __repr__(self) -> str:
        return one_line("Sweep", self.name, self._facts().values(), self.warnings)

    def _repr_html_(self) -> str:
        return overview(f"Sweep of {self.name}", self._facts().items(), self.means, self.warnings)

    def _facts(self) -> dict[str, str]:
        runs = self.runs.drop_duplicates(["setting", "repeat"])
        keys = f" of {' and '.join(self.settings)}" if len(self.settings.columns) else ""
        return {
            "Settings": count(len(self.settings), "setting") + keys,
            "Runs": f"{runs.converged.sum():,} of {count(len(runs), 'run')} converged",
        }

    def figure(self) -> "Figure":
        """Return the means as a matplotlib figure."""
        from dermarket.runs.sweeps.figure import draw

        return draw(self.name, self.means, list(self.settings), self._by)


def write_sweep(sweep: Sweep, about: dict[str, Any], folder: Path) -> None:
    """Write the final files into `folder`."""
    write_csv(sweep.runs, folder / TABLE)
    write_csv(sweep.means, folder / "means.csv")
    figure = sweep.figure()
    figure.savefig(folder / "sweep.png", dpi=150)
    figure.savefig(folder / "sweep.pdf")
    about = about | {"converged": sweep.converged, "warnings": sweep.warnings}
    text = json.dumps(about, indent=2, ensure_ascii=False, default=str)
    (folder / "sweep.json").write_text(text + "\n", encoding="utf-8")
