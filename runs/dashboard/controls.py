"""The table of controls. Help, choices and limits come from the scenario's schema."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from dermarket.agents.mechanisms import market_mechanisms
from dermarket.market.clearing.price_rules import PRICE_RULES
from dermarket.market.games.sharing import SHARING_RULES
from dermarket.runs.scenarios.scenario import Scenario

# Takes a dotted key, and gives the value that the page or else the scenario has for it.
Current = Callable[[str], Any]
Condition = Callable[[Current], bool]

DEMAND = "utilities.*.demand_kw"  # not a key: a percentage, by which each demand is scaled
SELECTED = "selected"  # not a key: the DERs that were made a coalition on the map


def _all(*conditions: Condition) -> Condition:
    return lambda current: all(condition(current) for condition in conditions)


def _not(condition: Condition) -> Condition:
    return lambda current: not condition(current)


def _is(key: str, *values: str) -> Condition:
    return lambda current: current(key) in values


def _has(key: str) -> Condition:
    return lambda current: bool(current(key)) and current(key) not in ("0", "0.0")


def _open_way(way: str) -> Condition:
    return lambda current: current(f"upstream.{way}_price_per_kwh") is not None


def _several(current: Current) -> bool:
    return len(current("utilities")) > 1


def _shapley(current: Current) -> bool:
    return "shapley" in (
        current("coalitions.sharing"),
        *current("coalitions.compare_sharing").split(),
    )


_ALWAYS = _all()
_MARKET = _all(_not(_has("vpp")), _not(_has("remuneration")))
_PATH = _all(_MARKET, _not(_is("grid.losses", "flow")), _not(_is("grid.losses", "ac")))
_FEED_IN = _is("market.mechanism", "feed_in")
_OPEN = _is("market.mechanism", "open")
_SHARED = _all(_PATH, _several)
_EQUILIBRIUM = _all(
    _several, _OPEN, _is("market.supply", "divisible"), _is("market.allocation", "least_cost")
)
_SEARCHES = _all(_PATH, _not(_FEED_IN), _not(_EQUILIBRIUM))
_STEPS = _all(_SEARCHES, _is("market.price_rule", "fixed_step"))
_FORECAST = _all(_PATH, _not(_FEED_IN))
LED = _is("market.mechanism", "coalition")
_FREE = _all(LED, _PATH)
_FIXED = _all(_FREE, _is("coalitions.formation", "fixed"))
_FORMING = _all(_FREE, _not(_FIXED))


def suggest_step(scenario: Scenario, period: int | None = None) -> float:
    """Return a round φ near the inverse of the supply curve's slope, in `period` or on average."""
    ders = scenario.setup.ders
    shares = ders.availability.mean(axis=0) if period is None else ders.availability[period]
    available_kw = shares[ders.profile] * ders.capacity_kw
    tops = ders.cost_per_kwh + 2 * ders.quadratic_cost * available_kw
    spread = tops.max() - ders.cost_per_kwh.min() or abs(tops.max()) / 10 or 0.01
    return float(f"{spread / (available_kw.sum() or 1.0):.0e}")


def _suggest_share(scenario: Scenario) -> float | None:
    rules = scenario.spec.coalitions
    named = rules.members or scenario.setup.ders.labels("coalition").any()
    return None if named or rules.formation != "fixed" else 0.3


class Control(NamedTuple):
    """A scenario key that the page can set. It is offered if the scenario has it and it applies.

    If it ceases to apply, its key goes back to the default.
    """

    key: str
    label: str
    unit: str = ""
    applies: Condition = _ALWAYS
    names: Iterable[str] | Callable[[], Iterable[str]] = ()  # where the schema lists none
    most: float | None = None  # a limit of the page, beyond the schema's
    help: str = ""  # in place of the schema's
    suggest: Callable[[Scenario], object] | None = None  # for an unset key that comes to apply
    clears: str = ""  # a key that cannot stand beside this one


_SHARE = "0 to 1"
GROUPS: dict[str, list[Control]] = {
    "Market": [
        Control("market.mechanism", "Mechanism", "", _MARKET, market_mechanisms),
        Control("market.price_rule", "Price rule", "", _SEARCHES, PRICE_RULES),
        Control("market.step", "Step φ", "per kWh per kW", _STEPS, suggest=suggest_step),
        Control("market.max_rounds", "Most rounds", "rounds", _STEPS, most=20_000),
        Control("market.feed_in_tariff_per_kwh", "Tariff", "per kWh", _FEED_IN),
        Control("market.price_cap", "Price cap", "per kWh", _MARKET),
        Control("market.price_floor", "Price floor", "per kWh", _MARKET),
        Control("market.markup", "Mark-up", "share", _PATH),
        Control("market.markup_to_ders", "Passed on", _SHARE, _all(_PATH, _has("market.markup"))),
        Control("market.supply", "Supply", "", _SHARED),
        Control("market.allocation", "Allocation", "", _SHARED),
        Control(
            "coalitions.cluster_price", "Cluster price", "", _is("market.mechanism", "fair_sharing")
        ),
    ],
    "Upstream grid": [
        Control("upstream.import_limit_kw", "Import limit", "kW", _open_way("import")),
        Control("upstream.export_limit_kw", "Export limit", "kW", _open_way("export")),
    ],
    "Coalitions": [
        Control(
            "coalitions.production_share",
            "Coalition share",
            _SHARE,
            _all(LED, _not(_has(SELECTED))),
            suggest=_suggest_share,
            clears="coalitions.members",
        ),
        Control("coalitions.formation", "Formation rule", "", _FREE),
        Control(
            "coalitions.reach_hops",
            "Reach",
            "lines",
            _all(_FREE, _is("coalitions.formation", "proposals")),
        ),
        Control("coalitions.exit_fee", "Exit fee", "money", _FORMING),
        Control("coalitions.max_coalitions", "Most coalitions", "count", _FORMING),
        Control("coalitions.max_passes", "Most passes", "count", _FORMING),
        Control("coalitions.sharing", "Sharing rule", "", LED, SHARING_RULES),
        Control("coalitions.compare_sharing", "Compare with", "", LED, SHARING_RULES),
        Control("coalitions.shapley_samples", "Shapley samples", "count", _all(LED, _shapley)),
        Control("coalitions.information", "Information", "", _FREE),
        Control("coalitions.pricing", "Pricing", "", _FIXED),
        Control(
            "coalitions.first_peak_steps",
            "Price steps",
            "count",
            _all(_FIXED, _is("coalitions.pricing", "first_peak")),
        ),
        Control(
            "coalitions.learning_periods",
            "Learning",
            "periods",
            _all(_FIXED, _is("coalitions.pricing", "learning")),
        ),
        Control("coalitions.cheating.detection", "Detection", _SHARE, _FREE),
        Control("coalitions.cheating.fine_per_kwh", "Fine", "per kWh", _FREE),
        Control("coalitions.cheating.expel", "Expel cheats", "", _FREE),
    ],
    "Virtual power player": [
        Control("vpp.load", "Load", "factor"),
        Control("vpp.supplier_cost", "Supplier cost", "factor"),
        Control("vpp.dg_cost", "DER cost", "factor"),
        Control("vpp.alpha_dg", "DER limit", _SHARE),
        Control("vpp.alpha_idr", "IDR limit", _SHARE),
        Control("vpp.alpha_rtp", "RTP limit", _SHARE),
        Control("vpp.groups", "Tariff groups", "count"),
        Control("vpp.pay", "Pay by"),
        Control("vpp.compare_tariffs", "Compare tariffs"),
    ],
    "Aggregator's day": [
        Control("remuneration.shifting", "Load shifting"),
        Control(
            "remuneration.comparison_supply_kw",
            "Extra supply",
            "kW",
            _is("remuneration.shifting", "true"),
        ),
        Control("remuneration.groups", "Tariff groups", "count"),
        Control("remuneration.unserved_cost_per_kwh", "Unserved cost", "per kWh"),
    ],
    "Population": [
        Control(
            DEMAND,
            "Demand",
            "%",
            _has("utilities"),
            help="Scales each utility's demand, in every period.",
        ),
        Control("ders.count", "DERs", "count", most=100_000),
        Control("seed", "Seed"),
    ],
    "Grid and forecasts": [
        Control("grid.losses", "Loss model", "", _MARKET),
        Control("forecast.error", "Forecast error", "share", _FORECAST),
        Control(
            "forecast.correlation", "Correlation", _SHARE, _all(_FORECAST, _has("forecast.error"))
        ),
    ],
    "Message faults": [
        Control("messages.loss", "Loss", _SHARE),
        Control("messages.duplicate", "Duplicates", _SHARE),
        Control("messages.max_delay_rounds", "Delay", "rounds"),
        Control("messages.offline", "Offline", _SHARE),
    ],
    "Engine": [
        Control(
            "engine.mode",
            "Mode",
            "",
            _not(_has("engine.workers")),
            ("agents", "fleet"),
            help="One agent for each DER, or one quicker fleet. The results are the same.",
        ),
    ],
}
CONTROLS = {control.key: control for group in GROUPS.values() for control in group}
