"""What happened in a run, in a few sentences."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import pandas as pd

from dermarket.runs.results.wording import number

_MOST = 4
_NOTABLE = 5e-4  # a mark-up below this rounds to 0.0%


def findings(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Return up to four sentences, the most important first, and all that agents have recorded.

    They rest on what every run gathers, so they are the same for any `output.record`.
    """
    run = _Run(summary, tables["prices"])
    first = [*run.faults(), *summary.get("findings", ())]
    parts = (run.market_power(), run.membership(), run.prices(), run.supply())
    others = (sentence for part in parts for sentence in part)
    return [*first, *islice(others, max(_MOST - len(first), 0))]


class _Run:
    def __init__(self, summary: Mapping[str, Any], prices: pd.DataFrame) -> None:
        self._summary, self._prices = summary, prices

    def _get(self, key: str) -> float:
        return float(self._summary.get(key) or 0.0)

    def _money(self, value: float) -> str:
        return f"{number(value)} {self._summary['currency']}".strip()

    def _periods(self, count: float) -> str:
        total = self._summary["periods"]
        if count == total:
            return "every period" if total > 1 else "its one period"
        return f"{count:g} of {total} periods"

    def faults(self) -> Iterator[str]:
        """Say where no price was found, and what demand was not met."""
        prices = self._prices
        if failed := prices.period[~prices.converged].nunique():
            yield f"The market found no price in {self._periods(failed)}, and traded nothing then."
        elif (lack_kwh := self._get("unserved_kwh")) > 0:
            share = lack_kwh / self._get("demand_kwh")
            yield f"{number(lack_kwh)} kWh went unserved, {number(100 * share)}% of demand."

    def market_power(self) -> Iterator[str]:
        """Say what selling together did to the price."""
        if (index := self._summary.get("collusion_index")) is not None:
            yield f"The learners ended {index:z.0%} of the way from competition to a cartel."
        if "welfare_lost" not in self._summary:
            return
        markup, extra = self._get("markup"), self._get("buyer_extra_cost")
        who = "Selling in coalition" if "formation" in self._summary else "Selling in clusters"
        if abs(markup) < _NOTABLE and (self._summary["markup"] is not None or abs(extra) < 1e-9):
            yield f"{who} left the price where the open market has it."
            return
        verb, more = ("raised", "more") if extra > 0 else ("lowered", "less")
        by = f" by {abs(markup):.1%}" if markup else ""
        yield (
            f"{who} {verb} the price{by} against the open market, so buyers paid "
            f"{self._money(abs(extra))} {more}."
        )

    def membership(self) -> Iterator[str]:
        """Say how members came, went and cheated."""
        ended, members = self._summary.get("formation"), self._summary.get("final_members")
        if ended not in (None, "fixed") and members is not None:
            state = "nobody wanted to move" if ended == "stable" else "it had not settled"
            moves = f"{self._get('moves'):g} move{'s' * (self._get('moves') != 1)}"
            ders = self._summary["ders"]
            yield f"After {moves}, {members} of {ders:,} DERs were members, and {state}."
        if cheats := self._get("cheats"):
            punished = self._get("punished_periods")
            then = f", and the market was open in {self._periods(punished)} as a punishment"
            yield (
                f"Members sold above their quotas {cheats:g} time{'s' * (cheats != 1)}, of which "
                f"{self._get('cheats_caught'):g} came to light{then if punished else ''}."
            )
        elif "cheats" in self._summary:
            yield "No member sold above its quota."

    def prices(self) -> Iterator[str]:
        """Say what buyers paid."""
        if (mean := self._summary["mean_price_per_kwh"]) is None:
            yield "No local buyer bought anything."
        elif "operation_cost" in self._summary:
            load, cost = number(self._get("load_kwh")), self._money(self._get("operation_cost"))
            yield f"Serving {load} kWh of load had an operation cost of {cost}."
        else:
            prices = self._prices.price_per_kwh
            low, high = number(prices.min()), number(prices.max())
            spread = f", at prices from {low} to {high}" if low != high else ""
            yield (
                f"Buyers paid {self._money(mean)} per kWh on average for "
                f"{number(self._get('supplied_kwh'))} kWh{spread}."
            )

    def supply(self) -> Iterator[str]:
        """Say where the energy came from, and what it left to the DERs."""
        if "operation_cost" in self._summary:
            less_kwh = sum(
                map(self._get, ("idr_kwh", "rtp_kwh", "reduction_kwh", "curtailment_kwh"))
            )
            yield (
                f"DERs gave {number(self._get('dg_kwh'))} kWh and suppliers "
                f"{number(self._get('supplier_kwh'))}, and consumers gave up {number(less_kwh)}."
            )
            return
        if "import_cost" in self._summary:
            imported, exported = (number(self._get(f"{way}_kwh")) for way in ("import", "export"))
            yield f"The market imported {imported} kWh, and exported {exported}."
        if (rent := self._get("congestion_rent")) > 1e-9:
            yield f"Full lines set prices apart, and left the grid operator {self._money(rent)}."
        if (rent := self._get("voltage_rent")) > 1e-9:
            yield f"Voltage limits set prices apart, and left the operator {self._money(rent)}."
        if not self._get("load_cost") and "load_kwh" not in self._summary:
            yield f"The DERs made a profit of {self._money(self._get('der_profit'))}."
