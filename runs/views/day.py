"""Price and supply over the periods."""

import math

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.grid.arrays import Floats
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import BLACK, GREY, RED, SKY, View, colour, plain, stacked

_MOST_STEPS = 1000
_ROUND_MINUTES = (60, 120, 180, 360, 720, 1440)


@FIGURES.add("prices")
def _prices_view(result: RunRecord) -> View | None:
    if result.scenario.setup.response:
        return None
    note = "Each value holds for its whole period."
    if (block := block_length(result)) > 1:
        note = (
            f"Each step is the mean of {block * result.scenario.setup.hours:g} h, and the band "
            "spans its lowest and highest price. The prices table has every period."
        )
    if result.scenario.setup.ders.plants is not None:
        note += " What is available is the forecast, and leaves out any stores."
    if not result.converged:
        note += " A period that did not converge has no price."
    return View("Prices", "Price and supply over time", note, day_figure(result))


def day_figure(result: RunRecord) -> go.Figure:
    """Return each utility's price above, and total demand and supply below."""
    setup, start = result.scenario.setup, result.scenario.timeline.start
    since = f"{start:%Y-%m-%d %H:%M}" if start else "the start"
    figure = stacked(f"Time since {since} (h)", "Price (per kWh)", "Power (kW)")
    block = block_length(result)
    for number, (utility, rows) in enumerate(result.prices.groupby("utility", sort=False)):
        price = rows.set_index("period").price_per_kwh
        line = steps(price, setup.hours, f"Price, {plain(utility)}", colour(number), block)
        if block > 1:
            figure.add_trace(_band(price, setup.hours, colour(number), block), row=1, col=1)
        figure.add_trace(line, row=1, col=1)
    totals = result.prices.groupby("period")[["demand_kw", "supplied_kw", "unserved_kw"]].sum()
    by_profile = np.bincount(
        setup.ders.profile, setup.ders.capacity_kw, setup.ders.availability.shape[1]
    )
    available = pd.Series(setup.ders.availability @ by_profile)
    lines = [
        steps(available, setup.hours, "Available", GREY, block),
        steps(totals.supplied_kw, setup.hours, "Supplied", SKY, block).update(fill="tozeroy"),
        steps(totals.demand_kw, setup.hours, "Demand", BLACK, block).update(line_dash="dot"),
    ]
    if totals.unserved_kw.any():
        lines.append(steps(totals.unserved_kw, setup.hours, "Unserved", RED, block))
    figure.add_traces(lines, rows=2, cols=1)
    return figure.update_layout(height=480, hovermode="x unified", barmode="overlay")


def block_length(result: RunRecord) -> int:
    """Return how many periods one step of a figure stands for: whole hours or days if it can."""
    periods, minutes, _ = result.scenario.timeline
    least = math.ceil(periods / _MOST_STEPS)
    if least == 1:
        return 1
    days = math.ceil(least * minutes / 1440)
    spans = [m for m in (*_ROUND_MINUTES, 1440 * days) if m >= least * minutes and not m % minutes]
    return spans[0] // minutes if spans else least


def steps(
    by_period: pd.Series, hours: float, name: str, line_colour: str, block: int = 1
) -> go.Scatter:
    """Return a line that holds each value, or the mean of each `block`, from start to end."""
    x, y = _stairs(by_period, hours, block, "mean")
    return go.Scatter(x=x, y=y, name=name, mode="lines", line_color=line_colour)


def _band(by_period: pd.Series, hours: float, fill_colour: str, block: int) -> go.Bar:
    edges, low = _stairs(by_period, hours, block, "min")
    _, high = _stairs(by_period, hours, block, "max")
    return go.Bar(
        x=(edges[::2] + edges[1::2]) / 2,
        width=edges[1::2] - edges[::2],
        base=low[::2],
        y=(high - low)[::2],
        marker={"color": fill_colour, "opacity": 0.25, "line_width": 0},
        showlegend=False,
        hoverinfo="skip",
    )


def _stairs(by_period: pd.Series, hours: float, block: int, how: str) -> tuple[Floats, Floats]:
    values = by_period.groupby(by_period.index // block).agg(how)
    starts = values.index.to_numpy() * block
    ends = np.minimum(starts + block, by_period.index.max() + 1)
    return np.column_stack([starts, ends]).ravel() * hours, np.repeat(values.to_numpy(), 2)
