"""Runs a sweep."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dermarket.agents.runtime.remote.connect import connect, require_dask
from dermarket.grid.errors import InputError, suggest
from dermarket.runs.interruptions import stopping_cleanly
from dermarket.runs.scenarios.objects import plain_data
from dermarket.runs.scenarios.plugins import load_plugins, loaded_plugin_summary
from dermarket.runs.scenarios.scenario import Source, read_draft
from dermarket.runs.sweeps.journal import Journal
from dermarket.runs.sweeps.plan import Job, Measure, Run, SweepPlan, Vary, make_plan
from dermarket.runs.sweeps.result import Sweep, write_sweep
from dermarket.runs.sweeps.tables import runs_table, settings_table
from dermarket.runs.sweeps.work import Done, do_runs


@stopping_cleanly()
def sweep(
    scenario: Source,
    vary: Vary | None = None,
    *,
    repeats: int = 1,
    overrides: Mapping[str, Any] | None = None,
    measure: Measure | None = None,
    by: Sequence[str] = (),
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plugins: Sequence[str | PathLike[str]] = (),
    progress: Callable[[int, int], object] | None = None,
) -> Sweep:
    """Run `scenario` once for each setting and repeat. Repeat r has the scenario's seed plus r.

    `vary` maps dotted keys to lists of values, for a full grid, or is a list of settings, each a
    mapping from dotted keys to values. `overrides` apply to all of them.

    `measure` turns a Result into a dict, a list of dicts or a DataFrame. By default it is the
    numbers of the summary. Means are kept apart by its text columns, and by those named in `by`.

    With `out`, the files are written there, and a later call resumes. The runs are done in this
    process, unless there are several `workers` or a `scheduler`'s address. `plugins` are Python
    files to run first, here and on every worker. `progress` gets the runs done and their total.
    """
    _check_options(repeats, workers, scheduler)
    files = [Path(file) for file in plugins]
    load_plugins(files)
    draft = read_draft(scenario)
    plan = make_plan(draft, overrides or {}, {} if vary is None else vary, repeats, measure, files)
    journal = None if out is None else Journal(Path(out), plan.fingerprint())
    ends = {done[:2]: done for done in (journal.begin() if journal else ())}
    waiting = [run for run in plan.runs if run[:2] not in ends]
    resumed = len(plan.runs) - len(waiting)
    report = progress or (lambda done, total: None)
    report(resumed, len(plan.runs))
    with closing(_do(plan.job, waiting, workers or 1, scheduler)) as finished:
        for count, done in enumerate(finished, resumed + 1):
            ends[done[:2]] = done
            if journal:
                journal.add(done)
            report(count, len(plan.runs))
    result = _collect(plan, ends, [by] if isinstance(by, str) else by, resumed)
    if journal:
        about = {
            "format": 1,
            "versions": {"dermarket": version("dermarket")},
            "scenario": draft.data,
            "overrides": {key: plain_data(value, key) for key, value in (overrides or {}).items()},
            "settings": len(plan.settings),
            "repeats": repeats,
            **loaded_plugin_summary(),
        }
        journal.finish(partial(write_sweep, result, about))
    return result


def _check_options(repeats: int, workers: int | None, scheduler: str | None) -> None:
    for name, count in (("repeats", repeats), ("workers", 1 if workers is None else workers)):
        if count < 1:
            raise InputError(f"{name}: expected at least 1, but found {count}.")
    if workers is not None and scheduler is not None:
        raise InputError("a scheduler has its own workers. Give workers or a scheduler, not both.")
    if scheduler is not None or (workers or 1) > 1:
        require_dask("A sweep on several workers")


def _do(
    job: Job, runs: Sequence[Run], workers: int, scheduler: str | None
) -> Generator[Done, None, None]:
    if not runs or (scheduler is None and workers == 1):
        yield from do_runs(job, runs)
        return
    from dermarket.runs.sweeps.spread import spread

    with connect(min(workers, len(runs)), scheduler) as client:
        yield from spread(client, job, runs)


def _collect(
    plan: SweepPlan, ends: Mapping[tuple[int, int], Done], by: Sequence[str], resumed: int
) -> Sweep:
    runs, names = runs_table(plan, ends)
    for name in by:
        if names and name not in names:
            raise InputError(f"by: the measure has no column '{name}'. {suggest(name, names)}")
    kinds = {name: pd.api.types.infer_dtype(runs[name]) for name in names}
    labels = [n for n in names if n in by or kinds[n] in ("string", "mixed", "mixed-integer")]
    measures = [name for name in names if name not in labels]
    settings = settings_table(plan.settings)
    return Sweep(plan.job.name, runs, settings, resumed, measures, labels, plan.unused)
