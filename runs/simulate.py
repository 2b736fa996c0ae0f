"""Runs a scenario."""

import time
from collections.abc import Callable
from os import PathLike
from typing import Any

from dermarket.agents.der import Der
from dermarket.agents.model import MarketModel
from dermarket.agents.response.model import build_model
from dermarket.runs.results.result import Result
from dermarket.runs.results.summary import summarise
from dermarket.runs.results.tables import build_tables
from dermarket.runs.scenarios.scenario import Scenario, load_scenario


def run(
    scenario: Scenario | str | PathLike[str],
    *,
    der_class: type[Der] = Der,
    progress: Callable[[int, int], object] | None = None,
) -> Result:
    """Simulate `scenario` and return its tables. Nothing is written until `Result.save`.

    `der_class` is the class of every DER that does not name its own. `progress` is called after
    each period with the periods done and their total. An exception that it raises ends the run.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    started = time.perf_counter()
    model = build_model(scenario.setup, der_class)
    try:
        seconds = time.perf_counter() - started
        while model.running:
            started = time.perf_counter()
            model.run_period()
            seconds += time.perf_counter() - started
            if progress:
                progress(model.period, model.periods)
    finally:
        model.close()
    tables = build_tables(scenario, model)
    return Result(scenario, summarise(scenario, model, tables, seconds), tables)


class ScenarioModel(MarketModel):
    """A MarketModel built from plain arguments, which is what `mesa.batch_run` needs.

    `source` is as for `load_scenario`, `rng` replaces its seed, and each further keyword is a
    dotted scenario key, such as `**{"market.price_cap": 0.2}`.
    """

    def __init__(
        self,
        source: str | PathLike[str] = "rural",
        rng: int | None = None,
        der_class: type[Der] = Der,
        **overrides: Any,
    ) -> None:
        seed = {} if rng is None else {"seed": rng}
        super().__init__(load_scenario(source, overrides | seed).setup, der_class)
