"""One population under several mechanisms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.grid.errors import InputError
from dermarket.market.games.membership import OUTSIDE, starting_roster
from dermarket.market.games.power import herfindahl, markup
from dermarket.runs.notebook import one_line, overview
from dermarket.runs.result import Result
from dermarket.runs.results.metrics import paper_metrics
from dermarket.runs.results.spreadsheet import write_csv
from dermarket.runs.results.staging import staged, write_summary
from dermarket.runs.scenarios.plugins import plugin_summary
from dermarket.runs.scenarios.saved_plugins import naming_plugins
from dermarket.runs.scenarios.scenario import Scenario, Source, load_scenario
from dermarket.runs.scenarios.unused import unused_warnings, without_unused
from dermarket.runs.simulate import run
from dermarket.runs.views.theme import colour

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE = "open"
_USUAL = ("feed_in", "all_together", "one_cluster", "fair_sharing", "coalition")
_TOTALS = ("mean_price_per_kwh", "supplied_kwh", "unserved_kwh", "buyer_cost", "der_profit")
_PANELS = {
    "mean_price_per_kwh": "Mean price (per kWh)",
    "buyer_cost": "Buyers paid (money)",
    "der_profit": "DER profit (money)",
    "welfare_lost": "Welfare lost (money)",
    "hhi": "HHI of sales",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """One scenario under several mechanisms, as `compare` returns it.

    `results` has each mechanism's `Result` by name. `table` has a row for each, with its prices,
    profits and mark-up, and is saved as compare.csv.
    """

    results: Mapping[str, Result] = field(repr=False)
    table: pd.DataFrame = field(repr=False)
    warnings: list[str]

    @property
    def converged(self) -> bool:
        """Whether every run found all its prices."""
        return all(result.converged for result in self.results.values())

    @property
    def periods(self) -> pd.DataFrame:
        """The papers' metrics for each mechanism and period."""
        tables = {name: paper_metrics(result) for name, result in self.results.items()}
        return pd.concat(tables, names=["mechanism"]).reset_index(0).reset_index(drop=True)

    def __repr__(self) -> str:
        facts = [*self.results, *([] if self.converged else ["NOT all converged"])]
        head = one_line("Comparison", self._name, facts, self.warnings)
        columns = ["mechanism", "mean_price_per_kwh", "markup", "der_profit", "welfare_lost"]
        return f"{head}\n{self.table[columns].to_string(index=False)}"

    def _repr_html_(self) -> str:
        return overview(f"Comparison on {self._name}", table=self.table, warnings=self.warnings)

    @property
    def _name(self) -> str:
        return self.results[BASELINE].scenario.name

    def figure(self) -> "Figure":
        """Return the prices over time and the totals, as a matplotlib figure."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(12, 6.5), layout="constrained")
        first, *panels = figure.subplots(2, 3).flat
        names = [name.replace("$", r"\$") for name in self.results]
        colours = [colour(number) for number in range(len(names))]
        for number, (_, rows) in enumerate(self.periods.groupby("mechanism", sort=False)):
            style = {"color": colours[number], "linewidth": 4 if number == 0 else 1.5}
            first.stairs(rows.m_u, baseline=None, **style)
        first.set(title="Price (per kWh)", xlabel="Period")
        for axes, (column, title) in zip(panels, _PANELS.items(), strict=True):
            values = self.table[column]
            bars = axes.barh(names, values.fillna(0), color=colours)
            labels = ["none" if np.isnan(v) else _short(v) for v in values]
            axes.bar_label(bars, labels, padding=3, fontsize=9)
            axes.set(title=title, xmargin=0.2)
            axes.invert_yaxis()
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        return figure

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables, the figure and the scenario, whole or not at all."""
        baseline, figure = self.results[BASELINE], self.figure()
        with staged(Path(folder), "compare") as stage:
            for name, content in baseline.scenario.files().items():
                (stage / name).parent.mkdir(parents=True, exist_ok=True)
                (stage / name).write_bytes(content)
            write_csv(self.table, stage / "compare.csv")
            write_csv(self.periods, stage / "periods.csv")
            figure.savefig(stage / "compare.png", dpi=150)
            figure.savefig(stage / "compare.pdf")
            about = {key: baseline.summary[key] for key in ("format", "versions", "name", "seed")}
            about |= {"mechanisms": list(self.results), "converged": self.converged}
            about |= plugin_summary(result.scenario for result in self.results.values())
            write_summary(stage, about | {"warnings": self.warnings})
        return Path(folder)


def compare(
    scenario: Source,
    mechanisms: Sequence[str] | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
) -> Comparison:
    """Run `scenario` under the open market and each of `mechanisms`.

    By default those are the scenario's own and the usual ones. One of the usual ones that does not
    suit the scenario is left out with a warning.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if scenario.setup.response:
        raise InputError(
            f"{scenario.name}: demand response has no market mechanisms to compare. To compare "
            "its settings, use `dermarket sweep`."
        )
    asked = [scenario.spec.market.mechanism] if mechanisms is None else list(mechanisms)
    usual = _USUAL if mechanisms is None else ()
    scenarios, warnings = {}, []
    with naming_plugins(scenario.path):
        names = dict.fromkeys([BASELINE, *usual, *map(MECHANISMS.check, asked)])
    for name in names:
        try:
            scenarios[name] = scenario.changed({"market.mechanism": name, "output.record": "all"})
        except InputError as error:
            if name in (BASELINE, *asked):
                raise
            warnings.append(f"{name} is left out: {error}")
    if "coalition" in scenarios and "coalition" not in asked and not _has_coalitions(scenario):
        del scenarios["coalition"]
        warnings.append(
            "coalition is left out: the scenario has no members. Add --set "
            "coalitions.production_share=0.3, for example."
        )
    warnings += unused_warnings(one.spec for one in scenarios.values())
    results = {}
    for name, one in scenarios.items():
        results[name] = result = run(one)
        warnings += [f"{name}: {text}" for text in without_unused(result.warnings, one.spec)]
        if progress:
            progress(len(results), len(scenarios))
    rows = [_row(name, result, results[BASELINE]) for name, result in results.items()]
    return Comparison(results, pd.DataFrame(rows), warnings)


def _has_coalitions(scenario: Scenario) -> bool:
    setup = scenario.setup
    rules = setup.settings.coalitions
    home = starting_roster(rules, setup.ders, setup.loss_per_kw()).home
    return rules.formation != "fixed" or bool((home != OUTSIDE).any())


def _row(name: str, result: Result, baseline: Result) -> dict[str, object]:
    """Return a mechanism's figures. A total that lacks some periods is NaN."""
    own, base = (
        {
            key: np.nan if r.summary[key] is None or not r.converged else r.summary[key]
            for key in (*_TOTALS, "welfare")
        }
        for r in (result, baseline)
    )
    dispatch = result.dispatch
    if "clusters" in result.tables:  # each utility's market numbers its own
        labels = dispatch.coalition
        dispatch = dispatch.assign(
            coalition=labels.where(labels == "", labels + "/" + dispatch.utility)
        )
    sales = dispatch.groupby(["period", "der"], sort=False).agg(
        {"delivered_kw": "sum", "coalition": "first"}
    )
    hhi = [
        herfindahl(rows.delivered_kw.to_numpy(), rows.coalition.to_numpy())
        for _, rows in sales.groupby("period")
    ]
    # A fixed demand has no value, so welfare tells what is lost only while as much of it is met.
    if result.scenario.setup.has_demand_orders:
        slack_kwh = 1e-6 * base["supplied_kwh"]
        comparable = abs(own["unserved_kwh"] - base["unserved_kwh"]) <= slack_kwh
    else:
        comparable = np.isclose(own["supplied_kwh"], base["supplied_kwh"], rtol=1e-6)
    return {
        "mechanism": name,
        "converged": result.converged,
        **{key: own[key] for key in _TOTALS},
        "markup": markup(own["mean_price_per_kwh"], base["mean_price_per_kwh"]),
        "buyer_extra_cost": own["buyer_cost"] - base["buyer_cost"],
        "welfare_lost": base["welfare"] - own["welfare"] if comparable else np.nan,
        "hhi": pd.Series(hhi).mean() if result.converged else np.nan,
        "ders_paid": int((result.der_totals.payout > 1e-9 * abs(own["der_profit"])).sum()),
        "messages": result.summary["messages"],
    }


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 6) + 0.0:.4g}"
