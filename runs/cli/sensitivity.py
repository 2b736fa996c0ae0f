"""The `sensitivity` command."""

from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from dermarket.runs.cli.common import (
    PluginOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    WorkersOption,
    console,
    open_scenario,
    output_folder,
    progress_bar,
    show_warnings,
)


def sensitivity(
    scenario: ScenarioArgument = "rural",
    measure: Annotated[
        str | None,
        typer.Option(
            metavar="KEY",
            help="A number of summary.json.",
            show_default="markup, collusion_index or mean_price_per_kwh",
        ),
    ] = None,
    change: Annotated[
        float, typer.Option(metavar="SHARE", help="How far each number moves either way.")
    ] = 0.2,
    draws: Annotated[int, typer.Option(metavar="N", help="Of the costs, and of the seed.")] = 20,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder.", show_default="results/NAME-sensitivity"),
    ] = None,
    workers: WorkersOption = None,
    seed: SeedOption = None,
    changes: SetOption = None,
    plugins: PluginOption = None,
) -> None:
    """Vary a scenario's assumptions, and rank them by their effect on one measure."""
    from dermarket.runs.robustness import analysis
    from dermarket.runs.robustness.report import written

    loaded = open_scenario(scenario, seed, changes, plugins)
    folder = output_folder(out, loaded, "sensitivity")
    with progress_bar("Runs") as progress:
        result = analysis.sensitivity(
            loaded, measure, change=change, draws=draws, workers=workers, progress=progress
        )
    result.save(folder)

    table = Table("Assumption", "Lowest", "with", "Highest", "with", "Runs", box=None)
    for row in result.table.itertuples():
        low, high = (written(result.measure, value) for value in (row.lowest, row.highest))
        table.add_row(row.assumption, low, row.lowest_case, high, row.highest_case, str(row.runs))
    screen = console()
    screen.print(loaded.name, style="bold")
    screen.print("\n".join(result.findings))
    screen.print(table)
    show_warnings(result.warnings)
    screen.print(f"Table and figure: {folder / 'sensitivity.csv'}, {folder / 'sensitivity.png'}")
