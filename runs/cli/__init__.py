"""The `dermarket` command. Each command imports the heavy libraries that it needs when it runs."""

import typer

from dermarket.runs.cli import compare, dashboard, scenarios, simulate, study, sweep, trees
from dermarket.runs.cli.common import friendly

app = typer.Typer(
    help="Simulate local electricity markets of autonomous agents.",
    epilog="Exit codes: 0 success, 2 bad input, 3 a market did not converge.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _command in (
    simulate.run,
    dashboard.dashboard,
    compare.compare,
    sweep.sweep,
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
