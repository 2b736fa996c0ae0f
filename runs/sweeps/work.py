"""Does some runs of a sweep, here or on a worker, and reduces each to its rows."""

import math
import runpy
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import pandas as pd

from dermarket.agents.runtime.remote.extensions import install_extensions
from dermarket.grid.errors import InputError
from dermarket.runs.interruptions import OUT_OF_MEMORY, is_out_of_memory
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.result import Result
from dermarket.runs.scenarios.scenario import Draft, from_spec, map_paths, paths_in
from dermarket.runs.scenarios.unused import without_unused
from dermarket.runs.simulate import run as simulate
from dermarket.runs.sweeps.plan import Job, Run, plain_value

_NOT_MEASURES = ("format", "seed")
_preparing = threading.Lock()
_prepared: list[object] = []  # the extensions and plugins that this worker has


class Done(NamedTuple):
    """How a run ended. One with an `error` has no measures."""

    setting: int
    repeat: int
    converged: bool = False
    error: str = ""
    warnings: str = ""
    measures: Mapping[str, Sequence[Any]] = {}  # columns of equal length


def do_runs(job: Job, runs: Sequence[Run], scratch: str | None = None) -> Iterator[Done]:
    """Yield the end of each run. A run's failure is part of that, and is not raised."""
    with ExitStack() as stack:
        try:
            folder = stack.enter_context(
                TemporaryDirectory(prefix="dermarket-inputs-", dir=scratch)
            )
            copies = {
                path: _copy(Path(folder, str(number), path.name), job.inputs[path])
                for number, path in enumerate(paths_in([run.data for run in runs]))
                if not isinstance(path, MemoryFile)
            }
        except OSError as error:
            raise InputError(
                f"the sweep's temporary copies of its inputs cannot be written: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder, and run it again."
            ) from None
        for run in runs:
            done = _do_run(job, run, copies)
            for path, copy in copies.items():
                done = done._replace(
                    error=done.error.replace(str(copy), str(path)),
                    warnings=done.warnings.replace(str(copy), str(path)),
                )
            yield done


def do_batch(job: Job, runs: Sequence[Run]) -> tuple[list[Done], float]:
    """Do `runs` on a dask worker, and return their ends and the seconds that they took."""
    from distributed import get_worker

    scratch = get_worker().local_directory
    with _preparing:
        if _prepared != [job.extensions, job.plugins]:
            install_extensions(job.extensions)
            for path, source in job.plugins.items():
                # Where the machine has the file itself, it can find its neighbours.
                here = path.is_file() and path.read_bytes() == source
                file = path if here else _copy(Path(scratch, path.name), source)
                runpy.run_path(str(file), run_name=path.stem)
            _prepared[:] = job.extensions, job.plugins
    started = time.perf_counter()
    return list(do_runs(job, runs, scratch)), time.perf_counter() - started


def summary_measures(result: Result) -> dict[str, Any]:
    """Return the numbers of the summary. Times are left out, so that a sweep is reproducible."""
    return {
        key: value
        for key, value in result.summary.items()
        if isinstance(value, int | float | None)
        and not isinstance(value, bool)
        and key not in _NOT_MEASURES
    }


def _copy(path: Path, content: bytes) -> Path:
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def _do_run(job: Job, run: Run, copies: Mapping[Path, Path]) -> Done:
    if isinstance(run.data, str):
        return Done(run.setting, run.repeat, error=run.data)
    try:
        draft = Draft(job.name, job.path, map_paths(run.data, lambda path: copies.get(path, path)))
        result = simulate(from_spec(job.name, job.path, draft.check({"seed": run.seed})))
        measures = _columns((job.measure or summary_measures)(result))
    except (Exception, SystemExit) as error:
        if is_out_of_memory(error):
            return Done(run.setting, run.repeat, error=OUT_OF_MEMORY)
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return Done(run.setting, run.repeat, error=f"{kind}{error}")
    warnings = " ".join(without_unused(result.warnings, result.scenario.spec))
    return Done(run.setting, run.repeat, result.converged, "", warnings, measures)


def _columns(rows: Any) -> dict[str, list[Any]]:
    """Return a row, a list of rows or a DataFrame as columns of plain values."""
    if isinstance(rows, pd.DataFrame):
        named = any(name is not None for name in rows.index.names)
        columns = (rows.reset_index() if named else rows).to_dict("list")
    else:
        rows = [dict(rows)] if isinstance(rows, Mapping | pd.Series) else rows
        if not isinstance(rows, Sequence) or not all(isinstance(row, Mapping) for row in rows):
            raise InputError("measure: return a dict, a list of dicts or a DataFrame.")
        names = dict.fromkeys(name for row in rows for name in row)
        columns = {name: [row.get(name) for row in rows] for name in names}
    return {str(name): [_cell(name, v) for v in values] for name, values in columns.items()}


def _cell(name: str, value: Any) -> Any:
    value = plain_value(value)
    if not isinstance(value, str | int | float | None):
        raise InputError(f"measure: '{name}' is a {type(value).__name__}. Give a number or text.")
    return math.nan if value is None else value
