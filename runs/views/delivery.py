"""Stores and imbalances over time."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

from dermarket.runs.results import wording
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLUE,
    GREEN,
    ORANGE,
    RED,
    SKY,
    View,
    plain,
    price_colour,
    stacked,
)


@FIGURES.add("storage")
def _storage_view(result: RunRecord) -> View | None:
    if "storage" not in result.tables:
        return None
    kw, hours = result["storage"][["charge_kw", "discharge_kw"]].sum(), result.scenario.setup.hours
    note = "All stores together took in {} kWh, and gave out {} kWh.".format(
        *map(wording.number, kw * hours)
    )
    if not result.scenario.setup.ders.planning:
        note += " They charge from production that was not sold."
    return View("Delivery", "Storage", note, storage_figure(result))


@FIGURES.add("imbalance")
def _imbalance_view(result: RunRecord) -> View | None:
    if "shortfall_kw" not in result.prices:
        return None
    note = "What DERs sold and did not have, and what the second market charged to replace it."
    return View("Delivery", "Shortfall and imbalance price", note, imbalance_figure(result))


def storage_figure(result: RunRecord) -> go.Figure:
    """Return the stored energy at each period's end, over the power in and out."""
    hours = result.scenario.setup.hours
    totals = result["storage"].groupby("period")[["stored_kwh", "charge_kw", "discharge_kw"]].sum()
    middle = (totals.index + 0.5) * hours
    figure = stacked("Time since the start (h)", "Stored (kWh)", "Into the stores (kW)")
    figure.add_scatter(x=middle + hours / 2, y=totals.stored_kwh, name="Stored", line_color=BLUE)
    figure.add_bar(x=middle, y=totals.charge_kw, name="Charge", marker_color=GREEN, row=2, col=1)
    figure.add_bar(
        x=middle, y=-totals.discharge_kw, name="Discharge", marker_color=ORANGE, row=2, col=1
    )
    return figure.update_layout(barmode="relative", height=440)


def imbalance_figure(result: RunRecord) -> go.Figure:
    """Return both markets' prices, over the shortfall and the part of it that was replaced."""
    hours, buyers = result.scenario.setup.hours, len(result.scenario.setup.buyers)
    figure = stacked("Time since the start (h)", "Price (per kWh)", "Shortfall (kW)")
    for number, (utility, rows) in enumerate(result.prices.groupby("utility", sort=False)):
        x, tint = (rows.period + 0.5) * hours, price_colour(number, buyers)
        name = f"market, {plain(utility)}" if buyers > 1 else "market"
        line = {"color": tint, "shape": "hvh"}
        figure.add_scatter(x=x, y=rows.price_per_kwh, name=f"First {name}", mode="lines", line=line)
        y = rows.imbalance_price_per_kwh
        figure.add_scatter(x=x, y=y, name=f"Second {name}", mode="markers", marker_color=tint)
    totals = result.prices.groupby("period")[["shortfall_kw", "replaced_kw"]].sum()
    missing_kw = np.maximum(totals.shortfall_kw - totals.replaced_kw, 0)
    for name, y, tint in (("Replaced", totals.replaced_kw, SKY), ("Not replaced", missing_kw, RED)):
        x = (totals.index + 0.5) * hours
        figure.add_bar(x=x, y=y, name=name, marker_color=tint, row=2, col=1)
    return figure.update_layout(barmode="relative", height=440)
