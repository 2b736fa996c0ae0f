"""Rounds and CPU seconds of `consensus`. `python consensus.py` takes about a minute."""

import time

import numpy as np
from common import machine, square, verdict

from dermarket.runs import load_scenario, run

FLEET = {"engine.mode": "fleet", "market.mechanism": "consensus"}


def timed(source, changes):
    """A run, its CPU seconds, and its largest relative gap to the open market's price."""
    scenario = load_scenario(source, FLEET | changes)
    started = time.process_time()
    result = run(scenario)
    seconds = time.process_time() - started
    central = run(scenario.changed({"market.mechanism": "open"}))
    gap = (result.prices.price_per_kwh / central.prices.price_per_kwh - 1).abs().max(skipna=False)
    return result, seconds, gap


def main():
    print(machine())
    day, seconds, gap = timed("rural", {})
    later = day.prices[1:]
    alone = [FLEET | {"periods.start": time_, "periods.count": 1} for time_ in day.prices.time]
    first, *cold = (run(load_scenario("rural", keys)).prices.rounds[0] for keys in alone)
    most, warm = max(first, *cold), later.rounds.to_numpy()
    print(
        f"rural by gossip from cold: at most {most} rounds. Within 2,000: {verdict(most <= 2000)}"
    )
    print(
        f"Hours 1 to 23: {np.mean(cold):.0f} rounds from cold, {warm.mean():.0f} from the last "
        f"period, fewer in {sum(warm < cold)}. Fewer on average: {verdict(warm.sum() < sum(cold))}"
    )
    print(f"Its day: {seconds:.1f} s, price gap {gap:.0e}. Under 30 s: {verdict(seconds < 30)}")
    feeder = {"grid.generate": "radial", "market.consensus": "tree", "periods.count": 1}
    result, seconds, gap = timed("square-1000", square(4999) | feeder)
    print(
        f"{len(result.scenario.setup.grid.buses):,} buses by tree: {seconds:.1f} s, "
        f"{result.summary['steps']:,} steps, {result.summary['messages']:,} messages, "
        f"price gap {gap:.0e}. Within 10 s: {verdict(seconds < 10)}"
    )


if __name__ == "__main__":
    main()
