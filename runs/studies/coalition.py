"""Botsis, Doulamis and Varvarigos, "Fair Pricing Mechanism for Coalitions in Rural Areas"."""

from typing import Any

import numpy as np
import pandas as pd

from dermarket.market.curves import QuadraticCurve
from dermarket.market.games.max_min import share_max_min
from dermarket.runs import Result
from dermarket.runs.studies import evidence, square, verdicts
from dermarket.runs.studies.coalition_claims import CLAIMS, FIT, KINDS, OPEN, SHARES, TARIFF, label
from dermarket.runs.studies.evidence import BOTH, DEFAULT, PRINTED, by_repeat, gather
from dermarket.runs.studies.open_market import open_dispatch
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.verdicts import Variant, record
from dermarket.runs.studies.voltages import at_both_voltages

SETTINGS = square.DaySettings

_OTHER_STEPS = (10, 1000)
_FIGURES = (
    ("fig3", "The price that the utility pays", "Buyer's price, EUR/kWh", "m_u"),
    ("fig4", "The mean profit of all DERs", "A DER's profit, EUR/h", "m_c_mean"),
    (
        "fig5",
        "The mean profit of the members, or without a coalition of all DERs",
        "A member's profit, EUR/h",
        "m_w",
    ),
)
_KEY = (
    f"The price cap and the feed-in tariff are both {TARIFF:g} EUR/kWh. Under the tariff the buyer "
    "takes all that is offered, even beyond its demand."
)
_MEANS = {
    "m_c_mean": " Profit is the mean of all DERs, members or not.",
    "m_w": (
        " Members are the DERs nearest the buyer, which also lose the least on the lines. "
        "Without a coalition, profit is the mean of all DERs, near and far."
    ),
}
_NAMES = {
    OPEN: "Open market",
    FIT: "Feed-in tariff",
    **{label(share): f"Coalition with {share:.0%} of production" for share in SHARES},
    **{kind: f"The {kind} fifth of members" for kind in KINDS},
}


def conduct(study: Study[square.DaySettings]) -> None:
    """Redraw Figs. 3 to 6, and test the claims."""
    at_both_voltages(study, _at_one_voltage, CLAIMS)
    _equation_16(study, study.repeats(15, 4))
    square.check_stated_voltage(study, "Section VIII.A", square.square_day(study), square.FULL_WIND)
    shares = share_max_min(24, np.array([10.0, 3, 5, 15]), np.array([2.0, 1, 1, 2]))
    found = evidence.reproduces(shares, [8.4, 3, 4.2, 8.4])
    record(
        study, "The worked example of weighted max-min", "Section VII.B: [8.4, 3, 4.2, 8.4]", found
    )
    study.claim(
        "The open price is far below the DERs' average total cost",
        "Abstract and Section II",
        "",
        None,
        "For your own, see levelised_cost_per_kwh in a run's ders.csv.",
        "the unpublished investment costs",
    )


def _at_one_voltage(study: Study[square.DaySettings]) -> None:
    day = square.square_day(study)
    repeats = study.repeats(15, 4)
    rows = _shares(study, day, repeats)
    square.note_shortage(study, rows.unserved_kw)
    study.notes.append(
        "As printed, the coalition stops at the first fall in its profit. The paper gives no step: "
        "ours is a hundredth of the range from the open price to the highest possible one."
    )
    for name, caption, axis, measure in _FIGURES:
        key = _KEY + _MEANS.get(measure, "")
        square.draw_day(study, name, caption, axis, rows, measure, _NAMES, key, log=True)
    kinds = rows[rows.share == 0.7].drop(columns="case")
    kinds = pd.concat(kinds.assign(case=kind, m_w_kind=kinds[kind]) for kind in KINDS)
    caption = "The mean profit of fifths of the members, in a coalition with 70% of production"
    axis = "A member's profit, EUR/h"
    key = "The coalition has 70% of production. Its members are ranked by cost, and by capacity."
    square.draw_day(study, "fig6", caption, axis, kinds, "m_w_kind", _NAMES, key, log=True)
    few = square.fewer(repeats)
    variants = square.day_variants(study, rows, lambda keys: _shares(study, day | keys, few))
    variants += [
        Variant(
            "BPA's step, which the paper does not give",
            f"BPA has {steps} steps",
            _shares(study, day, few, steps),
            of_market=False,
        )
        for steps in _OTHER_STEPS
    ]
    cheaper = _shares(study, day | {"ders.cost_per_kwh": {"min": 0.01, "max": 0.03}}, few)
    variants.append(
        Variant(square.COSTS, "costs are a third, and so further below the cap", cheaper)
    )
    uncapped = rows.assign(**{kind: rows[f"{kind}_uncapped"] for kind in KINDS})
    caps = "the caps of the sharing rule, which the paper does not give"
    variants.append(Variant(caps, "a member's share has no cap", uncapped))
    verdicts.note_variants(study, variants)
    verdicts.judge(study, CLAIMS, rows, variants)
    _without_cap(study, day, repeats)


def _shares(study: Study[Any], day: dict[str, Any], repeats: int, steps: int = 0) -> pd.DataFrame:
    """Return the rows of every case. With `steps`, only as printed and with so many steps."""
    printed = {"pricing": "first_peak"} | ({"first_peak_steps": steps} if steps else {})
    methods: dict[str, dict[str, Any]] = {PRINTED: printed} | ({} if steps else {DEFAULT: {}})
    cases = [
        ({"case": OPEN, "share": np.nan, "method": BOTH}, {}),
        *(
            ({"case": label(share), "share": share, "method": method}, _coalition(share, **keys))
            for share in SHARES
            for method, keys in methods.items()
        ),
        ({"case": FIT, "share": np.nan, "method": BOTH}, {"market.mechanism": "feed_in"}),
    ]
    capped = day | {"market.price_cap": TARIFF}
    return square.with_hours(study, gather(study, cases, capped, _measure, repeats))


def _coalition(share: float, **keys: Any) -> dict[str, Any]:
    block = {"production_share": share, **keys}
    return {"market.mechanism": "coalition", "coalitions": block}


def _measure(result: Result) -> pd.DataFrame:
    """Return each hour's metrics. Without a coalition, m_w is the mean of all DERs."""
    ders, prices = result.dispatch, result.prices
    rows = square.hourly(result).assign(bill=prices.price_per_kwh * prices.supplied_kw)
    rows = rows.rename(columns={"m_w": "seller_profit"})
    if "coalition_results" in result.tables:
        return rows.join(_of_coalition(result), on="period")
    available_kw = (
        result.scenario.setup.ders.availability[:, -1:] * result.scenario.setup.ders.capacity_kw
    )
    full = (ders.delivered_kw + ders.loss_kw) >= available_kw.ravel() * (1 - 1e-6)
    sold_out = full.where(ders.delivered_kw > 0).astype(float).groupby(ders.period).mean()
    return rows.assign(m_w=rows.m_c_mean, sold_out=sold_out)


def _of_coalition(result: Result) -> pd.DataFrame:
    """Return how members and outsiders fare in each hour, beside the same seed's open market."""
    ders, population = result.dispatch, result.scenario.setup.ders
    opened = open_dispatch(result)
    member = ders.coalition != ""
    columns = {
        "m_w": ders.payout.where(member),
        "m_w_open": opened.payout.where(member),
        "member_kw": ders.delivered_kw.where(member),
        "member_open_kw": opened.delivered_kw.where(member),
        "member_loss_kw": ders.loss_kw.where(member),
        "outsider_kw": ders.delivered_kw.where(~member),
        "outsider_loss_kw": ders.loss_kw.where(~member),
        "worse_off": (ders.payout < opened.payout - 1e-12).astype(float).where(member),
    }
    uncapped = _shared_without_caps(result, member)
    for kind, (column, top) in KINDS.items():
        values = pd.Series(np.resize(getattr(population, column), len(ders))).where(member)
        ranks = values.groupby(ders.period).rank(ascending=not top, pct=True, method="first")
        fifth = (ranks <= 0.2) & (values.nunique() > 1)
        columns |= {kind: ders.payout.where(fifth), f"{kind}_uncapped": uncapped.where(fifth)}
    own = result["coalition_results"].set_index("period")
    own = own[["profit", "best_profit", "open_profit", "pivotal", "at_cap"]].astype(float)
    markup = result["market_power"].set_index("period").markup
    return pd.DataFrame(columns).groupby(ders.period).mean().join([own, markup])


def _shared_without_caps(result: Result, member: pd.Series) -> pd.Series:
    """Return the coalition's profit shared in proportion to eq. 17's weights alone."""
    ders, grid, rows = result.scenario.setup.ders, result.scenario.spec.grid, result.dispatch
    assert ders.position_km is not None and grid is not None and grid.voltage_kv is not None
    k = square.OHM_PER_KM * np.hypot(*ders.position_km.T) / (1000 * grid.voltage_kv**2)
    produced_kw = ders.availability[:, ders.profile] * ders.capacity_kw
    limit_kw = 2 * produced_kw / (1 + np.sqrt(1 + 4 * k * produced_kw))
    curve = QuadraticCurve(ders.cost_per_kwh, ders.cost_per_kwh * k, limit_kw)
    wish_kw = member * np.ravel(curve.supply_kw(result.prices.price_per_kwh.to_numpy()[:, None]))
    totals = pd.DataFrame({"kw": wish_kw, "profit": member * rows.profit}).groupby(rows.period)
    return wish_kw * totals.profit.transform("sum") / totals.kw.transform("sum")


def _without_cap(study: Study[Any], day: dict[str, Any], repeats: int) -> None:
    """Raise the cap, and see whose price follows it."""
    caps = (1.0, 2.0)
    cases = [
        ({"share": share, "cap": cap}, _coalition(share) | {"market.price_cap": cap})
        for share in (0.3, 0.9)
        for cap in caps
    ]
    rows = gather(study, cases, day, _price_and_power, max(repeats // 4, 2))
    low, high = (rows[rows.cap == cap].set_index(["share", "repeat", "period"]) for cap in caps)
    both = low.join(high, how="inner", rsuffix="_high")
    follows = both.price_per_kwh_high > both.price_per_kwh * (1 + 1e-6)
    pivotal = both.pivotal > 0
    change = "when the cap went from 1 to 2 per kWh"
    record(
        study,
        "If the outsiders cannot cover demand, the coalition sets the price at will",
        "Abstract and Section VIII.B",
        evidence.never(f"{change}, the price stayed put", ~follows[pivotal], "such periods"),
    )
    record(
        study,
        "If they can, as with a link to the main grid, no cap is needed",
        "Section VIII.B",
        evidence.never(f"{change}, the price rose", follows[~pivotal], "such periods"),
    )


def _price_and_power(result: Result) -> pd.DataFrame:
    return result["coalition_results"][["period", "price_per_kwh", "pivotal"]]


def _equation_16(study: Study[Any], repeats: int) -> None:
    """Compare eq. 16 with the best price, in a small market where no capacity binds."""
    ders = {"count": 20, "capacity_kw": 1000, "cost_per_kwh": {"min": 0.04, "max": 0.05}}
    ders |= {"quadratic_cost": {"min": 0.001, "max": 0.002}}
    market = square.one_hour(400) | _coalition(0.5) | {"ders": ders, "grid": None}
    rows = gather(study, [({"case": "slack"}, {})], market, _three_prices, repeats)
    prices = {name: by_repeat(rows, name).slack for name in ("best", "eq16", "open")}
    ratio = prices["eq16"] / prices["best"]
    found = evidence.within("its price over the best one is", ratio, 1 - 1e-6, 1 + 1e-6)
    gap = (prices["eq16"] / prices["open"] - 1).abs().max()
    cause = f"It gives the open market's price, to within {gap:.0e}." if gap < 1e-6 else ""
    record(
        study, "Eq. 16 gives the best price when no capacity binds", "Section VII.A", found, cause
    )


def _three_prices(result: Result) -> dict[str, float]:
    ders, power = result.scenario.setup.ders, result["market_power"].iloc[0]
    a, b, demand_kw = ders.cost_per_kwh, ders.quadratic_cost, result.prices.demand_kw[0]
    eq16 = (2 * demand_kw + (a / b).sum()) / (1 / b).sum()
    return {"best": power.price_per_kwh, "open": power.open_price_per_kwh, "eq16": eq16}
