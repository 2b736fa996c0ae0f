"""A period of 1,000 prosumers with up to 10 partners each, in CPU seconds, against Clarabel."""

import sys
import time
from pathlib import Path

import networkx as nx
import numpy as np
from common import machine, verdict

import dermarket as dm

sys.path.append(str(Path(__file__).parents[1] / "support"))
from peer_markets import best_welfare, peer_market, welfare

COUNT = 1000
CASES = {
    "Meshed, 10 lines a bus": (nx.random_regular_graph(10, COUNT, seed=0), 1, 0.4),
    "Ring, 5 hops": (nx.cycle_graph(COUNT), 5, 0.4),
    "Ring, 5 hops, constant costs": (nx.cycle_graph(COUNT), 5, 1.0),
}

print(machine())
for name, (graph, hops, flat) in CASES.items():
    scenario = peer_market(np.random.default_rng(0), graph, hops, fee=0.002, flat=flat)
    start = time.process_time()
    result = dm.run(scenario)
    seconds = time.process_time() - start
    error = abs(welfare(result) / best_welfare(scenario) - 1)
    print(
        f"{name}: {result.prices.rounds[0]:,} rounds, {result.summary['messages']:,} messages, "
        f"{seconds:.1f} s (under 10: {verdict(seconds < 10)}), welfare off by {error:.0e} "
        f"(under 1e-4: {verdict(error < 1e-4)})",
        flush=True,
    )
