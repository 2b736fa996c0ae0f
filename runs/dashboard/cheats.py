"""The members that sold above their quotas in a period: in words, as bars, and on the map."""

import math

import pandas as pd
import plotly.graph_objects as go

from dermarket.runs.dashboard.periods import sales
from dermarket.runs.result import Result
from dermarket.runs.results.headline import HEADLINE, headline
from dermarket.runs.views.coalitions import group_colours, in_period
from dermarket.runs.views.theme import FAULT, figure, plain_all

SOLD, AUDITED = 1, 2  # the numbers of the two scenes
_MOST_BARS = 40
_MEMBERS = next(label for key, label, _ in HEADLINE if key == "final_members")


def some_of(names: pd.Series) -> str:
    """Return up to two names, and how many more there are."""
    if len(names) > 2:
        return f"{', '.join(names[:2])} and {len(names) - 2:,} more"
    return " and ".join(names)


def sale_in_words(rows: pd.DataFrame) -> str:
    """Return who sold how much above the quota, from a period's rows of cheating.csv."""
    who = rows.der.drop_duplicates()
    sell, quotas = ("sells", "its quota") if len(who) == 1 else ("sell", "their quotas")
    return f"{some_of(who)} {sell} {rows.excess_kw.sum():,.4g} kW above {quotas}"


def audit_in_words(result: Result, rows: pd.DataFrame) -> str:
    """Return who was found out, and what follows."""
    who, fine, periods = rows.der[rows.caught].drop_duplicates(), rows.fine.sum(), _length(result)
    if who.empty:
        return "Nobody is found out"
    text = f"{some_of(who)} {'is' if len(who) == 1 else 'are'} found out"
    text += f" and fined {fine:,.4g}" * bool(fine)
    length = "ever" if math.isinf(periods) else f"{periods:,} period{'s' * (periods != 1)}"
    return text + f". The coalition returns to the open market for {length}" * bool(periods)


def punishment_in_words(result: Result, period: int) -> str:
    """Return why a coalition makes no offer in `period`, or "" if none is punishing."""
    rows = in_period(result, "cheating", None)
    if rows.empty:
        return ""
    rows = rows[rows.caught & rows.period.between(period - _length(result), period - 1)]
    if rows.empty:
        return ""
    found = int(rows.period.max())
    who, until = rows.der[rows.period == found].drop_duplicates(), found + _length(result)
    length = "from then on" if math.isinf(until) else f"up to period {until}"
    return (
        f"{some_of(who)} {'was' if len(who) == 1 else 'were'} found cheating in period {found}. "
        f"As a punishment, the members sell on their own {length}."
    )


def totals(result: Result) -> list[tuple[str, str]]:
    """Return the report's totals. They do not count members that are punishing a cheat."""
    rests = bool(punishment_in_words(result, result.scenario.setup.periods - 1))
    return [
        (label, f"{text}, as a punishment still lasts" if rests and label == _MEMBERS else text)
        for label, text in headline(result)
    ]


def _length(result: Result) -> float:
    rules = result.scenario.spec.coalitions.cheating
    return rules.punished_periods if rules else 0


def cheats_figure(result: Result, period: int, audited: bool) -> go.Figure:
    """Return each member's sale, split at its quota. Once `audited`, it shows who was found out."""
    cheats = in_period(result, "cheating", period).groupby("der")[["excess_kw", "caught"]].sum()
    rows = sales(result, period).set_index("der")
    rows = rows.loc[rows.coalition != "", ["coalition", "delivered_kw"]].join(cheats).fillna(0)
    rows = rows.sort_values("excess_kw", ascending=False, kind="stable")[:_MOST_BARS]
    drawing, x = figure("Member", "Sold (kW)", barmode="stack"), list(range(len(rows)))
    drawing.add_bar(
        x=x,
        y=(rows.delivered_kw - rows.excess_kw).tolist(),
        name="Quota",
        marker_color=rows.coalition.map(group_colours(result)).tolist(),
    )
    caught = (rows.caught > 0) & audited
    hollow = {"color": "white", "line": {"color": FAULT, "width": 2}}
    for name, own, marker in (
        ("Above it", ~caught, hollow),
        ("Found out", caught, {"color": FAULT}),
    ):
        if (excess_kw := rows.excess_kw.where(own & (rows.excess_kw > 0))).notna().any():
            drawing.add_bar(x=x, y=excess_kw.tolist(), name=name, marker=marker)
    drawing.update_traces(hovertemplate="%{y:,.2f} kW").update_layout(legend_traceorder="normal")
    return drawing.update_xaxes(tickvals=x, ticktext=plain_all(rows.index))


def mark_cheats(drawing: go.Figure, result: Result, period: int) -> dict[str, object] | None:
    """Add the marks of cheats to a map's legend, and return for plot-map.js whom to mark."""
    rows = in_period(result, "cheating", period)
    if rows.empty:
        return None
    ders = pd.Index(result.scenario.setup.ders.ids).get_indexer(rows.der)
    marks = [("Cheats", "circle-open"), *[("Found out", "circle-x-open")] * bool(rows.caught.any())]
    for name, symbol in marks:
        marker = {"color": FAULT, "size": 12, "symbol": symbol, "line_width": 2}
        drawing.add_scatter(x=[None], y=[None], name=name, mode="markers", marker=marker)
    return {"all": ders.tolist(), "caught": ders[rows.caught].tolist(), "colour": FAULT}
