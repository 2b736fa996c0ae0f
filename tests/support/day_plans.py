"""Random synthetic days with stores and EVs, and their optimum by a central solver."""

import numpy as np
import pandas as pd
from markets import random_lines
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from two_sided import Program

from dermarket.runs import load_scenario

KINDS = ("tariff", "linear", "negative", "limits", "island")


def random_day(seed, kind, homes=12, periods=24, buses=0, **keys):
    """Return a scenario of homes with PV, loads, batteries and EVs, and two engines."""
    rng, hour = np.random.default_rng(seed), (np.arange(periods) + 0.5) * 24 / periods

    def some(low, high, chance):
        return rng.uniform(low, high, homes) * (rng.random(homes) < chance)

    sun = np.sin(np.pi * (hour - 6) / 12).clip(0) * rng.uniform(0.7, 1, periods)
    evening = 0.3 + 0.5 * np.exp(-((hour - 19) ** 2) / 6)
    profiles = {f"use{n}": (evening * rng.uniform(0.6, 1.2, periods)).tolist() for n in range(4)}
    kwh, curved = some(4, 14, 0.5), kind != "linear"
    valued = rng.random(homes) < 0.3
    ders = pd.DataFrame(
        {
            "id": [f"home{n}" for n in range(homes)],
            "capacity_kw": some(3, 9, 0.7),
            "cost_per_kwh": 0.0,
            "profile": "sun",
            "load_kw": rng.uniform(1, 3, homes),
            "load_profile": rng.choice(list(profiles), homes),
            "value_per_kwh": np.where(valued, rng.uniform(0.2, 0.6, homes), np.nan),
            "quadratic_value": some(0.02, 0.1, 1) * valued * curved,
            "storage_kwh": kwh,
            "storage_kw": kwh * rng.uniform(0.3, 0.8, homes),
            "storage_efficiency": rng.choice([0.81, 0.9, 0.95, 1], homes),
            "storage_start_kwh": kwh * some(0, 1, 0.7),
            "storage_end_kwh": kwh * some(0, 0.6, 0.7),
            "storage_wear_per_kwh": some(0, 0.03, 0.6),
        }
    )
    engines = {
        "id": ["gas", "diesel"],
        "capacity_kw": homes * np.array([0.4, 2.5 if kind == "island" else 0.6]),
        "cost_per_kwh": [rng.uniform(0.12, 0.3), rng.uniform(0.35, 0.5)],
        "quadratic_cost": rng.uniform(0, 0.05, 2) / homes * curved,
    }
    cars = max(homes // 4, 1)
    arrive = rng.integers(periods * 2 // 3, size=cars)
    stay = rng.integers(periods // 8, periods // 3, size=cars)
    evs = {"der": rng.choice(ders.id, cars), "arrive": arrive, "depart": arrive + stay}
    evs |= {"energy_kwh": stay * 24 / periods * rng.uniform(0.5, 3, cars), "max_kw": 7.0}
    spot = 0.08 + 0.1 * evening - (0.2 if kind == "negative" else 0.04) * sun
    spot += rng.normal(0, 0.01, periods)
    upstream = {
        "import_price_per_kwh": (spot + rng.uniform(0.02, 0.2)).tolist(),
        "export_price_per_kwh": spot.tolist(),
    }
    if kind == "limits" or (kind != "tariff" and rng.random() < 0.5):
        upstream["import_limit_kw"] = homes * rng.uniform(0.4, 0.9)
        upstream["export_limit_kw"] = homes * rng.uniform(0.2, 1)
    scenario = {
        "ders": pd.concat([ders, pd.DataFrame(engines)], ignore_index=True),
        "evs": pd.DataFrame(evs),
        "profiles": profiles | {"sun": sun.tolist()},
        "periods": {"minutes": 1440 // periods},
        "upstream": None if kind == "island" else upstream,
        "market": {"mechanism": "day_ahead", "price_floor": -1},
        "engine": {"mode": "fleet"},
    }
    if buses:  # behind a transformer that is too small, with a loop if there are many
        lines = pd.DataFrame(random_lines(rng, buses - 1, loops=int(buses > 6)))
        lines = lines.assign(r_ohm=lines.r_ohm / homes / 10, limit_kw=np.nan)
        lines.loc[len(lines)] = ["mv", "0", 0.1 / homes, homes * rng.uniform(0.5, 0.9)]
        scenario["ders"]["bus"] = rng.integers(buses - 1, size=homes + 2).astype(str)
        scenario["grid"] = {"lines": lines, "voltage_kv": 0.4, "losses": "flow"}
        upstream["bus"] = "mv"
    return load_scenario(scenario, keys)


def day_program(setup):
    """Return the whole run as one program per hour, and each store's charging and discharging."""
    ders, hours, upstream, program = setup.ders, setup.hours, setup.upstream, Program()
    periods, cap, columns = range(setup.periods), setup.settings.market.price_cap, ders.own_columns
    bus = ders.bus if setup.flow else np.zeros(len(ders), int)
    nodes = [[{} for _ in (setup.grid.buses if setup.flow else [0])] for _ in periods]
    wanted, pairs = np.zeros((setup.periods, len(nodes[0]))), []

    def use(t, at, size_kw, value, q):
        if value is None or np.isnan(value):
            wanted[t, at] += size_kw
            nodes[t][at][program.variable(0, size_kw, cap)] = 1
        else:
            nodes[t][at][program.variable(0, size_kw, -value, q)] = -1

    for t in periods:
        for n, kw in enumerate(ders.available_kw(t)):
            if kw:
                made = program.variable(0, kw, ders.cost_per_kwh[n], ders.quadratic_cost[n])
                nodes[t][bus[n]][made] = 1
            if columns and columns["load_kw"][n]:
                kw = columns["load_kw"][n] * ders.availability[t, columns["load_profile"][n]]
                use(t, bus[n], kw, columns["value_per_kwh"][n], columns["quadratic_value"][n])
        for buyer in (buyer for buyer in setup.buyers if buyer.id):
            value = None if buyer.value_per_kwh is None else buyer.value_per_kwh[t]
            use(t, buyer.bus if setup.flow else 0, buyer.demand_kw[t], value, buyer.quadratic_value)
        for way, sign in enumerate((1, -1) if upstream else ()):
            traded = program.variable(0, upstream[2 + way], sign * upstream[way][t])
            nodes[t][upstream.bus if setup.flow else 0][traded] = sign
        for line in range(len(setup.grid.r_ohm) if setup.flow else 0):
            f = program.variable(-np.inf)
            loss = program.loss(setup.grid.loss_per_kw[line], f)
            nodes[t][setup.grid.from_bus[line]] |= {f: -1, loss: -0.5}
            nodes[t][setup.grid.to_bus[line]] |= {f: 1, loss: -0.5}
            if np.isfinite(limit_kw := setup.grid.limit_kw[line]):
                program.below += [({f: sign, loss: 0.5}, limit_kw) for sign in (1, -1)]
    for n in np.flatnonzero(ders.plants.storage.energy_kwh) if ders.plants else ():
        size, kw, efficiency, end, wear = (term[n] for term in ders.plants.storage)
        before = {}
        for t in periods:
            charge, discharge = program.variable(0, kw), program.variable(0, kw, wear)
            level = program.variable(end * (t == periods[-1]), size)
            row = {level: 1, charge: -hours * efficiency**0.5, discharge: hours / efficiency**0.5}
            program.zero.append((row | before, ders.plants.stored_kwh[n] * (t == 0)))
            nodes[t][bus[n]] |= {charge: -1, discharge: 1}
            before = {level: -1}
            pairs.append((charge, discharge, kw))
    for n, arrive, depart, kwh, kw in zip(*ders.evs, strict=True) if ders.evs else ():
        charges = {t: program.variable(0, kw) for t in range(int(arrive), int(depart))}
        program.zero.append((dict.fromkeys(charges.values(), hours), kwh))
        for t, charge in charges.items():
            nodes[t][bus[n]][charge] = -1
    program.zero += [(row, wanted[t, at]) for t in periods for at, row in enumerate(nodes[t])]
    return program, pairs


def least_cost(setup):
    """Return the optimum by Clarabel, which may charge and discharge a store at once."""
    return day_program(setup)[0].solve()[0] * setup.hours


def least_cost_one_way(setup):
    """Return the optimum of a day with linear costs, with one direction at a time, by HiGHS."""
    program, pairs = day_program(setup)
    count = len(program.linear)
    for charge, discharge, kw in pairs:
        way = program.variable(0, 1)
        program.below += [({charge: 1, way: -kw}, 0), ({discharge: 1, way: kw}, kw)]
    rows = program.zero + program.below
    matrix = sparse.lil_matrix((len(rows), len(program.linear)))
    for number, (terms, _) in enumerate(rows):
        matrix[number, list(terms)] = list(terms.values())
    high = np.array([bound for _, bound in rows])
    low = np.where(np.arange(len(rows)) < len(program.zero), high, -np.inf)
    found = milp(
        program.linear,
        constraints=LinearConstraint(matrix.tocsc(), low, high),
        integrality=np.arange(len(program.linear)) >= count,
        bounds=Bounds(-np.inf, np.inf),
        options={"mip_rel_gap": 1e-6},
    )
    return found.fun * setup.hours


def run_cost(result):
    """Return what a run cost as the central solver counts it, with unserved load at the cap."""
    cap = result.scenario.spec.market.price_cap
    return cap * result.summary["unserved_kwh"] - result.summary["welfare"]
