"""Botsis et al., "Efficient Clustering of DERs in a Virtual Association"."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from dermarket.market.games.max_min import share_max_min
from dermarket.runs import Result, load_scenario, run
from dermarket.runs.studies import evidence, square, verdicts
from dermarket.runs.studies.clustering_claims import ALL, CLAIMS, FAIR, ONE
from dermarket.runs.studies.evidence import BOTH, DEFAULT, PRINTED, by_repeat, gather
from dermarket.runs.studies.open_market import open_dispatch
from dermarket.runs.studies.plots import footnote, panels
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.verdicts import Variant, record
from dermarket.runs.studies.voltages import at_both_voltages, volts

SETTINGS = square.DaySettings

_FAIR = {"market.mechanism": FAIR}
_CASES = (
    ({"case": ALL, "method": BOTH}, {"market.mechanism": ALL}),
    ({"case": ONE, "method": BOTH}, {"market.mechanism": ONE}),
    ({"case": FAIR, "method": PRINTED}, _FAIR | {"coalitions.cluster_price": "repriced"}),
    ({"case": FAIR, "method": DEFAULT}, _FAIR),
)
_NAMES = {
    ALL: "All in one market",
    ONE: "Only the cheapest cluster sells",
    FAIR: "Every cluster gets a share (fair sharing)",
}
_KEY = "The DERs are sorted by price into clusters, each just large enough to cover demand."
_SELLERS = " Profit is the mean of the DERs that sell, and their number differs from line to line."
_FIGURES = (
    ("fig2", "The price that the utility pays", "Buyer's price, EUR/kWh", "m_u"),
    ("fig3", "The DERs' total profit", "Profit of all DERs, EUR/h", "m_c_total"),
    ("fig4", "The mean profit of the DERs that sell", "A seller's profit, EUR/h", "m_w"),
)
_DEVIATIONS_KW = {"small": 0.1, "medium": 3.0, "large": 8.0}
_STEPS = (1e-6, 3e-6, 1e-5, 3e-5, 1e-4)  # for 1,000 DERs
_MOST_ROUNDS = 1000


def conduct(study: Study[square.DaySettings]) -> None:
    """Redraw Figs. 2 to 7, and test the claims."""
    at_both_voltages(study, _at_one_voltage, CLAIMS)
    day = square.square_day(study)
    square.check_stated_voltage(study, "Sections I and VI.B", day, square.FULL_WIND)
    shares = share_max_min(9.6, np.array([8.0, 1, 1, 14]), np.array([2.0, 1, 1, 2]))
    found = evidence.reproduces(shares, [3.8, 1, 1, 3.8])
    record(study, "The worked example of fair sharing", "Section V.C: [3.8, 1, 1, 3.8]", found)


def _at_one_voltage(study: Study[square.DaySettings]) -> None:
    day = square.square_day(study)
    repeats = study.repeats(20, 4)
    rows = _policies(study, day, repeats)
    square.note_shortage(study, rows.unserved_kw)
    study.notes.append(
        "As printed, fair_sharing prices each cluster's share by a new search. The weights of "
        "eq. 13 are ours under both methods, because the printed ones are negative."
    )
    for name, caption, label, measure in _FIGURES:
        key = _KEY + _SELLERS * (measure == "m_w")
        square.draw_day(study, name, caption, label, rows, measure, _NAMES, key)
    few = square.fewer(repeats)
    variants = square.day_variants(study, rows, lambda keys: _policies(study, day | keys, few))
    # Eq. 15 can also be read as paying each cluster its bid for the whole demand.
    at_bids = _policies(study, day | square.ONE_COST, few, at_bids=True)
    change = "all have one energy cost and each cluster is paid its bid"
    variants.append(Variant(f"{square.COSTS}; our reading of eq. 15", change, at_bids))
    verdicts.note_variants(study, variants)
    verdicts.judge(study, CLAIMS, rows, variants)
    peak = day | square.one_hour(max(day["utilities.town.demand_kw"]))
    _maps(study, peak, repeats)
    _fixed_steps(study, peak)


def _policies(
    study: Study[Any], day: dict[str, Any], repeats: int, at_bids: bool = False
) -> pd.DataFrame:
    return square.with_hours(study, gather(study, _CASES, day, partial(_measure, at_bids), repeats))


def _measure(at_bids: bool, result: Result) -> pd.DataFrame:
    """Return each hour's metrics, and how the DERs fare beside the open market of the same seed."""
    result = _paid_their_bids(result) if at_bids else result
    ders, clusters = result.dispatch, result["clusters"].groupby("period")
    opened = open_dispatch(result)
    cheap = opened.delivered_kw > 0
    by_der = pd.DataFrame(
        {
            "unpaid": ders.payout == 0,
            "at_a_loss": ders.payout < -1e-12,
            "worse_off": ders.payout < opened.payout - 1e-12,
            "cheap_revenue": ders.revenue.where(cheap),
            "cheap_profit": ders.payout.where(cheap),
            "dear_profit": ders.payout.where(~cheap),
        }
    )
    bids = clusters.bid_price_per_kwh
    by_period = (
        by_der.groupby(ders.period)
        .mean()
        .assign(
            first_size=clusters.members.first(),
            first_bid=bids.first(),
            out_of_order=bids.agg(lambda prices: float((prices.diff() < -1e-12).any())),
        )
    )
    return square.hourly(result).join(by_period, on="period")


def _paid_their_bids(result: Result) -> Result:
    """Return the result with the same sales, each at the price that its cluster first bid."""
    bids = result["clusters"].set_index(["period", "cluster"]).bid_price_per_kwh
    ders = result.dispatch.join(bids, on=["period", "coalition"])
    ders["revenue"] = ders.bid_price_per_kwh.fillna(0) * ders.delivered_kw
    ders["payout"] = ders.revenue - ders.cost
    price = ders.groupby("period").revenue.sum() / result.prices.supplied_kw
    tables = {"dispatch": ders, "prices": result.prices.assign(price_per_kwh=price)}
    return replace(result, tables={**result.tables, **tables})


def _maps(study: Study[Any], peak: dict[str, Any], repeats: int) -> None:
    """Draw Figs. 5 to 7 for the first seed, and test on all how far clusters follow distance."""
    market = peak | _FAIR | square.ONE_COST
    cases = [({"case": name}, {"ders.capacity_kw.std": kw}) for name, kw in _DEVIATIONS_KW.items()]
    rows = gather(study, cases, market, _places, repeats)
    for number, (name, kw) in enumerate(_DEVIATIONS_KW.items(), 5):
        ders = rows[(rows.case == name) & (rows.repeat == 0)][
            ["x_km", "y_km", "capacity_kw", "cluster"]
        ]
        figure, (panel,) = panels()
        figure.set_size_inches(8.6, 6.4)
        colours = colormaps["viridis"](np.linspace(0, 0.9, ders.cluster.max()))
        for cluster, members in ders.groupby("cluster"):
            look: dict[str, Any] = {"color": colours[int(str(cluster)) - 1], "linewidth": 0}
            panel.scatter(
                members.x_km,
                members.y_km,
                1.6 * members.capacity_kw,
                label=f"Cluster {cluster}",
                **look,
            )
        panel.scatter(0, 0, 220, color="red", marker="*", edgecolor="white", label="Buyer")
        panel.set(xlabel="West to east, km", ylabel="South to north, km", aspect="equal")
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        footnote(
            figure,
            f"{_KEY} Cluster 1 is cheapest, and the last has the rest. A dot is a DER, and its "
            f"area its capacity. Capacities have a standard deviation of {kw:g} kW. All DERs have "
            "one energy cost, so prices differ only by the losses on lines of "
            f"{volts(study.settings.voltage_kv)}.",
        )
        caption = (
            f"The clusters when capacities have a {name} deviation ({kw:g} kW), for the first "
            f"seed, at {volts(study.settings.voltage_kv)}."
        )
        study.figure(f"fig{number}", figure, ders, caption)
    ranks = by_repeat(rows, "by_distance")
    what = "the rank correlation of cluster and distance is"
    found = evidence.vague(evidence.within(what, ranks["small"], low=0), "location-based")
    record(study, "With like capacities, clusters are rings round the target", "Fig. 5", found)
    found = evidence.rises(ranks, list(_DEVIATIONS_KW)[::-1])
    text = "The more capacities differ, the less clusters follow distance"
    record(study, text, "Figs. 5 to 7", found)


def _places(result: Result) -> pd.DataFrame:
    ders = result.scenario.setup.ders
    assert ders.position_km is not None
    x_km, y_km = ders.position_km.T
    cluster = result.dispatch.coalition.str.removeprefix("cluster ").astype(int)
    by_distance = cluster.corr(pd.Series(np.hypot(x_km, y_km)), "spearman")
    columns = {"x_km": x_km, "y_km": y_km, "capacity_kw": ders.capacity_kw, "cluster": cluster}
    return pd.DataFrame(columns).assign(by_distance=by_distance)


def _fixed_steps(study: Study[square.DaySettings], peak: dict[str, Any]) -> None:
    """Run DFA as printed, outside a sweep because here a search that fails is the result."""
    scenario = load_scenario("square-1000", peak | {"seed": study.settings.seed})
    fixed = {"market.price_rule": "fixed_step", "market.max_rounds": _MOST_ROUNDS}
    steps = [step * 1000 / study.settings.ders for step in _STEPS]
    results = [run(scenario), *(run(scenario.changed(fixed | {"market.step": s})) for s in steps)]
    table = pd.concat(r.prices[["status", "converged", "rounds", "price_per_kwh"]] for r in results)
    table.insert(0, "step", ["adaptive", *(f"{step:.3g}" for step in steps)])
    study.table("steps", table)
    outcomes = [
        f"{row.step}: {f'{row.rounds} rounds' if row.converged else row.status}"
        for row in table.itertuples()
    ]
    settled = table.converged.iloc[1:]
    found = evidence.Finding(
        "step " + "; ".join(outcomes[1:]),
        bool(settled.any()),
        "the step, which the paper does not give",
    )
    record(
        study,
        f"DFA reaches the price that meets demand ({PRINTED})",
        "Algorithm 1",
        found,
        f"Of {len(steps)} steps, {settled.sum()} settle within {_MOST_ROUNDS} rounds.",
    )
