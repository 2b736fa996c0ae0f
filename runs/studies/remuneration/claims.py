"""What the text of the Remuneration paper says of its results.

Its campus is unpublished, so only its own arithmetic can hold or differ.
"""

from typing import Any

import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies.evidence import PRINTED, estimate, within
from dermarket.runs.studies.remuneration.days import PERIOD, SHORTAGE, TABLE_1, Days
from dermarket.runs.studies.study import Study

_CAMPUS = "the campus's unpublished loads, capacities and prices"
_ROUNDING_KW = 1e-4


def judge(study: Study[Any], days: Days) -> None:
    """Add every claim, in the order of the text."""
    day = days.first[PRINTED]
    judge_schedule(study, day.prices, days.no_shortage.prices)
    judge_arithmetic(study, days.replayed)
    judge_profit(study, days)
    judge_shifting(study, day["shifting"].set_index("case"))
    study.claim(
        "The use of the resources is fair (4)",
        "fair",
        "",
        None,
        turns_on="a measure of fairness, which the paper does not give",
    )


def _given_up_kw(prices: pd.DataFrame) -> pd.Series:
    return prices.reduction_kw + prices.curtailment_kw + prices.shift_out_kw


def judge_schedule(study: Study[Any], prices: pd.DataFrame, no_shortage: pd.DataFrame) -> None:
    """Judge what the text says of Fig. 3."""
    early = prices.period.isin(SHORTAGE)
    with_it, without = (_given_up_kw(one)[early].sum() for one in (prices, no_shortage))
    study.claim(
        "The supplier's shortage makes the aggregator use DR (Fig. 3)",
        "more DR in those periods than without a shortage",
        f"{with_it:.1f} kWh, and {without:.1f} kWh without the shortage",
        with_it > without + _ROUNDING_KW,
        f"The aggregator buys at most {prices.supplier_kw[early].max():.1f} kW of the 50 kW that "
        "are left, because DR and free shifting are cheaper. The paper's own Table 3 buys nothing "
        "from the supplier, so its limit cannot bind there either.",
        _CAMPUS,
    )
    share = prices.dg_kw.sum() / prices.supplied_kw.sum()
    study.claim(
        "The cheaper DG has a high penetration (Fig. 3)",
        "high",
        f"{share:.1%} of the supply",
        None,
        turns_on=f'{_CAMPUS}; a threshold for "high"',
    )
    short = prices.dg_kw < prices.load_kw - _ROUNDING_KW
    buying = prices[prices.supplier_kw > _ROUNDING_KW]
    study.claim(
        "DR makes up what DG cannot cover, which avoids buying from the grid (Fig. 3, Table 3)",
        "nothing is bought",
        f"{buying.supplier_kw.sum():.1f} kWh are bought, in {len(buying)} periods",
        buying.empty,
        turns_on=_CAMPUS,
    )
    out_kw, in_kw = prices.shift_out_kw, prices.shift_in_kw
    study.claim(
        "Shifting moves load out of the periods in which DG falls short (Fig. 3)",
        "more leaves them than enters",
        f"{out_kw[short].sum():.1f} kWh leave them, and {in_kw[short].sum():.1f} kWh enter",
        out_kw[short].sum() > in_kw[short].sum() + _ROUNDING_KW,
        turns_on=_CAMPUS,
    )


def judge_arithmetic(study: Study[Any], replayed: Result) -> None:
    """Judge the figures that follow from the paper's own Table 1, to within their rounding."""
    summary = replayed.summary
    sold_kwh, revenue = summary["sold_kwh"], summary["market_revenue"]
    pay = summary["dg_pay"] + summary["dr_pay"]
    slip = "It does not follow from the paper's other figures."
    for claim, paper, ours, margin in (
        ("Table 1's groups, all accepted, sell 489.62 kWh", 489.62, sold_kwh, 0.005 * len(TABLE_1)),
        ("Table 1's groups earn 47.78 at 0.0976 (Table 2)", 47.78, revenue, 0.00005 * sold_kwh),
        ("Table 1's tariffs, to two decimals, cost 24.94 (Table 2)", 24.94, pay, 0.005 * sold_kwh),
        ("That revenue less 24.94 is a profit of 22.84 (Table 2)", 22.84, revenue - 24.94, 0.03),
        ("That revenue less 24.94 is a profit of 24.10 (3)", 24.10, revenue - 24.94, 0.03),
    ):
        found = f"{ours:.2f}, and the paper's rounding allows ± {margin:.2f}"
        study.claim(claim, f"{paper:.2f}", found, abs(ours - paper) <= margin, slip)


def judge_profit(study: Study[Any], days: Days) -> None:
    """Judge the aggregator's profit."""
    printed = days.periods[days.periods.method == PRINTED]
    period = printed[printed.period == PERIOD]
    study.claim(
        f"The groups, energy and profit that the campus has in period {PERIOD} (Tables 1 and 2)",
        "489.62 kWh and 22.84",
        f"{estimate(period.sold_kw):.2f} kWh and {estimate(period.profit):.2f}",
        None,
        turns_on=_CAMPUS,
    )
    found = within("its profit is", period.profit, low=0, spec=".2f")
    losses = (printed.groupby("period").profit.mean() < 0).sum()
    found = found._replace(ours=f"{found.ours}; it makes a loss in {losses} periods of the day")
    claim = f"Even a small aggregator makes a profit in period {PERIOD} (3)"
    study.claim(claim, "above 0", found.ours, found.holds, turns_on=_CAMPUS)
    study.claim(
        "The profit depends on negotiation and on competition (3)",
        "it depends",
        "",
        None,
        "The paper's market has a given price and no other bidders, and so has ours.",
        "a model of negotiation, which the paper does not give",
    )


def judge_shifting(study: Study[Any], cases: pd.DataFrame) -> None:
    """Judge Table 3."""
    shifting, fixed = cases.loc["with_shifting"], cases.loc["more_supply"]
    for column, claim, paper, sign in (
        ("operation_cost", "Shifting lowers the total cost", "286.41 against 300.27", -1),
        ("supplier_cost", "Shifting lowers the cost of the supplier", "0 against 20.40", -1),
        ("distributed_cost", "Shifting raises the cost of DG and DR", "286.41 against 279.87", 1),
    ):
        ours = f"{shifting[column]:.2f} against {fixed[column]:.2f}"
        holds = sign * (shifting[column] - fixed[column]) > 0.005
        study.claim(f"{claim} (Table 3)", paper, ours, holds, turns_on=_CAMPUS)
    saving = 1 - shifting.operation_cost / fixed.operation_cost
    claim = "The size of the costs, and of the saving from shifting (Table 3)"
    study.claim(claim, f"{1 - 286.41 / 300.27:.1%}", f"{saving:.1%}", None, turns_on=_CAMPUS)
    unserved_kwh = cases.unserved_kwh["without_shifting"]
    study.claim(
        "Without shifting, the balance takes 50 kW more from the supplier (3)",
        "no balance without them, and a balance with them",
        f"{unserved_kwh:.1f} kWh go unserved without them, and {fixed.unserved_kwh:.1f} with them",
        unserved_kwh > _ROUNDING_KW > fixed.unserved_kwh,
        turns_on=_CAMPUS,
    )
