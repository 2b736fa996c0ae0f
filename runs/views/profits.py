"""Who earned what."""

import numpy as np

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import BLUE, View, figure, named_ticks, plain_all
from dermarket.runs.views.totals import der_totals

_MOST_POINTS = 2000
_MOST_LABELS = 40


@FIGURES.add("profits")
def _profits_view(result: RunRecord) -> View | None:
    sums = result["der_totals"]
    # At its own price a DER earns nothing, and a figure would show rounding errors.
    if result.scenario.setup.response and sums.payout.abs().sum() <= 1e-9 * sums.cost.sum():
        return None
    totals = der_totals(result).sort_values("payout", ascending=False, kind="stable")
    count = len(totals)
    note = (
        f"Over the whole run, after any sharing. {(totals.payout > 0).sum():,} of {count:,} DERs "
    )
    note += "earn something."
    if "paid" in sums:
        note += (
            " A DER's load counts with its value, less what it paid. A fixed load has no value, "
            "so it shows as its bill."
        )
    rank = np.unique(np.linspace(0, count - 1, _MOST_POINTS).round().astype(int))
    if len(rank) < count:
        note += f" The figure shows {len(rank):,} of them, evenly spaced in rank."
    rows = totals.iloc[rank]
    drawing = figure("DER, by rank", "Profit (money)", height=360)
    trace = {
        "x": rank + 1,
        "y": rows.payout,
        "hovertext": plain_all(rows.der),
        "hovertemplate": "%{hovertext}: %{y:,.4~f}<extra></extra>",
    }
    if count > 200:
        drawing.add_scatter(mode="lines", fill="tozeroy", line_color=BLUE, **trace)
    else:
        drawing.add_bar(marker_color=BLUE, **trace)
    if count <= _MOST_LABELS:
        drawing.update_xaxes(**named_ticks((rank + 1).tolist(), rows.der))
    return View("Profits", "Profit of each DER", note, drawing)
