"""The `run` command."""

import gc
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table

from dermarket.runs.cli.common import (
    NOT_CONVERGED,
    PluginOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    console,
    default_folder,
    open_scenario,
    progress_bar,
    show_warnings,
)


def run(
    scenario: ScenarioArgument = "rural",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The result folder.", show_default="results/NAME"),
    ] = None,
    seed: SeedOption = None,
    changes: SetOption = None,
    plugins: PluginOption = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="For engine.mode dask, a scheduler that you trust."),
    ] = None,
    check_ac: Annotated[
        bool, typer.Option("--check-ac", help="Run the trades through an AC power flow too.")
    ] = False,
) -> None:
    """Simulate a scenario, and write its tables and report."""
    gc.disable()  # the libraries' objects all live on, so looking for garbage among them is wasted
    try:
        from dermarket.runs import simulate
        from dermarket.runs.results.headline import changed_settings, key_figures
    finally:
        if not gc.get_freeze_count():
            gc.freeze()  # or the next collection would look through them all
        gc.enable()

    loaded = open_scenario(scenario, seed, changes, plugins)
    folder = out or default_folder(loaded.name, loaded.sources())
    with progress_bar("Periods") as progress:
        result = simulate.run(
            loaded, progress=progress, out=folder, scheduler=scheduler, check_ac=check_ac
        )

    table = Table(show_header=False, box=None)
    for label, value in key_figures(result):
        table.add_row(label, value)
    screen = console()
    screen.print(loaded.name, style="bold")
    screen.print(*result.summary["findings"], sep="\n", end="\n\n")
    screen.print(table)
    screen.print()
    for key, value in changed_settings(result):
        screen.print(f"Changed: {key} = {value}")
    show_warnings(result.warnings)
    screen.print(f"Report: {folder / 'report.html'}")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)
