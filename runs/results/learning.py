"""How far learners got towards a cartel, and how they answered a forced deviation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.model import MarketModel
from dermarket.agents.runtime.faults import MessageRules
from dermarket.agents.setup import Engine, Setup
from dermarket.agents.strategies import learners, listeners
from dermarket.grid.arrays import Floats, Ints
from dermarket.grid.errors import InputError, listing
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.learning.rules import LearningRules
from dermarket.runs.results.record import RunRecord

_NO_INDEX = "There is no collusion index"


def learning_summary(setup: Setup, totals: Mapping[str, float]) -> tuple[dict[str, Any], list[str]]:
    """Return the summary's keys on learners, and warnings. The yardsticks are an observer's."""
    numbers, rules, warnings = learners(setup.ders), setup.settings.learning, []
    expected = len(listeners(setup.ders)) * setup.periods
    if (heard := int(totals.get("outcomes_heard", 0))) < expected:
        warnings.append(
            f"Only {heard:,} of {expected:,} outcomes were confirmed by their strategies. "
            "A DER hears none while it is out of reach, or under a mechanism that tells it none."
        )
    if not len(numbers):
        blank = LearningRules().model_dump()
        if any(value != blank.get(key) for key, value in rules.model_dump().items()):
            warnings.append("learning has no effect without the strategy q_learning or roth_erev.")
        return {}, warnings
    if setup.learned and (new := [d for d in setup.ders.ids[numbers] if d not in setup.learned]):
        warnings.append(f"learning.start_from lacks {listing(new)}, who started from nothing.")
    if rules.deviator is not None and rules.deviation_period(setup.periods) is None:
        warnings.append("The run is too short for the forced deviation. Raise periods.count.")
    figures = dict.fromkeys(("competitive_payout", "cartel_payout", "collusion_index"))
    if "learner_payout" not in totals or setup.response:
        return figures, warnings
    try:
        low, high = (_yardstick(setup, numbers, name) for name in ("open", "coalition"))
    except InputError as error:
        return figures, [*warnings, f"{_NO_INDEX}, as a yardstick cannot be traded: {error}"]
    figures |= {"competitive_payout": low, "cartel_payout": high}
    if high - low <= 1e-7 * abs(high):
        return figures, [*warnings, f"{_NO_INDEX}: as a cartel the learners would earn no more."]
    if setup.ders.stores or heard < expected:
        warnings.append(
            "The collusion index is approximate. Its yardsticks have every DER in reach, and "
            "begin the measured periods with the stores as they were at the start of the run."
        )
    share = (totals["learner_payout"] - low) / (high - low)
    index = min(max(share, 0.0), 1.0)
    if abs(share - index) > 1e-6:
        beyond = "more than as a cartel" if index else "less than in competition"
        warnings.append(
            f"The learners earned {beyond}, so the collusion index stops at {index:g}. By its "
            f"formula it would be {share:.3g}."
        )
    return figures | {"collusion_index": index}, warnings


def _yardstick(setup: Setup, numbers: Ints, mechanism: str) -> float:
    """Return the learners' payout in the measured periods, if all bid their true costs."""
    settings, ders = setup.settings, setup.ders
    changes = {
        "market": settings.market.model_copy(update={"mechanism": mechanism}),
        "coalitions": CoalitionRules(members={"learners": list(ders.ids[numbers])}),
        "messages": MessageRules(),
        "engine": Engine(mode="fleet"),
    }
    extras = {name: cells for name, cells in ders.extras.items() if name != "strategy"}
    model = MarketModel(
        replace(
            setup, settings=settings.model_copy(update=changes), ders=replace(ders, extras=extras)
        ),
        collect=False,
    )
    measured = settings.learning.measured(setup.periods)
    try:
        model.period = measured.start
        for _ in measured:
            model.run_period()
    finally:
        model.close()
    if not all(row["converged"] for row in model.ledger.tables["prices"]):
        raise InputError(f"under {mechanism} the market did not converge.")
    return float(sum(one.payouts(len(ders))[numbers].sum() for _, one in model.ledger.outcomes))


def deviation_table(result: RunRecord) -> pd.DataFrame | None:
    """Return a row for each learner: its asks around the forced deviation, and what that earned."""
    setup = result.scenario.setup
    rules = setup.settings.learning
    period = rules.deviation_period(setup.periods)
    if period is None or not result.summary.get("outcomes_heard") or not len(learners(setup.ders)):
        return None
    ids, test, rows = (
        setup.ders.ids[learners(setup.ders)],
        rules.test(setup.periods),
        result["learning"],
    )
    wide = rows[rows.period >= test.start].set_index(["period", "der"])
    asks, rewards = (
        wide[name].unstack().reindex(index=test, columns=ids).to_numpy()
        for name in ("ask_per_kwh", "reward")
    )
    at = period - test.start
    cycle, ahead = _cycle(np.hstack([asks, rewards])[:at]), len(test) - at

    def undisturbed(values: Floats) -> Floats:
        usual = values[at - cycle : at] if cycle else values[:at].mean(axis=0, keepdims=True)
        return usual[np.arange(ahead) % len(usual)]

    return pd.DataFrame(
        {
            "der": ids,
            "forced": ids == rules.deviator,
            "cycle_periods": cycle,
            "ask_during": asks[at],
            "undisturbed_during": undisturbed(asks)[0],
            "ask_after": asks[at + 1],
            "undisturbed_after": undisturbed(asks)[1],
            "first_gain": rewards[at] - undisturbed(rewards)[0],
            "gain": rules.discount ** np.arange(ahead) @ (rewards[at:] - undisturbed(rewards)),
        }
    )


def _cycle(rows: Floats) -> int:
    """Return how many rows ago the last row was seen before, or 0 if it never was."""
    same = np.isclose(rows[-2::-1], rows[-1], 1e-7, 1e-12).all(axis=1)
    return int(same.argmax()) + 1 if same.any() else 0
