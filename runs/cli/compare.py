"""The `compare` command."""

import math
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
    open_scenario,
    output_folder,
    progress_bar,
    show_warnings,
)

_SHOWN = [
    ("mean_price_per_kwh", "Price", "{:.5f}"),
    ("markup", "Mark-up", "{:z.1%}"),
    ("buyer_cost", "Buyers paid", "{:,.2f}"),
    ("der_profit", "DER profit", "{:,.2f}"),
    ("welfare_lost", "Welfare lost", "{:z,.2f}"),
    ("hhi", "HHI", "{:,.0f}"),
]


def compare(
    scenario: ScenarioArgument = "rural",
    mechanisms: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,C",
            help="Those to hold against the open market.",
            show_default="all that suit the scenario",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder.", show_default="results/NAME-compare"),
    ] = None,
    seed: SeedOption = None,
    changes: SetOption = None,
    plugins: PluginOption = None,
) -> None:
    """Run one population under several mechanisms, and write a table and a figure."""
    from dermarket.runs import comparison

    loaded = open_scenario(scenario, seed, changes, plugins)
    folder = output_folder(out, loaded, "compare")
    names = None if mechanisms is None else [name.strip() for name in mechanisms.split(",")]
    with progress_bar("Mechanisms") as progress:
        result = comparison.compare(loaded, names, progress=progress)
    result.save(folder)

    table = Table("Mechanism", box=None)
    for _, heading, _ in _SHOWN:
        table.add_column(heading, justify="right", overflow="fold")
    for row in result.table.to_dict("records"):
        cells = [
            "none" if math.isnan(row[key]) else form.format(row[key]) for key, _, form in _SHOWN
        ]
        table.add_row(row["mechanism"], *cells)
    screen = console()
    screen.print(loaded.name, style="bold")
    screen.print(table)
    show_warnings(result.warnings)
    screen.print(f"Table and figure: {folder / 'compare.csv'}, {folder / 'compare.png'}")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)
