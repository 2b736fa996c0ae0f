"""Members' shares, round by round."""

from __future__ import annotations

from heapq import nlargest

import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import SECTION, in_period, over_periods
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import PALETTE, View, colour, figure, plain

_MOST_LINES = 12
_MOST_PERIODS = 24
_NOTES = {
    "production": "The coalition offers its profit by weight. What a member does not claim goes to "
    "the others in the next round.",
    "bargaining": "Members start from what they earned. In each round every one may object to "
    "another, who then pays it.",
}


@FIGURES.add("sharing_rounds")
def _sharing_rounds_view(result: RunRecord) -> View | None:
    rows = in_period(result, "sharing_rounds", None)
    if rows.empty:
        return None
    note = _NOTES[rows.rule.iloc[0]]
    if rows.groupby("period").der.nunique().max() > _MOST_LINES:
        note += f" It shows the {_MOST_LINES} best paid."
    first = rows.period[rows["round"].idxmax()]
    drawing = over_periods(lambda p: shares_figure(result, p), rows.period, first, _MOST_PERIODS)
    return View(SECTION, "Shares by round", note, drawing)


def shares_figure(result: RunRecord, period: int) -> go.Figure:
    """Return the shares of the best paid members after each round of `period`."""
    drawing = figure("Round", "Share (money)", height=420)
    rows = in_period(result, "sharing_rounds", period)
    ders, rounds, payouts = (rows[column].to_numpy() for column in ("der", "round", "payout"))
    last = dict(zip(ders, payouts, strict=True))
    for number, der in enumerate(nlargest(_MOST_LINES, last, key=last.__getitem__)):
        own = ders == der
        drawing.add_scatter(
            x=rounds[own].tolist(),
            y=payouts[own].tolist(),
            name=plain(der),
            mode="lines+markers" if own.sum() <= 40 else "lines",
            line={"color": colour(number), "dash": "solid" if number < len(PALETTE) else "dot"},
            hovertemplate="Round %{x}: %{y:,.6~g}",
        )
    return drawing.update_xaxes(dtick=1) if rows["round"].max() <= 20 else drawing
