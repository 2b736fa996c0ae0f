"""Figs. 2 and 3 and Tables 1 to 3 of the Remuneration paper, and the balance of each period."""

from typing import Any

import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies import plots
from dermarket.runs.studies.evidence import PRINTED, means
from dermarket.runs.studies.names import plain
from dermarket.runs.studies.remuneration.days import (
    MARKET_PRICE_PER_KWH,
    PERIOD,
    SHORTAGE,
    TABLE_1,
    Days,
)
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.tables import mean_cells, table_figure
from dermarket.runs.studies.variants import example_table
from dermarket.runs.views.theme import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, YELLOW

_TABLE_2 = {
    "sold_kw": ("Energy sold (kWh)", 489.62),
    "pay": ("Pay of generators and consumers (m.u.)", 24.94),
    "revenue": ("Market revenue (m.u.)", 47.78),
    "profit": ("Aggregator's profit (m.u.)", 22.84),
}
_TABLE_3 = pd.DataFrame(
    {
        "case": ["with_shifting", "more_supply"],
        "distributed_cost": [286.41, 279.87],
        "supplier_cost": [0, 20.40],
        "operation_cost": [286.41, 300.27],
    }
)
_PAPER = "The paper's numbers are for its own, unpublished campus, so ours need not match."
_MOVES = {
    "reduction": "Reduction (any amount)",
    "curtailment": "Curtailment (all or nothing)",
    "shift_out": "Moved to another hour",
    "shift_in": "Moved into this hour",
}
_CASES = {
    "with_shifting": "with load shifting",
    "more_supply": "no shifting, 50 kW more supply",
    "without_shifting": "no shifting, same supply",
}


def draw(study: Study[Any], days: Days) -> None:
    """Write every figure and table."""
    _draw_prices(study)
    _draw_schedule(study, days.first[PRINTED])
    _draw_groups(study, days)
    _draw_balance(study, days.periods[days.periods.period == PERIOD])
    _draw_comparison(study, days)
    _draw_profits(study, days.periods)


def _draw_prices(study: Study[Any]) -> None:
    names = {f"{name}_price_per_kwh": name for name in ("reduction", "curtailment")}
    consumers = example_table("campus", "consumers").rename(columns=names)
    data = consumers.melt("type", list(names.values()), "program", "price_per_kwh")
    data = data.drop_duplicates()
    figure, (panel,) = plots.panels()
    plots.bars(panel, data.assign(type=data["type"].map(plain)), "type", "program", "price_per_kwh")
    panel.set(xlabel="Consumer type", ylabel="Assumed price (m.u./kWh)")
    plots.legend(figure, key="What a consumer asks for each kWh that it gives up.", names=_MOVES)
    study.figure("fig2", figure, data, "The assumed prices of reduction and curtailment.")


_COLOURS = {  # no two things of the schedule share one
    **{"biomass": GREEN, "chp": RED, "pv": YELLOW, "wind": SKY, "supplier": BLUE},
    **{"reduction": ORANGE, "curtailment": PURPLE, "shift_out": BLACK, "shift_in": GREY},
}


def _draw_schedule(study: Study[Any], day: Result) -> None:
    prices, dg = day.prices.set_index("period"), day["schedule"].query("program == 'dg'")
    supply = dg.pivot(index="period", columns="type", values="scheduled_kw")
    supply = supply.assign(supplier=prices.supplier_kw).add_suffix("_kw")
    moves = prices[["reduction_kw", "curtailment_kw", "shift_out_kw", "shift_in_kw"]]
    figure, (upper, lower) = plots.panels(2, 1, sharex=True)
    figure.set_figwidth(9)
    for panel, parts in ((upper, supply), (lower, moves.drop(columns="shift_in_kw"))):
        span = SHORTAGE.start - 0.5, SHORTAGE.stop - 0.5
        panel.axvspan(*span, color="grey", alpha=0.15, label="Supplier's limit cut to 10%")
        for number, name in enumerate(parts):
            kind = name.removesuffix("_kw")
            look: dict[str, Any] = {"color": _COLOURS[kind], "label": _MOVES.get(kind, plain(kind))}
            panel.bar(parts.index, parts[name], bottom=parts.iloc[:, :number].sum(axis=1), **look)
    lower.bar(moves.index, -moves.shift_in_kw, color=_COLOURS["shift_in"], label=_MOVES["shift_in"])
    upper.plot(prices.index, prices.load_kw, "k--", label="Load before any response")
    upper.plot(prices.index, prices.demand_kw, "k-", label="Load after the response")
    upper.set(ylabel="Power (kW)")
    lower.set(xlabel="Hour of the day", ylabel="Load given up (kW)")
    for panel in (upper, lower):
        panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    data = pd.concat([supply, moves, prices[["load_kw", "demand_kw"]]], axis=1)
    study.figure("fig3", figure, data.reset_index(), "The synthetic campus's schedule.")


def _draw_groups(study: Study[Any], days: Days) -> None:
    ours = {name: day["tariff_groups"] for name, day in days.first.items()}
    sources = {"paper": TABLE_1} | {
        name: groups.loc[groups.period == PERIOD, list(TABLE_1)] for name, groups in ours.items()
    }
    data = pd.concat(sources, names=["source"]).reset_index(0).sort_values("program", kind="stable")
    cell = "{scheduled_kw:.2f} ({members}) at {tariff_per_kwh:.3f}"
    cells = data.assign(
        row=data.program.str.upper().map(plain) + ", " + data.source,
        group="Group " + (data.group + 1).astype(str),
        text=[cell.format(**row) for row in data.to_dict("records")],
    )
    table = cells.pivot(index="row", columns="group", values="text").loc[cells.row.unique()]
    key = (
        f"Bids in period {PERIOD}. Each cell: kWh (number of resources) at a tariff in m.u./kWh. "
        f"Each row numbers its own groups. {_PAPER}"
    )
    figure = table_figure(table.fillna(""), key)
    study.figure("table1", figure, data, f"The bids in period {PERIOD}, for the first seed.")


def _draw_balance(study: Study[Any], period: pd.DataFrame) -> None:
    paper = [{"method": "paper", "measure": m, "mean": v} for m, (_, v) in _TABLE_2.items()]
    data = pd.concat([pd.DataFrame(paper), *(means(period, ["method"], m) for m in _TABLE_2)])
    cells = data.assign(text=mean_cells(data, 2))
    table = cells.pivot(index="measure", columns="method", values="text")
    table = table.loc[list(_TABLE_2), data.method.unique()].rename(lambda m: _TABLE_2[m][0])
    key = (
        f"Period {PERIOD}. Ours are means over the seeds, ± their 95% margin if it shows. {_PAPER}"
    )
    figure = table_figure(table, key)
    caption = f"The balance in period {PERIOD}, at {MARKET_PRICE_PER_KWH} m.u./kWh."
    study.figure("table2", figure, data, caption)


def _draw_comparison(study: Study[Any], days: Days) -> None:
    ours = {name: day["shifting"].drop(columns="period") for name, day in days.first.items()}
    data = pd.concat({"paper": _TABLE_3} | ours, names=["source"]).reset_index(0)
    columns = {
        "distributed_cost": "Generators and consumers",
        "supplier_cost": "Supplier",
        "unserved_cost": "Unserved load",
        "operation_cost": "Total",
    }
    table = data.set_index(data.source + ", " + data.case.map(_CASES))[list(columns)]
    table = table.map(lambda cost: "–" if pd.isna(cost) else f"{cost:.2f}").rename(columns=columns)
    figure = table_figure(
        table, f"Costs over the day, in m.u. A dash: the paper gives none. {_PAPER}"
    )
    study.figure("table3", figure, data, "The day's costs, with and without load shifting.")


def _draw_profits(study: Study[Any], periods: pd.DataFrame) -> None:
    data = means(periods, ["method", "period"], "profit")
    figure, (panel,) = plots.panels()
    plots.lines(panel, data, "period", "method")
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set(xlabel="Hour of the day", ylabel="Aggregator's profit (m.u.)")
    plots.legend(figure, key="Profit is market revenue, less the pay of generators and consumers.")
    study.figure("profits", figure, data, "The aggregator's profit in every hour.")
