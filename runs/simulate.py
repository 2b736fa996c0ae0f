"""Runs a scenario."""

import gc
import time
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from dermarket.agents.model import MarketModel
from dermarket.agents.prosumer import Der
from dermarket.grid.errors import InputError
from dermarket.runs.batches import warn_of_equal_repeats
from dermarket.runs.folder import stream_result
from dermarket.runs.interruptions import stopping_cleanly
from dermarket.runs.result import Result
from dermarket.runs.results.derived import add_derived_tables
from dermarket.runs.results.findings import findings
from dermarket.runs.results.members import MemberTotals
from dermarket.runs.results.summary import summarise
from dermarket.runs.results.tables import Recorder
from dermarket.runs.review.grid import GridReview
from dermarket.runs.scenarios.saved_plugins import naming_plugins
from dermarket.runs.scenarios.scenario import Scenario, Source, load_scenario


def run(
    scenario: Source,
    *,
    der_class: type[Der] = Der,
    progress: Callable[[int, int], object] | None = None,
    out: str | PathLike[str] | None = None,
    scheduler: str | None = None,
    check_ac: bool = False,
) -> Result:
    """Simulate `scenario` and return its tables.

    `scenario` is a `Scenario`, or anything that `load_scenario` takes, such as "rural" or a dict.

    With `out`, the result folder is written as the run goes on, and long tables stay on disk until
    they are used. Without it, nothing is written until `Result.save`. `scheduler` is the address
    of the dask scheduler for `engine.mode: dask`, which otherwise starts local workers.
    `check_ac` runs each period's trades through pandapower's AC power flow.

    `der_class` is the class of every DER that does not name its own. `progress` is called after
    each period with the periods done and their total. An exception that it raises ends the run.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if scheduler is not None and scenario.spec.engine.mode != "dask":
        raise InputError("a scheduler is of use only with engine.mode: dask. Set that too.")
    review = GridReview(scenario.setup, check_ac)
    simulate = partial(_simulate, scenario, der_class, progress, scheduler, review)
    with stopping_cleanly(), naming_plugins(scenario.path):
        if out is None:
            return simulate(Recorder(scenario))
        return Result._of(stream_result(scenario, Path(out), simulate))


def _simulate(
    scenario: Scenario,
    der_class: type[Der],
    progress: Callable[[int, int], object] | None,
    scheduler: str | None,
    review: GridReview,
    recorder: Recorder,
) -> Result:
    members, started = MemberTotals(), time.perf_counter()
    model = MarketModel(scenario.setup, der_class, collect=False)
    if model.remote:
        model.remote.scheduler = scheduler
    # Agents' curves of one period outlive many collections, and set off full ones. Those need not
    # look through every library's objects each time.
    frozen = gc.get_freeze_count()
    if not frozen:
        gc.freeze()
    try:
        seconds = time.perf_counter() - started
        while model.running:
            started = time.perf_counter()
            model.run_period()
            seconds += time.perf_counter() - started
            review.observe(model.ledger)
            members.observe(model.ledger)
            recorder.collect(model)
            if progress:
                progress(model.period, model.periods)
    finally:
        if not frozen:
            gc.unfreeze()
        model.close()
    tables = recorder.tables()
    summary = review.complete(summarise(scenario, model, tables, seconds))
    if der_class is not Der:
        summary["der_class"] = der_class.__name__
    summary |= members.summary()
    summary |= findings(Result(scenario, summary, tables))
    summary["warnings"] += add_derived_tables(Result(scenario, summary, tables))
    return Result._of(recorder.result(summary, tables))


class ScenarioModel(MarketModel):
    """A MarketModel built from plain arguments, which is what `mesa.batch_run` needs.

    `source` is as for `load_scenario`, `rng` replaces its seed, and each further keyword is a
    dotted scenario key, such as `**{"market.price_cap": 0.2}`. In a batch, vary `seed`: its
    `iterations` all have the same one, which gives a warning.
    """

    def __init__(
        self,
        source: Source = "rural",
        rng: int | None = None,
        der_class: type[Der] = Der,
        **overrides: Any,
    ) -> None:
        seed = {} if rng is None else {"seed": rng}
        warn_of_equal_repeats(type(self), (overrides | seed).get("seed"))
        super().__init__(load_scenario(source, overrides | seed).setup, der_class)
