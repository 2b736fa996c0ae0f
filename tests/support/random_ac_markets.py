"""Small random markets under `grid.losses: ac`, and what must hold in all their results."""

import numpy as np
import pandas as pd
from markets import plain_ders, random_lines
from two_sided import assert_accounts

from dermarket.runs import load_scenario


def random_ac_market(seed, planned=False):
    """Couplers, loops, full lines, free and negative costs, shortages, and loads of all kinds."""
    rng = np.random.default_rng(seed)
    buses, count = rng.integers(3, 12), rng.integers(2, 9)
    lines = random_lines(rng, buses, rng.choice([0, 0, 1, 3]))
    size = len(lines["r_ohm"])
    lines["r_ohm"] *= rng.choice([0.01, 0.2, 0.5]) * (rng.random(size) > 0.1)
    lines["x_ohm"] = lines["r_ohm"] * rng.uniform(0.2, 2, size)
    lines["limit_kw"] = np.where(rng.random(size) < 0.3, rng.uniform(5, 40, size), np.nan)

    def some(low, high):
        return rng.uniform(low, high, count) * (rng.random(count) < 0.5)

    costs = [some(0.01, 0.1), rng.uniform(0.03, 0.2, count), rng.uniform(-0.05, 0.1, count)]
    ders = plain_ders(rng.uniform(1, 50, count), costs[seed % 3], quadratic_cost=some(0, 1e-3))
    ders |= {"bus": rng.integers(buses, size=count).astype(str), "transformer_loss": some(0, 0.03)}
    ders["transformer_loss"] *= not planned  # which day_ahead refuses
    ders["reactive_limit_kvar"] = some(0, 10)
    town = {"id": "town", "bus": str(rng.integers(buses)), "demand_kw": rng.uniform(5, 80)}
    keys = {"market": {"price_cap": rng.choice([1.0, 10.0]).item()}}
    if seed % 4:
        valued = rng.random(count) < 0.5
        ders |= {"load_kw": some(1, 30), "load_kvar_per_kw": some(0, 0.5)}
        ders["value_per_kwh"] = np.where(valued, rng.uniform(0.05, 0.4, count), np.nan)
        ders["quadratic_value"] = some(0, 5e-3) * valued
        keys["market"]["price_floor"] = -0.1 * (seed % 3 == 2)
    if seed % 4 > 1:
        keys["upstream"] = {"bus": "0", "import_price_per_kwh": 0.15, "export_price_per_kwh": 0.06}
    grid = {"lines": pd.DataFrame(lines), "voltage_kv": 1, "losses": "ac"}
    grid |= {"min_voltage_pu": 0.96, "max_voltage_pu": 1.03} if seed % 5 else {}
    return load_scenario({"ders": pd.DataFrame(ders), "utilities": [town], "grid": grid, **keys})


def assert_sound_ac(result):
    """Power and money add up, limits are kept, and each load draws its own reactive power."""
    assert result.converged, result.warnings
    assert_accounts(result)
    setup, spec = result.scenario.setup, result.scenario.spec
    buses, lines, dispatch = result["bus_prices"], result["flows"], result.dispatch
    close = {"rtol": 0, "atol": 1e-6 * max(buses.served_kw.sum(), 1)}
    left_kw = buses.generation_kw.sum() - buses.served_kw.sum()
    np.testing.assert_allclose(left_kw, result["operator"].line_loss_kw.sum(), **close)
    assert not (lines.loading > 1 + 1e-6).any()
    others = buses[buses.bus != setup.grid.buses[setup.slack]].voltage_pu.dropna()
    low, high = spec.grid.min_voltage_pu or 0.5, spec.grid.max_voltage_pu or 1.5
    assert others.between(low - 1e-6, high + 1e-6).all()
    parts = buses.filter(regex="^(energy|loss|congestion|voltage)_per_kwh").sum(axis=1)
    np.testing.assert_allclose(parts, buses.price_per_kwh, atol=1e-12)
    if "load_kw" in dispatch and not any(buyer.loads for buyer in setup.buyers):
        per_kw = np.tile(setup.ders.own_columns["load_kvar_per_kw"], setup.periods)
        if buses.voltage_pu.notna().all():
            np.testing.assert_allclose(buses.load_kvar.sum(), dispatch.load_kw @ per_kw, **close)
