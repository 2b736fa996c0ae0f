"""Bus prices against Clarabel, losses against AC, and a day on a large SimBench grid.

Needs the `grids` extra.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandapower
from common import machine, verdict
from pandapower.networks import case33bw

from dermarket.runs import load_scenario, run

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from flow_markets import OPEN_FLOW, reference_of
from markets import plain_ders, write_scenario

LARGE = "1-MVLV-rural-all-0-sw"


def on_case33bw(folder, ders, limit_ka=99999):
    net = case33bw()
    net.line.loc[2, "max_i_ka"] = limit_ka
    pandapower.to_json(net, str(folder / "net.json"))
    return write_scenario(folder, ders, utilities=[], grid={"file": "net.json", "losses": "flow"})


def tight_rural(folder):
    """`rural` with a tenth of each line's limit."""
    scenario = load_scenario("rural", OPEN_FLOW)
    lines = scenario.spec.grid.lines.read_text().splitlines()
    rows = [line.rpartition(",") for line in lines[1:]]
    tight = [f"{row},{float(limit) / 10 if limit else ''}" for row, _, limit in rows]
    (folder / "tight.csv").write_text("\n".join([lines[0], *tight]))
    return scenario.changed({"grid.lines": str(folder / "tight.csv")})


def prices(name, scenario):
    result, errors = run(scenario), []
    for period, buses in result["bus_prices"].groupby("period"):
        errors.append(np.abs(buses.price_per_kwh - reference_of(result, period).price).max())
    rounds, congested = result.prices.rounds.max(), (result["operator"].congested_lines > 0).sum()
    print(
        f"{name}: {congested} of {len(errors)} periods congested; prices within {max(errors):.1e} "
        f"of Clarabel's in at most {rounds} rounds (1e-4 in 200): "
        + verdict(result.converged and max(errors) <= 1e-4 and rounds <= 200)
    )


def losses(folder):
    summary = run(on_case33bw(folder, plain_ders([5000], [0.05], bus=0)), check_ac=True).summary
    loss_kw, lowest = summary["ac_loss_kwh"], summary["ac_lowest_voltage_pu"]
    print(
        f"case33bw in AC: {loss_kw:.2f} kW and {lowest:.4f} pu (202.68 and 0.9131): "
        f"{verdict((round(loss_kw, 2), round(lowest, 4)) == (202.68, 0.9131))}. "
        f"The flow model has {summary['line_loss_kwh']:.2f} kW."
    )
    for model in ("flow", "path"):
        ac = run(load_scenario("rural", OPEN_FLOW | {"grid.losses": model}), check_ac=True)["ac"]
        error, worst = ac.loss_kw.sum() / ac.ac_loss_kw.sum() - 1, ac.loss_kw / ac.ac_loss_kw - 1
        print(
            f"rural, {model}: {ac.loss_kw.sum():.1f} kWh against {ac.ac_loss_kw.sum():.1f} in AC, "
            f"{error:+.1%}; by period {worst.min():+.1%} to {worst.max():+.1%}"
            + (f" (10%): {verdict(worst.abs().max() <= 0.1)}" if model == "flow" else "")
        )


def large_day(folder):
    file = folder / "large.yaml"
    file.write_text(f"grid: {{simbench: {LARGE}, losses: flow}}\nperiods: {{start: 2016-05-27}}")
    started, cpu = time.perf_counter(), time.process_time()
    result = run(file)
    seconds, setup = time.perf_counter() - started, result.scenario.setup
    print(
        f"{LARGE}: {len(setup.grid.buses):,} buses, {len(setup.ders)} DERs, {setup.periods} "
        f"periods in {seconds:.1f} s with loading ({time.process_time() - cpu:.1f} s of CPU, "
        f"{result.summary['seconds']['simulate']:.1f} s simulating) (60 s): "
        + verdict(result.converged and seconds <= 60)
    )


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        large_day(folder)
        ders = plain_ders([5000] + [700] * 4, [0.05, 0.07, 0.08, 0.09, 0.1], bus=[0, 17, 32, 24, 9])
        ders["quadratic_cost"] = [0, 0, 2e-5, 0, 1e-5]
        prices("case33bw", on_case33bw(folder, ders))
        prices("case33bw, line 2 at 30 A", on_case33bw(folder, ders, 0.03))
        prices("rural", load_scenario("rural", OPEN_FLOW))
        prices("rural, a tenth of its limits", tight_rural(folder))
        losses(folder)
