"""Price and supply over the periods."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.result import Result
from dermarket.runs.views.theme import BLACK, GREY, RED, SKY, View, colour, plain, stacked


def views(result: Result) -> Iterator[View]:
    """Yield the figure of prices and power over time."""
    note = "Each value holds for its whole period."
    if not result.converged:
        note += " A period that did not converge has no price."
    yield View("Prices", "Price and supply over time", note, day_figure(result))


def day_figure(result: Result) -> go.Figure:
    """Return each utility's price above, and total demand and supply below."""
    setup, start = result.scenario.setup, result.scenario.timeline.start
    since = f"{start:%Y-%m-%d %H:%M}" if start else "the start"
    figure = stacked(f"Time since {since} (h)", "Price (per kWh)", "Power (kW)")
    for number, (utility, rows) in enumerate(result.prices.groupby("utility", sort=False)):
        price = rows.set_index("period").price_per_kwh
        line = steps(price, setup.hours, f"Price, {plain(utility)}", colour(number))
        figure.add_trace(line, row=1, col=1)
    totals = result.prices.groupby("period")[["demand_kw", "supplied_kw", "unserved_kw"]].sum()
    by_profile = np.bincount(
        setup.ders.profile, setup.ders.capacity_kw, setup.ders.availability.shape[1]
    )
    available = pd.Series(setup.ders.availability @ by_profile)
    lines = [
        steps(available, setup.hours, "Available", GREY),
        steps(totals.supplied_kw, setup.hours, "Supplied", SKY).update(fill="tozeroy"),
        steps(totals.demand_kw, setup.hours, "Demand", BLACK).update(line_dash="dot"),
    ]
    if totals.unserved_kw.any():
        lines.append(steps(totals.unserved_kw, setup.hours, "Unserved", RED))
    figure.add_traces(lines, rows=2, cols=1)
    return figure.update_layout(height=480, hovermode="x unified")


def steps(by_period: pd.Series, hours: float, name: str, line_colour: str) -> go.Scatter:
    """Return a line that holds each value from its period's start to its end, against hours."""
    edges = np.column_stack([by_period.index, by_period.index + 1]).ravel() * hours
    return go.Scatter(
        x=edges,
        y=np.repeat(by_period.to_numpy(), 2),
        name=name,
        mode="lines",
        line_color=line_colour,
    )
