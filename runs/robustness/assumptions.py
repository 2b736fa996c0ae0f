"""The assumptions that a scenario has, and the cases that try each of them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.strategies import learners
from dermarket.market.games.membership import OUTSIDE, starting_roster
from dermarket.runs.result import Result
from dermarket.runs.scenarios.population import GeneratedDers
from dermarket.runs.scenarios.scenario import Scenario

MEMBERS, RESPONSE = "Who is a member", "The buyers' response"
_LARGEST = 3  # members and outsiders that change sides, one at a time


class Variation(NamedTuple):
    """One run, with one assumption changed."""

    assumption: str
    case: str
    changes: dict[str, Any]  # dotted keys


def cases_of(
    scenario: Scenario, change: float, draws: int, leavers: Sequence[str]
) -> list[Variation]:
    """Return the cases. A number moves either way by the share `change`."""
    spec, setup = scenario.spec, scenario.setup
    given, own = spec.what_if, setup.ders.own_columns

    def both_ways(assumption: str, what: str, key: str, value: float) -> list[Variation]:
        return [
            Variation(assumption, f"{what} {100 * step:+g}%", {key: value * (1 + step)})
            for step in (-change, change)
        ]

    def factor(assumption: str, what: str, name: str) -> list[Variation]:
        return both_ways(assumption, what, f"what_if.{name}", getattr(given, name))

    cases = []
    if setup.ders.cost_per_kwh.any():
        for draw in range(1, draws + 1):
            keys = {"what_if.cost_draw": draw, "what_if.cost_spread": change}
            cases.append(Variation("Each DER's cost", f"draw {draw}", keys))
    if setup.ders.cost_per_kwh.any() or setup.ders.quadratic_cost.any():
        cases += factor("The level of costs", "costs", "cost_factor")
    cases += both_ways("The price cap", "cap", "market.price_cap", spec.market.price_cap)
    if spec.utilities or "load_kw" in own:
        cases += factor("The demand", "demand", "demand_factor")
    values = own.get("value_per_kwh", np.empty(0))
    if np.isfinite(values).any() or any(b.value_per_kwh is not None for b in setup.buyers):
        cases += factor(RESPONSE, "value", "value_factor")
        if np.any(own.get("quadratic_value", 0)) or any(b.quadratic_value for b in setup.buyers):
            cases += factor(RESPONSE, "slope", "slope_factor")
    for way in ("import", "export"):
        if getattr(spec.upstream, f"{way}_price_per_kwh", None) is not None:
            cases += factor(f"The {way} price", "price", f"{way}_price_factor")
        if limit_kw := getattr(spec.upstream, f"{way}_limit_kw", None):
            cases += both_ways(f"The {way} limit", "limit", f"upstream.{way}_limit_kw", limit_kw)
    if spec.market.mechanism == "coalition":
        key = "coalitions.production_share"
        if share := spec.coalitions.production_share:
            shares = both_ways(MEMBERS, "share", key, share)
            cases += [case for case in shares if case.changes[key] <= 1]
        cases += _other_members(scenario, leavers)
    return cases


def _other_members(scenario: Scenario, leavers: Sequence[str]) -> Iterator[Variation]:
    setup, ders = scenario.setup, scenario.setup.ders
    names, home = starting_roster(scenario.spec.coalitions, ders, setup.loss_per_kw())
    if not (inside := home != OUTSIDE).any():
        return

    def moved(label: str, rows: Any, place: int) -> Iterator[Variation]:
        new = home.copy()
        new[rows] = place
        members = {name: list(ders.ids[new == n]) for n, name in enumerate(names) if n in new}
        if members:
            keys = {"coalitions.members": members, "coalitions.production_share": None}
            yield Variation(MEMBERS, label, keys)

    by_size = (-ders.capacity_kw * ders.availability.sum(axis=0)[ders.profile]).argsort(stable=True)
    for row in by_size[inside[by_size]][:_LARGEST]:
        yield from moved(f"without {ders.ids[row]}", row, OUTSIDE)
    for row in by_size[~inside[by_size]][:_LARGEST]:
        yield from moved(f"with {ders.ids[row]}", row, int(home[inside].min()))
    if leavers:
        label = f"without the {len(leavers)} better off outside"
        yield from moved(label, np.isin(ders.ids, leavers), OUTSIDE)


def is_random(scenario: Scenario) -> bool:
    """Return whether the seed is one of the assumptions."""
    spec, ders = scenario.spec, scenario.setup.ders
    rules, grid = spec.coalitions, spec.grid
    return bool(
        isinstance(spec.ders, GeneratedDers | None)
        or (grid and grid.generate)
        or ders.uncertain
        or len(learners(ders))
        or not spec.messages.reliable
        or rules.formation != "fixed"
        or rules.pricing == "learning"
        or rules.cheating
    )


def better_outside(result: Result) -> tuple[list[str], int]:
    """Return the members that would earn more over the run if they alone left, and a count.

    The count is of all members. It is 0 where the run does not work that out, or
    overrates it because stores were kept for later or members cheated.
    """
    cheated = result.summary.get("cheats")
    if "payouts" not in result.tables or "withholding" in result.tables or cheated:
        return [], 0
    rows = result["payouts"]
    sums = rows[rows.paid].groupby("der", sort=False)[["payout", "outside_profit"]].sum(min_count=1)
    sums = sums.dropna()
    better = sums.outside_profit > sums.payout + 1e-9 * sums.payout.abs().sum()
    return list(sums.index[better]), len(sums)
