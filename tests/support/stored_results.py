"""Stores a small, synthetic result folder of each kind that came after release 1.

Run this after adding a kind. A folder that exists is frozen, as users' are, and is left alone.
"""

from pathlib import Path

import pandas as pd

import dermarket as dm

FOLDER = Path(__file__).parents[1] / "formats" / "kinds"
PLANTS = pd.DataFrame(
    {
        "id": ["007", "=roof", "NA"],
        "bus": ["a", "b", "b"],
        "capacity_kw": [30, 25, 40],
        "cost_per_kwh": [0.03, 0.04, 0.07],
        "quadratic_cost": [4e-4, 6e-4, 5e-4],
    }
)
HOMES = PLANTS.assign(load_kw=[5, 40, 12])
STORES = {"storage_kwh": [20, 0, 0], "storage_kw": [10, 0, 0]}
LINES = pd.DataFrame({"from_bus": ["s", "a"], "to_bus": ["a", "b"], "r_ohm": 0.05, "x_ohm": 0.02})
GRID = {"lines": LINES, "voltage_kv": 0.4}
BASE = {
    "currency": "EUR",
    "periods": {"count": 2},
    "ders": PLANTS,
    "utilities": [{"id": "town", "bus": "s", "demand_kw": [20, 55]}],
    "grid": GRID,
    "market": {"price_cap": 0.4},
}
UPSTREAM = {"upstream": {"import_price_per_kwh": [0.05, 0.3], "export_price_per_kwh": 0.02}}
CLUB = {"market.mechanism": "coalition", "coalitions.members": ["007", "=roof"]}
EVS = pd.DataFrame([{"der": "NA", "arrive": 0, "depart": 2, "energy_kwh": 8, "max_kw": 7}])
KINDS = {
    "two_sides": UPSTREAM | {"ders": HOMES, "market.mechanism": "pay_as_bid"},
    "routes": {"periods.count": 1, "messages": {"route": "grid", "trace": True, "loss": 0.1}},
    "consensus": {"market.mechanism": "consensus"},
    "peer": {"ders": HOMES, "market.mechanism": "peer", "market.fee_per_kwh": 0.002},
    "proposals": {
        "market.mechanism": "coalition",
        "coalitions": {"formation": "proposals", "information": "probes", "max_coalitions": 1},
    },
    "patience": CLUB | {"coalitions.sharing": "bargaining", "coalitions.cheating.punishment": 3},
    "withholding": CLUB | {"ders": PLANTS.assign(**STORES), "coalitions.pricing": "plan"},
    "community": UPSTREAM
    | {"ders": HOMES.assign(**STORES), "evs": EVS, "market.mechanism": "day_ahead"}
    | {"utilities": [], "upstream.bus": "s", "grid.losses": "flow"}
    | {"community": {"compare_sharing": ["shapley"]}},
    "ac": CLUB | {"grid.losses": "ac", "grid.max_voltage_pu": 1.01, "coalitions.most_trials": 5},
    "learners": {"ders": PLANTS.assign(strategy=["q_learning", "roth_erev", ""])},
}

if __name__ == "__main__":
    for kind, changes in KINDS.items():
        if not (FOLDER / kind).exists():
            tables = {key: changes[key] for key in changes.keys() & {"ders", "evs"}}
            settings = {key: value for key, value in changes.items() if key not in tables}
            dm.run(dm.load_scenario(BASE | tables, settings)).save(FOLDER / kind)
            (FOLDER / kind / "report.html").unlink()  # it is large, and is never read back
