"""Loading a scenario, changing it, and writing it out with its inputs."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from pydantic import ValidationError

from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError
from dermarket.runs.readers.files import read_bytes, read_text, reading
from dermarket.runs.scenarios import document
from dermarket.runs.scenarios.build import build
from dermarket.runs.scenarios.locate import find_scenario
from dermarket.runs.scenarios.problems import first_problem
from dermarket.runs.scenarios.response import build_response
from dermarket.runs.scenarios.saved_plugins import naming_plugins
from dermarket.runs.scenarios.schema import Spec
from dermarket.runs.scenarios.timeline import Timeline

_NOTICE = "NOTICE.md"  # the credit and licence of data, which travels with its copies


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario with its inputs read. `setup` is what `MarketModel` takes."""

    name: str
    path: Path
    spec: Spec = field(repr=False)
    setup: Setup = field(repr=False)
    timeline: Timeline = field(repr=False)
    notes: list[str] = field(repr=False)
    # The inputs as they were at loading, so that saved copies are the ones that were simulated.
    _inputs: Mapping[Path, bytes] = field(repr=False)

    def changed(self, overrides: Mapping[str, Any]) -> "Scenario":
        """Return this scenario with dotted keys set, and its files read again."""
        return from_spec(self.name, self.path, self.draft().check(overrides))

    def draft(self) -> "Draft":
        """Return the keys that this scenario was given."""
        return Draft(self.name, self.path, self.spec.model_dump(exclude_unset=True))

    def sources(self) -> list[Path]:
        """Return the files that it was read from."""
        return [self.path, *self._inputs]

    def files(self) -> dict[str, bytes]:
        """Return scenario.yaml with its defaults filled in, and its inputs, by relative path."""
        names: dict[Path, str] = {}
        for path in self._inputs:
            taken = path.name.lower() in (Path(name).name.lower() for name in names.values())
            names[path] = f"inputs/{len(names)}/{path.name}" if taken else f"inputs/{path.name}"
        data = map_paths(self.spec.model_dump(), names.__getitem__)
        periods, minutes, start = self.timeline
        data["periods"] = {
            "count": periods,
            "minutes": minutes,
            "start": start and start.isoformat(),
        }
        text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)
        return {"scenario.yaml": text.encode()} | {names[p]: b for p, b in self._inputs.items()}


def load_scenario(
    source: str | PathLike[str] = "rural", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a YAML file, a folder with a scenario.yaml, or an example by its name.

    `overrides` maps dotted keys, such as "market.price_cap", to values. Bad input raises an
    InputError.
    """
    draft = read_draft(source)
    return from_spec(draft.name, draft.path, draft.check(overrides or {}))


def read_draft(source: str | PathLike[str]) -> "Draft":
    """Read the keys of a scenario, without checking them."""
    path = find_scenario(source)
    text = read_text(path)
    data = document.parse(text, str(path))
    if not isinstance(data, dict):
        raise InputError(
            f"{path}: a scenario is a block of keys such as `ders` and `utilities`. "
            "`dermarket init rural DIR` writes one to start from."
        )
    name = path.absolute().parent.name if path.name == "scenario.yaml" else path.stem
    return Draft(name, path, data, text)


class Draft(NamedTuple):
    """A scenario's keys as written, which may be valid only with some changes."""

    name: str
    path: Path
    data: dict[str, Any]
    text: str = ""

    def check(self, overrides: Mapping[str, Any]) -> Spec:
        """Return the checked keys, with dotted keys set. No input file is read."""
        path, data, text = self.path, dict(self.data), self.text
        for key, value in overrides.items():
            document.set_key(data, key, copy.deepcopy(value))
        try:
            return Spec.model_validate(data, context={"folder": path.parent})
        except ValidationError as error:
            keys, problem = first_problem(error)
            dotted = ".".join(keys)
            changed = any(
                f"{dotted}.".startswith(f"{k}.") or k.startswith(f"{dotted}.")
                for k in (document.numbered(data, key) for key in overrides)
            )
            line = None if changed else document.line_of(text, keys)
            where = (
                f"{path}, as changed" if changed else f"{path}, line {line}" if line else str(path)
            )
            with naming_plugins(path):
                raise InputError(": ".join(filter(None, (where, dotted, problem)))) from None


def from_spec(name: str, path: Path, spec: Spec) -> Scenario:
    """Read the files of `spec`, and return its scenario."""
    with naming_plugins(path), reading(spec.files, str(path)):
        built = (build_response if spec.consumers else build)(spec, str(path))
    paths: list[Path] = []
    map_paths(spec.model_dump(), paths.append)
    paths += [notice for file in paths if (notice := file.with_name(_NOTICE)).is_file()]
    inputs = {file: read_bytes(file) for file in dict.fromkeys(paths)}
    return Scenario(name, path, spec, built.setup, built.timeline, built.notes, inputs)


def map_paths(data: Any, change: Callable[[Path], Any]) -> Any:
    """Return a copy of a dumped spec in which `change` has replaced each path."""
    if isinstance(data, dict):
        return {key: map_paths(value, change) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [map_paths(item, change) for item in data]
    return change(data) if isinstance(data, Path) else data
