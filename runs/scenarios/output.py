"""The `output` block of a scenario."""

from typing import Literal

from dermarket.market.settings import Settings

# The tables with a row for each DER, consumer, bus or line in each period.
# Nothing in the summary may depend on them.
DETAIL = frozenset(
    {"dispatch", "transfers", "storage", "imbalance", "payouts", "markup_payouts", "assignment"}
    | {"estimates", "sharing_rounds"}
    | {"consumers", "tariff_members", "flows", "bus_prices", "ac_buses", "ac_lines"}
    | {"plan_prices", "trades", "traffic"}
    | {"learning"}
)


class Output(Settings):
    """How much of a run is kept, and in what form. The summary is the same for every choice."""

    format: Literal["csv", "parquet"] = "csv"
    """The file format of the tables. Parquet is smaller, and quicker to write and to read."""
    record: Literal["all", "totals", "summary"] = "all"
    """Every table, all but those with a row for each DER or bus in each period, or only prices."""

    def keeps(self, table: str) -> bool:
        """Return whether the result has `table`. A trace is there whenever it is asked for.

        So is what learners have learned.
        """
        if self.record == "summary":
            return table in ("prices", "messages", "learned")
        return self.record == "all" or table not in DETAIL
