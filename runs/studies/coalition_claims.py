"""What the Coalition paper says of prices and profits, and the test of each statement."""

import pandas as pd

from dermarket.runs.studies.evidence import (
    Claim,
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
    within,
)
from dermarket.runs.studies.square import quarter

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
    inside = (
        ((free.best_profit > free.open_profit) & (free.at_cap == 0)).groupby(free.repeat).mean()
    )
    what = "where outsiders can cover demand, the share of periods (most) with a peak inside is"
    return within(what, inside, low=0.5, spec=".1%")


def _finds_the_best(rows: pd.DataFrame) -> Finding:
    own = _partial(rows)
    found = never("it missed by over 1%", own.profit < 0.99 * own.best_profit)
    sums = own.groupby("repeat")[["profit", "best_profit", "open_profit"]].sum()
    possible = sums.best_profit - sums.open_profit
    if (possible <= 1e-6 * sums.open_profit).all():
        return Finding("there was nothing to gain", None)
    gain = estimate((sums.profit - sums.open_profit) / possible)
    return found._replace(ours=f"{found.ours}, and got {gain:.0%} of the possible gain")


def _sawtooth(rows: pd.DataFrame) -> str:
    own = _partial(rows)
    worst = (1 - own.profit / own.best_profit).max()
    return f"Profit has many peaks, and stopping at the first loses up to {worst:.0%} of the best."


def _small_may_lose(rows: pd.DataFrame) -> Finding:
    small = rows[rows.case == _SMALL]
    ours, holds = never("they earned less", small.m_w < small.m_w_open * (1 - 1e-9))
    gain = exceeds(_side_by_side(small, inside="m_w", open="m_w_open"), "inside", "open")
    return Finding(f"{ours}; {gain.ours}", None if holds is None else not holds)


def _other_set(rows: pd.DataFrame) -> str:
    cause = "The search starts at the open price and only moves for a gain, so it cannot lose."
    profits = {
        "OPEN's sellers": by_repeat(rows, "seller_profit")[OPEN],
        "the members": by_repeat(rows, "m_w")[_SMALL],
    }
    found = exceeds(pd.DataFrame(profits), *profits)
    seems = f" A loss does appear if different sets are compared: {found.ours}."
    return cause + (f"{seems} Whether the paper did so is not established." if found.holds else "")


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
    hours = {"peak": quarter(rows, "demand_kw"), "off-peak": quarter(rows, "demand_kw", False)}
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
    return found._replace(ours=f"{found.ours}. Members worse off: {shares}")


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
        lambda rows: within(
            "the share of such sellers (to exceed 90%) is",
            by_repeat(rows, "sold_out")[OPEN],
            0.9,
            spec=".1%",
        ),
    ),
    Claim(
        "The coalition has a best price, between the open one and the cap", "Abstract", _has_a_peak
    ),
    Claim("BPA finds that price", "Table 1", _finds_the_best, True, _sawtooth),
    Claim("OPEN has the lowest price", "Fig. 3", lambda r: lowest(by_repeat(r, "m_u"), OPEN), True),
    Claim(
        "FIT and a coalition of all have the same price, the highest", "Fig. 3", _same_price, True
    ),
    Claim(
        "FIT costs the utility more than a coalition of all",
        "Fig. 3",
        lambda rows: exceeds(by_repeat(rows, "bill"), FIT, _WHOLE),
        True,
    ),
    Claim("A smaller coalition's price lies between OPEN and FIT", "Fig. 3", _between, True),
    Claim(
        "The price rises with the share",
        "Fig. 3",
        lambda r: rises(by_repeat(r, "m_u"), _COALITIONS),
        True,
    ),
    Claim(
        "FIT is best for the DERs", "Fig. 4", lambda r: highest(by_repeat(r, "m_c_mean"), FIT), True
    ),
    Claim(
        "OPEN is worst for the DERs",
        "Fig. 4",
        lambda r: lowest(by_repeat(r, "m_c_mean"), OPEN),
        True,
    ),
    Claim(
        "The mean profit of all DERs rises with the share",
        "Fig. 4",
        lambda rows: rises(by_repeat(rows, "m_c_mean"), _COALITIONS),
        True,
    ),
    Claim(
        "The members' mean profit rises with the share",
        "Fig. 5",
        lambda rows: rises(by_repeat(rows, "m_w"), _COALITIONS),
        True,
    ),
    Claim(
        "A coalition of 20% can earn less than in the open market",
        "Fig. 5",
        _small_may_lose,
        True,
        _other_set,
    ),
    Claim("The coalition holds back output", "Section VIII.B", _holds_back, True),
    Claim("Being nearer the target, members lose less on the way", "Section VIII.B", _lose_less),
    Claim("A coalition raises the price more at peak demand", "Section VIII.B", _peak_pays, True),
    Claim(
        "The cheapest and the biggest members earn more than the smallest",
        "Fig. 6",
        lambda rows: lowest(_fifths(rows).drop(columns="dearest"), "smallest"),
        True,
    ),
    Claim(
        "The dearest members earn least", "Fig. 6", lambda r: lowest(_fifths(r), "dearest"), True
    ),
    Claim(
        "No member does worse than in the open market",
        "Section V, as the aim of the method",
        _all_members_gain,
        True,
        _by_weight,
    ),
)
