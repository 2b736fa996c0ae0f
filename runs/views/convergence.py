"""The price and the supply gap, round by round."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import View, colour, plain, stacked

TITLE = "Price and supply gap by round"
_MOST_PERIODS = 96
_MOST_ROUNDS = 500


@FIGURES.add("convergence")
def _convergence_view(result: RunRecord) -> View | None:
    if result.scenario.spec.remuneration:
        return None
    rounds = result.rounds
    if rounds.empty:
        return None
    periods = np.unique(rounds.period)
    note = f"Each point is one announced price and the answers to it. {phases_note(rounds)}".strip()
    if len(periods) > 1:
        note += " The slider chooses the period."
    if len(periods) > _MOST_PERIODS:
        periods = periods[np.linspace(0, len(periods) - 1, _MOST_PERIODS).astype(int)]
        note += f" It offers {_MOST_PERIODS} of them; rounds.csv has all."
    if rounds["round"].max() > _MOST_ROUNDS:
        note += f" A period shows its first {_MOST_ROUNDS} rounds."
    shown = rounds[rounds.period.isin(periods) & (rounds["round"] <= _MOST_ROUNDS)]
    first = shown.period[shown["round"].idxmax()]
    figure, owners = convergence_figure(shown["round"].max()), []
    for period, rows in shown.groupby("period"):
        owners += [period] * add_rounds(figure, rows, visible=bool(period == first))
    steps = [
        {"label": str(p), "method": "restyle", "args": ["visible", [o == p for o in owners]]}
        for p in periods.tolist()
    ]
    active = periods.tolist().index(first)
    slider = {"steps": steps, "active": active, "currentvalue": {"prefix": "Period "}}
    figure.update_layout(sliders=[slider | {"pad": {"t": 40}}], height=520)
    return View("Convergence", TITLE, note, figure)


def phases_note(rounds: pd.DataFrame) -> str:
    """Return how to read the rounds of a market that coalitions or buses lead, or else ""."""
    if rounds.phase.str.startswith("tree of ").any():
        return (
            "These are only the root's trials, which follow any gossip. The figure of the buses' "
            "prices has every round."
        )
    if not (rounds.phase == "named price").any():
        return ""
    return (
        "First the open price is found. Then a coalition names its price, and later rounds only "
        "divide the sales."
    )


def convergence_figure(most_rounds: int) -> go.Figure:
    """Return the empty axes of price and supply gap against the round."""
    figure = stacked("Round", "Price λ (per kWh)", "Supply − demand (kW)")
    return figure.update_xaxes(tick0=0, dtick=1) if most_rounds <= 12 else figure


def add_rounds(
    figure: go.Figure,
    rounds: pd.DataFrame,
    visible: bool = True,
    name: str = "",
    first_colour: int = 0,
) -> int:
    """Draw one period's rows of rounds.csv, a line for each utility and phase. Count the traces.

    Colours tell the utilities apart, or if there is only one, the phases.
    """
    keys = [key for key in ("utility", "phase") if rounds[key].nunique() > 1]
    lines = list(rounds.groupby(keys, sort=False)) if keys else [((), rounds)]
    traces = []
    numbers: dict[str, int] = {}
    for labels, rows in lines:
        label = plain(", ".join(filter(None, (name, *labels[:1]))))
        is_first, phase = label not in numbers, plain("".join(f", {p}" for p in labels[1:]))
        number = numbers.setdefault(label, len(numbers))
        for axis, y in (("", rows.price_per_kwh), ("2", rows.supply_kw - rows.demand_kw)):
            traces.append(
                go.Scatter(
                    x=rows["round"].tolist(),
                    y=y.tolist(),
                    xaxis=f"x{axis}",
                    yaxis=f"y{axis}",
                    mode="lines+markers" if len(rows) < 100 else "lines",
                    line_color=colour(first_colour + number),
                    name=label,
                    legendgroup=label,
                    showlegend=bool(label) and is_first and not axis,
                    visible=visible,
                    hovertemplate="Round %{x}" + phase + ": %{y:.8~g}",
                )
            )
    figure.add_traces(traces)
    return len(traces)
