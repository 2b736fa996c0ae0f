"""A day in PyPSA: python pypsa_day.py MARKET.npz quadratic|linear. Prints seconds and prices."""

import json
import sys
import time

import numpy as np
import pandas as pd
import pypsa

market = dict(np.load(sys.argv[1]))
names = [f"der{number}" for number in range(len(market["a"]))]
most = market["limit_kw"].max(axis=0)

started = time.perf_counter()
network = pypsa.Network()
network.set_snapshots(range(len(market["demand_kw"])))
network.add("Bus", "town")
network.add("Load", "demand", bus="town", p_set=pd.Series(market["demand_kw"]))
network.add(
    "Generator",
    names,
    bus="town",
    p_nom=most,
    p_max_pu=pd.DataFrame(market["limit_kw"] / most, columns=names),
    marginal_cost=1000 * market["a"],
    marginal_cost_quadratic=1000 * market["b"] * (sys.argv[2] == "quadratic"),
)
network.optimize(solver_name="highs", log_to_console=False)
seconds = time.perf_counter() - started
prices = network.buses_t.marginal_price["town"] / 1000
print(json.dumps({"seconds": seconds, "prices": prices.tolist()}))
