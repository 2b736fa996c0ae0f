"""The rounds of a period in which coalitions lead: its phases, the price paid and the mark-up.

The market's prices are on the left. The members' own search has axes of its own on the right,
since nobody is paid its price. Traces and layout are plain dicts, so that a slider can swap them.
"""

from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.seller_group import group_address
from dermarket.grid.arrays import Bools
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import group_colours, in_period, series_name
from dermarket.runs.views.theme import BLACK, GREY, OPEN_MARKET, PRICE_PAID, plain

Spec = dict[str, Any]

NOTE = (
    "First the open price is found. Then a coalition names its price, and buyers pay the bold "
    "line. The members' own search only decides which of them produce."
)
_PHASES = {
    "open": "Open market",
    "named price": "Coalition's price",
    "outsiders": "Outsiders answer",
    "balancing": "Second market",
}
_NAMED = "named price"
_PAID = "Price paid"


def is_led(result: RunRecord) -> bool:
    """Return whether coalitions named prices in this run."""
    return "coalition_results" in result.tables and "market_power" in result.tables


def has_outsiders(result: RunRecord, period: int) -> bool:
    """Return whether anybody can sell beside the coalitions. If not, only buyers answer them."""
    setup, members = result.scenario.setup, in_period(result, "market_power", period).members
    return bool(setup.upstream or members.sum() < len(setup.ders))


def is_internal(rounds: pd.DataFrame) -> Bools:
    """Mark the rounds that a coalition or cluster called among its own members."""
    rows = zip(rounds.utility, rounds.phase, rounds.sender, strict=True)
    return np.array([sender == group_address(buyer, name) for buyer, name, sender in rows], bool)


def led_chart(result: RunRecord, period: int, rounds: pd.DataFrame) -> tuple[list[Spec], Spec]:
    """Return the traces of one period's `rounds`, and what they change in `led_axes`."""
    power, colours = in_period(result, "market_power", period), group_colours(result)
    internal = is_internal(rounds)
    market, traces = rounds[~internal], []
    last = max(market["round"], default=1)
    end = last + 0.5 + max(0.7 * last, 4)
    span = _span(market, power)
    phases = _PHASES if has_outsiders(result, period) else _PHASES | {"outsiders": "Buyers answer"}
    for (utility, phase), rows in market.groupby(["utility", "phase"], sort=False):
        name = series_name(result, utility, phases.get(phase, phase.capitalize()))
        shade = OPEN_MARKET if phase == "open" else GREY
        if phase == _NAMED:
            own = rounds.phase[internal & (rounds.utility == utility)].unique()
            shade = colours.get(own[0], BLACK) if len(own) == 1 else BLACK
        traces += _lines(rows, name, shade, ("", "2"), "diamond" if phase == _NAMED else "circle")
    for (utility, phase), rows in rounds[internal].groupby(["utility", "phase"], sort=False):
        name = f"Inside {series_name(result, utility, phase)}"
        traces += _lines(rows, name, colours.get(phase, GREY), ("3", "4"), "circle-open")
    notes = _off_scale(market, span)
    for row in power.itertuples():
        own = market[(market.utility == row.utility) & (market.phase != "balancing")]
        if len(own):
            lines, labels = _outcome(row, own, last, end, len(power) > 1)
            traces, notes = traces + lines, notes + labels
    split = 0.76 if internal.any() else 1.0
    if len(power) == 1:
        notes += _headings(market, end, phases)
    shapes = []
    if internal.any():
        notes.append(_heading("Members'<br>own search", 0.8, "paper"))
        box = {"x0": 0.8, "x1": 1, "y0": 0, "y1": 1, "xref": "paper", "yref": "paper"}
        shapes.append(box | {"fillcolor": GREY, "opacity": 0.12, "line": {"width": 0}})
    layout: Spec = {"annotations": notes, "shapes": shapes, "yaxis.range": span}
    for name in ("xaxis", "xaxis2"):
        layout |= {f"{name}.domain": [0, split], f"{name}.range": [0.5, end]}
    layout["xaxis2.tickvals"] = _ticks(market["round"])
    inside = rounds["round"][internal].tolist() or [0]
    layout["xaxis4.tickvals"] = [min(inside), max(inside)]
    layout |= {f"xaxis{n}.range": [min(inside) - 0.5, max(inside) + 0.5] for n in (3, 4)}
    layout |= {f"{axis}axis{n}.visible": bool(internal.any()) for axis in "xy" for n in (3, 4)}
    return traces, layout


def led_axes() -> Spec:
    """Return the axes that `led_chart` needs beyond those of a price over a gap."""
    side = {"domain": [0.8, 1], "showgrid": False}
    return {
        "xaxis": {"showgrid": False},
        "xaxis2": {"showgrid": False, "tickangle": 0},
        "xaxis3": side | {"anchor": "y3", "matches": "x4", "showticklabels": False},
        "xaxis4": side | {"anchor": "y4", "title": {"text": "Round"}},
        "yaxis": {"domain": [0.36, 1]},
        "yaxis2": {"domain": [0, 0.28], "title": {"text": "Gap (kW)"}},
        "yaxis3": {"domain": [0.36, 1], "anchor": "x3", "nticks": 5, "side": "right"},
        "yaxis4": {"domain": [0, 0.28], "anchor": "x4", "nticks": 3, "side": "right"},
        "plot_bgcolor": "rgba(0,0,0,0)",  # or the side's axes cover the prices, even when hidden
        "showlegend": False,
        "margin": {"t": 40},
    }


def _lines(
    rows: pd.DataFrame, name: str, shade: str, axes: tuple[str, str], symbol: str
) -> list[Spec]:
    inside = symbol == "circle-open"
    return [
        {
            "type": "scatter",
            "x": rows["round"].tolist(),
            "y": y.tolist(),
            "xaxis": f"x{axis}",
            "yaxis": f"y{axis}",
            "name": name,
            "mode": "lines+markers" if len(rows) < 100 else "lines",
            "line": {"color": shade, "width": 1.2 if inside else 2},
            "marker": {"symbol": symbol, "size": 12 if symbol == "diamond" else 6},
            "hovertemplate": "Round %{x}: %{y:.8~g}",
        }
        for axis, y in zip(axes, (rows.price_per_kwh, rows.supply_kw - rows.demand_kw), strict=True)
    ]


def _span(market: pd.DataFrame, power: pd.DataFrame) -> list[float]:
    """Return a range in which the mark-up can be seen. The first calls may lie far outside it."""
    called = market.price_per_kwh.to_numpy()
    named = called[market.phase == _NAMED]
    key = np.array([*power.price_per_kwh, *power.open_price_per_kwh, *named] or [*called] or [0.0])
    low, high = key.min(), key.max()
    room = max(high - low, 0.01 * abs(high)) or 1.0
    near = np.append(called[(called > low - room) & (called < high + room)], key)
    room = max(np.ptp(near), room)
    return [float(near.min() - 0.3 * room), float(near.max() + 0.4 * room)]


def _off_scale(market: pd.DataFrame, span: list[float]) -> list[Spec]:
    """Give the first price that lies above the range, and the first below it."""
    price, rounds, notes = market.price_per_kwh.to_numpy(), market["round"].to_numpy(), []
    for beyond, y, sign, anchor in (
        (price > span[1], span[1], "↑", "top"),
        (price < span[0], span[0], "↓", "bottom"),
    ):
        for row in np.flatnonzero(beyond)[:1]:
            note = _label(f"{sign} {price[row]:.3g}", rounds[row], y, "left", anchor)
            notes.append(note | {"font": {"size": 11}, "bgcolor": "white"})
    return notes


def _outcome(
    row: Any, rounds: pd.DataFrame, last: int, end: float, several: bool
) -> tuple[list[Spec], list[Spec]]:
    """Return the open price and the price paid as lines, and the words that go with them."""
    paid, opened, traces = row.price_per_kwh, row.open_price_per_kwh, []
    found = max(rounds["round"][rounds.phase == "open"], default=1)
    for name, start, y, line in (
        ("Open price", found, opened, {"color": OPEN_MARKET, "dash": "dash", "width": 1.5}),
        (_PAID, rounds["round"].max(), paid, {"color": PRICE_PAID, "width": 5}),
    ):
        label = name + f", {plain(row.utility)}" * several
        trace = {"type": "scatter", "mode": "lines", "meta": "level", "name": label, "line": line}
        traces.append(trace | {"x": [int(start), end], "y": [y, y], "hovertemplate": "%{y:.8~g}"})
    rise = f"{100 * row.markup:+.3g}%" if np.isfinite(row.markup) else f"{paid - opened:+.3g}"
    marked = abs(paid - opened) > 1e-9 * abs(opened)
    if several:
        text = f"<b>{plain(row.utility)} {paid:.4g}</b>" + f" ({rise})" * bool(marked)
        return traces, [_label(text, end, paid, "right", "bottom")]
    above, below = ("bottom", "top") if paid >= opened or not marked else ("top", "bottom")
    words = f"Open price {opened:.4g}" if marked else "No mark-up"
    notes = [
        _label(f"<b>{_PAID} {paid:.4g}</b>", end, paid, "right", above)
        | {"yshift": 3 if above == "bottom" else -3},
        _label(words, end, opened, "right", below) | {"font": {"color": OPEN_MARKET}},
    ]
    if marked:
        x = end - 0.04 * (end - last)
        arrow = {"ax": x, "ay": opened, "axref": "x", "ayref": "y", "arrowhead": 2}
        notes.append(
            {"x": x, "y": paid, "text": "", "arrowcolor": BLACK, "arrowwidth": 1.5} | arrow
        )
        middle = _label(f"Mark-up {rise}", x, (paid + opened) / 2, "right", "middle")
        notes.append(middle | {"xshift": -5})
    return traces, notes


def _headings(market: pd.DataFrame, end: float, phases: dict[str, str]) -> list[Spec]:
    """Name each phase above its rounds, as far as there is room."""
    notes, free = [], 0.0
    for phase, start in market.groupby("phase", sort=False)["round"].min().items():
        x = max(start - 0.5, free)
        if x < 0.8 * end:
            text = plain(phases.get(phase, phase)).replace(" ", "<br>")
            notes.append(_heading(text, x, "x"))
            free = x + end * (0.22 if phase == "open" else 0.3)
    return notes


def _heading(text: str, x: float, xref: str) -> Spec:
    note = _label(text, x, 1, "left", "bottom")
    return note | {"xref": xref, "yref": "paper", "align": "left", "font": {"size": 12}}


def _label(text: str, x: float, y: float, xanchor: str, yanchor: str) -> Spec:
    place = {"x": float(x), "y": float(y), "xanchor": xanchor, "yanchor": yanchor}
    return {"text": text, "showarrow": False} | place


def _ticks(rounds: pd.Series) -> list[int]:
    """Return the rounds to label, so far apart that their numbers fit."""
    ticks: list[int] = []
    for number in np.unique(rounds).tolist():
        if not ticks or number - ticks[-1] > rounds.max() / 7:
            ticks.append(number)
    return ticks
