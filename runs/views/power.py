"""Market power over time, cheating, and incomes against levelised costs."""

from __future__ import annotations

import plotly.graph_objects as go

from dermarket.runs.results.metrics import LEVELISED_COST
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import SECTION, in_period, series_name
from dermarket.runs.views.day import steps
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    GREY,
    OPEN_MARKET,
    ORANGE,
    RED,
    View,
    figure,
    plain_all,
    price_colour,
    stacked,
)

_MOST_POINTS = 5000


@FIGURES.add("market_power")
def _market_power_view(result: RunRecord) -> View | None:
    if "market_power" not in result.tables or result.scenario.setup.periods == 1:
        return None
    note = (
        "The buyers' extra cost is mostly a transfer to the DERs. The welfare lost is what "
        "production costs more, because dearer DERs sell in place of cheaper ones."
    )
    if result.scenario.setup.has_demand_orders:
        note += " It also counts any dearer imports, and the value of demand that is given up."
    if "withholding" in result.tables:
        note += " Each period stands alone here, as if the stores had nothing to keep for later."
    return View(_section(result), "Against the open market", note, power_figure(result))


@FIGURES.add("profit_shortfall")
def _profit_shortfall_view(result: RunRecord) -> View | None:
    if "coalition_results" not in result.tables or result.scenario.spec.coalitions.pricing in (
        "best",
        "plan",
    ):
        return None
    note = "The coalition's profit, beside the best that it could have had."
    return View(
        _section(result), "Profit against the best possible", note, shortfall_figure(result)
    )


@FIGURES.add("cheating")
def _cheating_view(result: RunRecord) -> View | None:
    if not len(in_period(result, "cheating", None)):
        return None
    note = "What members sold above their quotas in each period."
    return View(_section(result), "Cheating", note, cheating_figure(result))


@FIGURES.add("loyalty")
def _loyalty_view(result: RunRecord) -> View | None:
    if not len(in_period(result, "loyalty", None)):
        return None
    note = (
        "A member keeps its quota if its patience is at least what it needs. The bars show the "
        "most that each needed in any period. A full bar means that no patience would do."
    )
    return View(_section(result), "The patience to stay loyal", note, loyalty_figure(result))


@FIGURES.add("levelised")
def _levelised_view(result: RunRecord) -> View | None:
    if not len(result.tables.get("levelised", ())):
        return None
    rows = result["levelised"]
    note = (
        f"{rows.below.sum():,} of {len(rows):,} DERs earn less than their levelised cost. "
        "Those with no income are drawn at zero. levelised.csv lists all."
    )
    return View("Levelised cost", "Income per kWh sold", note, levelised_figure(result))


def _section(result: RunRecord) -> str:
    return "Clusters" if "clusters" in result.tables else SECTION


def power_figure(result: RunRecord) -> go.Figure:
    """Return the price beside the open price above, and what the difference costs below."""
    hours, power = result.scenario.setup.hours, result["market_power"]
    drawing = stacked("Time (h)", "Price (per kWh)", "Money per period")
    periods, buyers = range(result.scenario.setup.periods), len(result.scenario.setup.buyers)
    for number, (utility, rows) in enumerate(power.groupby("utility", sort=False)):
        rows, line = rows.set_index("period").reindex(periods), price_colour(number, buyers)
        price = steps(rows.price_per_kwh, hours, series_name(result, utility, "Price paid"), line)
        name = series_name(result, utility, "Open price")
        line = OPEN_MARKET if buyers == 1 else line
        opened = steps(rows.open_price_per_kwh, hours, name, line).update(line_dash="dash")
        drawing.add_traces([price, opened], rows=1, cols=1)
    totals = power.groupby("period")[["buyer_extra_cost", "welfare_lost"]].sum().reindex(periods)
    lines = [
        steps(totals.buyer_extra_cost, hours, "Buyers' extra cost", ORANGE),
        steps(totals.welfare_lost, hours, "Welfare lost", RED),
    ]
    return drawing.add_traces(lines, rows=2, cols=1).update_layout(
        height=460, hovermode="x unified"
    )


def shortfall_figure(result: RunRecord) -> go.Figure:
    """Return the coalition's profit in each period, between the open market's and the best."""
    columns = ["profit", "best_profit", "open_profit"]
    rows = result["coalition_results"].groupby("period")[columns].sum()
    drawing = figure("Period", "Coalition's profit (money)", height=380)
    for column, name, mode, line in (
        ("open_profit", "Open market", "lines", OPEN_MARKET),
        ("best_profit", "Best possible", "lines", BLACK),
        ("profit", "Earned", "markers", ORANGE),
    ):
        mode = mode if len(rows) > 1 else "markers"
        drawing.add_scatter(
            x=rows.index, y=rows[column], name=name, mode=mode, line_color=line, marker_size=5
        )
    return drawing


def cheating_figure(result: RunRecord) -> go.Figure:
    """Return the sales above quota in each period, by whether they were found out."""
    drawing, rows = figure("Period", "Sold above quota (kW)", height=340), result["cheating"]
    for caught, name, fill in ((False, "Not found out", ORANGE), (True, "Found out", RED)):
        excess_kw = rows[rows.caught == caught].groupby("period").excess_kw.sum()
        drawing.add_bar(x=excess_kw.index, y=excess_kw, name=name, marker_color=fill, width=0.8)
    periods = result.scenario.setup.periods
    return drawing.update_layout(
        barmode="stack", xaxis_range=[-0.5, periods - 0.5], showlegend=True
    )


def loyalty_figure(result: RunRecord) -> go.Figure:
    """Return the patience that the members who need most do need, beside what they have."""
    rows = result["loyalty"].fillna({"patience_needed": 1.0}).groupby("der", sort=False)
    rows = rows[["patience_needed", "patience"]].max().nlargest(40, "patience_needed")
    drawing, names = figure("Member", "Patience", height=340), plain_all(rows.index)
    for short, name, fill in ((False, "Needs, and has", BLUE), (True, "Needs, and lacks", RED)):
        needed = rows.patience_needed.where((rows.patience_needed > rows.patience) == short)
        drawing.add_bar(x=names, y=needed, name=name, marker_color=fill)
    marker = {"symbol": "line-ew-open", "size": 28, "color": BLACK, "line_width": 3}
    drawing.add_scatter(x=names, y=rows.patience, mode="markers", marker=marker, name="Has")
    return drawing.update_layout(barmode="overlay", xaxis_type="category", yaxis_range=[0, 1])


def levelised_figure(result: RunRecord) -> go.Figure:
    """Return each DER's income per kWh against its levelised cost."""
    rows = result["levelised"]
    rows = rows[(rows.sold_kwh > 0) | rows.below]
    rows = rows.iloc[:: len(rows) // _MOST_POINTS + 1]
    drawing = figure("Levelised cost (per kWh)", "Income (per kWh sold)", height=420)
    ends = [rows[LEVELISED_COST].min() * 0.95, rows[LEVELISED_COST].max() * 1.05]
    drawing.add_scatter(x=ends, y=ends, mode="lines", line_color=GREY, name="Break-even")
    for below, name, fill in ((False, "Covers its cost", BLUE), (True, "Earns less", RED)):
        own = rows[rows.below == below]
        drawing.add_scatter(
            x=own[LEVELISED_COST],
            y=own.income_per_kwh.fillna(0),
            name=name,
            mode="markers",
            marker_color=fill,
            text=plain_all(own.der),
            hovertemplate="%{text}: %{y:.4f} against %{x:.4f}<extra></extra>",
        )
    return drawing
