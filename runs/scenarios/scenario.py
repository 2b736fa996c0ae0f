"""Loading a scenario, changing it, and writing it out with its inputs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import yaml
from pydantic import ValidationError

from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError
from dermarket.runs.notebook import count, one_line, overview
from dermarket.runs.readers.files import read_bytes, read_text, reading
from dermarket.runs.readers.memory import MemoryFile, naming_rows
from dermarket.runs.scenarios import document
from dermarket.runs.scenarios.build import build
from dermarket.runs.scenarios.changes import changed_keys
from dermarket.runs.scenarios.locate import find_scenario
from dermarket.runs.scenarios.objects import plain_data, table_bytes
from dermarket.runs.scenarios.problems import first_problem
from dermarket.runs.scenarios.response import build_response
from dermarket.runs.scenarios.saved_plugins import naming_plugins
from dermarket.runs.scenarios.schema import Spec
from dermarket.runs.scenarios.timeline import Timeline

_NOTICE = "NOTICE.md"  # the credit and licence of data, which travels with its copies
_IN_PYTHON = Path("scenario")  # stands for the file of a dict, whose paths start where Python runs
_LONGEST_LIST = 2000  # a longer series is saved as a file, since YAML has limits


@dataclass(frozen=True, eq=False)
class Scenario:
    """All the inputs of a run, read and checked, as `load_scenario` returns them.

    Pass it to `run`, or make a variant with `changed`. `setup` is what `MarketModel` takes.
    """

    name: str
    path: Path
    spec: Spec = field(repr=False)
    setup: Setup = field(repr=False)
    timeline: Timeline = field(repr=False)
    notes: list[str] = field(repr=False)
    # The inputs as they were at loading, so that saved copies are the ones that were simulated.
    _inputs: Mapping[Path, bytes] = field(repr=False)
    _input_warnings: Sequence[str] = field(default=(), repr=False)
    # The dotted keys that were overridden, and the scenario without them, if that is valid.
    _overridden: tuple[str, ...] = field(default=(), repr=False)
    _written: Spec | None = field(default=None, repr=False)

    @property
    def changes(self) -> dict[str, str]:
        """The overridden keys that make it another market than written, with their new values."""
        return changed_keys(self._written, self.spec, self._overridden)

    @property
    def description(self) -> str:
        """The scenario's line on what it shows, unless a change may have made that untrue."""
        outdated = self.changes and "description" not in self._overridden
        return "" if outdated else self.spec.description

    def changed(self, overrides: Mapping[str, Any]) -> "Scenario":
        """Return this scenario with dotted keys set, and its files read again."""
        return replace(
            from_spec(self.name, self.path, self.draft().check(overrides)),
            _overridden=tuple(dict.fromkeys([*self._overridden, *overrides])),
            _written=self._written if self._overridden else self.spec,
        )

    def draft(self) -> "Draft":
        """Return the keys that this scenario was given."""
        return Draft(self.name, self.path, self.spec.model_dump(exclude_unset=True))

    def sources(self) -> list[Path]:
        """Return the files that it was read from."""
        files = [file for file in self._inputs if not isinstance(file, MemoryFile)]
        return files if self.path is _IN_PYTHON else [self.path, *files]

    def files(self) -> dict[str, bytes]:
        """Return scenario.yaml with its defaults filled in, and its inputs, by relative path."""
        data = _long_lists_as_files(self.spec.model_dump()) | {"description": self.description}
        inputs = {path: read_bytes(path) for path in paths_in(data) if path not in self._inputs}
        inputs = {**self._inputs, **inputs}
        names: dict[Path, str] = {}
        for path in inputs:
            own = path.saved_name if isinstance(path, MemoryFile) else path.name
            taken = own.lower() in (Path(name).name.lower() for name in names.values())
            names[path] = f"inputs/{len(names)}/{own}" if taken else f"inputs/{own}"
        data = map_paths(data, names.__getitem__)
        periods, minutes, start = self.timeline
        data["periods"] = {
            "count": periods,
            "minutes": minutes,
            "start": start and start.isoformat(),
        }
        text = yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)
        return {"scenario.yaml": text.encode()} | {names[p]: b for p, b in inputs.items()}

    def __repr__(self) -> str:
        return one_line("Scenario", self.name, self._facts().values())

    def _repr_html_(self) -> str:
        about = [("About", self.description)] if self.description else []
        inputs = [("Input", note) for note in self.notes]
        return overview(f"Scenario {self.name}", [*about, *self._facts().items(), *inputs])

    def _facts(self) -> dict[str, str]:
        spec, setup, (periods, minutes, start) = self.spec, self.setup, self.timeline
        model = "vpp" if spec.vpp else "remuneration" if spec.remuneration else None
        buyers = count(len(setup.buyers), "utility", "utilities")
        since = f" from {start.isoformat()}" if start else ""
        grid = "no grid"
        if setup.grid and spec.grid:
            grid = f"{count(len(setup.grid.buses), 'bus', 'buses')} with {spec.grid.losses} losses"
        return {
            "Mechanism": model or spec.market.mechanism,
            "DERs": count(len(setup.ders), "DER"),
            "Buyers": count(len(setup.response.consumers), "consumer")
            if setup.response
            else buyers,
            "Periods": f"{count(periods, 'period')} of {minutes} min{since}",
            "Grid": grid,
        }


Source: TypeAlias = Scenario | Mapping[str, Any] | str | PathLike[str]


def load_scenario(source: Source = "rural", overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a YAML file, a folder with a scenario.yaml, an example by its name, or a dict of keys.

    In a dict and in `overrides`, a DataFrame, a Series, a networkx graph or a pandapower net can
    take the place of a file. `overrides` maps dotted keys, such as "market.price_cap", to values.
    Bad input raises an InputError.
    """
    if isinstance(source, Scenario):
        return source.changed(overrides or {})
    draft, written = read_draft(source), None
    scenario = from_spec(draft.name, draft.path, draft.check(overrides or {}))
    if not overrides:
        return scenario
    with suppress(InputError):
        written = draft.check({})
    return replace(scenario, _overridden=tuple(overrides), _written=written)


def read_draft(source: Source) -> "Draft":
    """Read the keys of a scenario, without checking them."""
    if isinstance(source, Scenario):
        return source.draft()
    if isinstance(source, Mapping):
        return Draft(_IN_PYTHON.name, _IN_PYTHON, plain_data(source))
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"a scenario is a dict of keys, a path or an example's name, but this is a "
            f"{type(source).__name__}. Put a table under its key, as in {{'ders': table}}."
        )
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
            document.set_key(data, key, plain_data(value, key))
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
    paths = paths_in(spec.model_dump())
    with naming_plugins(path), naming_rows(paths), reading(spec.files, str(path)) as doubts:
        built = (build_response if spec.consumers else build)(spec, str(path))
    on_disk = [file for file in paths if not isinstance(file, MemoryFile)]
    paths += [notice for file in on_disk if (notice := file.with_name(_NOTICE)).is_file()]
    inputs = {file: read_bytes(file) for file in dict.fromkeys(paths)}
    return Scenario(name, path, spec, built.setup, built.timeline, built.notes, inputs, doubts)


def map_paths(data: Any, change: Callable[[Path], Any]) -> Any:
    """Return a copy of a dumped spec in which `change` has replaced each path."""
    if isinstance(data, dict):
        return {key: map_paths(value, change) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [map_paths(item, change) for item in data]
    return change(data) if isinstance(data, Path) else data


def paths_in(data: Any) -> list[Path]:
    """Return the distinct files that dumped scenarios name."""
    paths: dict[Path, None] = {}
    map_paths(data, paths.setdefault)
    return list(paths)


def _long_lists_as_files(data: Any, key: str = "") -> Any:
    if isinstance(data, dict):
        return {k: _long_lists_as_files(v, f"{key}.{k}".lstrip(".")) for k, v in data.items()}
    if not isinstance(data, list):
        return data
    if len(data) > _LONGEST_LIST and isinstance(data[0], float):
        content = table_bytes(pd.DataFrame({"value": data}))
        return {"file": MemoryFile.of(key, "list", ".csv", content)}
    return [_long_lists_as_files(item, f"{key}.{n}") for n, item in enumerate(data)]
