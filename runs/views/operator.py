"""Figures over time of the grid operator, a coalition's mark-up and the AC check."""

from __future__ import annotations

import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import SECTION
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.flows import fullest_lines
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    CONGESTION,
    GREEN,
    LOSSES,
    OPEN_MARKET,
    ORANGE,
    RED,
    VOLTAGE,
    View,
    stacked,
)


@FIGURES.add("operator")
def _operator_view(result: RunRecord) -> View | None:
    if "operator" not in result.tables:
        return None
    rows, drawing = (
        result["operator"],
        stacked("Period", "Bus price (per kWh)", "Surplus (money)"),
    )
    _add(drawing, rows, 1, "highest_price_per_kwh", "Dearest bus", RED)
    _add(drawing, rows, 1, "lowest_price_per_kwh", "Cheapest bus", BLUE)
    _add(drawing, rows, 2, "congestion_rent", "Congestion rent", CONGESTION)
    _add(drawing, rows, 2, "loss_surplus", "Loss surplus", LOSSES)
    if "voltage_rent" in rows:
        _add(drawing, rows, 2, "voltage_rent", "Voltage rent", VOLTAGE)
    note = "The operator keeps what buyers pay beyond what sellers get."
    if "flows" in result.tables and rows.congested_lines.any():
        note += fullest_lines(result)
    return View("Grid", "Spread of prices and the operator's surplus", note, drawing)


@FIGURES.add("markup")
def _markup_view(result: RunRecord) -> View | None:
    if "markups" not in result.tables:
        return None
    rows, drawing = result["markups"], stacked("Period", "Mark-up (per kWh)", "Profit (money)")
    _add(drawing, rows, 1, "markup_per_kwh", "Mark-up", ORANGE)
    _add(drawing, rows, 2, "profit", "As a coalition", ORANGE)
    _add(drawing, rows, 2, "open_profit", "Open market", OPEN_MARKET)
    note = "What the coalition adds to its bids, as a mean over its sales, and what it earns."
    return View(SECTION, "The coalition's mark-up", note, drawing)


@FIGURES.add("ac_check")
def _ac_check_view(result: RunRecord) -> View | None:
    if "ac" not in result.tables:
        return None
    return _ac_view(result["ac"], result.scenario.setup.ac)


def _ac_view(rows: pd.DataFrame, ac_prices: bool) -> View:
    rated = rows.highest_loading.notna().any()
    titles = ("Line losses (kW)", "Voltage (pu)", "Highest loading")
    drawing = stacked("Period", *titles[: 2 + rated]).update_layout(height=620)
    _add(drawing, rows, 1, "loss_kw", "Market", BLUE)
    _add(drawing, rows, 1, "ac_loss_kw", "AC power flow", ORANGE)
    _add(drawing, rows, 2, "highest_voltage_pu", "Highest voltage", GREEN)
    _add(drawing, rows, 2, "lowest_voltage_pu", "Lowest voltage", BLACK)
    if rated:
        _add(drawing, rows, 3, "highest_loading", "Market", BLUE)
        _add(drawing, rows, 3, "ac_highest_loading", "AC power flow", ORANGE)
        drawing.update_traces(showlegend=False, row=3).update_yaxes(tickformat=".0%", row=3)
    note = "The same trades in pandapower's AC power flow."
    note += "" if ac_prices else " The market takes all voltages as 1 pu."
    return View("Grid", "AC check", note, drawing)


def _add(
    drawing: go.Figure, rows: pd.DataFrame, row: int, column: str, name: str, colour: str
) -> None:
    values = rows.set_index("period")[column].reindex(range(rows.period.max() + 1))
    drawing.add_scatter(
        x=values.index.to_numpy(),
        y=values.to_numpy(),
        name=name,
        legendgroup=name,
        mode="lines+markers" if len(values) < 100 else "lines",
        line_color=colour,
        row=row,
        col=1,
    )
