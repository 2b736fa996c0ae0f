"""Planning synthetic homes, half with batteries, over 96 quarter hours. Times are CPU seconds.

With no argument: 1,000 homes beside Clarabel, and 10,000. `rounds`: random days beside Clarabel.
`pypsa`: also beside PyPSA, which is installed into an environment of its own. `memory`: 100,000
homes. `lossy`: a lossy battery at negative prices, beside HiGHS. A year of
`village` is in community.py.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import clarabel
import numpy as np
import pandas as pd
from common import machine, verdict
from scipy import sparse

from dermarket.runs import load_scenario, run

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))


def homes(count):
    """Homes behind a connection whose limits bind at noon and at night."""
    rng, hour = np.random.default_rng(0), (np.arange(96) + 0.5) / 4
    sun = np.sin(np.pi * (hour - 6) / 12).clip(0) * 0.9
    use = 0.25 + 0.2 * np.exp(-((hour - 7.5) ** 2) / 2) + 0.5 * np.exp(-((hour - 19) ** 2) / 6)
    profiles = {f"use{n}": (use * rng.uniform(0.5, 1.3, len(hour))).tolist() for n in range(20)}
    spot = 0.04 + 0.15 * use - 0.04 * sun + rng.normal(0, 0.003, len(hour))
    kwh = rng.uniform(5, 14, count) * (np.arange(count) % 2)
    ders = {
        "id": [f"home{n}" for n in range(count)],
        "capacity_kw": rng.uniform(2, 8, count),
        "cost_per_kwh": 0.0,
        "profile": "sun",
        "load_kw": rng.uniform(1, 3, count),
        "load_profile": rng.choice(list(profiles), count),
        "storage_kwh": kwh,
        "storage_kw": kwh * rng.uniform(0.3, 0.6, count),
        "storage_efficiency": rng.uniform(0.85, 0.95, count),
        "storage_wear_per_kwh": rng.uniform(0.005, 0.03, count),
    }
    upstream = {"import_price_per_kwh": (spot + 0.18).tolist(), "import_limit_kw": 0.9 * count}
    upstream |= {"export_price_per_kwh": spot.tolist(), "export_limit_kw": 2.2 * count}
    keys = {"ders": pd.DataFrame(ders), "profiles": profiles | {"sun": sun.tolist()}}
    keys |= {"upstream": upstream, "periods": {"minutes": 15}, "engine": {"mode": "fleet"}}
    return load_scenario(keys | {"market": {"mechanism": "day_ahead"}})


def timed(scenario):
    started = time.process_time()
    summary = run(scenario).summary
    assert summary["converged"]
    return time.process_time() - started, summary["system_cost"], summary["median_rounds"]


def day_arrays(setup):
    ders, storage = setup.ders, setup.ders.plants.storage
    load_kw = ders.availability[:, ders.own_columns["load_profile"]] @ ders.own_columns["load_kw"]
    pv_kw = ders.availability[:, ders.profile] * ders.capacity_kw
    names = ("import_price", "export_price", "import_kw", "export_kw")
    stores = {name: term[storage.energy_kwh > 0] for name, term in storage._asdict().items()}
    upstream = dict(zip(names, setup.upstream, strict=False))
    return {"hours": setup.hours, "load_kw": load_kw, "pv_kw": pv_kw} | upstream | stores


def by_clarabel(day):
    """The solver's own time, without building its matrices. A plant has no variable at night."""
    (periods, _), count, hours = day["pv_kw"].shape, len(day["energy_kwh"]), day["hours"]
    when, _ = lit = np.nonzero(day["pv_kw"])
    made = sparse.csr_array(
        (np.ones(len(when)), (when, np.arange(len(when)))), (periods, len(when))
    )
    one, kept = sparse.eye_array(periods), day["efficiency"].repeat(periods) ** 0.5
    each = sparse.kron(np.ones((1, count)), one)
    rise = sparse.kron(sparse.eye_array(count), one - sparse.eye_array(periods, k=-1))
    flows = sparse.diags_array(-hours * kept), sparse.diags_array(hours / kept)
    equal = sparse.block_array([[made, one, -one, -each, each, None], [*[None] * 3, *flows, rise]])
    limits = [day[name].repeat(periods) for name in ("power_kw", "power_kw", "energy_kwh")]
    ways = [np.full(periods, day[name]) for name in ("import_kw", "export_kw")]
    high, none = np.concatenate([day["pv_kw"][lit], *ways, *limits]), np.zeros(count * periods)
    prices = day["import_price"], -day["export_price"]
    cost = np.concatenate([0 * when, *prices, none, day["wear_per_kwh"].repeat(periods), none])
    box, settings = sparse.eye_array(len(high)), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    terms = (
        sparse.csc_matrix((len(high), len(high))),
        cost * hours,
        sparse.csc_matrix(sparse.vstack([equal, box, -box])),
        np.concatenate([day["load_kw"], none, high, 0 * high]),
        [clarabel.ZeroConeT(equal.shape[0]), clarabel.NonnegativeConeT(2 * len(high))],
    )
    started = time.process_time()
    solved = clarabel.DefaultSolver(*terms, settings).solve()
    return time.process_time() - started, solved.obj_val


def by_pypsa(day):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "market.npz"), **day)
        command = [os.environ.get("UV", "uv"), "run", "--no-project", "--isolated", "--quiet"]
        command += ["--python", sys._base_executable, "--with", "pypsa==1.4.*", "python"]
        command += [Path(__file__).resolve().parent / "peers" / "pypsa_plan.py", "market.npz"]
        output = subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
    return tuple(json.loads(output.splitlines()[-1]).values())


def beside_solvers(peers):
    scenario = homes(1000)
    seconds, cost, rounds = sorted(timed(scenario) for _ in range(3))[1]
    print(f"1,000 homes: {seconds:.2f} s in {rounds:.0f} rounds", flush=True)
    for name, solve, target, aim in peers:
        took, least = solve(day_arrays(scenario.setup))
        error, ratio = abs(cost / least - 1), took / seconds
        print(
            f"{name}: {took:.1f} s. Our cost is within {error:.0e}; target 1e-4: "
            f"{verdict(error <= 1e-4)}\n  We are {ratio:.1f} times faster; "
            f"target {target}: {verdict(ratio >= target)}, aim {aim}: {verdict(ratio >= aim)}",
            flush=True,
        )
    return seconds


def random_days():
    from day_plans import KINDS, least_cost, random_day, run_cost

    rounds, errors = [], []
    for seed, kind in enumerate(KINDS * 8, 100):
        result = run(random_day(seed, kind))
        rounds.append(result.summary["median_rounds"])
        errors.append(abs(run_cost(result) / least_cost(result.scenario.setup) - 1))
        if errors[-1] > 1e-4:
            print(f"seed {seed}, {kind}: {errors[-1]:.1e} off. {' '.join(result.warnings)}")
    median, within = np.median(rounds), sum(error <= 1e-4 for error in errors)
    print(
        f"Median {median:.0f} rounds, most {max(rounds):.0f}; target 150: {verdict(median <= 150)}"
    )
    print(f"{within} of {len(errors)} days within 1e-4: {verdict(within == len(errors))}")


def lossy_days():
    from day_plans import least_cost_one_way, run_cost

    home = {"id": ["a"], "load_kw": 1, "storage_kwh": 2, "storage_kw": 4}
    keys = {"ders": pd.DataFrame(home | {"storage_efficiency": 0.64})}
    keys["market"], errors = {"mechanism": "day_ahead", "price_floor": -1}, []
    for seed in range(60):
        price = np.random.default_rng(seed).choice([-0.3, -0.2, -0.1, 0.1], 5)
        result = run(keys | {"upstream": {"import_price_per_kwh": price, "import_limit_kw": 3}})
        cost, least = run_cost(result), least_cost_one_way(result.scenario.setup)
        assert cost - result.summary["plan_gap"] <= least + 1e-6
        errors.append((cost - least) / abs(least))
    within = sum(error <= 1e-4 for error in errors)
    print(f"{within} of {len(errors)} days within 1e-4, and the worst {max(errors):.1%} dearer")


def main(part=""):
    print(machine())
    clarabel_peer = "Clarabel", by_clarabel, 3, 10
    if part == "rounds":
        random_days()
    elif part == "lossy":
        lossy_days()
    elif part == "memory":
        # More rounds would take no more memory.
        seconds, _, rounds = timed(homes(100_000).changed({"market.plan_tolerance": 0.03}))
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2
        print(f"100,000 homes: {seconds:.0f} s in {rounds:.0f} rounds, {gigabytes:.1f} GB;")
        print(f"  target 4: {verdict(gigabytes <= 4)}")
    elif part == "pypsa":
        beside_solvers([clarabel_peer, ("PyPSA 1.4", by_pypsa, 20, 60)])
    else:
        small = beside_solvers([clarabel_peer])
        large, _, rounds = timed(homes(10_000))
        print(f"10,000 homes: {large:.1f} s in {rounds:.0f} rounds, {large / small:.1f}-fold;")
        print(f"  target 12: {verdict(large <= 12 * small)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
