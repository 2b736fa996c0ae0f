"""A day at each tenfold step in DERs, and a million against a bare NumPy and Brent search."""

import time

import numpy as np
from common import in_own_process, machine, square, verdict
from scipy.optimize import brentq

from dermarket.runs import load_scenario, run

MILLION = 1_000_000


def bare_search(setup):
    """Return the seconds and the prices of a central search that knows every DER's arrays."""
    k, ders = setup.loss_per_kw()[0], setup.ders
    started, prices = time.perf_counter(), []
    a, twice_b = ders.cost_per_kwh, 2 * ders.cost_per_kwh * k

    def gap(price, limit_kw, demand_kw):
        return np.clip((price - a) / twice_b, 0, limit_kw).sum() - demand_kw

    for period, demand_kw in enumerate(setup.buyers[0].demand_kw):
        available_kw = ders.available_kw(period)
        limit_kw = 2 * available_kw / (1 + np.sqrt(1 + 4 * k * available_kw))
        prices.append(brentq(gap, 0, 1, (limit_kw, demand_kw)))
    return time.perf_counter() - started, np.array(prices)


def main():
    print(machine())
    for mode, largest in (("agents", 5), ("fleet", 6)):
        for count in (10**power for power in range(3, largest + 1)):
            changes = square(count) | {"engine.mode": mode}
            summary, megabytes = in_own_process("square-1000", changes)
            took = summary["seconds"]["simulate"]
            print(f"{mode}, {count:,} DERs: {took:.3g} s, {megabytes:.0f} MB")
    print(f"A million DERs under 2,000 MB: {verdict(megabytes < 2000)}")
    scenario = load_scenario("square-1000", square(MILLION) | {"engine.mode": "fleet"})
    bare, prices = bare_search(scenario.setup)
    result = run(scenario)
    ratio = result.summary["seconds"]["simulate"] / bare
    differs = np.abs(result.prices.price_per_kwh / prices - 1).max()
    print(f"Bare NumPy and Brent: {bare:.3g} s, with prices within {differs:.1e} of ours")
    print(f"A million DERs: {ratio:.2f} times its time; target 4: {verdict(ratio <= 4)}")


if __name__ == "__main__":
    main()
