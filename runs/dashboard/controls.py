"""The table of controls. Help, choices and limits come from the scenario's schema."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.market.price_rules import PRICE_RULES

# Takes a dotted key, and gives the value that the page or else the scenario has for it.
Current = Callable[[str], Any]
Condition = Callable[[Current], bool]

DEMAND = "utilities.*.demand_kw"  # not a key: a percentage, by which each demand is scaled


def _always(current: Current) -> bool:
    return True


def _when(key: str, *values: str) -> Condition:
    return lambda current: current(key) in values


def _searches(current: Current) -> bool:
    return bool(current("market.mechanism") != "feed_in")


def _steps(current: Current) -> bool:
    return _searches(current) and current("market.price_rule") == "fixed_step"


class Control(NamedTuple):
    """A scenario key that the page can set. It is offered if the scenario has it and it applies."""

    key: str
    label: str
    unit: str = ""
    applies: Condition = _always
    names: Iterable[str] = ()  # a registry, where the schema does not list the choices
    most: float | None = None  # a limit of the page, beyond the schema's
    help: str = ""  # where the schema has none


GROUPS: dict[str, list[Control]] = {
    "Market": [
        Control("market.mechanism", "Mechanism", names=MECHANISMS),
        Control("market.price_rule", "Price rule", applies=_searches, names=PRICE_RULES),
        Control("market.step", "Step φ", "per kWh per kW", _steps),
        Control("market.max_rounds", "Most rounds", "rounds", _steps, most=20_000),
        Control(
            "market.feed_in_tariff_per_kwh",
            "Tariff",
            "per kWh",
            _when("market.mechanism", "feed_in"),
        ),
        Control("market.price_cap", "Price cap", "per kWh"),
    ],
    "Population": [
        Control(DEMAND, "Demand", "%", help="Scales each utility's demand in every period."),
        Control("ders.count", "DERs", "count", most=100_000),
        Control("seed", "Seed"),
    ],
    "Message faults": [
        Control("messages.loss", "Loss", "0 to 1"),
        Control("messages.duplicate", "Duplicates", "0 to 1"),
        Control("messages.max_delay_rounds", "Delay", "rounds"),
        Control("messages.offline", "Offline", "0 to 1"),
    ],
    "Engine": [
        Control("engine.mode", "Mode", names=("agents", "fleet")),
    ],
}
CONTROLS = {control.key: control for group in GROUPS.values() for control in group}
