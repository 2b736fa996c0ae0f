"""A coalition's choice of price, and its payouts. A figure without a period covers the run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import (
    BLACK,
    GREEN,
    GREY,
    OPEN_MARKET,
    ORANGE,
    PRICE_PAID,
    PURPLE,
    RED,
    SKY,
    YELLOW,
    View,
    figure,
    named_ticks,
    plain,
    with_layout,
)

SECTION = "Coalitions"
GROUP_COLOURS = (ORANGE, GREEN, PURPLE, SKY, YELLOW)  # blue is the open market's
_NAMED_IN = {
    "coalition_results": ["coalition"],
    "markups": ["coalition"],
    "clusters": ["cluster"],
    "coalitions": ["left", "coalition"],
}
_MOST_PERIODS = 48
_NO_ROWS = pd.DataFrame({"period": []})
_MOST_MEMBERS = 40
_CURVE_HOVER = "%{x:.5f} per kWh: %{customdata:,.1f} kW earn %{y:,.4~f}<extra></extra>"


@FIGURES.add("profit_curve")
def _profit_curve_view(result: RunRecord) -> View | None:
    if "coalition_results" not in result.tables:
        return None
    rows = result["coalition_results"]
    usual = rows[~rows.at_cap] if not rows.at_cap.all() else rows
    first = usual.period[(usual.profit - usual.open_profit).idxmax()]
    note = (
        "What a coalition would earn at each price, while "
        "any rivals keep their sales. Profit drops where an outsider starts to sell."
    )
    note += " After cheating, it counts only the quotas." * bool(result.summary.get("cheats"))
    note += " A plan for the day may pass up a period's peak." * ("withholding" in result.tables)
    drawing = over_periods(lambda p: profit_curve_figure(result, p), rows.period, first)
    return View(SECTION, "Profit against price", note, drawing)


@FIGURES.add("markup_trials")
def _markup_trials_view(result: RunRecord) -> View | None:
    if "markup_trials" not in result.tables:
        return None
    rows = result["markups"]
    first = rows.period[(rows.profit - rows.open_profit).idxmax()]
    note = "What the coalition earned in trial clearings, with a mark-up on its members' bids."
    drawing = over_periods(lambda p: profit_curve_figure(result, p), rows.period, first)
    return View(SECTION, "Profit against price", note, drawing)


@FIGURES.add("offers")
def _offers_view(result: RunRecord) -> View | None:
    if "offers" not in result.tables:
        return None
    offers = result["offers"]
    note = "Each coalition in turn answers the others' quantities, starting from open sales."
    first = offers.period[offers.turn.idxmax()]
    drawing = over_periods(lambda p: offers_figure(result, p), offers.period, first)
    return View(SECTION, "Rivals' offers by turn", note, drawing)


@FIGURES.add("payouts")
def _payouts_view(result: RunRecord) -> View | None:
    if payouts_table(result) not in result.tables:
        return None
    return View(SECTION, "Payouts of members", payouts_note(result), payouts_figure(result))


def group_colours(result: RunRecord) -> dict[str, str]:
    """Return the colour that each of the run's coalitions or clusters has in every figure."""
    names = dict.fromkeys(
        name
        for table, columns in _NAMED_IN.items()
        if table in result.tables
        for column in columns
        for name in result[table][column].unique()
        if isinstance(name, str) and name
    )
    return dict(zip(names, cycle(GROUP_COLOURS)))


def results_table(result: RunRecord) -> str:
    """Return the name of the table with each coalition's members, profit and open profit."""
    return "markups" if result.scenario.setup.flow else "coalition_results"


def payouts_table(result: RunRecord) -> str:
    """Return the name of the table with each member's payout under each rule."""
    return "markup_payouts" if result.scenario.setup.flow else "payouts"


def profit_curve_figure(
    result: RunRecord, period: int, colours: Mapping[str, str] | None = None
) -> go.Figure:
    """Return each coalition's profit against price in `period`, with the point that it chose."""
    if result.scenario.setup.flow:
        return _markup_curve_figure(result, period)
    drawing = figure("Price (per kWh)", "Coalition's profit (money)", height=420)
    curves, chosen = (in_period(result, t, period) for t in ("profit_curves", "coalition_results"))
    if chosen.empty:
        return drawing
    colours = colours or group_colours(result)
    for (utility, name), rows in curves.groupby(["utility", "coalition"], sort=False):
        drawing.add_scatter(
            x=rows.price_per_kwh.to_numpy(),
            y=rows.profit.to_numpy(),
            name=series_name(result, utility, name),
            mode="lines",
            line_color=colours[name],
            customdata=rows.sales_kw.to_numpy(),
            hovertemplate=_CURVE_HOVER,
        )
        _mark_probes(drawing, in_period(result, "probes", period), rows, colours[name])
    power = in_period(result, "market_power", period).set_index("utility")
    open_price = power.open_price_per_kwh[chosen.utility]
    outcome = "Chosen" if in_period(result, "cheating", period).empty else "After cheating"
    _mark_choice(drawing, chosen, open_price, chosen.price_per_kwh, outcome)
    if len(chosen) > 1:  # these lie off the curves, so a ring says whose they are
        drawing.data[-2].update(marker_line={"color": [colours[n] for n in chosen.coalition]})
        drawing.data[-2].update(marker={"size": 14, "line_width": 3})
    return drawing


def _mark_probes(drawing: go.Figure, probes: pd.DataFrame, curve: pd.DataFrame, line: str) -> None:
    """Add a tick along the bottom for each price on `curve` that its coalition probed."""
    if probes.empty:
        return
    own = probes[
        (probes.asker == curve.coalition.iloc[0]) & (probes.utility == curve.utility.iloc[0])
    ]
    prices = own.price_per_kwh[own.price_per_kwh.between(*curve.price_per_kwh.agg(["min", "max"]))]
    drawing.add_scatter(
        x=prices.tolist(),
        y=[curve.profit.min()] * len(prices),
        name=f"{len(own):,} probes",
        mode="markers",
        marker={"symbol": "line-ns-open", "size": 12, "color": line},
        hovertemplate="%{x:.5f} per kWh",
    )


def _markup_curve_figure(result: RunRecord, period: int) -> go.Figure:
    drawing = figure("Mark-up on its bids (per kWh)", "Coalition's profit (money)", height=420)
    trials, chosen = (in_period(result, t, period) for t in ("markup_trials", "markups"))
    if chosen.empty:
        return drawing
    drawing.add_scatter(
        x=trials.markup_per_kwh.to_numpy(),
        y=trials.profit.to_numpy(),
        name=plain(chosen.coalition.iloc[0]),
        mode="lines+markers",
        line_color=group_colours(result)[chosen.coalition.iloc[0]],
        customdata=trials.sold_kw.to_numpy(),
        hovertemplate=_CURVE_HOVER,
    )
    return _mark_choice(drawing, chosen, 0 * chosen.markup_per_kwh, chosen.markup_per_kwh, "Chosen")


def _mark_choice(
    drawing: go.Figure, chosen: pd.DataFrame, open_price: pd.Series, price: pd.Series, outcome: str
) -> go.Figure:
    for name, x, y, marker in (
        ("Open market", open_price, chosen.open_profit, {"symbol": "circle", "color": OPEN_MARKET}),
        (outcome, price, chosen.profit, {"symbol": "diamond", "color": PRICE_PAID}),
    ):
        drawing.add_scatter(
            x=x.tolist(),
            y=y.tolist(),
            name=name,
            mode="markers",
            marker=marker | {"size": 11},
            hovertemplate="%{x:.5f} per kWh: %{y:,.4~f}",
        )
    return drawing


def offers_figure(result: RunRecord, period: int) -> go.Figure:
    """Return the quantity that each rival offered at each of its turns in `period`."""
    drawing, offers = figure("Turn", "Offer (kW)", height=380), in_period(result, "offers", period)
    groups = () if offers.empty else offers.groupby(["utility", "coalition"], sort=False)
    colours = group_colours(result)
    for (utility, name), rows in groups:
        drawing.add_scatter(
            x=rows.turn.tolist(),
            y=rows.sales_kw.tolist(),
            name=series_name(result, utility, name),
            mode="lines+markers",
            line_color=colours.get(name, GREY),
        )
    return drawing.update_xaxes(tickformat="d", tick0=1, dtick=_tick(result.tables.get("offers")))


def payouts_figure(
    result: RunRecord, period: int | None = None, colours: Mapping[str, str] | None = None
) -> go.Figure:
    """Return each member's payout under each rule, beside the open market and life outside."""
    drawing = figure("Member", "Money", height=420, barmode="group")
    rows = _payouts(result, period)
    if rows.empty:
        return drawing
    totals = _member_totals(rows).head(_MOST_MEMBERS)
    errors = (rows.standard_error**2).groupby([rows.rule, rows.der]).sum() ** 0.5
    x = np.arange(len(totals))
    drawing.add_bar(
        x=x, y=totals.open_profit.tolist(), name="Open market", marker_color=OPEN_MARKET
    )
    # What is paid has the colour of the member's coalition, and other rules have those left over.
    colours = colours or group_colours(result)
    groups = rows.groupby("der").coalition.last()[totals.index]
    own, rivals = groups.map(colours).tolist(), groups.nunique() > 1
    spare = cycle([shade for shade in (SKY, PURPLE, GREEN, YELLOW, RED, GREY) if shade not in own])
    for rule, paid in rows.groupby("rule", sort=False):
        error = errors[rule][totals.index]
        drawing.add_bar(
            x=x,
            y=paid.groupby("der").payout.sum()[totals.index].tolist(),
            name=plain(rule) + " (paid)" * bool(paid.paid.iloc[0]),
            showlegend=not (rivals and paid.paid.iloc[0]),
            marker_color=own if paid.paid.iloc[0] else next(spare),
            error_y={"array": error.tolist(), "visible": bool(error.any()), "thickness": 1},
        )
        for name in groups.unique() if rivals and paid.paid.iloc[0] else ():
            key = {"color": colours[name], "symbol": "square", "size": 12}
            label = plain(f"{rule} (paid), {name}")
            drawing.add_scatter(x=[None], y=[None], mode="markers", marker=key, name=label)
    drawing.add_scatter(
        x=x,
        y=totals.outside_profit.tolist(),
        name="If it alone left",
        showlegend=not result.scenario.setup.flow,
        mode="markers",
        marker={"symbol": "line-ew-open", "size": 14, "color": BLACK, "line_width": 2},
    )
    drawing.update_traces(hovertemplate="%{y:,.4~f}").update_layout(hovermode="x unified")
    cheats = cheats_in(result, period)
    names = [f"{der}{' (cheats)' * (der in cheats)}" for der in totals.index]
    return drawing.update_xaxes(**named_ticks(x.tolist(), names))


def cheats_in(result: RunRecord, period: int | None) -> set[str]:
    """Return the members that sold above their quotas in `period`, or ever."""
    return set(in_period(result, "cheating", period).get("der", ()))


def payouts_note(result: RunRecord, period: int | None = None) -> str:
    """Return in words who would do better elsewhere, under each rule."""
    rows = _payouts(result, period)
    if rows.empty:
        return "No DER is in a coalition."
    members, parts, cheated = rows.der.nunique(), [], cheats_in(result, period)
    for rule, paid in () if cheated else rows.groupby("rule", sort=False):
        sums = paid.groupby("der")[["payout", "open_profit", "outside_profit"]].sum()
        slack = 1e-9 * sums.payout.abs().sum()
        outside, opened = (
            (sums[column] > sums.payout + slack).sum()
            for column in ("outside_profit", "open_profit")
        )
        better = f"{outside:,} of {members:,} would do better by leaving alone, and {opened:,}"
        if result.scenario.setup.flow:
            better = f"{opened:,} of {members:,} would do better"
        parts.append(f"Under {rule} sharing, {better} in the open market.")
    span = "Over the periods in which each was a member. " * (period is None)
    shown = f" The figure shows the {_MOST_MEMBERS} best paid." * (members > _MOST_MEMBERS)
    if cheated:
        parts.append("Payouts leave out what cheats earn above their quotas, and fines.")
    if "cheating" in result.tables:
        parts.append("What one would earn by leaving assumes that nobody cheats.")
    if "withholding" in result.tables:
        parts.append("Both are overrated, as they sell what a store holds anew in each period.")
    return f"{span}{' '.join(parts)}{shown}"


def in_period(result: RunRecord, table: str, period: int | None) -> pd.DataFrame:
    """Return the rows of `table` in `period` or in all, and none if the run has no such table."""
    rows = result.tables.get(table, _NO_ROWS)
    if period is None or rows.empty:
        return rows
    return rows.take(np.flatnonzero(rows.period.to_numpy() == period))


def series_name(result: RunRecord, utility: str, name: str) -> str:
    """Return a legend entry that names the utility only if there are several."""
    return plain(f"{name}, {utility}" if len(result.scenario.setup.buyers) > 1 else name)


def over_periods(
    draw: Callable[[int], go.Figure], periods: Sequence[int], first: int, most: int = _MOST_PERIODS
) -> go.Figure:
    """Return `draw(first)` with a slider over `periods`, or over an even choice of very many."""
    every = np.unique(periods)
    chosen = every[np.linspace(0, len(every) - 1, min(len(every), most)).astype(int)]
    shown = np.union1d(chosen, [first]).tolist()
    figures = {period: draw(period) for period in shown}
    drawing = with_layout(figures[first].layout)
    owners = [period for period, one in figures.items() for _ in one.data]
    drawing.add_traces(
        [t.update(visible=bool(p == first)) for p, one in figures.items() for t in one.data]
    )
    if len(shown) == 1:
        return drawing
    steps = [
        {"label": str(p), "method": "restyle", "args": ["visible", [o == p for o in owners]]}
        for p in shown
    ]
    slider = {"steps": steps, "active": shown.index(first), "currentvalue": {"prefix": "Period "}}
    height = drawing.layout.height + 90
    return drawing.update_layout(sliders=[slider | {"pad": {"t": 45}}], height=height)


def _payouts(result: RunRecord, period: int | None) -> pd.DataFrame:
    """Return the payouts. At bus prices none is sampled, and life outside is not worked out."""
    rows = in_period(result, payouts_table(result), period)
    if not result.scenario.setup.flow:
        return rows
    name = next(iter(group_colours(result)), "")
    return rows.assign(standard_error=0.0, outside_profit=np.nan, coalition=name)


def _member_totals(rows: pd.DataFrame) -> pd.DataFrame:
    sums = rows[rows.paid].groupby("der", sort=False)[["payout", "open_profit", "outside_profit"]]
    return sums.sum(min_count=1).sort_values("payout", ascending=False, kind="stable")


def _tick(offers: pd.DataFrame | None) -> int:
    return 1 if offers is None else max(int(offers.turn.max()) // 20, 1)
