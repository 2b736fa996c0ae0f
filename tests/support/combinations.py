"""Each mechanism in each setting. Run this file to write the tables of docs/combinations.md."""

from itertools import combinations
from pathlib import Path

from dermarket.agents.mechanisms import MECHANISMS, market_mechanisms
from dermarket.agents.mechanisms.support import CONFLICTS, FEATURES
from dermarket.runs import InputError, load_scenario

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
HEADING = "## Mechanisms\n"
_TOWNS = [{"id": "town", "demand_kw": [30, 45]}, {"id": "port", "demand_kw": [25, 10]}]
_AREAS = [{"id": "east", "utilities": ["town"]}, {"id": "west", "utilities": ["port"]}]
# The changes that give a small market each feature.
CHANGES = {
    "several_utilities": {"utilities": _TOWNS},
    "several_aggregators": {"utilities": _TOWNS, "aggregators": _AREAS},
    "flow": {"grid.losses": "flow"},
    "two_sides": {
        "upstream": {"import_price_per_kwh": 0.08, "export_price_per_kwh": 0.03},
        "ders.load_kw": {"min": 0, "max": 6},
        "ders.value_per_kwh": 0.1,
        "ders.quadratic_value": 0.01,
    },
    "stores": {"ders.storage_kwh": 5, "periods.count": 2},
    "forecast_errors": {"forecast.error": 0.2},
    "markup": {"market.markup": 0.1, "market.markup_to_ders": 1},
}
_SEVERAL = CHANGES["several_utilities"]
_AC = {"grid.losses": "ac", "ders.reactive_limit_kvar": 2, "coalitions.production_share": 0.15}
SETTINGS = {
    "No grid, one utility": {"grid": None},
    "No grid, several utilities": _SEVERAL | {"grid": None},
    "Path losses, one utility": {},
    "Path losses, several utilities": _SEVERAL,
    "Path losses, several utilities, indivisible": _SEVERAL | {"market.supply": "indivisible"},
    "Path losses, several aggregators": CHANGES["several_aggregators"],
    "Flow losses, several utilities": _SEVERAL | CHANGES["flow"],
    "Stores, path losses": _SEVERAL | CHANGES["stores"],
    "Stores, flow losses": CHANGES["flow"] | CHANGES["stores"],
    "Forecast errors, a mark-up": _SEVERAL | CHANGES["forecast_errors"] | CHANGES["markup"],
    "Two sides, stores": CHANGES["two_sides"] | CHANGES["stores"],
    "Two sides, several utilities": _SEVERAL | CHANGES["two_sides"],
    "Two sides, AC": CHANGES["two_sides"] | _AC,
    "Two sides, flow losses": CHANGES["flow"] | CHANGES["two_sides"],
}


def scenario(mechanism, changes):
    """A small market with those changes, or None if it is refused."""
    base = {
        "periods.count": 1,
        "ders": {"count": 14, "side_km": 20, "quadratic_cost": 2e-4, "profiles": ["wind"]},
        "utilities": _TOWNS[:1],
        "grid": {"generate": "radial", "voltage_kv": 3},
        "market": {"mechanism": mechanism, "price_cap": 0.2},
        "coalitions": {"production_share": 0.4, "most_trials": 5},
    }
    if MECHANISMS[mechanism].looks_ahead and "grid.losses" not in changes:  # it has no path losses
        base["grid"] = None
    if mechanism == "peer":  # every pair exchanges hundreds of messages
        base["ders"] |= {"count": 3, "capacity_kw": 90}
    try:
        return load_scenario("square-1000", base | changes)
    except InputError:
        return None


def cells(setting):
    """The markets of that setting which are not refused."""
    return filter(None, (scenario(name, SETTINGS[setting]) for name in market_mechanisms()))


def declared():
    """Yield each mechanism and pair of features, with whether they are said to go together."""
    for name in market_mechanisms():
        for pair in combinations(FEATURES, 2):
            clash = {pair, pair[::-1]} & (CONFLICTS.keys() - set(MECHANISMS[name].resolves))
            yield name, pair, set(pair) <= set(MECHANISMS[name].supports) and not clash


def render():
    rows = [["Mechanism", *(f"{one.title} (`{name}`)" for name, one in FEATURES.items())]]
    rows.append(["---"] * len(rows[0]))
    for name in sorted(market_mechanisms()):
        supports = MECHANISMS[name].supports
        rows.append([f"`{name}`", *("yes" if feature in supports else "" for feature in FEATURES)])
    rows += [
        [],
        "## Features that do not go together",
        [],
        ["Feature", "With", "Because"],
        ["---"] * 3,
    ]
    for pair, why in CONFLICTS.items():
        but = [f" (but see `{name}`)" for name, one in MECHANISMS.items() if pair in one.resolves]
        rows.append([*(FEATURES[name].title for name in pair), why + "".join(but)])
    lines = [row if isinstance(row, str) else f"| {' | '.join(row)} |" * bool(row) for row in rows]
    return "\n".join([PAGE.read_text(encoding="utf-8").partition(HEADING)[0] + HEADING, *lines, ""])


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
