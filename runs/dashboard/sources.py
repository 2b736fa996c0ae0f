"""What the page may open: the examples, a market to fill with own tables, and what it was given."""

from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from dermarket.runs.examples import find_scenario, list_examples
from dermarket.runs.result import Result, load_result
from dermarket.runs.scenarios.saved_plugins import SUMMARY
from dermarket.runs.scenarios.scenario import Scenario, load_scenario
from dermarket.runs.simulate import run

BLANK = "your-tables"
_BLANK_KEYS = {
    "description": "Twenty synthetic DERs and one buyer, without a grid, to replace with your own",
    "ders": {"count": 20, "quadratic_cost": 0.001},
    "utilities": [{"id": "town", "demand_kw": 150}],
}


class OpenedScenario(NamedTuple):
    """A scenario, and its result if that is at hand."""

    scenario: Scenario
    saved: Result | None = None


# A scenario file, a result folder, a scenario's keys, or a run that was started ahead.
Origin = Path | Mapping[str, Any] | Future[OpenedScenario]


def run_ahead(origin: Origin) -> Origin:
    """Start running a scenario now, so that it is ready when the page asks for it."""

    def work() -> OpenedScenario:
        scenario = open_source(origin).scenario
        return OpenedScenario(scenario, run(scenario))

    worker = ThreadPoolExecutor(1)
    future = worker.submit(work)
    worker.shutdown(wait=False)
    return future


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
    if isinstance(origin, Future):
        return origin.result()
    if isinstance(origin, Path) and _is_result(origin):
        result = load_result(origin)
        return OpenedScenario(result.scenario, result)
    return OpenedScenario(load_scenario(origin))


def _is_result(path: Path) -> bool:
    try:
        return (path / SUMMARY).is_file()
    except OSError:
        return False
