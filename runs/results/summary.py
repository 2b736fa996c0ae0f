"""The content of summary.json."""

import math
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import pandas as pd

from dermarket.agents.simulation import Simulation
from dermarket.runs.results.allocation import allocation_metrics, allocation_warnings
from dermarket.runs.results.learning import learning_summary
from dermarket.runs.results.metrics import coalition_summary
from dermarket.runs.results.response import response_counts, response_metrics
from dermarket.runs.results.welfare import floor_warnings, two_sided_metrics, welfare_metrics
from dermarket.runs.results.wording import money, when
from dermarket.runs.scenarios.plugins import plugin_summary
from dermarket.runs.scenarios.scenario import Scenario
from dermarket.runs.scenarios.unused import scenario_warnings

FORMAT = 1


def summarise(
    scenario: Scenario, model: Simulation, tables: Mapping[str, pd.DataFrame], seconds: float
) -> dict[str, Any]:
    """Return the summary of a finished run. A figure that does not exist is None.

    The tables in `output.DETAIL` may be absent or too long to read. Use der_totals instead.
    """
    metrics = _metrics(tables["prices"], tables["der_totals"], model.hours)
    metrics |= model.ledger.totals
    if "plans" in tables:  # a period that only follows a plan has no rounds
        metrics["median_rounds"] = tables["plans"].rounds.median()
    metrics |= two_sided_metrics(metrics, tables["prices"], model.hours)
    metrics |= allocation_metrics(scenario.setup, tables)
    metrics |= response_metrics(scenario.setup, tables["prices"])
    metrics |= welfare_metrics(metrics)
    learning, on_learning = learning_summary(scenario.setup, model.ledger.totals)
    warnings = {
        **floor_warnings(scenario.setup, tables),
        **model.ledger.warnings,
        **allocation_warnings(scenario.setup, tables),
    }
    return {
        "format": FORMAT,
        "versions": dict(_versions()),
        "name": scenario.name,
        "currency": scenario.spec.currency,
        "seed": scenario.spec.seed,
        "changes": scenario.changes,
        **plugin_summary([scenario]),
        "converged": bool(tables["prices"].converged.all()),
        "warnings": [
            *(f"{text} ({when(scenario.timeline, periods)})" for text, periods in warnings.items()),
            *_storage_warnings(metrics, scenario.spec.currency),
            *_markup_warnings(scenario, tables),
            *on_learning,
            *scenario_warnings(scenario),
            *_community_warnings(scenario, metrics),
        ],
        "findings": list(model.ledger.findings),
        "periods": model.periods,
        "ders": len(scenario.setup.ders),
        **response_counts(scenario.setup),
        **{name: float(v) if math.isfinite(v) else None for name, v in metrics.items()},
        **coalition_summary(scenario.setup, tables),
        **learning,
        "messages": model.post.messages_sent,
        "steps": model.post.round,
        "seconds": {"simulate": seconds},
    }


def _metrics(prices: pd.DataFrame, totals: pd.DataFrame, hours: float) -> dict[str, float]:
    supplied_kwh = prices.supplied_kw.sum() * hours
    buyer_cost = (prices.price_per_kwh * prices.supplied_kw).sum() * hours
    return {
        "mean_price_per_kwh": buyer_cost / supplied_kwh if supplied_kwh else math.nan,
        "demand_kwh": prices.demand_kw.sum() * hours,
        "supplied_kwh": supplied_kwh,
        "unserved_kwh": prices.unserved_kw.sum() * hours,
        "loss_kwh": totals.loss_kwh.sum(),
        "buyer_cost": buyer_cost,
        "der_cost": totals.cost.sum(),
        "der_profit": totals.profit.sum(),
        "median_rounds": prices.rounds.median(),
    }


def _storage_warnings(metrics: Mapping[str, float], currency: str) -> list[str]:
    left = metrics.get("stored_cost", 0.0)
    if left <= 0.01 * abs(metrics["der_cost"]):
        return []
    return [
        f"The stores end with energy that cost {money(left, currency)} to produce. It was not "
        "sold, so der_cost leaves it out. Add stored_cost for the cost of all production."
    ]


def _markup_warnings(scenario: Scenario, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    power = tables.get("market_power")
    if power is None or "withholding" in tables or not scenario.setup.ders.stores:
        return []
    if not (power.markup[power.period < power.period.max()].abs() > 1e-9).any():
        return []
    return [
        "A single run's mark-up is over each period's open price, with the stores as this run left "
        "them. The table of `dermarket compare` is against a whole run of the open market."
    ]


def _community_warnings(scenario: Scenario, metrics: Mapping[str, float]) -> list[str]:
    if scenario.spec.community is None or "community_bill" in metrics:
        return []
    return ["The community's bills were not settled, since the last period had no market."]


@cache
def _versions() -> dict[str, str]:
    packages = ("dermarket", "mesa", "numpy", "scipy", "pandas")
    return {name: version(name) for name in packages} | {"python": platform.python_version()}
