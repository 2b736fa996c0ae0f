"""What the page may open: the examples, and what the command was given."""

from pathlib import Path
from typing import NamedTuple

from dermarket.runs.examples import find_scenario, list_examples
from dermarket.runs.result import Result, load_result
from dermarket.runs.scenarios.saved_plugins import SUMMARY
from dermarket.runs.scenarios.scenario import Scenario, load_scenario


class Source(NamedTuple):
    """A scenario, and its result if that was saved."""

    scenario: Scenario
    saved: Result | None = None


def list_sources(given: str) -> dict[str, Path]:
    """Return paths by the names that the page offers, with `given` first."""
    examples = list_examples()
    if _is_result(Path(given)):
        return {f"{Path(given).resolve().name} (saved result)": Path(given)} | examples
    path = find_scenario(given)
    if examples.get(given) == path:
        return {given: path} | examples
    name = path.absolute().parent.name if path.name == "scenario.yaml" else path.stem
    return {f"{name} (your scenario)": path} | examples


def open_source(path: Path) -> Source:
    """Read a scenario file or a result folder."""
    if _is_result(path):
        result = load_result(path)
        return Source(result.scenario, result)
    return Source(load_scenario(path))


def _is_result(path: Path) -> bool:
    try:
        return (path / SUMMARY).is_file()
    except OSError:
        return False
