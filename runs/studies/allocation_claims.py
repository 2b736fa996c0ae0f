"""What the Allocation paper says of divisible and indivisible supply, and the test of each."""

import numpy as np
import pandas as pd

from dermarket.runs.studies.evidence import (
    PRINTED,
    Claim,
    Estimate,
    Explain,
    Finding,
    Test,
    all_of,
    by_repeat,
    estimate,
    exceeds,
    never,
    rises,
    within,
)

SPLIT, WHOLE = "divisible", "indivisible"
POOLED, PLACED = "independent", "by place"
COUNTS = (2, 4, 8)
_NAMES = [f"{count} utilities" for count in COUNTS]
_PREFIXES = {POOLED: "With costs independent of place", PLACED: "With costs by place"}


def _by_count(rows: pd.DataFrame, measure: str, supply: str) -> pd.DataFrame:
    table = by_repeat(rows[rows.case == supply], measure, "utilities")
    return table.reindex(columns=COUNTS).set_axis(_NAMES, axis=1)


def _gaps(rows: pd.DataFrame, measure: str = "profit") -> pd.DataFrame:
    """Return what indivisible supply adds to the DERs' profit."""
    return _by_count(rows, measure, WHOLE) - _by_count(rows, measure, SPLIT)


def _log_ratios(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the logarithm of indivisible over divisible profit, as the ratio has a long tail."""
    ratios = _by_count(rows, "profit", WHOLE) / _by_count(rows, "profit", SPLIT)
    return ratios.where(ratios > 0).apply(np.log)


def _ratio_within(rows: pd.DataFrame, rule: str, low: float, high: float) -> Finding:
    logs = _log_ratios(rows)
    ratios = (f"{Estimate(*np.exp(estimate(logs[name]))):.5g} with {name}" for name in _NAMES)
    holds = all_of(*(within("", logs[name], np.log(low), np.log(high)) for name in _NAMES)).holds
    return Finding(f"indivisible over divisible profit ({rule}): {', '.join(ratios)}", holds)


def _higher_if_whole(measure: str) -> Test:
    return lambda rows: exceeds(by_repeat(rows, measure), WHOLE, SPLIT)


def _falls(measure: str, supply: str) -> Test:
    return lambda rows: rises(_by_count(rows, measure, supply), _NAMES[::-1])


def _geographical(rows: pd.DataFrame) -> Finding:
    shares = by_repeat(rows[(rows.case == WHOLE) & (rows.utilities == 4)], "to_nearest")
    what = "of 4 utilities, the share of energy (most) that goes to a DER's nearest is"
    return within(what, shares[WHOLE], low=0.5, spec=".0%")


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
    found = rises(_log_ratios(rows))
    text = f"Profits shrink as utilities enter. Their ratio does grow; in logarithms: {found.ours}."
    return text if found.holds else ""


def _at_own_prices(rows: pd.DataFrame) -> str:
    """Say so if it is only the dearest utility's price that keeps profits up."""
    found = _falls("own_price_profit", WHOLE)(rows)
    text = f"It holds if each utility pays its own price, and not the highest: {found.ours}."
    return text if found.holds else ""


def _claim(
    costs: str,
    text: str,
    source: str,
    test: Test,
    explain: Explain | None = None,
) -> Claim:
    return Claim(
        f"{_PREFIXES[costs]}, {text}",
        source,
        lambda rows: test(rows[rows.costs == costs]),
        by_method=True,
        probed=costs == PLACED,
        explain=explain and (lambda rows: explain(rows[rows.costs == costs])),
    )


CLAIMS = (
    _claim(POOLED, "every demand is met exactly", "Table I", _meets_demand, _why_unmet),
    _claim(
        POOLED,
        "both policies give nearly the same profit",
        "Fig. 3",
        lambda rows: _ratio_within(rows, "to be within 5%", 0.95, 1.05),
    ),
    _claim(POOLED, "indivisible supply earns more", "Fig. 4", _higher_if_whole("profit")),
    _claim(POOLED, "the gap grows with the utilities", "Fig. 4", lambda rows: rises(_gaps(rows))),
    _claim(
        POOLED,
        "more utilities need more adjustment",
        "Fig. 5",
        lambda rows: rises(_by_count(rows, "adjusted_kw", WHOLE)),
    ),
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
    _claim(
        PLACED,
        "indivisible supply earns much more",
        "Abstract and Fig. 6",
        lambda rows: _ratio_within(rows, "to exceed 1.1", 1.1, np.inf),
    ),
    _claim(
        PLACED, "the gap grows with the utilities", "Fig. 6", lambda r: rises(_gaps(r)), _as_a_share
    ),
    _claim(
        PLACED, "indivisible supply calls on dearer DERs", "Section IV.B", _higher_if_whole("cost")
    ),
    _claim(
        PLACED, "indivisible supply raises the price", "Section IV.B", _higher_if_whole("price")
    ),
    _claim(
        PLACED, "divisible supply costs the utilities less", "Section V", _higher_if_whole("bill")
    ),
)
