"""Random peer markets on grids without losses, and their optimum by Clarabel."""

import networkx as nx
import numpy as np
import pandas as pd
from two_sided import Program

import dermarket as dm

LACK_COST = 1.1  # of a fixed load that is not served: a tenth above the price cap


def peer_market(rng, graph, hops=None, fee=0.0, flat=0.4, upstream=False, scale=1.0, **keys):
    """A prosumer at each bus of `graph`. The share `flat` of costs and values are constant."""
    count = len(graph)

    def some(low, high, chance):
        return rng.uniform(low, high, count) * (rng.random(count) < chance)

    graph = nx.relabel_nodes(graph, str)
    lines = pd.DataFrame(graph.edges, columns=["from_bus", "to_bus"]).assign(r_ohm=0.0)
    valued, capacity_kw = rng.random(count) < 0.7, some(5, 30, 0.7)
    ders = {
        "id": [f"d{bus}" for bus in graph],
        "bus": list(graph),
        "capacity_kw": scale * capacity_kw,
        "cost_per_kwh": rng.uniform(0.02, 0.15, count),
        "quadratic_cost": some(1e-4, 2e-3, 1 - flat) / scale,
        "load_kw": scale * (some(2, 20, 0.8) + 5 * (capacity_kw == 0)),
        "value_per_kwh": np.where(valued, rng.uniform(0.05, 0.3, count), np.nan),
        "quadratic_value": some(1e-4, 6e-3, 1 - flat) * valued / scale,
    }
    market = {"mechanism": "peer", "fee_per_kwh": fee, "partner_hops": hops}
    scenario = {
        "ders": pd.DataFrame(ders),
        "grid": {"lines": lines, "voltage_kv": 0.4},
        "market": market,
    }
    if upstream:
        tariff = {"import_price_per_kwh": 0.12, "export_price_per_kwh": 0.07}
        scenario["upstream"] = {"bus": "0", **tariff}
    return dm.load_scenario(scenario | {"engine": {"mode": "fleet"}} | keys)


def best_welfare(scenario):
    """The most welfare that trades within reach can give, less the cost of unserved load."""
    setup, program = scenario.setup, Program()
    ders, own, options = setup.ders, setup.ders.own_columns, setup.settings.market.model_extra
    fee, balances, sellers, buyers = options["fee_per_kwh"], [], {}, {}
    for n, bus in enumerate(ders.bus):
        load_kw, value = own["load_kw"][n], own["value_per_kwh"][n]
        made = program.variable(
            0, ders.capacity_kw[n], ders.cost_per_kwh[n], ders.quadratic_cost[n]
        )
        if fixed := np.isnan(value):
            balance = {made: 1, program.variable(0, load_kw, LACK_COST + fee): 1}
        else:
            balance = {made: 1, program.variable(0, load_kw, -value, own["quadratic_value"][n]): -1}
        balances.append((balance, load_kw * fixed))
        if ders.capacity_kw[n] > 0:
            sellers.setdefault(bus, []).append(balance)
        if load_kw > 0:
            buyers.setdefault(bus, []).append(balance)
    if tariff := setup.upstream:
        imports = {program.variable(linear=tariff.import_price_per_kwh[0]): 1}
        exports = {program.variable(linear=-tariff.export_price_per_kwh[0]): -1}
        balances += [(imports, 0), (exports, 0)]
        sellers.setdefault(tariff.bus, []).append(imports)
        buyers.setdefault(tariff.bus, []).append(exports)
    grid = setup.grid
    for bus, name in enumerate(grid.buses):
        for near in nx.single_source_shortest_path_length(
            grid.graph, name, options["partner_hops"]
        ):
            for seller in sellers.get(bus, ()):
                for buyer in buyers.get(grid.bus_number[near], ()):
                    if seller is not buyer:
                        trade = program.variable(linear=2 * fee)
                        seller[trade], buyer[trade] = -1, 1
    program.zero = balances
    return -program.solve()[0]


def welfare(result):
    """What `best_welfare` maximises."""
    fee = result.scenario.setup.settings.market.model_extra["fee_per_kwh"]
    return result.summary["welfare"] - (LACK_COST + fee) * result.summary["unserved_kwh"]
