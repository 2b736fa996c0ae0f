"""The price and the supply gap, round by round."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import group_colours, in_period
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.named_price import NOTE, Spec, is_led, led_axes, led_chart
from dermarket.runs.views.response import PROGRAMS
from dermarket.runs.views.theme import View, colour, plain, stacked

TITLE = "Price and supply gap by round"
_MOST_PERIODS = 96
_MOST_ROUNDS = 500
_PHASES = {name: label for name, (label, _) in PROGRAMS.items()} | {"energy": "All together"}
_STEP = " Where supply jumps at the price, a gap remains, and those at the margin share the sales."


@FIGURES.add("convergence")
def _convergence_view(result: RunRecord) -> View | None:
    if result.scenario.spec.remuneration:
        return None
    rounds = result.rounds
    if rounds.empty:
        return None
    periods = np.unique(rounds.period)
    note = f"Each point is one announced price and the answers to it. {phases_note(result)}".strip()
    if _ends_apart(result):
        note += _STEP
    if len(periods) > 1:
        note += " The slider chooses the period."
    if len(periods) > _MOST_PERIODS:
        periods = periods[np.linspace(0, len(periods) - 1, _MOST_PERIODS).astype(int)]
        note += f" It offers {_MOST_PERIODS} of them; rounds.csv has all."
    if rounds["round"].max() > _MOST_ROUNDS:
        note += f" A period shows its first {_MOST_ROUNDS} rounds."
    shown = rounds[rounds.period.isin(periods) & (rounds["round"] <= _MOST_ROUNDS)]
    first = shown.period[shown["round"].idxmax()]
    if is_led(result):
        power = result["market_power"]
        power = power[power.period.isin(periods)]
        first = power.period[power.buyer_extra_cost.idxmax()] if len(power) else first
    figure, steps = _over_periods(result, shown, first)
    active = periods.tolist().index(first)
    slider = {"steps": steps, "active": active, "currentvalue": {"prefix": "Period "}}
    figure.update_layout(sliders=[slider | {"pad": {"t": 40}}], height=520)
    return View("Convergence", TITLE, note, figure)


def _ends_apart(result: RunRecord) -> bool:
    """Return whether a plain search found its price, though its last call left a gap."""
    rounds = result.rounds
    if not result.converged or result.summary["unserved_kwh"] or (rounds.phase != "open").any():
        return False
    last = rounds.groupby(["period", "utility"]).tail(1)
    plain_search = len(result.scenario.setup.buyers) == 1 and not result.scenario.setup.flow
    return plain_search and bool((abs(last.supply_kw / last.demand_kw - 1) > 0.01).any())


def _over_periods(
    result: RunRecord, rounds: pd.DataFrame, first: int
) -> tuple[go.Figure, list[Spec]]:
    """Return a figure that shows the period `first`, and a slider's step for each period."""
    figure, owners, layouts = convergence_figure(rounds["round"].max()), [], {}
    traces: list[Spec] = []
    for period, rows in rounds.groupby("period"):
        if is_led(result):
            own, layouts[period] = led_chart(result, period, rows)
        else:
            own, span = round_traces(rows, colours=group_colours(result)), _flat_span(rows)
            layouts[period] = {"yaxis.range": span} if span else {"yaxis.autorange": True}
        traces += [trace | {"visible": bool(period == first)} for trace in own]
        owners += [period] * len(own)
    if is_led(result):
        figure.update_layout(led_axes()).update_layout(layouts[first])
    elif span := layouts[first].get("yaxis.range"):
        figure.update_layout(yaxis_range=span)
    steps = [
        {"label": str(p), "method": "update", "args": [{"visible": [o == p for o in owners]}, own]}
        for p, own in layouts.items()
    ]
    return figure.add_traces(traces), steps


def period_figure(result: RunRecord, period: int) -> go.Figure:
    """Return the price and the gap in each round of one period."""
    rounds = in_period(result, "rounds", period)
    if is_led(result) and len(rounds):
        return _over_periods(result, rounds, period)[0]
    figure = convergence_figure(max(rounds["round"], default=0)).update_layout(margin_t=10)
    if span := _flat_span(rounds):
        figure.update_layout(yaxis_range=span)
    return figure.add_traces(round_traces(rounds, colours=group_colours(result)))


def _flat_span(rounds: pd.DataFrame) -> list[float] | None:
    """Return the price axis for rounds at one price, whose last digits it would else magnify."""
    low, high = float(rounds.price_per_kwh.min()), float(rounds.price_per_kwh.max())
    return sorted([0.95 * high, 1.05 * high]) if high - low < 1e-6 * abs(high) else None


def phases_note(result: RunRecord) -> str:
    """Return how to read the rounds of a market that coalitions or buses lead, or else ""."""
    if "estimates" in result.tables:
        return (
            "These are only the last trials, which the leading bus makes after any gossip. The "
            "figure of the buses' prices has every round."
        )
    if "plans" in result.tables:
        return (
            "A plan's rounds show means over its periods. Their gap leaves out the grid above and "
            "the lines' losses, so it need not end at 0."
        )
    if result.scenario.setup.response:
        return (
            "The operator searches for the price of energy, and for a signal to each program that "
            "meets its limit. A search that ends on a jump in supply leaves a gap."
        )
    if len(result.scenario.setup.buyers) > 1 and not is_led(result):
        several = bool(result.rounds.phase.nunique() > 1)
        return "A break in the lines starts another search. Hover for its name." * several
    cheats = " Members who cheat sell more, so the price paid can fall below the one named."
    stores = " The open price is that of the stores as the coalition left them."
    note = NOTE + cheats * bool(result.summary.get("cheats"))
    return note + stores * result.scenario.setup.ders.stores if is_led(result) else ""


def convergence_figure(most_rounds: int) -> go.Figure:
    """Return the empty axes of price and supply gap against the round."""
    figure = stacked("Round", "Price λ (per kWh)", "Supply − demand (kW)")
    return figure.update_xaxes(tick0=0, dtick=1) if most_rounds <= 12 else figure


def round_traces(
    rounds: pd.DataFrame,
    name: str = "",
    first_colour: int = 0,
    colours: Mapping[str, str] | None = None,
) -> list[Spec]:
    """Return one period's rows of rounds.csv as a line for each utility and phase.

    Colours tell the utilities apart, or if there is only one, the phases. Some have `colours`.
    """
    keys = [key for key in ("utility", "phase") if rounds[key].nunique() > 1]
    lines = list(rounds.groupby(keys, sort=False)) if keys else [((), rounds)]
    own = colours if colours and keys == ["phase"] else {}
    traces = []
    numbers: dict[str, int] = {}
    for labels, rows in lines:
        words = [_PHASES.get(word, word) if keys == ["phase"] else word for word in labels[:1]]
        label = plain(", ".join(filter(None, (name, *words))))
        is_first, phase = label not in numbers, plain("".join(f", {p}" for p in labels[1:]))
        shade = colour(first_colour + numbers.setdefault(label, len(numbers)))
        for axis, y in (("", rows.price_per_kwh), ("2", rows.supply_kw - rows.demand_kw)):
            traces.append(
                {
                    "type": "scatter",
                    "x": rows["round"].tolist(),
                    "y": y.tolist(),
                    "xaxis": f"x{axis}",
                    "yaxis": f"y{axis}",
                    "mode": "lines+markers" if len(rows) < 100 else "lines",
                    "line": {"color": own.get("".join(labels), shade)},
                    "name": label,
                    "legendgroup": label,
                    "showlegend": bool(label) and is_first and not axis,
                    "hovertemplate": "Round %{x}" + phase + ": %{y:.8~g}",
                }
            )
    return traces
