"""Which runs a sweep is made of, and everything that a worker needs to do them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.agents.runtime.remote.extensions import own_extensions
from dermarket.grid.errors import InputError
from dermarket.runs.readers.files import read_bytes
from dermarket.runs.result import Result
from dermarket.runs.scenarios.objects import is_input, plain_data
from dermarket.runs.scenarios.saved_plugins import naming_plugins
from dermarket.runs.scenarios.scenario import Draft, from_spec, map_paths, paths_in
from dermarket.runs.scenarios.unused import unused_warnings
from dermarket.runs.sweeps.identity import digest, identity

Setting: TypeAlias = Mapping[str, Any]  # dotted keys and their values
Vary: TypeAlias = Mapping[str, Iterable[Any]] | Iterable[Setting]
Measure: TypeAlias = Callable[[Result], Any]

# Every setting is checked, and every run is listed, before the first one starts.
MOST_SETTINGS = 1_000_000
MOST_RUNS = 10_000_000


class Run(NamedTuple):
    """One setting with one seed. `data` is the whole scenario, or why the setting is invalid."""

    setting: int
    repeat: int
    seed: int
    data: dict[str, Any] | str


@dataclass(frozen=True)
class Job:
    """What all runs share. Files are read once, so an edit in mid-sweep changes nothing."""

    name: str
    path: Path
    inputs: Mapping[Path, bytes]
    plugins: Mapping[Path, bytes]
    measure: Measure | None
    extensions: Sequence[bytes] = ()


class SweepPlan(NamedTuple):
    """A checked sweep."""

    job: Job
    settings: list[Setting]
    runs: list[Run]
    unused: Sequence[str] = ()  # warnings on keys that no setting gives an effect

    def fingerprint(self) -> dict[str, str]:
        """Return a digest of each thing that a run's numbers depend on."""
        job = self.job
        files = {path: digest(content) for path, content in job.inputs.items()}
        first = [run for run in self.runs if run.repeat == 0]
        scenarios = [isinstance(r.data, dict) and map_paths(r.data, files.get) for r in first]
        return {
            "the settings": digest([{k: str(v) for k, v in s.items()} for s in self.settings]),
            "the seed": digest(first[0].seed),
            "the scenario or its files": digest(scenarios),
            "the plugins": digest([digest(content) for content in job.plugins.values()]),
            "the classes or rules that you registered": digest([*map(identity, own_extensions())]),
            "the measure": digest(identity(job.measure)),
            "dermarket's version": version("dermarket"),
        }


def make_plan(
    draft: Draft,
    overrides: Setting,
    vary: Vary,
    repeats: int,
    measure: Measure | None,
    plugins: Sequence[Path],
) -> SweepPlan:
    """Check every setting. An invalid one will be a failed run, but one at least must load."""
    settings = expand(vary, repeats)
    overrides = {key: plain_data(value, key) for key, value in overrides.items()}
    _refuse_replaced(overrides, settings)
    checked: list[dict[str, Any] | str] = []
    seed, problems, specs = None, [], []
    for setting in settings:
        try:
            spec = draft.check(
                {k: v for k, v in overrides.items() if k not in setting} | {**setting}
            )
            with naming_plugins(draft.path):
                MECHANISMS.check(spec.market.mechanism)
            checked.append(spec.model_dump(exclude_unset=True))
        except InputError as error:
            checked.append(str(error))
            problems.append(error)
            continue
        specs.append(spec)
        try:
            seed = from_spec(draft.name, draft.path, spec).spec.seed if seed is None else seed
        except InputError as error:
            problems.append(error)
    if seed is None:
        raise problems[0]
    if isinstance(vary, Mapping):
        _refuse_slips(settings, checked)
    inputs = {path: read_bytes(path) for path in paths_in(checked)}
    sources = {path.absolute(): read_bytes(path) for path in plugins}
    runs = [
        Run(number, repeat, seed + repeat, data)
        for repeat in range(repeats)
        for number, data in enumerate(checked)
    ]
    job = Job(draft.name, draft.path, inputs, sources, measure)
    return SweepPlan(job, settings, runs, unused_warnings(specs))


def _refuse_replaced(overrides: Setting, settings: Sequence[Setting]) -> None:
    """Refuse an override inside a varied block. A setting may still remove the whole block."""
    blocks = (key for setting in settings for key, value in setting.items() if value is not None)
    for block in dict.fromkeys(blocks):
        for key in overrides:
            if key.startswith(f"{block}."):
                raise InputError(
                    f"{key} is set, but varying {block} replaces it. Put it into each value of "
                    f"{block}."
                )


def _refuse_slips(settings: Sequence[Setting], checked: Sequence[dict[str, Any] | str]) -> None:
    """Refuse a grid's value that is valid beside none of the others, before any time is spent."""
    pairs = list(zip(settings, checked, strict=True))
    valid = {
        (key, repr(value))
        for setting, data in pairs
        if isinstance(data, dict)
        for key, value in setting.items()
    }
    for setting, data in pairs:
        for key, value in setting.items():
            if (key, repr(value)) not in valid:
                raise InputError(f"vary {key}={value}: {data}")


def expand(vary: Vary, repeats: int = 1) -> list[Setting]:
    """Return every combination of a grid's values, or a list of settings as it is."""
    if isinstance(vary, Mapping):
        axes = [_values(key, values) for key, values in vary.items()]
        _check_size(math.prod(map(len, axes)), repeats)
        settings: list[Setting] = [dict(zip(vary, one, strict=True)) for one in product(*axes)]
    else:
        settings = _listed(vary, "vary")
        _check_size(len(settings), repeats)
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise InputError("vary: give lists of values by dotted key, or a list of settings.")
    if any("seed" in setting for setting in settings):
        raise InputError("vary: each repeat has its own seed. Use repeats instead of varying it.")
    # An object is converted once, and is named by its number among those of its key.
    seen: dict[str, dict[int, Any]] = {}

    def convert(key: str, value: Any) -> Any:
        known = seen.setdefault(key, {})
        if id(value) not in known:
            known[id(value)] = plain_data(value, key, f" #{len(known)}")
        return known[id(value)]

    return [{key: convert(key, value) for key, value in one.items()} for one in settings]


def plain_value(value: Any) -> Any:
    """Return NumPy's numbers and arrays as Python's."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _values(key: str, values: Any) -> list[Any]:
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not listed or is_input(values) or not (items := _listed(values, f"vary {key}")):
        raise InputError(f"vary {key}: give a list of one or more values.")
    return items


def _listed(values: Iterable[Any], key: str) -> list[Any]:
    """Return `values`, which may be endless, as a list."""
    items = list(islice(values, MOST_SETTINGS + 1))
    if len(items) > MOST_SETTINGS:
        raise InputError(
            f"{key}: past the limit of {MOST_SETTINGS:,} settings. Give fewer, or split the sweep."
        )
    return items


def _check_size(settings: int, repeats: int) -> None:
    for size, most, what in (
        (settings, MOST_SETTINGS, "settings"),
        (settings * int(repeats), MOST_RUNS, "runs"),
    ):
        if size > most:
            raise InputError(
                f"a sweep of {size:,} {what} is past the limit of {most:,}. Vary fewer values, "
                "lower repeats, or split the sweep."
            )
