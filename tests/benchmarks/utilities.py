"""Several utilities: rounds and time in each mode, and how good the indivisible results are."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import machine, seconds, verdict

from dermarket.market.clearing.allocation.subsets import most_ders
from dermarket.runs import load_scenario, run

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from allocations import METHODS, brute_force, optimum, random_case


def market(utilities, seed=0, **changes):
    """One period of the papers' 1,000 DERs, with 5.5 MW demanded in unequal parts."""
    shares = np.random.default_rng(seed).uniform(0.8, 1.2, utilities)
    buyers = [
        {"id": f"u{j}", "demand_kw": 5500 * s / shares.sum()} for j, s in enumerate(shares.tolist())
    ]
    period = {"seed": seed, "periods.count": 1, "profiles": {}, "ders.profiles": []}
    return period | {"utilities": buyers} | changes


def speed():
    print("1,000 DERs and 10 utilities, the bound's search included. Target: 100 rounds and 3 s.")
    cases = {f"{s}, {a}": {"market.supply": s, "market.allocation": a} for s, a in METHODS}
    cases["5 aggregators"] = {
        "aggregators": [{"id": f"a{j}", "utilities": [f"u{j}", f"u{j + 5}"]} for j in range(5)]
    }
    for name, changes in cases.items():
        if "pooled" in name:  # it needs costs that do not depend on place
            changes |= {"grid": None, "ders.quadratic_cost": 2e-5}
        changes = market(10, **changes)
        result = run(load_scenario("square-1000", changes | {"engine.mode": "fleet"}))
        rounds, taken = result.prices.rounds.max(), seconds("square-1000", changes, repeats=3)
        print(
            f"  {name:24} {rounds:3} rounds, {taken:.2f} s as agents, "
            f"{result.summary['seconds']['simulate']:.2f} s as a fleet, "
            f"cost gap {result.summary.get('cost_gap', 0):.3%}: "
            + verdict(result.converged and rounds <= 100 and taken <= 3)
        )


def gap_to_bound():
    gaps = []
    for seed in range(5):
        changes = market(4, seed, **{"market.supply": "indivisible", "engine.mode": "fleet"})
        gaps.append(run(load_scenario("square-1000", changes)).summary["cost_gap"])
    print(
        f"Indivisible, 1,000 DERs, 4 utilities, 5 seeds: at most {max(gaps):.3%} above the bound."
    )
    print(f"  Target 1%: {verdict(max(gaps) <= 0.01)}")


def gap_to_clarabel(folder):
    errors = []
    for seed in range(30):
        case = random_case(seed, awkward=False)
        prices = run(case.write(folder)).prices.price_per_kwh
        errors.append(np.abs(prices / optimum(case)[1] - 1).max())
    print(f"Equilibrium prices against Clarabel, 30 markets: at most {max(errors):.1e} apart.")
    print(f"  Target 1e-5: {verdict(max(errors) <= 1e-5)}")


def gap_to_brute_force(folder):
    print("Indivisible against brute force, 60 markets of 8 DERs and 3 utilities:")
    cases = [random_case(seed, count=8, buyers=3, awkward=False) for seed in range(60)]
    unserved_kw, least = np.array([brute_force(case) for case in cases]).T
    for allocation in ("by_place", "least_cost"):
        rules = {"supply": "indivisible", "allocation": allocation, "cost_gap": False}
        runs = [run(case.write(folder, rules)).summary for case in cases]
        served = np.array([summary["unserved_kwh"] == 0 for summary in runs])
        gaps = (np.array([summary["der_cost"] for summary in runs]) / least - 1)[served]
        print(
            f"  {allocation:10} optimal in {(gaps < 1e-6).sum()}, mean gap {gaps.mean():.2%}, "
            f"worst {gaps.max():.2%}, needlessly short in {(unserved_kw[~served] < 1e-8).sum()}"
        )


def largest_exact(folder):
    print("One period of the largest markets that are assigned exactly:")
    for buyers in (2, 3, 6):
        case = random_case(0, count=most_ders(buyers), buyers=buyers, awkward=False)
        result = run(case.write(folder, {"supply": "indivisible"}))
        print(
            f"  {buyers} utilities, {most_ders(buyers)} DERs: "
            f"{result.summary['seconds']['simulate']:.2f} s, "
            + verdict(result["allocation"].optimal.all())
        )


if __name__ == "__main__":
    print(machine())
    speed()
    gap_to_bound()
    with tempfile.TemporaryDirectory() as scratch:
        gap_to_clarabel(Path(scratch))
        gap_to_brute_force(Path(scratch))
        largest_exact(Path(scratch))
