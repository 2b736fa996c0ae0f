"""What a scenario can ask of a mechanism, and which of those things do not go together."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError


class Feature(NamedTuple):
    """Something that a scenario has or lacks, with the words for refusing it."""

    title: str
    key: str
    remedy: str
    used: Callable[[Setup], bool]
    lacking: str = ""  # why a mechanism lacks it, unless that gives its own reason


FEATURES = {
    "several_utilities": Feature(
        "Several utilities", "utilities", "keep one utility", lambda setup: len(setup.buyers) > 1
    ),
    "several_aggregators": Feature(
        "Several aggregators",
        "aggregators",
        "remove `aggregators`",
        lambda setup: bool(setup.settings.aggregators),
        "it needs one aggregator that hears every DER, and several only exchange totals",
    ),
    "flow": Feature("Flow losses", "grid.losses", "use losses: path", lambda setup: setup.flow),
    "two_sides": Feature(
        "Two sides",
        "upstream",
        "remove the upstream grid, loads, buyers' values, negative costs and market.price_floor",
        lambda setup: setup.two_sided,
    ),
    "stores": Feature("Stores", "ders", "remove the stores", lambda setup: setup.ders.stores),
    "forecast_errors": Feature(
        "Forecast errors",
        "forecast",
        "remove the forecast errors",
        lambda setup: setup.ders.uncertain,
    ),
    "markup": Feature(
        "A mark-up",
        "market.markup",
        "remove market.markup",
        lambda setup: bool(setup.settings.market.markup),
    ),
}

# Under any mechanism, the first of each pair is refused with the second.
CONFLICTS = {
    ("several_aggregators", "flow"): "one operator prices the whole grid for one aggregator",
    ("forecast_errors", "flow"): "the second market knows no line limits",
    ("markup", "flow"): "the operator sets the prices",
    ("forecast_errors", "several_aggregators"): "one aggregator holds the second market",
    ("forecast_errors", "two_sides"): "only DERs' spare capacity takes part in the second market",
    ("several_aggregators", "two_sides"): "aggregators exchange only their DERs' total supply",
    ("markup", "two_sides"): "buyers would answer a price other than the one that they pay",
}


def check_support(
    setup: Setup,
    mechanism: str,
    supports: Collection[str],
    reasons: Mapping[str, str],
    resolved: Collection[tuple[str, str]] = (),
) -> None:
    """Raise an InputError if `setup` has features that clash, or that `mechanism` lacks."""
    used = {name: feature for name, feature in FEATURES.items() if feature.used(setup)}
    for (first, second), reason in CONFLICTS.items():
        if first in used and second in used and (first, second) not in resolved:
            one, other = used[first], used[second]
            raise InputError(
                f"{one.key}: this does not go with {other.title.lower()}, because {reason}. "
                f"Either {one.remedy}, or {other.remedy}."
            )
    for name, feature in used.items():
        if name not in supports:
            reason = f", because {why}" if (why := reasons.get(name, feature.lacking)) else ""
            raise InputError(
                f"market.mechanism: {mechanism} does not support {feature.title.lower()}{reason}. "
                f"Choose another mechanism, or {feature.remedy}."
            )
