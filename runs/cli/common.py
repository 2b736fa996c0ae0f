"""What the commands share: options, printing, progress and the treatment of errors."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from dermarket.runs.interruptions import OUT_OF_MEMORY, is_out_of_memory, stopping_cleanly

if TYPE_CHECKING:
    from dermarket.runs.scenarios.scenario import Scenario

BAD_INPUT = 2
NOT_CONVERGED = 3

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A YAML file, or an example's name.")
]
SeedOption = Annotated[int | None, typer.Option(metavar="N", help="Replace the scenario's seed.")]
WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", help="Local processes.", show_default="1")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted key. May be repeated."),
]
PluginOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin", metavar="FILE", help="Run your Python file first, to add its agents or rules."
    ),
]


def console(stderr: bool = False) -> Console:
    """Return a console that prints users' text as it is, and never breaks a path in two."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def friendly(command: Callable[..., None]) -> Callable[..., None]:
    """Make `command` answer bad input, or a lack of memory, with one message and exit code 2.

    A signal to stop gives 128 plus its number, once the command has cleaned up.
    """

    @wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a Windows code page has no λ
        try:
            with stopping_cleanly(lambda number: sys.exit(128 + number)), warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return command(*args, **kwargs)
        except Exception as error:
            problem = OUT_OF_MEMORY if is_out_of_memory(error) else _bad_input(error)
            if problem is None:
                raise
        gc.collect()  # only now has the error let go of the run's memory
        console(stderr=True).print(f"Error: {problem}", style="red")
        raise typer.Exit(BAD_INPUT)

    return guarded


def _bad_input(error: Exception) -> str | None:
    from dermarket.grid.errors import InputError

    return str(error) if isinstance(error, InputError) else None


def _show_warning(message: Warning | str, *origin: Any, **more: Any) -> None:
    show_warnings([message])


def default_folder(name: str, sources: Iterable[Path]) -> Path:
    """Return results/`name`, or another folder if that one holds any of the files `sources`."""
    folder, homes = Path("results", name), {p for file in sources for p in file.resolve().parents}
    while os.path.isdir(folder) and any(map(folder.samefile, homes)):  # noqa: PTH112 (never raises)
        folder = folder.with_name(f"{folder.name}-rerun")
    return folder


def output_folder(out: Path | None, scenario: "Scenario", command: str) -> Path:
    """Return the folder that `command` is to write, once it is known that it may."""
    from dermarket.runs.results.staging import check_target

    folder = out or default_folder(f"{scenario.name}-{command}", scenario.sources())
    check_target(folder, command)
    return folder


def show_warnings(texts: Iterable[object]) -> None:
    """Print warnings, apart from the results."""
    for text in texts:
        console(stderr=True).print(f"Warning: {text}", style="yellow")


def open_scenario(
    source: str, seed: int | None, changes: list[str] | None, plugins: list[Path] | None
) -> "Scenario":
    """Load the scenario that a command's options describe."""
    from dermarket.runs.scenarios.plugins import load_plugins
    from dermarket.runs.scenarios.scenario import load_scenario

    load_plugins(plugins or ())
    return load_scenario(source, parse_changes(changes or (), seed))


def parse_changes(changes: Iterable[str], seed: int | None = None) -> dict[str, Any]:
    """Return the dotted keys and the YAML values of `--set` options, with that of `--seed`."""
    from dermarket.grid.errors import InputError
    from dermarket.runs.scenarios.document import parse

    overrides = {}
    for change in changes:
        key, equals, value = change.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {change}: write KEY=VALUE, as in --set market.price_cap=0.2.")
        overrides[key.strip()] = parse(value, f"--set {key}")
    if seed is not None and "seed" in overrides:
        raise InputError("--seed and --set seed both give the seed. Leave out one of the two.")
    return overrides | ({} if seed is None else {"seed": seed})


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on a terminal, and yield the function that takes (done, total)."""
    stderr = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=stderr, disable=not stderr.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
