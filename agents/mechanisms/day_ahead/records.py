"""The tables and warnings of a plan."""

import numpy as np

from dermarket.agents.mechanisms.day_ahead.exchange import AgreedPlans
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Floats
from dermarket.grid.errors import listing


class RoundRecords:
    """Writes every round to rounds.csv, and the prices of some to plan_prices.csv."""

    def __init__(self, session: TradingSession, periods: range) -> None:
        self._session, self._periods, self._rounds = session, np.array(periods), 0

    def add(self, phase: str, price: Floats, net_kw: Floats) -> None:
        """Record a round, by its means over the horizon."""
        self._rounds += 1
        supply_kw, periods = float(net_kw.clip(0.0).sum()), len(self._periods)
        powers = supply_kw / periods, (supply_kw - float(net_kw.sum())) / periods
        for buyer in self._session.utility:
            self._session.record_round(phase, buyer, float(price.mean()), *powers)
        if self._rounds.bit_count() == 1:
            self._session.record("plan_prices", **self._curve(self._rounds, price[0]))

    def finish(self, price: Floats) -> None:
        """Record the prices that stand, as a round after the last."""
        self._session.record("plan_prices", **self._curve(self._rounds + 1, price))

    def _curve(self, number: int, price: Floats) -> dict[str, object]:
        return {"round": number, "for_period": self._periods, "price_per_kwh": price.mean(axis=0)}


def record_plan(
    session: TradingSession, periods: range, ended: AgreedPlans, rounds: int, tolerance: float
) -> None:
    """Add a row to plans.csv, and warn of what the plan falls short of."""
    cost, gap = float(ended.cost.sum()) * session.hours, float(ended.gap[0]) * session.hours
    session.record("plans", periods=len(periods), rounds=rounds, cost=cost, gap=gap)
    session.count(plan_gap=gap)
    if ended.gap[0] > 2 * tolerance * ended.size[0]:
        session.warn(
            "A plan may be further from the optimum than market.plan_tolerance: see `gap` in "
            "plans.csv. "
            + (
                "The rounds ran out. Raise market.max_rounds."
                if rounds >= session.rules.max_rounds
                else "At negative prices stores chose between charging and discharging, and a "
                "better choice cannot be ruled out."
            )
        )
    if len(short := session.ders[ended.lacking_kwh[: len(session.ders)] > 0]):
        session.warn(
            f"The stores, EVs or own devices of {listing(list(session.ids[short]))} do not get all "
            "that they should have by the end of a plan. Supply below market.price_cap, a limit or "
            "their own power does not allow it. A longer market.horizon_periods may."
        )
    if ended.price.min() < session.rules.price_floor - 1e-2 * np.abs(ended.price).max() - 1e-4:
        session.warn(
            "Some prices are below market.price_floor, which does not hold a plan's prices. Lower "
            "the floor to accept them."
        )
