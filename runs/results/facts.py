"""A finished run as the findings read it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.runs.results import wording
from dermarket.runs.results.record import RunRecord


class RunFacts:
    """A run's summary and brief tables, with its numbers and periods in words."""

    def __init__(self, result: RunRecord) -> None:
        self.summary, self.prices, self._tables = result.summary, result.prices, result.tables
        self.setup, self._timeline = result.scenario.setup, result.scenario.timeline

    def __getitem__(self, key: str) -> float:
        """Return a number of the summary, and 0 for one that it lacks."""
        return float(self.summary.get(key) or 0.0)

    def table(self, name: str) -> pd.DataFrame:
        """Return a table, or an empty one if the run has none of that name."""
        return self._tables[name] if name in self._tables else pd.DataFrame()

    def peaks_kw(self) -> pd.DataFrame:
        """Return the peak import and export of a run with plans: before, after, and the limit."""
        kw = self.prices.groupby("period")[["unplanned_import_kw", "import_kw", "export_kw"]].sum()
        nets = {"before": kw.unplanned_import_kw, "after": kw.import_kw - kw.export_kw}
        peaks = pd.DataFrame({name: [net.max(), -net.min()] for name, net in nets.items()})
        peaks = peaks.clip(lower=0).assign(limit=connection_kw(self.setup))
        return peaks.set_axis(["import", "export"])

    def overloads_kw(self) -> pd.DataFrame:
        """Return the rows of `peaks_kw` that, with no plan, are too much for the connection."""
        if "unplanned_import_kw" not in self.prices:
            return pd.DataFrame()
        peaks = self.peaks_kw()
        return peaks[peaks.before > peaks.limit + 1e-6]

    def money(self, amount: float) -> str:
        """Write an amount with its currency."""
        return wording.money(amount, self.summary["currency"])

    def price(self, per_kwh: float) -> str:
        """Write a price with its currency."""
        return wording.price(per_kwh, self.summary["currency"])

    def kwh(self, *keys: str) -> str:
        """Write the sum of some energies of the summary."""
        return f"{wording.number(sum(self[key] for key in keys))} kWh"

    def at(self, period: int) -> str:
        """Write " at 19:00", or nothing in a repeated game of days that have no dates."""
        periods, minutes, start = self._timeline
        told = start is not None or periods * minutes <= 1440
        return f" at {wording.clock(self._timeline, period)}" * told

    def when(self, periods: Iterable[int]) -> str:
        """Write periods as spans of clock time."""
        return wording.when(self._timeline, periods)

    def share_of_periods(self, count: float) -> str:
        """Write how many of the run's periods `count` is."""
        total = self.summary["periods"]
        if count == total:
            return "every period" if total > 1 else "its one period"
        return f"{count:,.0f} of {total:,} periods"


def connection_kw(setup: Setup) -> Floats:
    """Return the most that can be imported and exported, by contract and by the lines there."""
    grid, upstream = setup.grid, setup.upstream
    assert upstream is not None
    limits_kw = np.array([upstream.import_limit_kw, upstream.export_limit_kw])
    if not setup.flow or grid is None or setup.ders.bus is None:
        return limits_kw
    lines = (grid.from_bus == upstream.bus) | (grid.to_bus == upstream.bus)
    # Whatever stands at that bus itself needs no line, so the lines are no limit to it.
    at_bus = [*(buyer.bus for buyer in setup.buyers if buyer.id), *setup.ders.bus]
    return limits_kw if upstream.bus in at_bus else limits_kw.clip(max=grid.limit_kw[lines].sum())
