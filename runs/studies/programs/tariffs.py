"""The selected scenario's tariff groups: Table IV, and Figs. 5 and 7."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from dermarket.runs.studies import plots
from dermarket.runs.studies.evidence import PRINTED, means
from dermarket.runs.studies.names import plain
from dermarket.runs.studies.programs.groups import FUZZY, LINKAGE, Draws, draw_groups
from dermarket.runs.studies.programs.tariff_claims import TABLE_IV, judge_tariffs
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.tables import mean_cells, table_figure

_METHODS = (LINKAGE, FUZZY, "cheapest")
_KEY = "Resources are sorted into tariff groups, and each group is paid its dearest member's price."
_SKEWED = "With skewed sizes, a few units are very large."
_NAMES = {
    LINKAGE: "Grouped by single linkage",
    FUZZY: "Grouped by fuzzy c-means",
    "cheapest": "The cheapest grouping",
    "by type": "A tariff for each type",
}


def conduct(study: Study[Any]) -> None:
    """Group the scheduled resources in every way, then draw and judge their pay."""
    repeats = study.repeats(20, 3)
    study.notes.append(
        f"Tariff groups are judged on {repeats} draws of the unit sizes, clustered as printed: "
        "on price and capacity, unscaled. Our default scales price and scheduled power."
    )
    draws = draw_groups(study, repeats)
    pay = means(draws.groupings, ["case", "program", "method", "k"], "pay")
    _draw_table(study, pay)
    study.table("table4_groups", draws.groups)
    study.table("table4_types", means(draws.types, ["case", "program", "type"], "pay"))
    _draw_chp(study, draws)
    _draw_pay(study, pay)
    judge_tariffs(study, draws)


def _draw_table(study: Study[Any], pay: pd.DataFrame) -> None:
    paper = [
        {"case": "paper", "measure": "pay", "program": program, "k": k, "mean": total}
        for program, totals in TABLE_IV.items()
        for k, total in totals.items()
    ]
    ours = pay[pay.method.isin([LINKAGE, "type"]) & (pay.k <= 5)].drop(columns="method")
    data = pd.concat([pd.DataFrame(paper), ours]).sort_values("program", kind="stable")
    cells = data.assign(
        row=data.program.str.upper().map(plain) + ", " + data.case, text=mean_cells(data, 0)
    )
    table = cells.pivot(index="row", columns="k", values="text").loc[cells.row.unique()]
    table = table[[1, 2, 3, 4, 5, 0]].set_axis(
        [*(f"{k} group{'s' * (k > 1)}" for k in range(1, 6)), "By type"], axis=1
    )
    key = (
        f"{_KEY} Each cell is the total pay in m.u.: the mean over the draws of unit sizes, ± its "
        f"95% margin. {_SKEWED}"
    )
    study.figure("table4", table_figure(table, key), data, "The total pay with single linkage.")


def _draw_chp(study: Study[Any], draws: Draws) -> None:
    ders = draws.ders[(draws.ders.case == PRINTED) & (draws.ders["repeat"] == 0)]
    ders = ders.assign(unit=np.arange(len(ders)) + 1)
    columns = {f"{LINKAGE}_{k}": k for k in range(2, 7)}
    data = ders[["unit", "resource", "type", "scheduled_kw", *columns]]
    figure, (each, power, count) = plots.panels(3)
    for number, (kind, rows) in enumerate(data.groupby("type", sort=False)):
        each.bar(rows.unit, rows.scheduled_kw, 1, color=plots.shade(number), label=plain(str(kind)))
    each.set(
        title="(a) Each scheduled generator",
        xlabel="Generator, by type",
        ylabel="Scheduled power (kW)",
    )
    each.legend(frameon=False, loc="upper left")
    chp = data[data["type"] == "chp"].rename(columns=columns)
    chp = chp.melt("scheduled_kw", list(columns.values()), "k", "group").astype({"group": int})
    for panel, how in ((power, "sum"), (count, "count")):
        stacks = chp.pivot_table("scheduled_kw", "k", "group", how, fill_value=0)
        for group in stacks:
            below = stacks.loc[:, stacks.columns < group].sum(axis=1)
            colour = colormaps["viridis"](group / 5)  # unlike those of the types
            look: dict[str, Any] = {"color": colour, "label": str(group + 1)}
            panel.bar(stacks.index.astype(int), stacks[group], bottom=below, **look)
    power.set(
        title="(b) Cogeneration: power in each group",
        xlabel="Number of groups",
        ylabel="Power (kW)",
    )
    count.set(
        title="(c) Cogeneration: units in each group", xlabel="Number of groups", ylabel="Units"
    )
    count.legend(title="Group", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    for panel in (power, count):
        panel.use_sticky_edges = False  # or the stacks seem cut off at the top
        panel.set_ylim(bottom=0)
    key = f"{_KEY} All generators are grouped as printed. (b) and (c) count only cogeneration."
    plots.footnote(figure, key)
    caption = "Cogeneration units in the single-linkage groups, as printed, in the first draw."
    study.figure("fig5", figure, data, caption)


def _draw_pay(study: Study[Any], pay: pd.DataFrame) -> None:
    cases = pay.case.unique()
    figure, panels = plots.panels(2 * len(cases), len(cases), sharex=True, sharey="row")
    places = [(program, case) for program in TABLE_IV for case in cases]
    for panel, (program, case) in zip(panels, places, strict=True):
        rows = pay[(pay.program == program) & (pay.case == case)]
        plots.lines(panel, rows, "k", "method", order=_METHODS)
        by_type = rows["mean"][rows.method == "type"].item()
        panel.axhline(by_type, color="grey", linewidth=1, label="by type", zorder=1)
        panel.axhline(0, color="black", linewidth=0.8)  # or a small fall looks like a collapse
        printed = {k: total for k, total in TABLE_IV[program].items() if k}
        panel.plot(
            list(printed),
            list(printed.values()),
            "kx",
            label="the paper's result, by single linkage",
        )
        panel.set(title=case.capitalize(), xlabel="Number of groups")
        panel.set(ylabel=f"{plain(program.upper())}: total pay (m.u.)")
        panel.label_outer()
    plots.legend(figure, 6, f"{_KEY} {_SKEWED}", _NAMES)
    study.figure("fig7", figure, pay, "The pay for generators (above) and reductions (below).")
