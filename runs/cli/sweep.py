"""The `sweep` command."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.table import Table

from dermarket.runs.cli.common import (
    NOT_CONVERGED,
    PluginOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    WorkersOption,
    console,
    parse_changes,
    progress_bar,
    show_warnings,
)

if TYPE_CHECKING:
    from dermarket.runs.sweeps.result import Sweep

_SHOWN = {
    "mean_price_per_kwh": "Mean price",
    "der_profit": "DER profit",
    "operation_cost": "Operation cost",
}
_MOST_ROWS = 24


def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="A dotted key and its values. Repeat for a grid."),
    ] = None,
    repeats: Annotated[int, typer.Option(metavar="N", help="Seeds for each setting.")] = 1,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The folder. An unfinished sweep in it is resumed.",
            show_default="results/NAME-sweep",
        ),
    ] = None,
    workers: WorkersOption = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask scheduler that you trust.")
    ] = None,
    seed: SeedOption = None,
    changes: SetOption = None,
    plugins: PluginOption = None,
) -> None:
    """Run a scenario over a grid of settings and seeds, and compare the means."""
    from dermarket.grid.errors import InputError
    from dermarket.runs.scenarios.scenario import read_draft
    from dermarket.runs.sweeps.sweep import sweep as run_sweep

    grid = _parse_grid(vary or ())
    overrides = parse_changes(changes or (), seed)
    if both := sorted(grid.keys() & overrides.keys()):
        raise InputError(f"{both[0]} is both set and varied. Leave out one of the two.")
    folder = out or Path("results", f"{read_draft(scenario).name}-sweep")
    try:
        with progress_bar("Runs") as progress:
            result = run_sweep(
                scenario,
                grid,
                repeats=repeats,
                overrides=overrides,
                out=folder,
                workers=workers,
                scheduler=scheduler,
                plugins=plugins or (),
                progress=progress,
            )
    except KeyboardInterrupt:
        console(stderr=True).print("Interrupted. The same command resumes the sweep.")
        raise
    _show(result, folder)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _parse_grid(options: Iterable[str]) -> dict[str, list[Any]]:
    from dermarket.grid.errors import InputError
    from dermarket.runs.scenarios.document import parse

    grid: dict[str, list[Any]] = {}
    for option in options:
        key, _, values = (part.strip() for part in option.partition("="))
        if not key or not values:
            raise InputError(
                f"--vary {option}: write KEY=A,B,C, as in --vary market.price_cap=0.1,0.2."
            )
        if key in grid:
            raise InputError(f"--vary {key} appears twice. Give all its values in one.")
        grid[key] = parse(f"[{values}]", f"--vary {key}")
    return grid


def _show(result: "Sweep", folder: Path) -> None:
    means = result.means.set_index(["setting", "measure"])
    table = Table(box=None)
    shown = {key: label for key, label in _SHOWN.items() if key in result.runs}
    for heading in (*result.settings, *shown.values()):
        table.add_column(heading, overflow="fold")
    for number in result.settings.index[:_MOST_ROWS]:
        cells = [str(result.settings.at[number, key]) for key in result.settings]
        for measure in shown:
            row = means.loc[number, measure] if (number, measure) in means.index else None
            cells.append("none" if row is None or not row.n else f"{round(row['mean'], 12):z.6g}")
            if row is not None and row.n > 1:
                cells[-1] += f" ± {round(row.ci_high - row['mean'], 12):.3g}"
        table.add_row(*cells)
    screen = console()
    resumed = f", of which {result.resumed:,} were finished earlier" if result.resumed else ""
    screen.print(f"{result.name}: {len(result.runs):,} runs{resumed}", style="bold")
    screen.print(table)
    if len(result.settings) > _MOST_ROWS:
        screen.print(f" and {len(result.settings) - _MOST_ROWS:,} more settings")
    show_warnings(result.warnings)
    screen.print(f"Runs: {folder / 'sweep.csv'}")
    screen.print(f"Means with 95% intervals: {folder / 'means.csv'}, {folder / 'sweep.png'}")
