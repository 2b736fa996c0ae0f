"""The `dermarket` command. Each command imports the heavy libraries that it needs when it runs."""

import atexit
import gc
from collections.abc import Callable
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
    epilog="Start with `dermarket run`, and open the report that it names. For a command's "
    "options and examples: `dermarket run --help`.\n\n"
    "Exit codes: 0 success, 2 bad input, 3 a market did not converge.",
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


_START, _OWN, _FURTHER = "Try an example", "Use your own data", "Ask further"
# In the order in which one needs them, each with its examples.
_COMMANDS: list[tuple[str, Callable[..., None], list[str]]] = [
    (_START, scenarios.examples, [""]),
    (_START, simulate.run, ["", "cartel", "rural --set market.mechanism=open --out open"]),
    (_START, dashboard.dashboard, ["", "results/rural --port 8060"]),
    (_OWN, scenarios.init, ["village my-village"]),
    (_OWN, scenarios.check, ["my-village/scenario.yaml"]),
    (_FURTHER, compare.compare, ["rural --mechanisms coalition,all_together"]),
    (_FURTHER, sweep.sweep, ["rivals --vary market.price_cap=0.08,0.2 --repeats 3"]),
    (_FURTHER, sensitivity.sensitivity, ["cartel --measure markup --draws 5"]),
    (_FURTHER, study.study, ["coalition --quick"]),
    (_FURTHER, trees.trees, ["results/vpp-sweep --out trees"]),
    (_FURTHER, trees.ask, ["trees --set vpp.load=0.9"]),
]
for _panel, _command, _examples in _COMMANDS:
    _lines = [f"dermarket {_command.__name__} {rest}".rstrip() for rest in _examples]
    _epilog = "\n\n".join(["Examples:", *_lines])
    app.command(rich_help_panel=_panel, epilog=_epilog)(friendly(_command))


def main() -> None:
    """Run the command line."""
    atexit.register(gc.freeze)  # a process that ends need not look for garbage
    app(prog_name="dermarket")
