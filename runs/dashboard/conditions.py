"""When a control applies: conditions on what the page, or else the scenario, says."""

from collections.abc import Callable
from typing import Any

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.market.learning.learners import Learner
from dermarket.market.strategies import STRATEGIES

# Takes a dotted key, and gives the value that is in effect. That of a control is its text.
Current = Callable[[str], Any]
Condition = Callable[[Current], bool]

# `Current` knows these too, though they are no keys.
SELECTED = "selected"  # whether DERs were made a coalition on the map
LOADS = "loads"  # whether DERs have loads or negative costs, or a utility answers the price
VALUES = "values"  # whether some load or utility of the scenario answers the price
TABLE_STRATEGIES = "strategies"  # those in the DERs' table


def every(*conditions: Condition) -> Condition:
    """Return a condition that holds if all of `conditions` do."""
    return lambda current: all(condition(current) for condition in conditions)


def either(*conditions: Condition) -> Condition:
    """Return a condition that holds if any of `conditions` does."""
    return lambda current: any(condition(current) for condition in conditions)


def without(condition: Condition) -> Condition:
    """Return the opposite of `condition`."""
    return lambda current: not condition(current)


def equals(key: str, *values: str) -> Condition:
    """Return a condition that holds if `key` has one of `values`."""
    return lambda current: current(key) in values


def given(key: str) -> Condition:
    """Return a condition that holds if `key` has any value, even 0."""
    return lambda current: current(key) not in (None, "")


def has(key: str) -> Condition:
    """Return a condition that holds if `key` is neither empty nor 0."""

    def holds(current: Current) -> bool:
        value = current(key)
        return bool(value.strip("0.-") if isinstance(value, str) else value)

    return holds


def varies(key: str) -> Condition:
    """Return a condition that holds if `key` is a list or a series, which no control can show."""
    return lambda current: not isinstance(current(key), str | None)


def supports(feature: str) -> Condition:
    """Return a condition that holds if the mechanism declares `feature`."""

    def holds(current: Current) -> bool:
        name = current("market.mechanism")
        return name in MECHANISMS and feature in MECHANISMS[name].supports

    return holds


def shares_by(block: str, *rules: str) -> Condition:
    """Return a condition that holds if `block` pays by one of `rules`, or compares with it."""
    return lambda current: any(
        rule in rules
        for key in ("sharing", "compare_sharing")
        for rule in current(f"{block}.{key}").splitlines()
    )


def learns_by(*names: str) -> Condition:
    """Return a condition that holds if some DER has one of these strategies, or any learner."""

    def holds(current: Current) -> bool:
        used = {current("ders.strategy"), *current(TABLE_STRATEGIES)} & {*(names or STRATEGIES)}
        return any(
            isinstance(kind := STRATEGIES[name], type) and issubclass(kind, Learner)
            for name in used
        )

    return holds


def utilities(least: int, most: float = float("inf")) -> Condition:
    """Return a condition that holds if the number of utilities is in this range."""
    return lambda current: least <= len(current("utilities")) <= most


def mechanism(*names: str) -> Condition:
    """Return a condition that holds in a market with one of these mechanisms."""
    return every(MARKET, equals("market.mechanism", *names))


ALWAYS = every()
MARKET = every(without(has("vpp")), without(has("remuneration")))
GRID = either(has("grid"), has("own.lines"))
AC = every(MARKET, equals("grid.losses", "ac"))
PATH = every(MARKET, without(equals("grid.losses", "flow", "ac")))
ONE_AGGREGATOR = without(has("aggregators"))
IMPORTS, EXPORTS = (given(f"upstream.{way}_price_per_kwh") for way in ("import", "export"))
UPSTREAM = either(IMPORTS, EXPORTS)
# A scenario's own upstream grid is never dropped. A mechanism that lacks it is refused.
MAY_CONNECT = every(MARKET, either(has("upstream"), every(supports("two_sides"), ONE_AGGREGATOR)))
MAY_BUY = every(MARKET, either(has(LOADS), every(supports("two_sides"), ONE_AGGREGATOR)))
_VALUED = either(given("utilities.0.value_per_kwh"), given("ders.value_per_kwh"))
ANSWERS = every(MARKET, either(has(VALUES), _VALUED))
ONE_SIDE = without(
    either(has(LOADS), _VALUED, has("ders.load_kw"), UPSTREAM, has("market.price_floor"))
)

_AGGREGATOR = without(mechanism("consensus", "peer", "day_ahead"))
ALLOCATES = every(PATH, _AGGREGATOR, utilities(2))
_EXACT = every(equals("market.supply", "divisible"), equals("market.allocation", "least_cost"))
APPROXIMATES = every(ALLOCATES, without(_EXACT))
_EQUILIBRIUM = every(utilities(2), mechanism("open"), _EXACT)
SEARCHES = every(PATH, _AGGREGATOR, without(mechanism("feed_in")), without(_EQUILIBRIUM))
BIDS = every(MARKET, without(mechanism("day_ahead")))
FORECASTS = either(
    mechanism("day_ahead"), every(PATH, supports("forecast_errors"), ONE_SIDE, ONE_AGGREGATOR)
)

LED = mechanism("coalition")
NAMES_PRICE = every(LED, PATH)
FIXED = every(NAMES_PRICE, equals("coalitions.formation", "fixed"))
FORMING = every(NAMES_PRICE, without(FIXED))
CHEATING = equals("coalitions.cheating", "on")
COMMUNITY = equals("community", "on")
