"""What a person touches: scenarios, runs and their results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dermarket.grid.errors import InputError
    from dermarket.runs.comparison import Comparison, compare
    from dermarket.runs.environment import MarketEnv as MarketEnv
    from dermarket.runs.result import Result, load_result
    from dermarket.runs.results.derived import TABLES
    from dermarket.runs.results.metrics import paper_metrics
    from dermarket.runs.robustness.analysis import sensitivity
    from dermarket.runs.scenarios.scenario import Scenario, load_scenario
    from dermarket.runs.simulate import ScenarioModel, run
    from dermarket.runs.sweeps.result import Sweep
    from dermarket.runs.sweeps.sweep import sweep
    from dermarket.runs.trees.fit import fit_trees
    from dermarket.runs.trees.trees import Trees, load_trees
    from dermarket.runs.views import FIGURES, View

__all__ = [
    "FIGURES",
    "TABLES",
    "Comparison",
    "InputError",
    "Result",
    "Scenario",
    "ScenarioModel",
    "Sweep",
    "Trees",
    "View",
    "compare",
    "fit_trees",
    "load_result",
    "load_scenario",
    "load_trees",
    "paper_metrics",
    "run",
    "sensitivity",
    "sweep",
]

# Imported on first use, so that `dermarket --help` loads neither Mesa nor pandas.
_HOMES = {
    "FIGURES": "dermarket.runs.views",
    "TABLES": "dermarket.runs.results.derived",
    "View": "dermarket.runs.views",
    "Comparison": "dermarket.runs.comparison",
    "InputError": "dermarket.grid.errors",
    "MarketEnv": "dermarket.runs.environment",  # not in __all__, since it needs an extra
    "Result": "dermarket.runs.result",
    "Scenario": "dermarket.runs.scenarios.scenario",
    "ScenarioModel": "dermarket.runs.simulate",
    "Sweep": "dermarket.runs.sweeps.result",
    "Trees": "dermarket.runs.trees.trees",
    "fit_trees": "dermarket.runs.trees.fit",
    "compare": "dermarket.runs.comparison",
    "load_result": "dermarket.runs.result",
    "load_scenario": "dermarket.runs.scenarios.scenario",
    "load_trees": "dermarket.runs.trees.trees",
    "paper_metrics": "dermarket.runs.results.metrics",
    "run": "dermarket.runs.simulate",
    "sensitivity": "dermarket.runs.robustness.analysis",
    "sweep": "dermarket.runs.sweeps.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
