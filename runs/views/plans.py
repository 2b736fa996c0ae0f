"""Plans: how their prices settle, each home's day, and the exchange with the grid above."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from dermarket.runs.results.facts import RunFacts, connection_kw
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.wording import number
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PRICE_PAID,
    RED,
    View,
    figure,
    plain,
    stacked,
)

_TIME = "Time since the start (h)"
_MOST_HOMES = 150  # in the menu, which holds all their series
_MOST_POINTS = 60_000  # of one series, over all homes


@FIGURES.add("plan_prices")
def _prices_view(result: RunRecord) -> View | None:
    if "plan_prices" not in result.tables:
        return None
    table, hours = result["plan_prices"], result.scenario.setup.hours
    rounds = list(table[table.period == table.period.min()].groupby("round"))
    drawn = figure(_TIME, "Price (per kWh)", height=420)
    tints = sample_colorscale("Blues", np.linspace(0.25, 0.85, len(rounds)).tolist())
    for (turn, rows), tint in zip(rounds, tints, strict=True):
        final = turn == rounds[-1][0]
        drawn.add_scatter(
            x=(rows.for_period + 0.5) * hours,
            y=rows.price_per_kwh,
            name="Agreed" if final else f"Round {turn}",
            mode="lines" if len(rows) > 1 else "markers",
            line={
                "color": PRICE_PAID if final else tint,
                "width": 2.5 if final else 1.2,
                "shape": "hvh",
            },
        )
    note = "The first plan's prices after rounds 1, 2, 4 and so on."
    note += " Each is the mean over the buses." * result.scenario.setup.flow
    return View("Schedule", "The price curve, round by round", note, drawn)


@FIGURES.add("exchange")
def _exchange_view(result: RunRecord) -> View | None:
    if "unplanned_import_kw" not in result.prices:
        return None
    setup, names = result.scenario.setup, ["import_kw", "export_kw", "unplanned_import_kw"]
    totals = result.prices.groupby("period")[names].sum(min_count=1)
    drawn, x = figure(_TIME, "Import, or below 0 export (kW)", height=400), totals.index + 0.5
    series = {"Before": (totals.unplanned_import_kw, GREY)}
    series["With the plan"] = totals.import_kw - totals.export_kw, BLUE
    for name, (kw, tint) in series.items():
        line, name = {"color": tint, "shape": "hvh"}, f"{name}: peak {kw.abs().max():,.1f} kW"
        drawn.add_scatter(x=x * setup.hours, y=kw, name=name, mode="lines", line=line)
    reach_kw = 1.5 * totals.abs().max().max()
    for kw in connection_kw(setup) * [1, -1]:
        if 0 < abs(kw) <= reach_kw:
            drawn.add_hline(kw, line={"color": RED, "dash": "dash"}, annotation_text="Limit")
    note = "Before is with stores idle, EVs charging as they arrive, and nothing curtailed."
    if "storage" in result.tables and result.converged:
        worst = totals.unplanned_import_kw.abs().idxmax()
        stores = result["storage"][result["storage"].period == worst]
        in_kw = (stores.charge_kw - stores.discharge_kw).sum()
        note += (
            f" Where that peaks{RunFacts(result).at(worst)}, the plan has the stores "
            f"{'take in' if in_kw >= 0 else 'give'} {number(abs(in_kw))} kW."
        )
    return View("Schedule", "Exchange with the grid above", note, drawn)


@FIGURES.add("homes")
def _homes_view(result: RunRecord) -> View | None:
    if "plans" not in result.tables:
        return None
    setup, dispatch = result.scenario.setup, result["dispatch"]
    periods = min(setup.periods, max(round(7 * 24 / setup.hours), 1))
    rows = dispatch[dispatch.period < periods].groupby(["der", "period"], sort=False)
    sums = rows[["delivered_kw", "bought_kw", "load_kw"]].sum()
    table = pd.DataFrame({"net": sums.delivered_kw - sums.bought_kw, "load": sums.load_kw})
    table["store"], table["stored"] = 0.0, np.nan
    if "storage" in result.tables:
        stores = result["storage"].set_index(["der", "period"]).reindex(table.index)
        table["store"] = (stores.discharge_kw - stores.charge_kw).fillna(0.0)
        table["stored"] = 100 * stores.stored_kwh / stores.storage_kwh
    table["made"] = table.net + table.load - table.store
    homes = dict(list(table.groupby("der", sort=False)))
    shown = sorted(homes, key=lambda der: homes[der].stored.isna().all())
    shown = shown[: min(_MOST_HOMES, max(_MOST_POINTS // periods, 1))]
    drawn = _home_figure({der: homes[der] for der in shown}, setup.hours)
    note = "Choose a DER from the menu. Power that it gives is above 0."
    if len(shown) < len(homes):
        note += f" The menu has {len(shown)} of {len(homes):,}, those with a store first."
    if periods < setup.periods:
        note += " This is the first week."
    return View("Schedule", "Each home's day", note, drawn)


def _home_figure(homes: dict[str, pd.DataFrame], hours: float) -> go.Figure:
    def series(rows: pd.DataFrame) -> list[list[float]]:
        columns = rows.made, -rows.load, rows.store, rows.net, rows.stored
        return [column.round(3).tolist() for column in columns]

    first = next(iter(homes.values()))
    x, (*bars, net, stored) = (np.arange(len(first)) + 0.5) * hours, series(first)
    drawn = stacked(_TIME, "Power (kW)", "State of charge (%)")
    names, tints = ("Production", "Load and EV", "Store"), (ORANGE, GREY, GREEN)
    for name, y, tint in zip(names, bars, tints, strict=True):
        drawn.add_bar(x=x, y=y, name=name, marker_color=tint)
    line = {"color": BLACK, "shape": "hvh", "width": 1.5}
    drawn.add_scatter(x=x, y=net, name="At the meter", mode="lines", line=line)
    drawn.add_scatter(x=x + hours / 2, y=stored, name="Charge", line_color=BLUE, row=2, col=1)
    drawn.update_yaxes(range=[-3, 103], row=2, col=1)
    buttons = [
        {"label": plain(der), "method": "restyle", "args": [{"y": series(rows)}]}
        for der, rows in homes.items()
    ]
    menu = {"buttons": buttons, "x": 1, "xanchor": "right", "y": 1.02, "yanchor": "bottom"}
    return drawn.update_layout(barmode="relative", bargap=0, height=480, updatemenus=[menu])
