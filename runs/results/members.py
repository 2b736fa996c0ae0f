"""What members of coalitions earned over a run, beside what else they could have had."""

from collections import defaultdict

import numpy as np

from dermarket.agents.ledger import Later, Ledger
from dermarket.grid.arrays import Floats

_MOST_ROWS = 20_000  # members times periods: each needs a market without that member


class MemberTotals:
    """Sums the paid rule's payouts as periods end, whether or not their table is recorded."""

    def __init__(self) -> None:
        self._sums: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(2))
        self._rows, self._planned, self._cheated = 0, False, False

    def observe(self, ledger: Ledger) -> None:
        """Add the period that has just ended, before the recorder takes its rows."""
        # A coalition that plans its stores would have other energy to sell in an open market.
        self._planned |= "withholding" in ledger.tables
        self._cheated |= any(len(entry["der"]) for entry in ledger.tables.get("cheating", ()))
        for entry in () if self._planned else ledger.tables.get("payouts", ()):
            self._rows += len(entry["der"]) * entry["paid"]
            if entry["paid"] and self._rows <= _MOST_ROWS:
                columns = (entry[name] for name in ("payout", "outside_profit"))
                rows = np.column_stack([c() if isinstance(c, Later) else c for c in columns])
                for der, row in zip(entry["der"], rows, strict=True):
                    self._sums[der] += row

    def summary(self) -> dict[str, float]:
        """Return the summary's keys, or none without members, with too many, or with a plan."""
        if self._planned or not 0 < self._rows <= _MOST_ROWS:
            return {}
        payout, outside = np.array(list(self._sums.values())).T
        if self._cheated:  # a payout bears the cheating, and the profit outside assumes none
            return {"members_ever": len(payout)}
        better = outside > payout + 1e-9 * abs(payout).sum()
        return {"members_ever": len(payout), "members_better_outside": int(better.sum())}
