"""Homes in PyPSA: python pypsa_plan.py MARKET.npz. Prints CPU seconds and the cost."""

import json
import sys
import time

import numpy as np
import pandas as pd
import pypsa

day = dict(np.load(sys.argv[1]))
periods, hours = len(day["load_kw"]), float(day["hours"])
plants = [f"pv{number}" for number in range(day["pv_kw"].shape[1])]
stores = [f"store{number}" for number in range(len(day["energy_kwh"]))]

started = time.process_time()
network = pypsa.Network()
network.set_snapshots(range(periods))
network.snapshot_weightings *= hours
network.add("Bus", "town")
network.add("Load", "homes", bus="town", p_set=pd.Series(day["load_kw"]))
most = day["pv_kw"].max(axis=0)
shares = pd.DataFrame(day["pv_kw"] / most, columns=plants)
network.add("Generator", plants, bus="town", p_nom=most, p_max_pu=shares)
for way, low, high in (("import", 0, 1), ("export", -1, 0)):
    terms = {"p_nom": float(day[f"{way}_kw"]), "marginal_cost": pd.Series(day[f"{way}_price"])}
    network.add("Generator", way, bus="town", p_min_pu=low, p_max_pu=high, **terms)
network.add(
    "StorageUnit",
    stores,
    bus="town",
    p_nom=day["power_kw"],
    max_hours=day["energy_kwh"] / day["power_kw"],
    efficiency_store=day["efficiency"] ** 0.5,
    efficiency_dispatch=day["efficiency"] ** 0.5,
    marginal_cost=day["wear_per_kwh"],
)
network.optimize(solver_name="highs", log_to_console=False)
print(json.dumps({"seconds": time.process_time() - started, "cost": network.objective}))
