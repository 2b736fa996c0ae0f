"""Coalitions: the cost of a day, formation among 1,000 DERs, exact sharing, and the searches."""

import sys
import time
from pathlib import Path

import numpy as np
from common import in_turns, machine, seconds, verdict

from dermarket.runs import load_scenario, run

sys.path.append(str(Path(__file__).parents[1] / "support"))
from leaders import Market

COALITION = {"market.mechanism": "coalition"}
ONE_HOUR = {"periods.count": 1, "profiles.wind": 0.7, "utilities.town.demand_kw": 3000}


def day():
    print("A day of square-1000 with a coalition, against the open market (target: 10 times)")
    for mode in ("agents", "fleet"):
        engine = {"engine.mode": mode}
        for share in (0.3, 0.7):
            changes = COALITION | engine | {"coalitions.production_share": share}
            opened, led = in_turns("square-1000", [engine, changes], 9)
            print(
                f"  {mode}, {share:.0%} of production: {led:.3f} s against {opened:.3f} s, "
                f"{led / opened:.1f} times: {verdict(led <= 10 * opened)}"
            )


def formation():
    print("Open formation among 1,000 DERs, for one period (target: 60 s)")
    for share in (0, 0.5):
        changes = {"coalitions.formation": "open", "coalitions.production_share": share}
        summary = run(load_scenario("square-1000", COALITION | ONE_HOUR | changes)).summary
        took = summary["seconds"]["simulate"]
        print(
            f"  from {share:.0%} of production: {summary['formation']} with "
            f"{summary['final_members']} members after {summary['moves']} moves, "
            f"{took:.1f} s: {verdict(took <= 60)}"
        )


def by_proposal(count, changes):
    """The CPU seconds of one period on a radial grid, and words for how it ended."""
    changes = COALITION | ONE_HOUR | changes | {"coalitions.formation": "proposals"}
    size = {"ders.count": count, "utilities.town.demand_kw": 3 * count, "grid.generate": "radial"}
    scenario = load_scenario("square-1000", changes | size)
    start = time.process_time()
    result = run(scenario)
    took, summary = time.process_time() - start, result.summary
    ending = f"{summary['formation']} after {summary['moves']} moves"
    return took, f"{ending} in {max(result['coalitions'].in_pass, default=1)} passes"


def proposals():
    print("Formation by proposal on a radial grid, for one period (target: 20 times)")
    totals = []
    for count in (1000, 10_000):
        times, endings = zip(*(by_proposal(count, {"seed": n}) for n in range(3)), strict=True)
        totals.append(sum(times))
        print(f"  {count:,} DERs: {np.round(times, 1)} CPU s, {', '.join(endings)}")
    print(f"  {totals[1] / totals[0]:.1f} times: {verdict(totals[1] <= 20 * totals[0])}")


def smooth():
    print("The same with smooth costs. Numbers after `smooth` choose the sizes.")
    for count in [int(word) for word in sys.argv if word.isdigit()] or (100, 300, 1000, 10_000):
        took, ending = by_proposal(count, {"ders.quadratic_cost": 0.002})
        print(f"  {count:,} DERs: {took:.1f} CPU s, {ending}", flush=True)


def sharing():
    print("Exact sharing for 12 members among 1,000 DERs, for one period")
    cheapest = load_scenario("square-1000").setup.ders.cost_per_kwh.argsort()[:300:25]
    members = {"coalitions.members": [f"der{number}" for number in cheapest]}
    for rule in ("shapley", "nucleolus", "bargaining"):
        changes = COALITION | ONE_HOUR | members | {"coalitions.sharing": rule}
        took = seconds("square-1000", changes, 1)
        target = f" (target: 10 s): {verdict(took <= 10)}" if rule == "shapley" else ""
        print(f"  {rule}: {took:.2f} s{target}")


def searches():
    print("Profit lost against brute force, on 200 random markets of 60 DERs at 20 kV")
    base = COALITION | ONE_HOUR | {"ders.count": 60, "utilities.town.demand_kw": 200}
    base |= {"grid.voltage_kv": 20, "coalitions.production_share": 0.4, "engine.mode": "fleet"}
    lost, probes = {"best": [], "first_peak": [], "probes": []}, []
    for seed in range(200):
        scenario = load_scenario("square-1000", base | {"seed": seed})
        results = [run(scenario), run(scenario.changed({"coalitions.pricing": "first_peak"}))]
        results.append(run(scenario.changed({"coalitions.information": "probes"})))
        probes.append(results[-1].summary["probes"])
        setup = scenario.setup
        curve = setup.ders.assets(setup.loss_per_kw()).curve(setup.ders.available_kw(0), 0)
        inside = (results[0].dispatch.coalition != "").to_numpy()
        _, best = Market(curve.a, curve.b, curve.limit_kw, 200).lead(inside)
        for losses, result in zip(lost.values(), results, strict=True):
            losses.append(1 - result.dispatch.profit[inside].sum() / best)
    worst, early = max(lost["best"]), np.array(lost["first_peak"])
    print(f"  best: at most {worst:.1e} (target: 0.001): {verdict(worst <= 1e-3)}")
    print(
        f"  probes: at most {max(lost['probes']):.1e} (target: 0.001), with a median of "
        f"{np.median(probes):.0f} probes and at most {max(probes)}: "
        f"{verdict(max(lost['probes']) <= 1e-3)}"
    )
    print(f"  first_peak: over 1% in {(early > 0.01).mean():.0%}, and at most {early.max():.0%}")


if __name__ == "__main__":
    print(machine())
    for part in (day, formation, proposals, smooth, sharing, searches):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
