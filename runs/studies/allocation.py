"""Botsis et al., "Demand Allocation in Local RES Electricity Market Among Multiple Microgrids"."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dermarket.grid.arrays import Floats
from dermarket.market.allocation.packing import best_fit, cut_rooms, split_in_turn
from dermarket.runs import Result, load_scenario, run
from dermarket.runs.studies import evidence, square
from dermarket.runs.studies.allocation_claims import CLAIMS, COUNTS, PLACED, POOLED, SPLIT, WHOLE
from dermarket.runs.studies.evidence import DEFAULT, PRINTED, gather, means, of_method, record
from dermarket.runs.studies.plots import legend, lines, log_scale, panels, shade
from dermarket.runs.studies.study import Study

SETTINGS = square.SquareSettings

_COST_RANGE = {"min": 0.11, "max": 0.16}
_MEAN_COST = 0.135
_DEVIATION = 0.2  # of the utilities' demands, as a share of their mean
_MEAN_OHM = 0.2 * 150 * 0.5214  # the mean distance of two points in a square is 0.5214 sides
_PAPERS_WAY = {POOLED: "pooled", PLACED: "by_place"}
_PROFIT = "Profit of all DERs, per hour"


def conduct(study: Study[square.SquareSettings]) -> None:
    """Redraw Figs. 3 to 7, and test the claims."""
    totals_kw = np.linspace(4, 7, 2 if study.quick else 3) * study.settings.ders
    market = square.square(study) | {"periods.count": len(totals_kw), "profiles.wind": 1.0}
    market |= {"market.cost_gap": False}
    study.notes += [
        "Each period is one level of demand. The utilities' demands are evenly spaced quantiles "
        "of a normal whose deviation is 20% of its mean, and their places are random.",
        "Profits are at the paper's market price, the highest of any utility. profits.csv also "
        "has them at each utility's own price, which is what dermarket pays.",
    ]
    repeats = {PRINTED: study.repeats(20, 5), DEFAULT: study.repeats(7, 2)}  # ours takes longer
    runs = partial(_rows, study, market, totals_kw)
    rows = pd.concat(runs((POOLED, PLACED), _DEVIATION, repeats, method) for method in repeats)
    square.note_shortage(study, rows.unserved_kw)
    if repaired := int(of_method(rows, PRINTED).repaired.sum()):
        study.notes.append(
            f"In {repaired} periods the paper's algorithm left a utility short. Its results as "
            "printed include the repair. profits.csv says where."
        )
    keys = ["costs", "method", "case", "utilities", "demand_mw"]
    measures = ("profit", "own_price_profit", "bill", "cost", "loss_kw", "repaired")
    study.table("profits", pd.concat(means(rows, keys, measure) for measure in measures))
    pooled, placed = (rows[rows.costs == costs] for costs in (POOLED, PLACED))
    _draw_profits(study, "fig3", "Fig. 3: profits when costs do not depend on the utility", pooled)
    _draw_gaps(study, pooled)
    _draw_adjusted(study, pooled)
    _draw_profits(study, "fig6", "Fig. 6: profits when costs depend on the utility's place", placed)
    _draw_map(study, market | {"periods.count": 1}, totals_kw[-1:])
    # Table III lets the largest residual demand choose first, so unequal demands are the suspect.
    fewer = {method: max(count // 2, 2) for method, count in repeats.items()}
    probes = {"all utilities have the same demand": partial(runs, (PLACED,), 0.0, fewer)}
    evidence.judge(study, CLAIMS, rows, probes)
    peak = market | square.one_hour(totals_kw[-1])
    square.check_stated_voltage(study, "Eq. 1 and Section IV: up to 7 MW", peak)
    _worked_examples(study)


def _rows(
    study: Study[Any],
    market: dict[str, Any],
    totals_kw: Floats,
    kinds: Sequence[str],
    deviation: float,
    repeats: Mapping[str, int],
    method: str,
) -> pd.DataFrame:
    cases = [
        (
            {"costs": costs, "method": method, "case": supply, "utilities": count},
            _setting(study, costs, method, supply, _demands_kw(totals_kw, count, deviation)),
        )
        for costs, supply, count in product(kinds, (SPLIT, WHOLE), COUNTS)
    ]
    rows = gather(study, cases, market, _measure, repeats[method])
    return rows.assign(demand_mw=totals_kw[rows.period] / 1000)


def _demands_kw(totals_kw: Floats, count: int, deviation: float) -> Floats:
    """Return a row for each utility: evenly spaced quantiles of a normal round the mean demand."""
    spread = ndtri((np.arange(count) + 0.5) / count)
    return np.outer((1 + deviation * spread / spread.std()) / count, totals_kw)


def _setting(
    study: Study[Any], costs: str, method: str, supply: str, demands_kw: Floats
) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "utilities": [
            {"id": f"utility {number}", "demand_kw": kw.tolist()}
            for number, kw in enumerate(demands_kw, 1)
        ],
        "market.supply": supply,
        "market.allocation": _PAPERS_WAY[costs] if method == PRINTED else "least_cost",
    }
    if costs == PLACED:
        return keys | {"ders.cost_per_kwh": _MEAN_COST}
    # The paper gives all DERs one quadratic term without naming it. This is that of a mean line.
    quadratic = _MEAN_COST * _MEAN_OHM / (1000 * study.settings.voltage_kv**2)
    return keys | {"grid": None, "ders.cost_per_kwh": _COST_RANGE, "ders.quadratic_cost": quadratic}


def _measure(result: Result) -> pd.DataFrame:
    """Return the totals of each level of demand."""
    prices, ders, own = result.prices, result.dispatch, result["allocation"].set_index("period")
    totals = ders.groupby("period")[["cost", "loss_kw", "delivered_kw"]].sum()
    bill = own.market_price_per_kwh * totals.delivered_kw
    rows = totals.assign(
        price=own.market_price_per_kwh,
        bill=bill,
        profit=bill - totals.cost,
        own_price_profit=ders.groupby("period").profit.sum(),
        adjusted_kw=own.adjusted_kw,
        repaired=own.repaired.astype(float),
        unserved_kw=prices.groupby("period").unserved_kw.sum(),
    )
    if result.scenario.setup.grid is None:
        return rows
    sales, _ = _sales(result)
    nearest_kw = (sales.delivered_kw * (sales.utility == sales.nearest)).groupby(sales.period).sum()
    return rows.assign(to_nearest=nearest_kw / totals.delivered_kw)


def _sales(result: Result) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the dispatch with each DER's place and nearest utility, and the utilities' places."""
    setup = result.scenario.setup
    assert setup.grid is not None and setup.ders.position_km is not None
    der_km, names = setup.ders.position_km, np.array([buyer.id for buyer in setup.buyers])
    assert setup.grid.position_km is not None
    utility_km = setup.grid.position_km[np.array([buyer.bus for buyer in setup.buyers])]
    nearest = np.linalg.norm(der_km[:, None] - utility_km, axis=2).argmin(axis=1)
    places = pd.DataFrame(der_km, setup.ders.ids, ["x_km", "y_km"]).assign(nearest=names[nearest])
    utilities = pd.DataFrame(utility_km, columns=["x_km", "y_km"]).assign(utility=names)
    return result.dispatch.join(places, on="der"), utilities


def _draw_sides(study: Study[Any], name: str, title: str, axis: str, data: pd.DataFrame) -> None:
    """Draw each `line` against demand, as printed and by default."""
    methods = data.method.unique()
    figure, sides = panels(title, len(methods), sharey=True)
    for panel, method in zip(sides, methods, strict=True):
        own = of_method(data, method)
        for number, count in enumerate(COUNTS):
            for case, dashes in ((SPLIT, "--"), (WHOLE, "-")):
                line = own[(own.utilities == count) & (own.case == case)]
                line = line.assign(line=f"{count} utilities, {case}")
                lines(panel, line, "demand_mw", "line", color=shade(number), linestyle=dashes)
        panel.set(title=method.capitalize(), xlabel="Total demand, MW")
        if axis == _PROFIT:
            log_scale(panel, data["mean"])
    sides[0].set_ylabel(axis)
    legend(figure, columns=len(COUNTS))
    study.figure(name, figure, data)


def _lines_of(rows: pd.DataFrame, measure: str) -> pd.DataFrame:
    return means(rows, ["method", "case", "utilities", "demand_mw"], measure)


def _draw_profits(study: Study[Any], name: str, title: str, rows: pd.DataFrame) -> None:
    _draw_sides(study, name, title, _PROFIT, _lines_of(rows, "profit"))


def _draw_gaps(study: Study[Any], pooled: pd.DataFrame) -> None:
    """The paper magnifies Fig. 3. Paired differences show the same, and have usable intervals."""
    keys = ["method", "utilities", "demand_mw", "repeat"]
    split = pooled[pooled.case == SPLIT].set_index(keys).profit.rename("split")
    whole = pooled[pooled.case == WHOLE].join(split, on=keys)
    data = _lines_of(whole.assign(extra_profit=whole.profit - whole.split), "extra_profit")
    title = "Fig. 4: a closer look at Fig. 3, as the difference from divisible supply"
    _draw_sides(study, "fig4", title, "Extra profit, per hour", data)


def _draw_adjusted(study: Study[Any], pooled: pd.DataFrame) -> None:
    rows = pooled[(pooled.case == WHOLE) & (pooled.method == PRINTED)]
    title = "Fig. 5: the demand that micro-adjustments must make up"
    _draw_sides(study, "fig5", title, "Adjusted, kW", _lines_of(rows, "adjusted_kw"))


def _draw_map(study: Study[Any], market: dict[str, Any], totals_kw: Floats) -> None:
    title = (
        "Fig. 7: who supplies each of 4 utilities, with indivisible supply at the highest demand"
    )
    figure, sides = panels(title, 2)
    figure.set_figheight(5.6)
    tables = []
    for panel, method in zip(sides, (PRINTED, DEFAULT), strict=True):
        keys = market | _setting(
            study, PLACED, method, WHOLE, _demands_kw(totals_kw, 4, _DEVIATION)
        )
        sales, utilities = _sales(
            run(load_scenario("square-1000", keys | {"seed": study.settings.seed}))
        )
        sales = sales.assign(utility=sales.utility.where(sales.delivered_kw > 0, ""))
        idle = sales[sales.utility == ""]
        if len(idle):
            panel.scatter(idle.x_km, idle.y_km, 5, color="0.75", linewidth=0, label="no sale")
        for number, (x_km, y_km, name) in enumerate(utilities.itertuples(index=False)):
            own, colour = sales[sales.utility == name], shade(number)
            panel.scatter(
                own.x_km,
                own.y_km,
                3 + 1.2 * own.delivered_kw,
                color=colour,
                linewidth=0,
                label=name,
            )
            panel.scatter(x_km, y_km, 260, color=colour, marker="*", edgecolor="black", zorder=3)
        panel.set(title=method.capitalize(), xlabel="km", ylabel="km", aspect="equal")
        sales = sales[["der", "utility", "delivered_kw", "x_km", "y_km"]]
        tables.append(pd.concat([sales, utilities]).assign(method=method))
    legend(figure, columns=5, title="Stars are utilities. A dot's area grows with its sale.")
    study.figure("fig7", figure, pd.concat(tables))


def _worked_examples(study: Study[Any]) -> None:
    sizes = np.array([4.0, 3, 2, 1])
    filled = np.bincount(best_fit(sizes, np.array([7.0, 5])), sizes)
    second = split_in_turn(np.array([2.0, 2, 3]), np.array([3.0, 4]))[1]
    wishes = np.full(3, 0.75)
    _, rooms = cut_rooms(wishes, np.array([3.0, 2, 1]), np.ones(3), 1.0)
    for what, section, found, stated in (
        ("best fit", "A", filled, [6.0, 4]),
        ("splitting a supply", "B", second, [1.0, 1]),
        ("rationing an overdrawn DER", "C", np.minimum(wishes, rooms), [0.75, 0.25, 0]),
    ):
        source = f"Section III.{section}: {stated}"
        record(study, f"The worked example of {what}", source, evidence.reproduces(found, stated))
