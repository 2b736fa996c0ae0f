"""Keys that are valid, but that the rest of a scenario leaves without effect.

They are not refused, because one file is run under several mechanisms and price rules.
"""

from collections.abc import Iterable, Iterator

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.grid.errors import listing
from dermarket.market.assets import Population
from dermarket.market.settings import Settings
from dermarket.runs.scenarios.magnitudes import magnitude_warnings
from dermarket.runs.scenarios.plugins import replacement_warnings
from dermarket.runs.scenarios.scenario import Scenario
from dermarket.runs.scenarios.schema import Spec

# Only ours are listed: a user's own mechanism or price rule may read any key.
_SEARCHING = ("open", "all_together", "one_cluster", "fair_sharing", "coalition", "pay_as_bid")
_MECHANISMS = (*_SEARCHING, "consensus", "day_ahead", "feed_in", "peer")
_STEPLESS = ("adaptive", "bisection")


def scenario_warnings(scenario: Scenario) -> list[str]:
    """Return all that can be warned of before a run: idle keys, and numbers in doubtful units."""
    spec, ders = scenario.spec, scenario.setup.ders
    warnings = [*unused_warnings([spec]), *magnitude_warnings(scenario.setup)]
    warnings += [*scenario._input_warnings, *replacement_warnings(scenario)]
    warnings += _idle_stores(ders)
    if ders.evs and not len(ders.evs.der):
        warnings.append("evs: no session falls in the run. Check their times and the periods.")
    if ders.plants and not ders.planning:
        storage = ders.plants.storage
        if storage.wear_per_kwh.any() or (storage.end_kwh != ders.plants.stored_kwh).any():
            warnings.append(
                "storage_end_kwh and storage_wear_per_kwh have no effect without "
                "market.mechanism: day_ahead."
            )
    if ders.plants is None and scenario.setup.response is None:
        if spec.profiles and not ders.profile.any() and not ders.devices:
            warnings.append(
                "No DER has a profile, so each can always produce its capacity. Name the profiles "
                "in the `profile` column of ders.csv, or in ders.profiles."
            )
        if spec.forecast.correlation:
            warnings.append("forecast.correlation has no effect without forecast.error.")
    return warnings


def _idle_stores(ders: Population) -> list[str]:
    """Warn of stores that can never give anything."""
    if ders.plants is None:
        return []
    storage, weather = ders.plants.storage, ders.plants.weather
    produces = ders.capacity_kw * weather.availability.sum(axis=0)[weather.profile] > 0
    produces |= ders.planning
    causes = {
        "start empty and have no production of their own to charge from. A store never buys. "
        "Put it in the row of a plant, or use market.mechanism: day_ahead": ~produces
        & (ders.plants.stored_kwh == 0),
        "have a storage_kw of 0. Raise it, or leave it empty": storage.power_kw == 0,
    }
    return [
        f"Some stores can never act ({listing(list(ders.ids[idle]))}): they {cause}."
        for cause, rows in causes.items()
        if (idle := rows & (storage.energy_kwh > 0)).any()
    ]


def without_unused(warnings: Iterable[str], spec: Spec) -> list[str]:
    """Return a run's other warnings. In a set of runs, a key that is idle in one is no fault."""
    unused = unused_warnings([spec])
    return [text for text in warnings if text not in unused]


def unused_warnings(specs: Iterable[Spec]) -> list[str]:
    """Return warnings on the keys that are off their defaults, but idle in every one of `specs`."""
    first, *others = [dict(_unused(spec)) for spec in specs]
    keys_by_need: dict[str, list[str]] = {}
    for key, need in first.items():
        if all(key in other for other in others):
            keys_by_need.setdefault(need, []).append(key)
    return [
        f"{', '.join(keys)} {'have' if keys[1:] else 'has'} no effect without {need}."
        for need, keys in keys_by_need.items()
    ]


def _unused(spec: Spec) -> Iterator[tuple[str, str]]:
    """Yield each idle key, and what would give it an effect."""
    market, mechanism = spec.market, spec.market.mechanism
    for key in _changed(spec.coalitions):
        needed = "fair_sharing" if key == "cluster_price" else "coalition"
        if mechanism in _MECHANISMS and mechanism != needed:
            yield f"coalitions.{key}", f"market.mechanism: {needed}"
        elif key in ("markups", "most_trials") and not (spec.grid and spec.grid.losses != "path"):
            yield f"coalitions.{key}", "grid.losses: flow or ac"
    needs = {
        "step": (market.price_rule in _STEPLESS, "market.price_rule: fixed_step"),
        "feed_in_tariff_per_kwh": (mechanism in _SEARCHING, "market.mechanism: feed_in"),
        "price_rule": (
            mechanism in ("feed_in", "day_ahead", "peer"),
            "a mechanism that searches for its price",
        ),
    }
    if mechanism == "consensus":
        needs |= dict.fromkeys(("price_rule", "step"), (True, "an aggregator that searches"))
        needs["feed_in_tariff_per_kwh"] = True, "market.mechanism: feed_in"
    for key, (idle, need) in needs.items():
        if idle and key in _changed(market):
            yield f"market.{key}", need
    own = MECHANISMS[mechanism].settings.model_fields if mechanism in MECHANISMS else None
    extra = market.model_extra or {}
    owners = [one for one in MECHANISMS.values() if extra.keys() & one.settings.model_fields]
    changed = {key for owner in owners for key in _changed(owner.read_options(extra))}
    for key in extra:
        if own is not None and key not in own and key in changed:
            yield f"market.{key}", "the mechanism that it belongs to"
    if spec.grid and spec.grid.losses != "ac":
        for key in _changed(spec.grid):
            if key.endswith("_voltage_pu") or key == "line_limits":
                yield f"grid.{key}", "grid.losses: ac"
    if spec.upstream and spec.upstream.bus and not spec.grid:
        yield "upstream.bus", "a grid"
    if not (spec.grid and spec.grid.generate):
        for utility in spec.utilities:
            for key in ("x_km", "y_km"):
                if getattr(utility, key) is not None:
                    yield f"utilities.{utility.id}.{key}", "grid.generate"


def _changed(block: Settings) -> list[str]:
    return [
        key
        for key, field in type(block).model_fields.items()
        if getattr(block, key) != field.get_default(call_default_factory=True)
    ]
