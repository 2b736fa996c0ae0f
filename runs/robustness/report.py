"""The result of a sensitivity analysis: its tables, its figure and its folder."""

from dataclasses import dataclass, field
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from dermarket.runs.notebook import count, one_line, overview
from dermarket.runs.results.headline import HEADLINE
from dermarket.runs.results.spreadsheet import write_csv
from dermarket.runs.results.staging import staged, write_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def written(measure: str, value: float) -> str:
    """Return a value of `measure` as the summary of a run shows it."""
    if pd.isna(value):
        return "none"
    form = next((form for key, _, form in HEADLINE if key == measure and "%" in form), "{:z,.5g}")
    return form.format(value)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`table` ranks the assumptions by their effect on `measure`, and `cases` has every run."""

    name: str
    measure: str
    base: float  # the measure in the scenario as it is
    table: pd.DataFrame = field(repr=False)
    cases: pd.DataFrame = field(repr=False)
    findings: list[str] = field(repr=False)
    warnings: list[str] = field(repr=False)

    def figure(self) -> "Figure":
        """Return a bar for each assumption, with a dot for each of its cases."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure
        from matplotlib.ticker import PercentFormatter

        from dermarket.runs.views.theme import BLACK, BLUE

        table, cases = self.table, self.cases
        with rc_context({"text.parse_math": False}):
            figure = Figure(figsize=(8, 1.5 + 0.55 * len(table)), layout="constrained")
            axes = figure.subplots()
            axes.use_sticky_edges = False
            bar: dict[str, Any] = {"color": BLUE, "alpha": 0.35, "height": 0.6}
            bar["label"] = "From the lowest run to the highest"
            axes.barh(table.index, table["range"], left=table.lowest, **bar)
            rows = pd.Index(table.assumption).get_indexer(cases.assumption)
            axes.plot(cases.value, rows, "o", color=BLUE, markersize=4, label="One run")
            label = f"As given: {written(self.measure, self.base)}"
            axes.axvline(self.base, color=BLACK, linewidth=1, label=label)
            ends = "\n" + table.lowest_case + " → " + table.highest_case
            axes.set_yticks(table.index, table.assumption + ends.where(table["range"] > 0, ""))
            axes.invert_yaxis()
            if written(self.measure, 0).endswith("%"):
                axes.xaxis.set_major_formatter(PercentFormatter(1))
            else:
                axes.ticklabel_format(axis="x", useOffset=False)
            words = {key: f"{label} ({key})" for key, label, _ in HEADLINE}
            axes.set_xlabel(words.get(self.measure, self.measure))
            axes.grid(axis="x", alpha=0.3)
            figure.legend(loc="outside lower center", ncols=3, frameon=False)
        return figure

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables and the figure to a folder, whole or not at all, and return its path."""
        with staged(Path(folder), "sensitivity") as stage:
            write_csv(self.table, stage / "sensitivity.csv")
            write_csv(self.cases, stage / "cases.csv")
            figure = self.figure()
            figure.savefig(stage / "sensitivity.png", dpi=150)
            figure.savefig(stage / "sensitivity.pdf")
            about = ("name", "measure", "base", "findings", "warnings")
            summary = {key: getattr(self, key) for key in about}
            write_summary(stage, {"versions": {"dermarket": version("dermarket")}, **summary})
        return Path(folder)

    def __repr__(self) -> str:
        facts = [self.measure, count(len(self.table), "assumption"), count(len(self.cases), "run")]
        return one_line("Sensitivity", self.name, facts, self.warnings)

    def _repr_html_(self) -> str:
        facts = [("Finding", text) for text in self.findings]
        return overview(f"Sensitivity of {self.name}", facts, self.table, self.warnings)
