"""What the Coalition paper says of prices and profits, and the test of each statement."""

import pandas as pd

from dermarket.runs.studies.evidence import (
    PRINTED,
    Finding,
    all_of,
    by_repeat,
    estimate,
    exceeds,
    highest,
    lowest,
    never,
    ordered,
    rises,
    vague,
    within,
)
from dermarket.runs.studies.square import extreme_hours
from dermarket.runs.studies.verdicts import EACH_METHOD, Claim

OPEN, FIT = "OPEN", "FIT"
TARIFF = 0.099  # per kWh, and the cap
SHARES = (0.2, 0.5, 0.7, 1.0)
# The fifths of Fig. 6: what they are ranked by, and whether they are its top.
KINDS = {
    "cheapest": ("cost_per_kwh", False),
    "biggest": ("capacity_kw", True),
    "smallest": ("capacity_kw", False),
    "dearest": ("cost_per_kwh", True),
}


def label(share: float) -> str:
    """Return the case of a coalition with this share of production."""
    return f"share {share:g}"


_COALITIONS = [label(share) for share in SHARES]
_SMALL, _WHOLE = _COALITIONS[0], _COALITIONS[-1]


def _partial(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of coalitions that leave some DERs outside."""
    return rows[rows.share < 1]


def _side_by_side(rows: pd.DataFrame, **measures: str) -> pd.DataFrame:
    means = rows.groupby("repeat")[list(measures.values())].mean()
    return means.set_axis(list(measures), axis=1)


def _same_price(rows: pd.DataFrame) -> Finding:
    prices = by_repeat(rows, "m_u")
    same = within("the ratio is", prices[_WHOLE] / prices[FIT], 1 - 1e-6, 1 + 1e-6)
    return all_of(same, highest(prices.drop(columns=_WHOLE), FIT))


def _between(rows: pd.DataFrame) -> Finding:
    pairs = (pair for case in _COALITIONS[:-1] for pair in ((case, OPEN), (FIT, case)))
    return ordered(by_repeat(rows, "m_u"), pairs)


def _has_a_peak(rows: pd.DataFrame) -> Finding:
    free = _partial(rows[rows.pivotal == 0])
    gains = (free.best_profit > free.open_profit * (1 + 1e-9)) & (free.at_cap == 0)
    what = "where outsiders can cover demand, the share of periods with a peak inside is"
    return within(what, gains.groupby(free.repeat).mean(), low=0, spec=".1%")


def _finds_the_best(rows: pd.DataFrame) -> Finding:
    own = _partial(rows)
    found = never("it missed by over 1%", own.profit < 0.99 * own.best_profit)
    sums = own.groupby("repeat")[["profit", "best_profit", "open_profit"]].sum()
    possible = sums.best_profit - sums.open_profit
    if (possible <= 1e-6 * sums.open_profit).all():
        return Finding("there was nothing to gain", None)
    gain = estimate((sums.profit - sums.open_profit) / possible)
    found = found._replace(ours=f"{found.ours}, and got {gain:.0%} of the possible gain")
    return vague(found, "finds")


def _sawtooth(rows: pd.DataFrame) -> str:
    own = _partial(rows)
    worst = (1 - own.profit / own.best_profit).max()
    return f"Profit has many peaks, and stopping at the first loses up to {worst:.0%} of the best."


def _small_may_lose(rows: pd.DataFrame) -> Finding:
    small = rows[rows.case == _SMALL]
    ours, holds, _ = never("they earned less", small.m_w < small.m_w_open * (1 - 1e-9))
    profits = {
        "OPEN's sellers": by_repeat(rows, "seller_profit")[OPEN],
        "the members": by_repeat(rows, "m_w")[_SMALL],
    }
    other = exceeds(pd.DataFrame(profits), *profits)
    return Finding(
        f"than the same DERs in the open market, {ours}. Beside other DERs: {other.ours}",
        None if holds is None else not holds,
        "which DERs the paper averages for OPEN" if holds and other.holds is not False else "",
    )


def _cannot_lose(rows: pd.DataFrame) -> str:
    return "The search starts at the open price and only moves for a gain, so it cannot lose."


def _sell_all(rows: pd.DataFrame) -> Finding:
    shares = by_repeat(rows, "sold_out")[OPEN]
    return vague(within("the share of such sellers is", shares, 0, spec=".1%"), "nearly always")


def _holds_back(rows: pd.DataFrame) -> Finding:
    sales = _side_by_side(_partial(rows), open="member_open_kw", inside="member_kw")
    found = exceeds(sales, "open", "inside")
    return found._replace(ours=f"kW sold by a member: {found.ours}")


def _lose_less(rows: pd.DataFrame) -> Finding:
    sums = _partial(rows).groupby("repeat").sum(numeric_only=True)
    shares = {who: sums[f"{who}_loss_kw"] / sums[f"{who}_kw"] for who in ("outsider", "member")}
    found = exceeds(pd.DataFrame(shares), *shares)
    return found._replace(ours=f"kW lost for each kW sold: {found.ours}")


def _peak_pays(rows: pd.DataFrame) -> Finding:
    hours = {
        "peak": extreme_hours(rows, "demand_kw"),
        "off-peak": extreme_hours(rows, "demand_kw", False),
    }
    markups = {name: _partial(part).groupby("repeat").markup.mean() for name, part in hours.items()}
    found = exceeds(pd.DataFrame(markups), *hours)
    return found._replace(ours=f"the mark-up: {found.ours}")


def _fifths(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.share == 0.7].groupby("repeat")[list(KINDS)].mean()


def _all_members_gain(rows: pd.DataFrame) -> Finding:
    own = rows.dropna(subset="worse_off")
    found = never("some member earned less", own.worse_off)
    shares = ", ".join(
        f"{v:.0%} at {case}" for case, v in by_repeat(own, "worse_off").mean().items()
    )
    fair = "our reading of a fair share, which the paper does not define"
    return Finding(f"{found.ours}. Members worse off: {shares}", found.holds, fair)


def _by_weight(rows: pd.DataFrame) -> str:
    own = rows.dropna(subset="worse_off")
    if (own.profit < own.open_profit * (1 - 1e-9)).any():
        return ""
    return (
        "The coalition as a whole never loses, so the cause is the sharing rule. It pays by supply "
        "and not by margin. The rule `gain` pays each member its open-market profit first."
    )


CLAIMS = (
    Claim(
        "A price taker that sells at all nearly always sells all that it has",
        "Section VI.A",
        _sell_all,
    ),
    Claim(
        "The coalition has a best price, between the open one and the cap", "Abstract", _has_a_peak
    ),
    Claim("BPA finds that price", "Table 1", _finds_the_best, (PRINTED,), _sawtooth, general=True),
    Claim(
        "OPEN has the lowest price",
        "Fig. 3",
        lambda r: lowest(by_repeat(r, "m_u"), OPEN),
        EACH_METHOD,
    ),
    Claim(
        "FIT and a coalition of all have the same price, the highest",
        "Fig. 3",
        _same_price,
        EACH_METHOD,
    ),
    Claim(
        "FIT costs the utility more than a coalition of all",
        "Fig. 3",
        lambda rows: exceeds(by_repeat(rows, "bill"), FIT, _WHOLE),
        EACH_METHOD,
    ),
    Claim("A smaller coalition's price lies between OPEN and FIT", "Fig. 3", _between, EACH_METHOD),
    Claim(
        "The price rises with the share",
        "Fig. 3",
        lambda r: rises(by_repeat(r, "m_u"), _COALITIONS),
        EACH_METHOD,
    ),
    Claim(
        "FIT is best for the DERs",
        "Fig. 4",
        lambda r: highest(by_repeat(r, "m_c_mean"), FIT),
        EACH_METHOD,
    ),
    Claim(
        "OPEN is worst for the DERs",
        "Fig. 4",
        lambda r: lowest(by_repeat(r, "m_c_mean"), OPEN),
        EACH_METHOD,
    ),
    Claim(
        "The mean profit of all DERs rises with the share",
        "Fig. 4",
        lambda rows: rises(by_repeat(rows, "m_c_mean"), _COALITIONS),
        EACH_METHOD,
    ),
    Claim(
        "The members' mean profit rises with the share",
        "Fig. 5",
        lambda rows: rises(by_repeat(rows, "m_w"), _COALITIONS),
        EACH_METHOD,
    ),
    Claim(
        "A coalition of 20% can earn less than in the open market",
        "Fig. 5",
        _small_may_lose,
        (PRINTED,),
        _cannot_lose,
    ),
    Claim("The coalition holds back output", "Section VIII.B", _holds_back, EACH_METHOD),
    Claim("Being nearer the target, members lose less on the way", "Section VIII.B", _lose_less),
    Claim(
        "A coalition raises the price more at peak demand",
        "Section VIII.B",
        _peak_pays,
        EACH_METHOD,
    ),
    Claim(
        "The cheapest and the biggest members earn more than the smallest",
        "Fig. 6",
        lambda rows: lowest(_fifths(rows).drop(columns="dearest"), "smallest"),
        EACH_METHOD,
    ),
    Claim(
        "The dearest members earn least",
        "Fig. 6",
        lambda r: lowest(_fifths(r), "dearest"),
        EACH_METHOD,
    ),
    Claim(
        "No member does worse than in the open market",
        "Section V, as the aim of the method",
        _all_members_gain,
        EACH_METHOD,
        _by_weight,
    ),
)
