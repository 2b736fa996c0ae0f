"""What the Clustering paper says of its three policies, and the test of each statement."""

import pandas as pd

from dermarket.runs.studies.evidence import (
    Finding,
    all_of,
    by_repeat,
    estimate,
    exceeds,
    highest,
    lowest,
    never,
    vague,
    within,
)
from dermarket.runs.studies.square import extreme_hours
from dermarket.runs.studies.verdicts import EACH_METHOD, Claim, Explain, Test

ALL, ONE, FAIR = "all_together", "one_cluster", "fair_sharing"


def _by_hour(rows: pd.DataFrame, measure: str, case: str) -> pd.Series:
    return rows[rows.case == case].set_index(["repeat", "hour"])[measure].sort_index()


def _adding_never_raises(rows: pd.DataFrame) -> Finding:
    sets = (_by_hour(rows, "first_bid", case) for case in (FAIR, ONE, ALL))
    steps = pd.concat(sets, axis=1, ignore_index=True).diff(axis=1).max(axis=1)
    covered = _by_hour(rows, "unserved_kw", ALL).reindex(steps.index) < 1e-6
    return never("a larger set was dearer", steps[covered] > 1e-9)


def _undercut(rows: pd.DataFrame) -> Finding:
    def taken_in(hours: pd.DataFrame) -> pd.Series:
        sizes = by_repeat(hours, "first_size")
        return sizes[ONE] - sizes[FAIR]

    hours = {
        "ample hours": extreme_hours(rows, "plenty"),
        "tight hours": extreme_hours(rows, "plenty", False),
    }
    found = exceeds(pd.DataFrame({name: taken_in(part) for name, part in hours.items()}), *hours)
    return found._replace(ours=f"DERs that the first cluster must take in: {found.ours}")


def _slightly_above(rows: pd.DataFrame, measure: str) -> Finding:
    table = by_repeat(rows, measure)
    return vague(
        within("it is higher by", table[ONE] / table[ALL] - 1, 1e-9, spec=".2%"), "slightly"
    )


def _slopes(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the least-squares slope of the price on production over demand."""
    rows = rows.dropna(subset="m_u")
    spread = rows.plenty - rows.groupby(["repeat", "case"]).plenty.transform("mean")
    rows = rows.assign(both=spread * rows.m_u, square=spread**2)
    return by_repeat(rows, "both") / by_repeat(rows, "square")


def _shift(rows: pd.DataFrame) -> Finding:
    peak = extreme_hours(rows, "demand_kw")
    if peak.dear_profit.isna().all():
        return Finding("all sell in the open market", None, "which DERs count as dear")
    cheap = exceeds(by_repeat(peak, "cheap_profit"), ALL, FAIR)
    dear = exceeds(by_repeat(peak, "dear_profit"), FAIR, ALL)
    return all_of(cheap, dear)._replace(ours=f"cheap DERs: {cheap.ours}; the others: {dear.ours}")


def _all_gain(rows: pd.DataFrame) -> Finding:
    ample = extreme_hours(rows[rows.case == FAIR], "plenty")
    found = never("some DER earned less than under all_together", ample.worse_off)
    more = f"{ample.worse_off.mean():.0%} of DERs, at {ample.plenty.mean():.1f} times the demand"
    return found._replace(ours=f"{found.ours}: {more}")


def _all_profit(rows: pd.DataFrame) -> Finding:
    fair = rows[(rows.case == FAIR) & (rows.production_kw > 0)]
    found = never("some DER had no profit", fair.unpaid + fair.at_a_loss)
    shares = (
        f"{fair.unpaid.mean():.3%} of DERs sell nothing, {fair.at_a_loss.mean():.1%} make a loss"
    )
    return found._replace(ours=f"{found.ours}: {shares}")


def _no_profit(rows: pd.DataFrame) -> str:
    return _below_cost(rows) or (
        "A DER whose cost is above its cluster's bid has no weight in eq. 14, so it sells nothing."
    )


def _steadiest(rows: pd.DataFrame) -> Finding:
    rows = rows.assign(deviation=rows.groupby(["repeat", "case"]).m_w.transform("std"))
    deviation = by_repeat(rows, "deviation")
    found = lowest(deviation, FAIR)
    relative = lowest(deviation / by_repeat(rows, "m_w").abs(), FAIR)
    opposed = {found.holds, relative.holds} == {True, False}
    return Finding(
        f"its deviation over the day: {found.ours}. As a share of its mean: {relative.ours}",
        found.holds,
        "whether steadiness is measured in money or as a share of income" * opposed,
    )


def _below_cost(rows: pd.DataFrame) -> str:
    share = estimate(by_repeat(rows, "at_a_loss")[FAIR])
    text = f"The new price search pays {share:.0%} of the DERs less than their cost."
    return text if share.mean > 0 else ""


def _rationed(rows: pd.DataFrame) -> str:
    """Say what becomes of the DERs that would sell in the open market."""
    ample = extreme_hours(rows, "plenty")
    revenue = by_repeat(ample, "cheap_revenue")
    share = estimate(revenue[FAIR] / revenue[ALL])
    text = (
        "The cheapest cluster keeps its own low price and must share demand with all the others: "
        f"in ample hours its DERs keep {share:.0%} of their revenue."
    )
    return text if share.high < 1 else ""


def _price(rows: pd.DataFrame) -> pd.DataFrame:
    return by_repeat(rows, "m_u")


def _profit(rows: pd.DataFrame) -> pd.DataFrame:
    return by_repeat(rows, "m_c_total")


def _of_fair(text: str, source: str, test: Test, explain: Explain | None = None) -> Claim:
    return Claim(text, source, test, EACH_METHOD, explain)


CLAIMS = (
    Claim(
        "Adding DERs to a cluster never raises its price",
        "Statement 2",
        _adding_never_raises,
        general=True,
    ),
    Claim(
        "Each cluster of K-MMA is at least as dear as the one before",
        "Section IV.C",
        lambda rows: never(
            "a later one was cheaper", rows.out_of_order[rows.case == FAIR].dropna()
        ),
        general=True,
    ),
    Claim(
        "The others can undercut the first cluster above all when supply is ample",
        "Section V.B",
        _undercut,
    ),
    _of_fair("all_together has the lowest price", "Fig. 2", lambda r: lowest(_price(r), ALL)),
    Claim(
        "one_cluster's price is slightly above that of all_together",
        "Fig. 2",
        lambda rows: _slightly_above(rows, "m_u"),
    ),
    _of_fair("fair_sharing has the highest price", "Fig. 2", lambda r: highest(_price(r), FAIR)),
    _of_fair(
        "fair_sharing's price depends the most on production over demand",
        "Fig. 2",
        lambda rows: highest(_slopes(rows).abs(), FAIR),
    ),
    _of_fair(
        "fair_sharing's price rises with production over demand",
        "Fig. 2",
        lambda rows: within("the slope is", _slopes(rows)[FAIR], low=0),
    ),
    _of_fair(
        "fair_sharing gives the highest total profit",
        "Fig. 3",
        lambda rows: highest(_profit(rows), FAIR),
        _below_cost,
    ),
    _of_fair(
        "all_together gives the lowest total profit",
        "Fig. 3",
        lambda rows: lowest(_profit(rows), ALL),
        _below_cost,
    ),
    Claim(
        "one_cluster gives slightly more profit than all_together",
        "Fig. 3",
        lambda rows: _slightly_above(rows, "m_c_total"),
    ),
    _of_fair(
        "In peak hours fair_sharing gives the lowest total profit",
        "Fig. 3",
        lambda rows: lowest(_profit(extreme_hours(rows, "demand_kw")), FAIR),
    ),
    _of_fair(
        "In peak hours it moves profit from cheap DERs to dear ones", "Fig. 3", _shift, _below_cost
    ),
    _of_fair("With ample supply every DER gains by fair_sharing", "Fig. 3", _all_gain, _rationed),
    _of_fair(
        "one_cluster gives the winners the highest mean profit",
        "Fig. 4",
        lambda rows: highest(by_repeat(rows, "m_w"), ONE),
    ),
    _of_fair(
        "one_cluster leaves the largest share of DERs without a sale",
        "Section VI.C",
        lambda rows: highest(by_repeat(rows, "unpaid"), ONE),
    ),
    _of_fair(
        "The cheapest DERs earn most under fair_sharing when demand is small",
        "Sections VI.C and VII",
        lambda rows: highest(by_repeat(extreme_hours(rows, "plenty"), "cheap_profit"), FAIR),
        _rationed,
    ),
    _of_fair(
        "Under fair_sharing every DER makes a profit",
        "Sections VI.C and VII",
        _all_profit,
        _no_profit,
    ),
    _of_fair("fair_sharing gives the steadiest income", "Fig. 4", _steadiest),
)
