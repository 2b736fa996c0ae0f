"""The `learning` block, and the file of what learners have learned."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from dermarket.agents.setup import Setup
from dermarket.agents.strategies import StrategyMaker, learners
from dermarket.grid.errors import InputError, suggest
from dermarket.market.learning.learners import Learner
from dermarket.market.learning.rules import LearningRules
from dermarket.market.strategies import STRATEGIES
from dermarket.runs.readers.files import InputFile, read_text

LEARNED = "learned.json"
_MOST_VALUES = 100_000_000
_ADVICE = f"Name the {LEARNED} of a result folder."


class LearningSpec(LearningRules):
    """How DERs with the strategy `q_learning` or `roth_erev` learn."""

    start_from: InputFile | None = None
    """The learned.json of an earlier run. By default the learners know nothing."""


def learned_json(setup: Setup, table: pd.DataFrame) -> str:
    """Return the text of learned.json, given a result's table `learned`."""
    ders = {
        der: {"strategy": strategy, **json.loads(memory)}
        for der, strategy, memory in zip(table.der, table.strategy, table.memory, strict=True)
    }
    return json.dumps({"format": 1, "grid": _grid(setup), "ders": ders}) + "\n"


def with_learning(setup: Setup, spec: LearningSpec, source: str) -> Setup:
    """Check the block against the DERs, and return `setup` with what they start from."""
    ders = setup.ders
    if any(map(STRATEGIES.excuses, set(ders.extras.get("strategy", ())) - {"", *STRATEGIES})):
        return setup  # a saved result that is only being opened
    numbers = learners(ders)
    ids = dict(zip(ders.ids[numbers], numbers.tolist(), strict=True))
    if ids and spec.deviator is not None and spec.deviator not in ids:
        advice = suggest(spec.deviator, ids)
        raise InputError(f"{source}: learning.deviator: '{spec.deviator}' is no learner. {advice}")
    market, highest = setup.settings.market, spec.highest_ask_per_kwh
    if ids and highest is not None and highest <= market.price_floor:
        raise InputError(
            f"{source}: learning.highest_ask_per_kwh: raise it above market.price_floor."
        )
    if len(ids) * spec.actions * spec.price_levels > _MOST_VALUES:
        raise InputError(
            f"{source}: learning: learners × actions × price_levels is past the limit of "
            f"{_MOST_VALUES:,}. Lower one of them."
        )
    if spec.start_from is None or not ids:
        return setup
    return replace(setup, learned=_read(spec.start_from, setup, ids))


def _grid(setup: Setup) -> dict[str, float]:
    """Return the settings that give a table's rows and columns their meaning."""
    terms = StrategyMaker(setup).terms
    return {
        "learning.actions": terms.rules.actions,
        "learning.ask_power": terms.rules.ask_power,
        "learning.price_levels": terms.rules.price_levels,
        "learning.highest_ask_per_kwh": terms.highest_ask_per_kwh,
        "market.price_floor": terms.price_floor,
    }


def _read(path: Path, setup: Setup, ids: Mapping[str, int]) -> dict[str, Any]:
    text = read_text(path)
    try:
        saved = json.loads(text)
        newer, grid = saved["format"] > 1, dict(saved["grid"])
        memories = {der: dict(memory) for der, memory in saved["ders"].items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: it is not as dermarket wrote it. {_ADVICE}") from None
    if newer:
        raise InputError(f"{path}: its format is newer than this version reads. Upgrade dermarket.")
    for key, value in _grid(setup).items():
        if grid.get(key) != value:
            raise InputError(
                f"{path}: it was learned with {key}: {grid.get(key)}, and this scenario has "
                f"{value}. Set that key as it was, or remove learning.start_from."
            )
    memories = {der: memory for der, memory in memories.items() if der in ids}
    if not memories:
        raise InputError(f"{path}: it has none of this scenario's learners. {_ADVICE}")
    maker, labels = StrategyMaker(setup), setup.ders.labels("strategy")
    for der, memory in memories.items():
        label = labels[ids[der]]
        if memory.get("strategy") != label:
            raise InputError(
                f"{path}: '{der}' learned by {memory.get('strategy')}, and now has the strategy "
                f"{label}. Give it the same, or remove its entry."
            )
        learner = maker.make(label, ids[der])
        assert isinstance(learner, Learner)
        try:
            learner.restore(0, memory)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{path}: '{der}': {error}. {_ADVICE}") from None
    return memories
