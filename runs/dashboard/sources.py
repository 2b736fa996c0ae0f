"""What the page may open: the examples, a market to fill with own tables, and what it was given."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dermarket.runs.examples import find_scenario, list_examples
from dermarket.runs.result import Result, load_result
from dermarket.runs.scenarios.saved_plugins import SUMMARY
from dermarket.runs.scenarios.scenario import Scenario, load_scenario

Origin = Path | Mapping[str, Any]  # a scenario file, a result folder, or a scenario's keys

BLANK = "your-tables"
_BLANK_KEYS = {
    "description": "Twenty synthetic DERs and one buyer, without a grid, to replace with your own",
    "ders": {"count": 20, "quadratic_cost": 0.001},
    "utilities": [{"id": "town", "demand_kw": 150}],
}


class OpenedScenario(NamedTuple):
    """A scenario, and its result if that was saved."""

    scenario: Scenario
    saved: Result | None = None


def list_sources(given: str | None) -> dict[str, Origin]:
    """Return all that the page offers by its name, with `given` first."""
    others: dict[str, Origin] = {**list_examples(), BLANK: _BLANK_KEYS}
    if given is None:
        return others
    if _is_result(Path(given)):
        return {f"{Path(given).resolve().name} (saved result)": Path(given), **others}
    path = find_scenario(given)
    if others.get(given) == path:
        return {given: path, **others}
    name = path.absolute().parent.name if path.name == "scenario.yaml" else path.stem
    return {f"{name} (your scenario)": path, **others}


def open_source(origin: Origin) -> OpenedScenario:
    """Read a scenario or a result folder."""
    if isinstance(origin, Path) and _is_result(origin):
        result = load_result(origin)
        return OpenedScenario(result.scenario, result)
    return OpenedScenario(load_scenario(origin))


def _is_result(path: Path) -> bool:
    try:
        return (path / SUMMARY).is_file()
    except OSError:
        return False
