"""The `study` command."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from dermarket.runs.cli.common import SetOption, WorkersOption, console, parse_changes, progress_bar
from dermarket.runs.studies import STUDIES


def study(
    name: Annotated[str, typer.Argument(help=f"One of: {', '.join(STUDIES)}.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder.", show_default="results/NAME-study"),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer runs: a minute or two.")] = False,
    workers: WorkersOption = None,
    changes: SetOption = None,
) -> None:
    """Redraw a paper's figures and tables, and check each of its claims."""
    from dermarket.runs.studies.study import run_study

    folder = out or Path("results", f"{name}-study")
    with progress_bar("Runs") as progress:
        done = run_study(name, folder, quick, parse_changes(changes or ()), workers, progress)
    screen = console()
    for row in done.claims:
        screen.print(f"{row['verdict']:11}{row['claim']}")
    counts = Counter(row["verdict"] for row in done.claims)
    screen.print(", ".join(f"{v}: {count}" for v, count in counts.items()), style="bold")
    for note in dict.fromkeys(done.notes):
        screen.print(f"Note: {note}")
    screen.print(f"Figures, their data and claims.csv: {folder}")
