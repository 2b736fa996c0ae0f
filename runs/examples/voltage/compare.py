"""Shows what batteries, reactive power and a coalition each change in the scenario beside it.

python -m dermarket.runs.examples.voltage.compare [FOLDER]
"""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from dermarket.runs import Result, load_scenario, run
from dermarket.runs.views.theme import colour

FAR_END = "b5"
CHANGES: dict[str, dict[str, Any]] = {
    "As it is": {},
    "Batteries": {"ders": "ders-batteries.csv"},
    "Batteries with a plan": {"ders": "ders-batteries.csv", "market.mechanism": "day_ahead"},
    "Reactive power": {"ders": "ders-reactive.csv"},
    "A coalition": {"market.mechanism": "coalition", "coalitions.members": ["pv6", "pv8"]},
}
TITLES = {
    "pv_sold_kwh": "PV sold (kWh)",
    "import_kwh": "Import (kWh)",
    "pv_profit": "PV's profit (EUR)",
    "voltage_rent": "Voltage rent (EUR)",
    "system_cost": "System cost (EUR)",
}


def compare(folder: Path, common: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Run each of the `CHANGES` on top of any `common` ones, and write the table and a figure."""
    results = {}
    for name, changes in CHANGES.items():
        print(f"Running: {name}", flush=True)
        scenario = load_scenario(
            Path(__file__).with_name("scenario.yaml"), {**(common or {}), **changes}
        )
        results[name] = result = run(scenario)
        for warning in result.warnings:
            print(f"  Warning: {warning}")
    table = pd.DataFrame([_totals(result) for result in results.values()], list(results))
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "compare.csv", index_label="change")
    _figure(results, table).savefig(folder / "compare.png", dpi=150)
    return table


def _totals(result: Result) -> dict[str, float]:
    """Return the run's row of the table, which is empty if a period was not traded."""
    if not result.converged:
        return dict.fromkeys(TITLES, float("nan"))
    plants = result.der_totals[result.der_totals.der.str.startswith("pv")]
    own = {"pv_sold_kwh": plants.sold_kwh.sum(), "pv_profit": plants.profit.sum()}
    return {key: own[key] if key in own else result.summary[key] for key in TITLES}


def _figure(results: Mapping[str, Result], table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(5, 2))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    prices, sales = top.subplots(2, len(results), sharex=True, sharey="row")
    colours, first = [colour(number) for number in range(len(results))], None
    for number, (name, result) in enumerate(results.items()):
        prices[number].set_title(name)
        if not result.converged:
            continue
        far = result["bus_prices"].query("bus == @FAR_END").price_per_kwh
        day = far, result.dispatch.groupby("period").delivered_kw.sum()
        first = first or day
        for axes, before, now in zip((prices[number], sales[number]), first, day, strict=True):
            axes.stairs(before, fill=True, color="0.85")
            axes.stairs(now, baseline=None, color=colours[number], linewidth=2)
        sales[number].set_xlabel("Period")
    prices[0].set_ylabel(f"Price at {FAR_END} (EUR per kWh)")
    sales[0].set_ylabel("PV sold (kW)")
    top.suptitle("The far end's price and PV's sales. Grey is the day as it is.")
    for axes, (key, title) in zip(
        bottom.subplots(1, len(TITLES), sharey=True), TITLES.items(), strict=True
    ):
        bars = axes.barh(table.index, table[key], color=colours)
        axes.bar_label(bars, fmt="{:,.0f}", padding=3)
        axes.set(title=title, xticks=[], ylim=(len(table) - 0.5, -0.5), xmargin=0.3)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/voltage-changes")
    print(compare(out).round(2).to_string())
    print(f"Table and figure: {out / 'compare.csv'}, {out / 'compare.png'}")
