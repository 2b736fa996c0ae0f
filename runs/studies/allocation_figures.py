"""Figs. 3 to 7 of the Allocation paper, each with the share of periods that we repaired."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies.allocation_claims import (
    COUNTS,
    PLACED,
    POOLED,
    SPLIT,
    WHOLE,
    repair_shares,
    unrepaired,
)
from dermarket.runs.studies.evidence import DEFAULT, PRINTED, means
from dermarket.runs.studies.plots import legend, lines, log_scale, panels, shade
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.voltages import volts

REPAIRED = "as printed, with our repair"
_KEYS = ["method", "case", "utilities", "demand_mw"]
_PROFIT = "Profit of all DERs, EUR/h"
_FEW = "Rests on a quarter of the runs or fewer"
_KEY = "With divisible supply a DER may sell to several utilities, and otherwise to only one."
_COSTS = {
    POOLED: "A DER's cost is the same for every utility.",
    PLACED: "A DER's cost grows with its distance from the utility.",
}
_REPAIR = "Where the paper's method leaves a utility short, we repair its allocation."


def with_repairs(rows: pd.DataFrame, keys: Sequence[str], measure: str) -> pd.DataFrame:
    """Return `means` and the share of repaired periods. As printed, those periods are left out.

    If there are any, the method REPAIRED has the means with them.
    """
    printed = rows[rows.method == PRINTED]
    parts = [rows.assign(**{measure: unrepaired(rows, measure)})]
    if printed.repaired.any():
        parts.append(printed.assign(method=REPAIRED))
    both = pd.concat(parts)
    shares = both.groupby(list(keys)).repaired.mean().rename("repaired_share")
    return means(both, keys, measure).join(shares, on=list(keys))


def draw_profits(study: Study[Any], rows: pd.DataFrame) -> None:
    """Draw Figs. 3 to 6, and write profits.csv."""
    keys = ["costs", *_KEYS]
    measures = ("profit", "own_price_profit", "bill", "cost", "loss_kw")
    tables = [with_repairs(rows, keys, measure) for measure in measures]
    study.table("profits", pd.concat([*tables, means(rows, keys, "repaired")]))
    pooled, placed = (rows[rows.costs == costs] for costs in (POOLED, PLACED))
    _draw(
        study, "fig3", "Profits when costs do not depend on the utility", _PROFIT, pooled, "profit"
    )
    # The paper magnifies Fig. 3. Paired differences show the same, and have usable intervals.
    pair = ["method", "utilities", "demand_mw", "repeat"]
    split = pooled[pooled.case == SPLIT].set_index(pair).profit.rename("split")
    whole = pooled[pooled.case == WHOLE].join(split, on=pair)
    whole["extra_profit"] = whole.profit - whole.split
    caption = "What indivisible supply adds to the profits of Fig. 3"
    _draw(study, "fig4", caption, "Extra profit if indivisible, EUR/h", whole, "extra_profit")
    caption = "The demand that is left to adjust after whole DERs are fitted to the utilities"
    printed = whole[whole.method == PRINTED]
    _draw(
        study,
        "fig5",
        caption,
        "Demand left to adjust after fitting whole DERs, kW",
        printed,
        "adjusted_kw",
    )
    caption = "Profits when costs depend on the utility's place"
    _draw(study, "fig6", caption, _PROFIT, placed, "profit")


def _draw(
    study: Study[Any], name: str, caption: str, axis: str, rows: pd.DataFrame, measure: str
) -> None:
    """Draw `measure` against demand, with a panel for each method."""
    data, voltage = with_repairs(rows, _KEYS, measure), volts(study.settings.voltage_kv)
    methods = [method for method in (PRINTED, REPAIRED, DEFAULT) if method in set(data.method)]
    figure, sides = panels(len(methods), sharey=True)
    figure.set_size_inches(13.2 if len(methods) > 1 else 9, 5.4)
    for panel, method in zip(sides, methods, strict=True):
        own = data[data.method == method]
        for number, count in enumerate(COUNTS):
            for case, dashes, marker in ((SPLIT, "--", "^"), (WHOLE, "-", "s")):
                line = own[(own.utilities == count) & (own.case == case)]
                line = line.assign(line=f"{count} utilities, {case}")
                look: dict[str, Any] = {"marker": marker, "linestyle": dashes}
                look |= {"color": shade(number), "markersize": 9 - 2 * number}
                # Six bands would blur into one, and a lone point would have none.
                lines(panel, line.drop(columns="ci_low"), "demand_mw", "line", **look)
                points = line.demand_mw, line["mean"], line.ci_high - line["mean"]
                panel.errorbar(*points, fmt="none", color=shade(number), capsize=5, linewidth=0.8)
        panel.set(xlabel="Total demand, MW", ylabel=axis if panel is sides[0] else "")
        panel.set_xticks(data.demand_mw.unique())
        if len(few := own[(own.n > 0) & (own.n <= own.n.max() / 4)]):
            ring: dict[str, Any] = {"facecolor": "none", "edgecolor": "black", "zorder": 3}
            panel.scatter(few.demand_mw, few["mean"], 170, label=_FEW, **ring)
        title = method.capitalize() + ", unrepaired only" * (
            method == PRINTED and REPAIRED in methods
        )
        panel.set_title(f"{title}, {voltage}" * (len(methods) > 1))
        if axis == _PROFIT:
            log_scale(panel, data["mean"])
    key = f"{_KEY} {_COSTS[rows.costs.iloc[0]]}"
    if REPAIRED in methods:
        shares = "; ".join(repair_shares(data[data.method == PRINTED], "repaired_share"))
        key += (
            f" {_REPAIR} The left panel leaves out those periods ({shares}), so it may lack points."
        )
    if len(methods) == 1:
        key += f" This is {methods[0]}, at {voltage}."
    legend(figure, len(COUNTS) + 1 if len(methods) > 1 else 2, key)
    study.figure(name, figure, data, f"{caption}, at {voltage}.")


def sales_by_place(result: Result) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the dispatch with each DER's place and two nearest utilities, and their places."""
    setup = result.scenario.setup
    assert setup.grid is not None and setup.ders.position_km is not None
    der_km, names = setup.ders.position_km, np.array([buyer.id for buyer in setup.buyers])
    assert setup.grid.position_km is not None
    utility_km = setup.grid.position_km[np.array([buyer.bus for buyer in setup.buyers])]
    order = names[np.linalg.norm(der_km[:, None] - utility_km, axis=2).argsort(axis=1)]
    places = pd.DataFrame(der_km, setup.ders.ids, ["x_km", "y_km"])
    places = places.assign(nearest=order[:, 0], second=order[:, 1])
    utilities = pd.DataFrame(utility_km, columns=["x_km", "y_km"]).assign(utility=names)
    return result.dispatch.join(places, on="der"), utilities


def draw_map(study: Study[Any], results: Mapping[str, Result]) -> None:
    """Draw Fig. 7 from each method's run of one period."""
    figure, sides = panels(len(results))
    figure.set_figheight(5.4)
    tables, voltage = [], volts(study.settings.voltage_kv)
    for panel, (method, result) in zip(sides, results.items(), strict=True):
        sales, utilities = sales_by_place(result)
        sales = sales.assign(utility=sales.utility.where(sales.delivered_kw > 0, ""))
        idle = sales[sales.utility == ""]
        if len(idle):
            panel.scatter(idle.x_km, idle.y_km, 5, color="0.75", linewidth=0, label="no sale")
        for number, (x_km, y_km, name) in enumerate(utilities.itertuples(index=False)):
            own, colour = sales[sales.utility == name], shade(number)
            look: dict[str, Any] = {"color": colour, "linewidth": 0, "label": f"sells to {name}"}
            panel.scatter(own.x_km, own.y_km, 3 + 1.2 * own.delivered_kw, **look)
            panel.scatter(x_km, y_km, 260, color=colour, marker="*", edgecolor="black", zorder=3)
        repaired = bool(result["allocation"].repaired.any())
        name = REPAIRED if repaired and method == PRINTED else method
        panel.set(title=f"{name.capitalize()}, {voltage}", aspect="equal")
        panel.set(xlabel="West to east, km", ylabel="South to north, km")
        sales = sales[["der", "utility", "delivered_kw", "x_km", "y_km"]]
        tables.append(pd.concat([sales, utilities]).assign(method=method, repaired=repaired))
    key = "Stars are utilities. A dot is a DER, and its area grows with its sale to one utility."
    legend(figure, 5, key + f" {_REPAIR}" * any(table.repaired.any() for table in tables))
    caption = (
        "Who supplies each of 4 utilities, with indivisible supply at the highest demand, for the "
        f"first seed, at {voltage}."
    )
    study.figure("fig7", figure, pd.concat(tables), caption)
