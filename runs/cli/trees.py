"""The `trees` and `ask` commands."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from dermarket.runs.cli.common import console, parse_changes, show_warnings


def trees(
    sweep: Annotated[Path, typer.Argument(metavar="SWEEP", help="A sweep of a vpp scenario.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder.", show_default="SWEEP-trees")
    ] = None,
    leaves: Annotated[int, typer.Option(metavar="N", help="The most leaves of a tree.")] = 20,
    holdout: Annotated[
        float, typer.Option(metavar="SHARE", help="The settings left out, to measure the error.")
    ] = 0.25,
    seed: Annotated[int, typer.Option(metavar="N", help="Draws those left out.")] = 0,
) -> None:
    """Fit decision trees that estimate a virtual power player's schedule from a sweep."""
    from dermarket.runs.trees.fit import fit_trees
    from dermarket.runs.trees.trees import FILE, TITLES

    fitted = fit_trees(sweep, leaves, holdout, seed)
    folder = fitted.save(out or Path(f"{sweep.resolve()}-trees"))
    screen = console()
    screen.print(f"{fitted.fitted:,} settings fitted, {fitted.left_out:,} left out", style="bold")
    for name, tree in fitted.trees.items():
        screen.print(f"{TITLES[name]}: {tree.accuracy()}")
    screen.print(" ".join(fitted.caveats()))
    screen.print(f"Trees: {folder / FILE}, {folder / 'rules.txt'}, {folder / 'report.html'}")


def ask(
    source: Annotated[Path, typer.Argument(metavar="TREES", help="A trees.json, or its folder.")],
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key that was varied. Repeat for each."),
    ] = None,
) -> None:
    """Estimate a new scenario's schedule from saved trees, without scheduling it."""
    from dermarket.runs.trees.trees import TITLES, load_trees

    saved = load_trees(source)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answers = saved.ask(parse_changes(settings or ()))
    for name, tree in saved.trees.items():
        console().print(f"{TITLES[name]}: {answers[name]:,.1f} kWh. {tree.accuracy()}")
    console().print(" ".join(saved.caveats()))
    show_warnings(warning.message for warning in caught)
