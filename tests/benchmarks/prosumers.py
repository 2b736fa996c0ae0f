"""A day of 1,000 prosumers against a day of 1,000 producers."""

from common import in_turns, machine, square, verdict

# The producers of square-1000, with loads that take over part of the town's demand.
FIXED = {"ders.load_kw": {"min": 0.5, "max": 3}}
FIXED |= {"utilities.town.demand_kw": [kw / 2 for kw in square(1000)["utilities.town.demand_kw"]]}
VALUED = FIXED | {"ders.value_per_kwh": {"min": 0.05, "max": 0.3}, "ders.quadratic_value": 0.02}

if __name__ == "__main__":
    print(machine(), "\nA day of 1,000 prosumers, against 1,000 producers (target: twice)")
    for mode in ("agents", "fleet"):
        variants = [changes | {"engine.mode": mode} for changes in ({}, FIXED, VALUED)]
        producers, *others = in_turns("square-1000", variants, 5)
        for name, took in zip(("fixed loads", "loads with a value"), others, strict=True):
            print(
                f"  {mode}, {name}: {took:.3f} s against {producers:.3f} s, "
                f"{took / producers:.1f} times: {verdict(took <= 2 * producers)}"
            )
