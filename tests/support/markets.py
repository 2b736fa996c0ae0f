"""Small synthetic scenarios for tests."""

import numpy as np
import pandas as pd
import yaml

# The worked example of docs/models.md.
CHECK_DERS = {
    "id": ["a", "b", "c"],
    "bus": ["1", "2", "3"],
    "capacity_kw": [30, 30, 30],
    "cost_per_kwh": [0.05, 0.055, 0.06],
    "transformer_loss": [0, 0, 0.02],
}
CHECK_LINES = {"from_bus": ["0", "1", "1"], "to_bus": ["1", "2", "3"], "r_ohm": [2, 4, 6]}


def write_scenario(folder, ders=CHECK_DERS, demand_kw=50, lines=None, voltage_kv=1, **keys):
    """Write ders.csv, lines.csv and scenario.yaml. The buyer, `town`, is at bus 0."""
    folder.mkdir(exist_ok=True)
    pd.DataFrame(ders).to_csv(folder / "ders.csv", index=False)
    data = {"ders": "ders.csv", "utilities": [{"id": "town", "bus": "0", "demand_kw": demand_kw}]}
    if lines is not None:
        pd.DataFrame(lines).to_csv(folder / "lines.csv", index=False)
        data["grid"] = {"lines": "lines.csv", "voltage_kv": voltage_kv}
    (folder / "scenario.yaml").write_text(yaml.safe_dump(data | keys), encoding="utf-8")
    return folder / "scenario.yaml"


def plain_ders(capacity_kw, cost_per_kwh, **columns):
    ids = [f"d{number}" for number in range(len(capacity_kw))]
    return {"id": ids, "capacity_kw": capacity_kw, "cost_per_kwh": cost_per_kwh} | columns


def random_lines(rng, buses, loops=0):
    """A random tree on buses "0" and up, with `loops` further lines."""
    ends = [(rng.integers(bus), bus) for bus in range(1, buses)]
    ends += [tuple(rng.choice(buses, 2, replace=False)) for _ in range(loops)]
    return {
        "from_bus": [str(start) for start, _ in ends],
        "to_bus": [str(end) for _, end in ends],
        "r_ohm": rng.uniform(0.5, 5, len(ends)),
    }


def random_ders(rng, count, buses):
    return plain_ders(
        rng.uniform(1, 30, count),
        rng.uniform(0.03, 0.09, count),
        bus=rng.integers(1, buses, count).astype(str),
        transformer_loss=rng.uniform(0, 0.03, count),
        quadratic_cost=rng.uniform(0, 1e-4, count),
    )


def assert_balances(result):
    """Energy and money balance for every period and utility."""
    hours = result.scenario.setup.hours
    prices = result.prices.set_index(["period", "utility"])
    sums = result.dispatch.groupby(["period", "utility"]).sum(numeric_only=True)
    sums = sums.reindex(prices.index, fill_value=0)
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(sums.delivered_kw, prices.supplied_kw, **close)
    np.testing.assert_allclose(prices.supplied_kw + prices.unserved_kw, prices.demand_kw, **close)
    paid = (prices.price_per_kwh * prices.supplied_kw * hours).fillna(0)
    np.testing.assert_allclose(sums.revenue, paid, **close)
    by_period = result.dispatch.groupby("period").sum(numeric_only=True)
    np.testing.assert_allclose(by_period.payout, by_period.revenue - by_period.cost, **close)


def assert_same_tables(
    first, second, names=("prices", "dispatch", "rounds"), ignore=(), close=1e-9
):
    for name in names:
        left, right = (r[name].drop(columns=list(ignore), errors="ignore") for r in (first, second))
        pd.testing.assert_frame_equal(left, right, rtol=close, atol=close, obj=name)
