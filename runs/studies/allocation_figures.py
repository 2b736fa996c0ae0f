"""Figs. 3 to 7 of the Allocation paper, each with the share of periods that we repaired."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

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
_PROFIT = "Profit of all DERs, per hour"
_FEW = "At most a quarter of the runs are left"
_KEY = "With divisible supply a DER may sell to several utilities, and otherwise to only one."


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
    _draw(study, "fig4", caption, "Extra profit if indivisible, per hour", whole, "extra_profit")
    caption = "The demand that Table I's micro-adjustments must make up"
    printed = whole[whole.method == PRINTED]
    _draw(study, "fig5", caption, "Demand that the first fit misses, kW", printed, "adjusted_kw")
    caption = "Profits when costs depend on the utility's place"
    _draw(study, "fig6", caption, _PROFIT, placed, "profit")


def _draw(
    study: Study[Any], name: str, caption: str, axis: str, rows: pd.DataFrame, measure: str
) -> None:
    """Draw `measure` against demand, with a panel for each method."""
    data, voltage = with_repairs(rows, _KEYS, measure), volts(study.settings.voltage_kv)
    methods = [method for method in (PRINTED, REPAIRED, DEFAULT) if method in set(data.method)]
    figure, sides = panels(len(methods), sharey=True)
    figure.set_size_inches(13.2, 5.4)
    for panel, method in zip(sides, methods, strict=True):
        own = data[data.method == method]
        for number, count in enumerate(COUNTS):
            for case, dashes in ((SPLIT, "--"), (WHOLE, "-")):
                line = own[(own.utilities == count) & (own.case == case)]
                line = line.assign(line=f"{count} utilities, {case}")
                lines(panel, line, "demand_mw", "line", color=shade(number), linestyle=dashes)
        panel.set(xlabel="Total demand, MW", ylabel=axis if panel is sides[0] else "")
        if len(few := own[(own.n > 0) & (own.n <= own.n.max() / 4)]):
            ring: dict[str, Any] = {"facecolor": "none", "edgecolor": "black", "zorder": 3}
            panel.scatter(few.demand_mw, few["mean"], 90, label=_FEW, **ring)
        _name_panel(panel, method, voltage, own)
        if axis == _PROFIT:
            log_scale(panel, data["mean"])
    levels = data.groupby(["method", "demand_mw"])["mean"]
    coincide = (levels.max() - levels.min() < 0.02 * levels.max()).all()
    legend(figure, len(COUNTS) + 1, _KEY + " The lines lie on top of each other." * bool(coincide))
    study.figure(name, figure, data, f"{caption}, at {voltage}.")


def _name_panel(panel: Axes, method: str, voltage: str, data: pd.DataFrame) -> None:
    title = f"{method.capitalize()}, {voltage}"
    if method != DEFAULT and (shares := repair_shares(data, "repaired_share")):
        title += ", unrepaired only" * (method == PRINTED)
        title = "\n".join([title, "Periods that needed repair", *shares])
    panel.set_title(title, fontsize="medium")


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
        panel.set(title=f"{name.capitalize()}, {voltage}", xlabel="km", ylabel="km", aspect="equal")
        sales = sales[["der", "utility", "delivered_kw", "x_km", "y_km"]]
        tables.append(pd.concat([sales, utilities]).assign(method=method, repaired=repaired))
    legend(figure, 5, "Stars are utilities. A dot is a DER, and its area grows with its sale.")
    caption = (
        "Who supplies each of 4 utilities, with indivisible supply at the highest demand, for the "
        f"first seed, at {voltage}."
    )
    study.figure("fig7", figure, pd.concat(tables), caption)
