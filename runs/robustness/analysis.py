"""Varies a scenario's assumptions one at a time in a sweep, and ranks them."""

import json
import math
from collections.abc import Callable
from functools import partial

import pandas as pd

from dermarket.grid.errors import InputError, listing, suggest
from dermarket.runs.result import Result
from dermarket.runs.robustness.assumptions import (
    RESPONSE,
    Variation,
    better_outside,
    cases_of,
    is_random,
)
from dermarket.runs.robustness.report import Sensitivity, written
from dermarket.runs.scenarios.scenario import Scenario, Source, load_scenario
from dermarket.runs.simulate import run
from dermarket.runs.sweeps.sweep import sweep
from dermarket.runs.sweeps.work import summary_measures

_DEFAULTS = ("markup", "collusion_index", "mean_price_per_kwh")
_MOST_DRAWS = 100_000


def sensitivity(
    scenario: Source,
    measure: str | None = None,
    *,
    change: float = 0.2,
    draws: int = 20,
    workers: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Sensitivity:
    """Vary each assumption of `scenario` alone, and rank them by their effect on `measure`.

    `measure` is a number of the summary: by default the mark-up, the collusion index or else the
    mean price. Numbers move either way by the share `change`. The DERs' costs are drawn anew
    `draws` times, and so is the seed if anything is random.
    """
    if not 0 < change < 1:
        raise InputError(f"change: expected a share between 0 and 1, but found {change}. Try 0.2.")
    if not 1 <= draws <= _MOST_DRAWS:
        raise InputError(f"draws: expected 1 to {_MOST_DRAWS:,}, but found {draws}.")
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if scenario.setup.response:
        raise InputError(
            f"{scenario.path}: sensitivity knows the assumptions of a market, and this is demand "
            "response. Vary its keys with `dermarket sweep`."
        )
    given = run(scenario.changed({"output.record": "all"}))
    measure = _checked_measure(given, measure)
    base, (leavers, members) = float(given.summary[measure]), better_outside(given)
    cases = cases_of(scenario, change, draws, leavers)
    vary = partial(
        sweep, scenario, measure=partial(_measured, measure), workers=workers, progress=progress
    )
    lean = {"output.record": "summary"}
    runs = [vary([case.changes for case in cases], overrides=lean).runs]
    if is_random(scenario):
        runs.append(vary(repeats=draws, overrides=lean | {"seed": scenario.spec.seed + 1}).runs)
        cases += [Variation("The seed", f"seed {seed}", {"seed": seed}) for seed in runs[-1].seed]
    rows = _case_rows(cases, pd.concat(runs, ignore_index=True))
    table = _ranked(rows, base)
    findings = [_ranking(table, measure, base)]
    if members:
        findings.append(
            f"Of the {members} members, {len(leavers)} would earn more by leaving alone"
            + (f": {listing(leavers, most=10)}." if leavers else ".")
        )
    if RESPONSE not in set(table.assumption):
        closed = "" if scenario.spec.upstream else " and nothing can be imported"
        findings.append(f"In every run, demand does not answer the price{closed}.")
    warnings = [f"As given: {text}" for text in given.warnings]
    if len(lost := rows[rows.value.isna()]):
        first = lost.iloc[0]
        warnings.append(
            f"{len(lost)} of {len(rows)} runs have no value, and are left out of the ranges. The "
            f"first is {first.assumption}, {first.case}: {first.problem}"
        )
    if len(warned := rows[rows.warnings != ""]):
        warnings.append(f"{len(warned)} of {len(rows)} runs gave warnings, which cases.csv has.")
    return Sensitivity(scenario.name, measure, base, table, rows, findings, warnings)


def _checked_measure(given: Result, measure: str | None) -> str:
    if not given.converged:
        raise InputError(
            f"{given.scenario.path}: it does not converge as it is. {' '.join(given.warnings)}"
        )
    known = [name for name, value in summary_measures(given).items() if value is not None]
    measure = measure or next((name for name in _DEFAULTS if name in known), _DEFAULTS[-1])
    if measure not in known:
        advice = suggest(measure, known)
        raise InputError(f"measure: this scenario's summary has no number '{measure}'. {advice}")
    return measure


def _measured(measure: str, result: Result) -> dict[str, float | None]:
    return {"value": result.summary.get(measure)}


def _case_rows(cases: list[Variation], runs: pd.DataFrame) -> pd.DataFrame:
    rows = pd.DataFrame([(*case[:2], json.dumps(case.changes)) for case in cases])
    rows.columns = pd.Index(Variation._fields)
    rows["value"] = runs.assign(value=runs.get("value", math.nan)).value.where(runs.converged)
    problem = runs.error.mask((runs.error == "") & ~runs.converged, "it did not converge.")
    rows["problem"] = problem.mask((problem == "") & rows.value.isna(), "the measure is undefined.")
    return rows.assign(warnings=runs.warnings)


def _ranked(rows: pd.DataFrame, base: float) -> pd.DataFrame:
    """Return each assumption's range, which includes the scenario as given, the widest first."""
    ranges = []
    for assumption, own in rows.groupby("assumption", sort=False):
        done = own.dropna(subset="value")
        values = pd.Series([base, *done.value], ["as given", *done.case])
        values = values.mask((values - base).abs() <= 1e-9 * abs(base), base)  # mere rounding
        low, high = (values.min(), values.max()) if len(done) else (math.nan, math.nan)
        ranges.append(
            {"assumption": assumption, "lowest": low, "highest": high, "range": high - low}
            | {"lowest_case": values.idxmin(), "highest_case": values.idxmax()}
            | {"runs": len(done), "left_out": len(own) - len(done)}
        )
    table = pd.DataFrame(ranges)
    return table.sort_values("range", ascending=False, kind="stable", ignore_index=True)


def _ranking(table: pd.DataFrame, measure: str, base: float) -> str:
    given, first = f"As given, {measure} is {written(measure, base)}.", table.iloc[0]
    if not first["range"] > 1e-9 * abs(base):
        return f"{given} None of the changes moved it."
    low, high = (written(measure, first[end]) for end in ("lowest", "highest"))
    return f"{given} {first.assumption} moves it most, from {low} to {high}."
