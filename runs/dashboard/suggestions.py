"""First values for keys that a scenario leaves unset, once they come to apply."""

from dermarket.runs.scenarios.scenario import Scenario


def suggest_step(scenario: Scenario, period: int | None = None) -> float:
    """Return a round φ near the inverse of the supply curve's slope, in `period` or on average."""
    ders = scenario.setup.ders
    shares = ders.availability.mean(axis=0) if period is None else ders.availability[period]
    available_kw = shares[ders.profile] * ders.capacity_kw
    tops = ders.cost_per_kwh + 2 * ders.quadratic_cost * available_kw
    spread = tops.max() - ders.cost_per_kwh.min() or abs(tops.max()) / 10 or 0.01
    return float(f"{spread / (available_kw.sum() or 1.0):.0e}")


def suggest_share(scenario: Scenario) -> float | None:
    rules = scenario.spec.coalitions
    named = rules.members or scenario.setup.ders.labels("coalition").any()
    return None if named or rules.formation != "fixed" else 0.3
