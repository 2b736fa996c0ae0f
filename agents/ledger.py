"""The record of a run. Agents write to it, and none of them learns anything from it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.market.accounts import Outcome, Quote


class Later:
    """A column that only an observer could know, and that is worked out when it is asked for."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work: Callable[[], Any] | None = work
        self._value: Any = None

    def __call__(self) -> Any:
        if self._work is not None:
            self._value, self._work = self._work(), None
        return self._value


class Failure(NamedTuple):
    """Why the buyers that have no price in this period have none."""

    status: str = "no_answer"
    silent_ders: int = 0


class Ledger:
    """Rows for the result tables, kept as plain values until the run asks for them."""

    def __init__(self) -> None:
        self.period = 0
        self.step = 0
        self.der_ids: NDArray[np.object_] = np.empty(0, dtype=object)
        # Table name to entries. An entry's arrays and lists give one row for each of their items.
        self.tables: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self.outcomes: list[tuple[int, Outcome]] = []
        self.warnings: dict[str, dict[int, None]] = {}  # text to the periods that it concerns
        self.findings: list[str] = []  # sentences on what the run shows
        self.totals: defaultdict[str, float] = defaultdict(float)
        self.rounds: Counter[str] = Counter()  # this period's price announcements, by utility
        self.latest_round: Mapping[str, Any] = {}
        self.failure = Failure()

    def begin_period(self, period: int) -> None:
        """File what follows under `period`."""
        self.period = period
        self.rounds.clear()
        self.latest_round = {}
        self.failure = Failure()

    def record(self, table: str, **columns: Any) -> None:
        """Add to `table`, which becomes a file of that name with `period` as its first column."""
        self.tables[table].append({"period": self.period, **columns})

    def count(self, **amounts: float) -> None:
        """Add to totals of the run, which become keys of its summary."""
        for name, amount in amounts.items():
            self.totals[name] += amount

    def record_round(
        self,
        phase: str,
        sender: str,
        utility: str,
        price: float,
        supply_kw: float,
        demand_kw: float,
    ) -> None:
        """Add one price announcement, with the supply that answered it, to rounds.csv."""
        self.rounds[utility] += 1
        self.record(
            "rounds",
            round=self.rounds[utility],
            phase=phase,
            sender=sender,
            price_per_kwh=price,
            supply_kw=supply_kw,
            demand_kw=demand_kw,
            utility=utility,
            step=self.step,
        )
        self.latest_round = self.tables["rounds"][-1]

    def record_price(
        self, utility: str, demand_kw: float, supplied_kw: float, quote: Quote, silent_ders: int = 0
    ) -> None:
        """Add a buyer's row to prices.csv, with a warning if its status needs one."""
        unserved_kw = demand_kw - supplied_kw
        self.record(
            "prices",
            utility=utility,
            price_per_kwh=quote.price_per_kwh,
            demand_kw=demand_kw,
            supplied_kw=supplied_kw,
            unserved_kw=unserved_kw if unserved_kw > 1e-9 * demand_kw else 0.0,
            rounds=self.rounds[utility],
            converged=quote.converged,
            status=quote.status,
            silent_ders=silent_ders,
            **quote.extras,
        )
        if not quote.converged:
            cause = _CAUSES.get(quote.status, f"its status is {quote.status}.")
            self.warn(f"The market did not converge, and nothing was traded: {cause}")
        elif quote.status in _NOTICES:
            self.warn(_NOTICES[quote.status])

    def warn(self, text: str) -> None:
        """Tell the user something that bears on this period's numbers."""
        self.warnings.setdefault(text, {})[self.period] = None


_CAUSES = {
    "oscillating": "the price kept overshooting. Lower market.step, or use the adaptive rule.",
    "too_slow": "the price was still creeping when the rounds ran out. Raise market.step or "
    "market.max_rounds, or use the adaptive rule.",
    "inconsistent_answers": "a DER's supply fell as the price rose, passed its announced limit or "
    "was not a number. Check your own DER classes and strategies.",
    "unsettled": "the prices had not settled when the search ended. Raise market.max_rounds.",
    "no_flow": "the grid operator found no flows that balance within the limits. Check for "
    "extreme resistances, limits or prices.",
    "no_answer": "every DER was offline, or messages did not get through. Lower messages.offline "
    "or messages.loss, or raise messages.max_attempts.",
}
_NOTICES = {
    "shortage": "The DERs could not cover demand. The price is the highest that any announced. "
    "Add DERs or an upstream grid, or lower the demand.",
    "no_supply": "No DER could produce. Nothing was traded, so the price is only nominal. "
    "Check the DERs' capacities and profiles.",
    "congested": "Line limits or voltage limits leave demand unserved. The price there can be "
    "as high as the cap. Raise the limits, or add supply near that demand.",
    "capped": "The price cap binds, and some demand is unserved. If DERs ask more than "
    "market.price_cap, raise it to let them sell.",
}
