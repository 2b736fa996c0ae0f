"""What learners asked, and how they answered a forced deviation."""

from __future__ import annotations

import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.wording import money
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import BLACK, View, colour, plain, stacked

_POINTS = 200
_MOST_LINES = 6
_ASK = "Ask (per kWh)"


@FIGURES.add("learning")
def _learning_view(result: RunRecord) -> View | None:
    if "collusion_index" not in result.summary or not result.summary.get("outcomes_heard"):
        return None
    setup, summary, rows = result.scenario.setup, result.summary, result["learning"]
    width = -(-setup.periods // _POINTS)
    drawing = stacked("Period", _ASK, "Payout of all (money)").update_layout(height=520)
    blocks = rows.assign(period=rows.period // width * width)
    for number, (name, own) in enumerate(_series(blocks, None).items()):
        _line(drawing, own.ask_per_kwh, name, number, 1)
    payout = rows.groupby("period").reward.sum()
    payout = payout.groupby(payout.index // width * width).mean()
    drawing.add_scatter(
        x=payout.index, y=payout, name="All learners", line_color=BLACK, row=2, col=1
    )
    note = f"Each point is the mean of {width:,} periods." if width > 1 else "Period by period."
    if (index := summary["collusion_index"]) is not None:
        count = len(setup.settings.learning.measured(setup.periods))
        for name, dash in (("competitive", "dot"), ("cartel", "dash")):
            drawing.add_scatter(
                x=[0, setup.periods - 1],
                y=[summary[f"{name}_payout"] / count] * 2,
                name=name.capitalize(),
                mode="lines",
                line={"dash": dash, "color": "grey"},
                row=2,
                col=1,
            )
        note += (
            f" The collusion index is {index:z.2f}, where 0 is competition and 1 is a cartel. The "
            f"grey lines are those two, in the {count:,} periods that it measures. This is one "
            "seed: a sweep with repeats gives an interval."
        )
    note += _verdict(result) if "deviation" in result.tables else ""
    return View("Learning", "What the learners ask and earn", note, drawing)


@FIGURES.add("deviation")
def _deviation_view(result: RunRecord) -> View | None:
    if "deviation" not in result.tables:
        return None
    setup, rows, table = result.scenario.setup, result["learning"], result["deviation"]
    rules = setup.settings.learning
    rows = rows[rows.period >= rules.test(setup.periods).start]
    rows = rows.assign(period=rows.period - rules.deviation_period(setup.periods))
    drawing = stacked("Periods since the deviation", _ASK, "Payout (money)")
    for number, (name, own) in enumerate(_series(rows, rules.deviator).items()):
        _line(drawing, own.ask_per_kwh, name, number, 1)
        _line(drawing, own.reward, name, number, 2)
    drawing.add_vline(0, line={"dash": "dot", "color": "grey"})
    others = table[~table.forced]
    note = f"'{rules.deviator}' is made to undercut once, while nobody learns."
    if len(others):
        note += (
            f" The others' mean ask in the next period is {others.ask_after.mean():.4g}, where "
            f"{others.undisturbed_after.mean():.4g} was to be expected."
        )
    note += (
        f"{_verdict(result)} Tacit collusion would show as a fall in the others' asks that turns "
        "a gain into a loss, and then a return."
    )
    return View("Learning", "A forced deviation", note, drawing.update_layout(height=520))


def _verdict(result: RunRecord) -> str:
    """Return a sentence on what the forced deviation earned."""
    table, currency = result["deviation"], result.scenario.spec.currency
    own = table[table.forced].iloc[0]
    first, whole = (
        f"{'gained' if gain >= 0 else 'lost'} {money(abs(gain), currency)}"
        for gain in (own.first_gain, own.gain)
    )
    paid = "paid" if own.gain > 0 else "did not pay"
    return (
        f" A forced undercut {paid}: '{own.der}' {first} at once, and {whole} with all that "
        "followed, discounted."
    )


def _series(rows: pd.DataFrame, forced: str | None) -> dict[str, pd.DataFrame]:
    """Return the means by period of each learner, or of all but the `forced` if they are many."""
    names = rows.der.mask(rows.der == forced, f"{forced} (forced)")
    if names.nunique() > _MOST_LINES:
        names = names.where(rows.der == forced, "Mean of the others" if forced else "Mean")
    return {
        str(name): own.groupby("period")[["ask_per_kwh", "reward"]].mean()
        for name, own in rows.groupby(names, sort=False)
    }


def _line(drawing: go.Figure, values: pd.Series, name: str, number: int, row: int) -> None:
    drawing.add_scatter(
        x=values.index,
        y=values,
        name=plain(name),
        legendgroup=str(number),
        showlegend=row == 1,
        mode="lines+markers" if len(values) <= 60 else "lines",
        line={"color": colour(number), "dash": "dash" if number % 2 else "solid"},
        row=row,
        col=1,
    )
