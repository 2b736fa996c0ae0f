"""Users' own Python files, and which of them a result was made with.

Only a person can ask for one to be run, never a scenario or a result.
"""

import runpy
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.agents.prosumer import DER_CLASSES
from dermarket.grid.errors import InputError
from dermarket.market import PRICE_RULES, SHARING_RULES, STRATEGIES
from dermarket.market.devices import DEVICES
from dermarket.market.registry import Registry
from dermarket.runs.scenarios.saved_plugins import REMEDY, recorded_plugins
from dermarket.runs.scenarios.scenario import Scenario


class Addition(NamedTuple):
    """A class or rule that a user has registered. `file` is empty if it is not known."""

    kind: str
    name: str
    file: str

    def __str__(self) -> str:
        return f"the {self.kind} '{self.name}' of {self.plugin}"

    @property
    def plugin(self) -> str:
        """Its origin, in words."""
        return f"the plugin {self.file}" if self.file else "a plugin"


def load_plugins(files: Iterable[Path]) -> None:
    """Run each file, so that it registers its agents and rules."""
    for file in files:
        if not file.is_file():
            raise InputError(f"plugin {file}: there is no such file. Check the path.")
        runpy.run_path(str(file), run_name=file.stem)


def plugin_summary(scenarios: Iterable[Scenario]) -> dict[str, Any]:
    """Return the `plugins` key of a summary, if any of `scenarios` uses what a user has added."""
    return _as_summary(pair for scenario in scenarios for pair in _chosen(scenario))


def loaded_plugin_summary() -> dict[str, Any]:
    """Return the `plugins` key of a summary, with all that users have added in this process."""
    registries = (MECHANISMS, PRICE_RULES, SHARING_RULES, DER_CLASSES, STRATEGIES, DEVICES)
    return _as_summary((registry, name) for registry in registries for name in registry)


def missing_plugins(scenario: Scenario) -> list[Addition]:
    """Return what the scenario of a saved result names, but this process lacks."""
    files = recorded_plugins(scenario.path)
    return [
        Addition(registry.kind, name, files.get((registry.kind, name), ""))
        for registry, name in _chosen(scenario)
        if name not in registry
    ]


def missing_warnings(scenario: Scenario) -> list[str]:
    """Return a warning for each of `missing_plugins`."""
    return [
        f"This was made with {addition}, which is not loaded. To run it again, {REMEDY}"
        for addition in missing_plugins(scenario)
    ]


def replacement_warnings(scenario: Scenario) -> list[str]:
    """Return warnings on built-in names that mean a user's code, or did when this was saved."""
    files, warnings = recorded_plugins(scenario.path), []
    for registry, name in _chosen(scenario):
        if not registry.is_built_in(name):
            continue
        if (file := registry.plugin(name)) is not None:
            warnings.append(
                f"This uses {Addition(registry.kind, name, file)} in place of the built-in one. "
                "Without that plugin, the same scenario gives other numbers."
            )
        elif (file := files.get((registry.kind, name))) is not None:
            warnings.append(
                f"This scenario was saved with {Addition(registry.kind, name, file)}, but now uses "
                f"the built-in one. To use that plugin, {REMEDY}"
            )
    return warnings


def _chosen(scenario: Scenario) -> Iterator[tuple[Registry[Any], str]]:
    """Yield each name that `scenario` looks up, with its registry."""
    spec, columns = scenario.spec, scenario.setup.ders.extras
    if not scenario.setup.response:
        yield MECHANISMS, spec.market.mechanism
        yield PRICE_RULES, spec.market.price_rule
        yield from ((SHARING_RULES, name) for name in spec.coalitions.rules_to_report)
    saved = [name for kind, name in recorded_plugins(scenario.path) if kind == DEVICES.kind]
    yield from ((DEVICES, name) for name in dict.fromkeys([*scenario.setup.ders.devices, *saved]))
    for column, registry in (("agent", DER_CLASSES), ("strategy", STRATEGIES)):
        yield from ((registry, name) for name in dict.fromkeys(columns.get(column, ())) if name)


def _as_summary(names: Iterable[tuple[Registry[Any], str]]) -> dict[str, Any]:
    added = dict.fromkeys(
        Addition(registry.kind, name, file)
        for registry, name in names
        if (file := registry.plugin(name)) is not None
    )
    return {"plugins": [addition._asdict() for addition in added]} if added else {}
