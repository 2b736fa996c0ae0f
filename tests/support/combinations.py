"""Each mechanism in each setting. Run this file to write the table of docs/combinations.md."""

from pathlib import Path

from dermarket.runs import InputError, load_scenario

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
MECHANISMS = ["open", "feed_in", "all_together", "one_cluster", "fair_sharing", "coalition"]
_TOWNS = [{"id": "town", "demand_kw": [30, 45]}, {"id": "port", "demand_kw": [25, 10]}]
_SEVERAL = {"utilities": _TOWNS}
_FLOW = {"grid.losses": "flow"}
_AREAS = [{"id": "east", "utilities": ["town"]}, {"id": "west", "utilities": ["port"]}]
SETTINGS = {
    "No grid, one utility": {"grid": None},
    "No grid, several utilities": _SEVERAL | {"grid": None},
    "Path losses, one utility": {},
    "Path losses, several utilities": _SEVERAL,
    "Path losses, several utilities, indivisible": _SEVERAL | {"market.supply": "indivisible"},
    "Path losses, several aggregators": _SEVERAL | {"aggregators": _AREAS},
    "Flow losses, one utility": _FLOW,
    "Flow losses, several utilities": _SEVERAL | _FLOW,
    "Flow losses, several aggregators": _SEVERAL | _FLOW | {"aggregators": _AREAS},
    "Stores, path losses": _SEVERAL | {"ders.storage_kwh": 5},
    "Stores, flow losses": _FLOW | {"ders.storage_kwh": 5},
    "Forecast errors, path losses": _SEVERAL | {"forecast.error": 0.2},
    "Forecast errors, flow losses": _FLOW | {"forecast.error": 0.2},
}


def scenario(mechanism, setting):
    """The small market of that cell, or None if it is refused."""
    changes = {
        "periods.count": 2 if "Stores" in setting else 1,
        "ders": {"count": 14, "side_km": 20, "quadratic_cost": 2e-4, "profiles": ["wind"]},
        "utilities": _TOWNS[:1],
        "grid": {"generate": "radial", "voltage_kv": 3},
        "market": {"mechanism": mechanism, "price_cap": 0.2},
        "coalitions": {"production_share": 0.4},
    }
    try:
        return load_scenario("square-1000", changes | SETTINGS[setting])
    except InputError:
        return None


def cells(setting):
    """The markets of that row which are not refused."""
    return filter(None, (scenario(mechanism, setting) for mechanism in MECHANISMS))


def table():
    rows = [["Setting", *(f"`{name}`" for name in MECHANISMS)], ["---"] * (1 + len(MECHANISMS))]
    for setting in SETTINGS:
        rows.append([setting, *("yes" if scenario(m, setting) else "refused" for m in MECHANISMS)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    lines = PAGE.read_text(encoding="utf-8").splitlines(keepends=True)
    PAGE.write_text("".join(x for x in lines if x[0] != "|") + table(), encoding="utf-8")
