"""Price and supply over the periods."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.grid.arrays import Floats
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.welfare import local_kw
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLACK,
    EXPORT,
    FAULT,
    GREY,
    IMPORT,
    ORANGE,
    SKY,
    YELLOW,
    View,
    plain,
    price_colour,
    scatter,
    stacked,
)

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
    if result.scenario.setup.has_demand_orders:
        note += " The stacked areas show where the power went, whether local or imported."
        note += " Demand is what was wanted locally at the price."
    if "traded_kwh" in result.summary:
        note += " The price is a mean over contracts, before anything that is resold."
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
        whose = f", {plain(utility)}" if utility else ""
        shade = price_colour(number, len(setup.buyers))
        line = steps(price, setup.hours, f"Price{whose}", shade, block)
        if block > 1:
            figure.add_trace(_band(price, setup.hours, shade, block), row=1, col=1)
        figure.add_trace(line, row=1, col=1)
        if "marginal_price_per_kwh" in rows:
            price = rows.set_index("period").marginal_price_per_kwh
            line = steps(price, setup.hours, f"Marginal bid{whose}", shade, block)
            figure.add_trace(line.update(line_dash="dot"), row=1, col=1)
    figure.add_traces(_tariffs(result, block), rows=1, cols=1)
    by_profile = np.bincount(
        setup.ders.profile, setup.ders.capacity_kw, setup.ders.availability.shape[1]
    )
    available = pd.Series(setup.ders.availability @ by_profile)
    lines = [steps(available, setup.hours, "Available", GREY, block), *_powers(result, block)]
    figure.add_traces(lines, rows=2, cols=1)
    layout = {"hovermode": "x unified", "barmode": "overlay", "legend_traceorder": "normal"}
    return figure.update_layout(height=480, **layout)


def _tariffs(result: RunRecord, block: int) -> list[go.Scatter]:
    """Return the upstream grid's price in each direction that is open."""
    setup = result.scenario.setup
    if (upstream := setup.upstream) is None:
        return []
    ways = zip(("Import", "Export"), upstream[:2], upstream[2:4], (IMPORT, EXPORT), strict=True)
    return [
        steps(pd.Series(price), setup.hours, f"{way} price", shade, block).update(
            line={"dash": "dash", "width": 1.5}
        )
        for way, price, limit_kw, shade in ways
        if limit_kw
    ]


def _powers(result: RunRecord, block: int) -> list[go.Scatter]:
    """Return where the power went, as areas on top of one another, and the lines over them."""
    setup, prices = result.scenario.setup, result.prices

    def total(kw: pd.Series) -> pd.Series:
        return kw.groupby(prices.period).sum()

    demand_kw, uses = total(local_kw(prices, "demand_kw")), {}
    if not setup.has_demand_orders:
        uses["Supplied", SKY] = total(prices.supplied_kw)
    elif setup.buyers[0].id:
        uses["To utilities", SKY] = total(prices.supplied_kw)
    if "bought_kw" in prices:
        uses["To DERs' loads", ORANGE] = total(prices.bought_kw)
        if "dispatch" in result.tables:
            rows = result.dispatch
            own_kw = (rows.load_kw - rows.bought_kw).clip(lower=0).groupby(rows.period).sum()
            uses["DERs' own use", YELLOW] = own_kw = own_kw.reindex(demand_kw.index, fill_value=0)
            demand_kw = demand_kw + own_kw
    if setup.upstream and setup.upstream.export_limit_kw and "export_kw" in prices:
        uses["Export", EXPORT] = total(prices.export_kw)
    lines: list[go.Scatter] = []
    top_kw = 0 * demand_kw
    for (name, shade), kw in uses.items():
        area = steps(top_kw := top_kw + kw, setup.hours, name, shade, block)
        area.update(customdata=_stairs(kw, setup.hours, block, "mean")[1])
        area.update(hovertemplate="%{customdata:,.6~g}", line_width=0 if len(uses) > 1 else None)
        lines.append(area.update(fill="tonexty" if lines else "tozeroy"))
    if setup.upstream and setup.upstream.import_limit_kw and "import_kw" in prices:
        lines.append(steps(total(prices.import_kw), setup.hours, "Import", IMPORT, block))
    lines.append(steps(demand_kw, setup.hours, "Demand", BLACK, block).update(line_dash="dot"))
    if (unserved_kw := total(local_kw(prices, "unserved_kw"))).any():
        lines.append(steps(unserved_kw, setup.hours, "Unserved", FAULT, block))
    return lines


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
    return scatter(x=x, y=y, name=name, mode="lines", line_color=line_colour)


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
