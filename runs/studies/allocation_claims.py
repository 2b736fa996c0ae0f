"""What the Allocation paper says of divisible and indivisible supply, and the test of each.

Where the paper's algorithm leaves a utility short, dermarket repairs the allocation. Such a period
measures the repair, so the paper is judged without it, and without whatever it is compared with.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from dermarket.runs.studies.evidence import (
    PRINTED,
    Estimate,
    Finding,
    all_of,
    estimate,
    exceeds,
    never,
    vague,
    within,
)
from dermarket.runs.studies.verdicts import EACH_METHOD, Claim, Explain, Test

SPLIT, WHOLE = "divisible", "indivisible"
POOLED, PLACED = "independent", "by place"
COUNTS = (2, 4, 8)
_NAMES = [f"{count} utilities" for count in COUNTS]
_PREFIXES = {POOLED: "With costs independent of place", PLACED: "With costs by place"}
_PERIOD = ["repeat", "period"]


def unrepaired(rows: pd.DataFrame, measure: str) -> pd.Series:
    """Return `measure`, but NaN where it comes from our repair of the paper's algorithm."""
    return rows[measure].mask((rows.method == PRINTED) & (rows.repaired > 0))


def _by_count(rows: pd.DataFrame, measure: str, supply: str) -> pd.DataFrame:
    """Return a row for each repeat and period, and a column for each number of utilities."""
    own = rows.assign(value=unrepaired(rows, measure))[rows.case == supply]
    table = own.pivot(index=_PERIOD, columns="utilities", values="value")
    return table.reindex(columns=COUNTS).set_axis(_NAMES, axis=1)


def _paired(table: pd.DataFrame, more: str, less: str) -> Finding:
    """Compare two columns in the periods that both have."""
    return exceeds(table[[less, more]].dropna().groupby("repeat").mean(), more, less)


def _known(table: pd.DataFrame, names: Sequence[str] = _NAMES) -> list[str]:
    return [name for name in names if table[name].notna().any()]


def _rises(table: pd.DataFrame, names: Sequence[str] = _NAMES) -> Finding:
    steps = pairwise(_known(table, names))
    return all_of(*(_paired(table, after, before) for before, after in steps))


def _gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """Return what indivisible supply adds to the DERs' profit."""
    return _by_count(rows, "profit", WHOLE) - _by_count(rows, "profit", SPLIT)


def _log_ratios(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the logarithm of indivisible over divisible profit, as the ratio has a long tail."""
    ratios = _by_count(rows, "profit", WHOLE) / _by_count(rows, "profit", SPLIT)
    return ratios.where(ratios > 0).apply(np.log)


def _ratios(rows: pd.DataFrame) -> Finding:
    """Find whether indivisible supply earns more with each number of utilities."""
    logs = _log_ratios(rows).groupby("repeat").mean()
    names = _known(logs)
    ratios = (f"{Estimate(*np.exp(estimate(logs[name]))):.5g} with {name}" for name in names)
    holds = all_of(*(within("", logs[name], low=0) for name in names)).holds
    return Finding(f"indivisible over divisible profit: {', '.join(ratios)}", holds)


def _higher_if_whole(measure: str) -> Test:
    def test(rows: pd.DataFrame) -> Finding:
        own = rows.assign(value=unrepaired(rows, measure))
        table = own.pivot(index=[*_PERIOD, "utilities"], columns="case", values="value")
        return _paired(table.reindex(columns=[SPLIT, WHOLE]), WHOLE, SPLIT)

    return test


def _falls(measure: str, supply: str) -> Test:
    return lambda rows: _rises(_by_count(rows, measure, supply), _NAMES[::-1])


def _geographical(rows: pd.DataFrame) -> Finding:
    own = rows[(rows.case == WHOLE) & (rows.utilities == 4)]
    places = {"the nearest": "to_nearest", "the second nearest": "to_second"}
    shares = pd.DataFrame({name: unrepaired(own, column) for name, column in places.items()})
    found = _paired(shares.set_index(own.repeat), *places)
    return found._replace(ours=f"the share of energy that goes, of 4 utilities, to {found.ours}")


def _meets_demand(rows: pd.DataFrame) -> Finding:
    failed = rows.unserved_kw > 1e-6
    if (rows.method == PRINTED).all():
        return never("it fell short or needed a repair", failed | (rows.repaired > 0))
    return never("it fell short", failed)


def _why_unmet(rows: pd.DataFrame) -> str:
    short, mended = rows.unserved_kw > 1e-6, (rows.repaired > 0) & (rows.unserved_kw <= 1e-6)
    return (
        f"In {mended.sum()} periods a repair found an allocation that serves all. "
        f"In {short.sum()} none was found."
    )


def _as_a_share(rows: pd.DataFrame) -> str:
    found = _rises(_log_ratios(rows))
    text = f"Profits shrink as utilities enter. Their ratio does grow; in logarithms: {found.ours}."
    return text if found.holds else ""


def _at_own_prices(rows: pd.DataFrame) -> str:
    """Say so if it is only the dearest utility's price that keeps profits up."""
    found = _falls("own_price_profit", WHOLE)(rows)
    text = f"It holds if each utility pays its own price, and not the highest: {found.ours}."
    return text if found.holds else ""


def repair_shares(rows: pd.DataFrame, column: str) -> list[str]:
    """Return a line on the mean of `column` for each kind of supply that needed our repair."""
    lines = []
    for supply, own in rows.groupby("case"):
        shares = own.groupby("utilities")[column].mean()
        listed, counts = ", ".join(map("{:.0%}".format, shares)), ", ".join(map(str, shares.index))
        lines += [f"{supply}: {listed} with {counts} utilities"] if shares.any() else []
    return lines


def _with_repairs(found: Finding, rows: pd.DataFrame) -> Finding:
    """Add the share of the paper's allocations that needed our repair."""
    shares = repair_shares(rows[rows.method == PRINTED], "repaired")
    if not shares:
        return found
    if found.holds is None and not found.turns_on:
        found = Finding(found.ours or "no data", None, "the number of unrepaired periods")
    return found._replace(ours=f"{found.ours} (periods that needed repair, {'; '.join(shares)})")


def _claim(costs: str, text: str, source: str, test: Test, explain: Explain | None = None) -> Claim:
    def of_costs(rows: pd.DataFrame) -> Finding:
        own = rows[rows.costs == costs]
        return _with_repairs(test(own), own)

    return Claim(
        f"{_PREFIXES[costs]}, {text}",
        source,
        of_costs,
        EACH_METHOD,
        explain and (lambda rows: explain(rows[rows.costs == costs])),
    )


def _nearly_equal(rows: pd.DataFrame) -> Finding:
    return vague(_ratios(rows)._replace(holds=None), "almost equal")


CLAIMS = (
    _claim(POOLED, "every demand is met exactly", "Table I", _meets_demand, _why_unmet),
    _claim(POOLED, "both policies give nearly the same profit", "Fig. 3", _nearly_equal),
    _claim(POOLED, "indivisible supply earns more", "Fig. 4", _higher_if_whole("profit")),
    _claim(POOLED, "the gap grows with the utilities", "Fig. 4", lambda rows: _rises(_gaps(rows))),
    _claim(
        POOLED,
        "more utilities need more adjustment",
        "Fig. 5",
        lambda rows: _rises(_by_count(rows, "adjusted_kw", WHOLE)),
    )._replace(methods=(PRINTED,)),
    _claim(
        POOLED, "divisible supply costs the utilities less", "Section V", _higher_if_whole("bill")
    ),
    _claim(PLACED, "every demand is met exactly", "Tables II and III", _meets_demand, _why_unmet),
    _claim(PLACED, "DERs are allocated geographically", "Fig. 7", _geographical),
    *(
        _claim(
            PLACED,
            f"more utilities mean {what} under {supply} supply",
            source,
            _falls(measure, supply),
            _at_own_prices if (measure, supply) == ("profit", WHOLE) else None,
        )
        for what, source, measure in (
            ("smaller losses", "Section IV.B", "loss_kw"),
            ("less profit", "Fig. 6", "profit"),
        )
        for supply in (SPLIT, WHOLE)
    ),
    _claim(PLACED, "indivisible supply earns more", "Fig. 6", _higher_if_whole("profit")),
    _claim(
        PLACED,
        "indivisible supply earns much more",
        "Abstract",
        lambda rows: vague(_ratios(rows), "much more"),
    ),
    _claim(
        PLACED,
        "the gap grows with the utilities",
        "Fig. 6",
        lambda r: _rises(_gaps(r)),
        _as_a_share,
    ),
    # Our default for divisible supply is the least cost, so under it this could not fail.
    _claim(
        PLACED, "indivisible supply calls on dearer DERs", "Section IV.B", _higher_if_whole("cost")
    )._replace(methods=(PRINTED,)),
    _claim(
        PLACED, "indivisible supply raises the price", "Section IV.B", _higher_if_whole("price")
    ),
    _claim(
        PLACED, "divisible supply costs the utilities less", "Section V", _higher_if_whole("bill")
    ),
)
