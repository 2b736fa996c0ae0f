"""The `dermarket` command. Each command imports the heavy libraries that it needs when it runs."""

from importlib.metadata import version
from typing import Annotated

import typer

from dermarket.runs.cli import (
    compare,
    dashboard,
    scenarios,
    sensitivity,
    simulate,
    study,
    sweep,
    trees,
)
from dermarket.runs.cli.common import friendly

app = typer.Typer(
    help="Simulate local electricity markets of autonomous agents.",
    epilog="Exit codes: 0 success, 2 bad input, 3 a market did not converge.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"dermarket {version('dermarket')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Takes the options that come before a command."""


for _command in (
    simulate.run,
    dashboard.dashboard,
    compare.compare,
    sweep.sweep,
    sensitivity.sensitivity,
    study.study,
    trees.trees,
    trees.ask,
    scenarios.examples,
    scenarios.init,
    scenarios.check,
):
    app.command()(friendly(_command))


def main() -> None:
    """Run the command line."""
    app(prog_name="dermarket")
