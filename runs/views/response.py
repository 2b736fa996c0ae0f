"""The figures of a run with consumers: the schedule, the load, the bills and the day's balance."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.wording import TYPES
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PRICE_PAID,
    PURPLE,
    RED,
    SKY,
    YELLOW,
    View,
    figure,
    plain,
    scatter,
    stacked,
)

PROGRAMS = {
    "dg": ("DERs", GREEN),
    "regular": ("Suppliers", BLUE),
    "additional": ("Suppliers, additional", SKY),
    "idr": ("Paid to use less", ORANGE),
    "rtp": ("Real-time pricing", PURPLE),
    "reduction": ("Load reduced", ORANGE),
    "curtailment": ("Load switched off", PURPLE),
    "shift_out": ("Shifted out", YELLOW),
    "shift_in": ("Shifted in", GREY),
    "unserved": ("Unserved", RED),
}
_CASES = {
    "with_shifting": "With shifting",
    "without_shifting": "Without shifting",
    "more_supply": "Without shifting, with more supply",
}
_MOST_TYPES = 30


@FIGURES.add("schedule")
def _schedule_view(result: RunRecord) -> View | None:
    if "schedule" not in result.tables or len(result.prices) == 1:
        return None
    is_day = result.scenario.spec.remuneration
    return _schedule_over_time(result, "Market price" if is_day else "Energy price")


@FIGURES.add("schedule_by_type")
def _schedule_by_type_view(result: RunRecord) -> View | None:
    if "schedule" not in result.tables:
        return None
    return _schedule_by_type(result)


@FIGURES.add("bills")
def _bills_view(result: RunRecord) -> View | None:
    if not (result.scenario.spec.vpp and result.prices.converged.any()):
        return None
    return _bills(result)


@FIGURES.add("balance")
def _balance_view(result: RunRecord) -> View | None:
    if not (result.scenario.spec.remuneration and result.prices.converged.any()):
        return None
    return _balance(result)


def _schedule_over_time(result: RunRecord, price_name: str) -> View:
    prices, drawing = result.prices, stacked("Period", "Power (kW)", f"{price_name} (per kWh)")
    kw = result["schedule"].groupby(["program", "period"]).scheduled_kw.sum()
    for program, (name, colour) in PROGRAMS.items():
        if program in kw and kw[program].any():
            power = kw[program] * (-1 if program == "shift_in" else 1)
            drawing.add_bar(x=power.index, y=power, name=name, marker_color=colour)
    drawing.add_trace(_line(prices.period, prices.load_kw, "Initial load", BLACK))
    price = _line(prices.period, prices.price_per_kwh, price_name, PRICE_PAID)
    drawing.add_trace(price.update(showlegend=False), row=2, col=1)
    drawing.update_layout(
        barmode="relative",
        height=560,
        hovermode="x unified",
        yaxis_domain=(0.32, 1),
        yaxis2={"domain": (0, 0.26), "title_text": f"{price_name}<br>(per kWh)"},
    )
    note = "The bars of a period add up to its initial load."
    if "shift_in" in kw and kw["shift_in"].any():
        note += " Load that is shifted out of one period is served in another, below 0."
    return View("Schedule", "Schedule over time", note, drawing)


def _schedule_by_type(result: RunRecord) -> View:
    schedule, hours = result["schedule"], result.scenario.setup.hours
    sums = schedule.groupby(["program", "type"], sort=False)[["scheduled_kw", "cost"]].sum()
    sums = sums[sums.scheduled_kw > 0].reset_index()
    note = "Over the whole run. Hover over a bar for its cost at the resources' own prices."
    if len(sums) > _MOST_TYPES:
        sums = sums.nlargest(_MOST_TYPES, "scheduled_kw").sort_index().reset_index()
        note += f" It shows the largest {_MOST_TYPES}; schedule.csv has all."
    drawing = figure("Energy (kWh)", "", height=130 + 26 * max(len(sums), 3))
    for program, rows in sums.groupby("program", sort=False):
        name, colour = PROGRAMS[program]
        drawing.add_bar(
            x=rows.scheduled_kw * hours,
            y=rows.index,
            orientation="h",
            name=name,
            marker_color=colour,
            customdata=rows.cost,
            texttemplate="%{x:,.1f}",
            hovertemplate="%{x:,.1f} kWh, cost %{customdata:,.2f}",
        )
    labels = [
        PROGRAMS[program][0] + ("" if kind in ("", "other") else f": {_type_name(kind)}")
        for program, kind in zip(sums.program, sums.type, strict=True)
    ]
    drawing.update_yaxes(tickvals=sums.index, ticktext=labels, autorange="reversed")
    drawing.update_layout(barmode="overlay", showlegend=False)
    return View("Schedule", "Schedule by resource type", note, drawing)


@FIGURES.add("load")
def _load(result: RunRecord) -> View | None:
    prices = result.prices[result.prices.converged]
    if prices.empty or not result.scenario.setup.response:
        return None
    if len(result.prices) > 1:
        drawing = figure("Period", "Load (kW)", height=340, hovermode="x unified")
        before = _line(prices.period, prices.load_kw, "Before", BLACK).update(line_dash="dot")
        drawing.add_traces([_line(prices.period, prices.demand_kw, "After", ORANGE), before])
    else:
        kw = result["consumers"].groupby("type", sort=False)[["load_kw", "final_kw"]].sum()
        kw = kw.nlargest(_MOST_TYPES, "load_kw") if len(kw) > _MOST_TYPES else kw
        drawing = figure("Consumer type", "Load (kW)", height=340, xaxis_type="category")
        for name, column, colour in (("Before", "load_kw", GREY), ("After", "final_kw", ORANGE)):
            drawing.add_bar(
                x=[_type_name(kind, "<br>") for kind in kw.index],
                y=kw[column],
                name=name,
                marker_color=colour,
            )
    hours = result.scenario.setup.hours
    note = (
        f"Demand response takes the load from {prices.load_kw.sum() * hours:,.1f} to "
        f"{prices.demand_kw.sum() * hours:,.1f} kWh."
    )
    drawing.update_yaxes(rangemode="tozero")
    return View("Schedule", "Load before and after", note, drawing)


def _bills(result: RunRecord) -> View:
    bills = result["consumers"].groupby(["type", "consumer"], sort=False).bill.sum()
    types = bills.groupby("type", sort=False)
    spread = types.quantile([0, 0.25, 0.5, 0.75, 1]).unstack().head(_MOST_TYPES)
    drawing = figure("", "", height=340)
    apart = len(spread) <= 6  # types may differ a thousandfold in size
    drawing.set_subplots(1, len(spread) if apart else 1, horizontal_spacing=0.08)
    for place, (kind, (least, q1, median, q3, most)) in enumerate(spread.iterrows(), 1):
        box = {"lowerfence": least, "q1": q1, "median": median, "q3": q3, "upperfence": most}
        box = {name: [value] for name, value in (box | {"x": _type_name(kind, "<br>")}).items()}
        drawing.add_box(**box, name="", line_color=BLUE, row=1, col=place if apart else 1)
    drawing.update_xaxes(type="category")
    drawing.update_layout(showlegend=False, yaxis_title="Bill (money)")
    note = (
        "The range and the quartiles of each type. A bill is for the energy "
        f"consumed, less any pay for using less, and {(bills < 0).sum():,} of {len(bills):,} are "
        "below zero." + " Each type has a scale of its own." * apart
    )
    return View("Money", "Consumers' bills", note, drawing)


def _balance(result: RunRecord) -> View:
    prices, drawing = result.prices, figure("Period", "Money", height=360, hovermode="x unified")
    for name, money, colour in (
        ("Market revenue", prices.market_revenue, BLUE),
        ("Paid to DERs", -prices.dg_pay, GREEN),
        ("Paid to consumers", -prices.dr_pay, ORANGE),
    ):
        drawing.add_bar(x=prices.period, y=money, name=name, marker_color=colour)
    balance = prices.market_revenue - prices.dg_pay - prices.dr_pay
    drawing.add_trace(_line(prices.period, balance, "Balance", BLACK))
    accepted = result["tariff_groups"].accepted
    note = (
        f"The market accepted {accepted.sum():,} of {len(accepted):,} bids. A group is paid its "
        "tariff whether or not its bid is accepted."
    )
    return View(
        "Money", "The aggregator's balance", note, drawing.update_layout(barmode="relative")
    )


@FIGURES.add("shifting")
def _shifting(result: RunRecord) -> View | None:
    if "shifting" not in result.tables or result["shifting"].case.nunique() < 2:
        return None
    costs = result["shifting"].groupby("case", sort=False).sum()
    drawing = figure("Cost at the resources' own prices (money)", "", height=260, barmode="stack")
    cases = [f"{_CASES[case]}: {cost:,.2f} " for case, cost in costs.operation_cost.items()]
    for name, column, colour in (
        ("DERs and consumers", "distributed_cost", GREEN),
        ("Suppliers", "supplier_cost", BLUE),
        ("Unserved load", "unserved_cost", RED),
    ):
        drawing.add_bar(x=costs[column], y=cases, orientation="h", name=name, marker_color=colour)
    drawing.update_layout(yaxis_autorange="reversed", legend_traceorder="normal")
    note = "Each bar is the cheapest plan of its case. The first is the one that was followed."
    return View("Money", "Operation cost with and without shifting", note, drawing)


def _type_name(kind: str, gap: str = " ") -> str:
    """Return a type of consumer or DER, with words for a usual short name."""
    return f"{TYPES[kind]} ({kind})".replace(" ", gap) if kind in TYPES else plain(kind)


def _line(periods: pd.Series, values: pd.Series, name: str, colour: str) -> go.Scatter:
    line = {"color": colour, "shape": "hvh"}
    return scatter(x=np.asarray(periods), y=np.asarray(values), name=name, line=line, mode="lines")
