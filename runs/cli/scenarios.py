"""The `examples`, `init` and `check` commands."""

from pathlib import Path
from typing import Annotated

import typer

from dermarket.runs.cli.common import (
    PluginOption,
    ScenarioArgument,
    SetOption,
    console,
    open_scenario,
    show_warnings,
)


def examples() -> None:
    """List the examples."""
    import yaml

    from dermarket.runs.examples import list_examples

    files = list_examples()
    for name, file in files.items():
        description = yaml.safe_load(file.read_bytes())["description"]
        console().print(f"{name:{max(map(len, files))}}  {description}")


def init(
    example: Annotated[str, typer.Argument(help="The example to start from.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put its files.")],
) -> None:
    """Copy an example into a folder, as the start of your own scenario."""
    from dermarket.runs.examples import copy_example

    file = copy_example(example, folder)
    console().print(f"Edit {file}, then: dermarket run {file}")


def check(
    scenario: ScenarioArgument, changes: SetOption = None, plugins: PluginOption = None
) -> None:
    """Check a scenario without running it, and say what was understood of its inputs."""
    from dermarket.runs.scenarios.unused import scenario_warnings

    loaded = open_scenario(scenario, None, changes, plugins)
    periods, minutes, start = loaded.timeline
    screen = console()
    for note in loaded.notes:
        screen.print(note.replace(f"{loaded.path.absolute().parent}/", ""))
    screen.print(
        f"periods: {periods} of {minutes} min" + (f" from {start.isoformat()}" if start else "")
    )
    show_warnings(scenario_warnings(loaded))
    screen.print(f"{loaded.name} is valid.", style="green")
