"""The manual's table of who learns what, against the traces."""

import re
from pathlib import Path

import pandas as pd
import pytest

import dermarket as dm

PAGE = Path(__file__).parents[2] / "docs" / "disclosure.md"
IDS, MEMBERS = [f"d{number}" for number in range(5)], ["d0", "d1", "d2"]
COSTS = [0.03, 0.04, 0.05, 0.045, 0.06]
CLUB = {"market.mechanism": "coalition", "coalitions.members": MEMBERS}
PLAIN = ["feed_in", "pay_as_bid", "all_together", "one_cluster", "fair_sharing", "consensus"]
# For each row: the changes to the scenario, and the rows to which it adds.
ROWS = {
    "`open`": ({}, []),
    **{f"`{name}`": ({"market.mechanism": name}, ["`open`"]) for name in PLAIN},
    "`peer`": ({"market.mechanism": "peer"}, []),
    "`day_ahead`": ({"market.mechanism": "day_ahead", "grid.losses": "flow"}, []),
    "`coalition`": (CLUB, ["`open`"]),
    "`losses: flow`": ({"grid.losses": "flow"}, ["`open`"]),
    "`coalition` with `losses: flow`": (CLUB | {"grid.losses": "flow"}, ["`open`"]),
    "`cheating`": (CLUB | {"coalitions.cheating": {}}, ["`open`", "`coalition`"]),
    **{
        f"`{key}: {value}`": (CLUB | {f"coalitions.{key}": value}, ["`open`", "`coalition`"])
        for key, value in [
            ("information", "probes"),
            ("pricing", "learning"),
            ("sharing", "bargaining"),
            ("formation", "open"),
            ("formation", "contracts"),
            ("formation", "proposals"),
        ]
    },
}


def trace_of(changes):
    ders = {"id": IDS, "capacity_kw": 30, "cost_per_kwh": COSTS, "quadratic_cost": 4e-4}
    if changes.get("market.mechanism") == "peer":  # two sellers have nothing to say to each other
        ders["load_kw"] = [0, 0, 0, 0, 10]
    lines = pd.DataFrame({"from_bus": list("01"), "to_bus": list("12"), "r_ohm": 0})
    market = {
        "ders": pd.DataFrame(ders | {"bus": list("12121")}),
        "utilities": [{"id": "town", "bus": "0", "demand_kw": 50}],
        "grid": {"lines": lines, "voltage_kv": 2},
        "market": {"price_cap": 0.2},
        "messages": {"trace": True},
    }
    return dm.run(dm.load_scenario(market, changes))["messages"]


def named_in(setting):
    rows = [line.split(" | ") for line in PAGE.read_text("utf-8").splitlines() if line[:3] == "| `"]
    (row,) = [row for row in rows if setting in row[0][2:].split(", ")]
    return set(re.findall(r"`(\w+)`", " ".join(row[1:])))


@pytest.mark.parametrize("setting", ROWS)
def test_the_table_names_all_that_ders_send(setting):
    changes, others = ROWS[setting]
    sent = trace_of(changes).query("sender in @IDS and kind != 'Noted'")
    assert len(sent)
    assert set(sent.kind) <= set().union(*map(named_in, [setting, *others]))
    direct = setting in ("`peer`", "`formation: proposals`", "`sharing: bargaining`")
    assert sent.recipient.isin(IDS).any() == direct


def test_the_open_market_shows_a_cost_although_no_curve_is_sent():
    def figures(kind, side):
        contents = trace.content[(trace.kind == kind) & (trace[side] == "d1")]
        return [[float(text) for text in re.findall(r"=([^;]+)", one)] for one in contents]

    trace = trace_of({})
    ((limit_kw, top),) = figures("Announcement", "sender")
    (price, _), (kw,) = figures("PriceCall", "recipient")[-1], figures("Offer", "sender")[-1]
    assert top - limit_kw * (top - price) / (limit_kw - kw) == pytest.approx(COSTS[1], rel=1e-4)
