"""What each member of a community saves under each rule."""

import numpy as np

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import GREY, View, colour, figure, named_ticks, plain, plain_all

_MOST_BARS = 20
_MOST_POINTS = 1000
_SYMBOLS = ("circle", "diamond-open", "x-thin-open", "square-open", "cross-thin-open")
_RULES = {
    "market": "trades at the community's price",
    "pro_rata": "credits what is fed in by each member's use",
    "static": "credits it by fixed keys",
    "shapley": "gives each what it adds on average",
    "nucleolus": "leaves groups the least reason to split off",
    "bargaining": "settles objections between pairs",
}


@FIGURES.add("savings")
def _savings_view(result: RunRecord) -> View | None:
    if not result.scenario.spec.community or "community" not in result.tables:
        return None
    table = result["community"]
    order = np.argsort(-table.saving[table.paid].to_numpy(), kind="stable")
    rank = np.unique(np.linspace(0, len(order) - 1, _MOST_POINTS).round().astype(int))
    money = plain(result.scenario.spec.currency or "money")
    bars = len(order) <= _MOST_BARS
    x_title = "Member" if bars else "Member, by its saving under the rule that is paid"
    drawing = figure(x_title, f"Saving against being alone ({money})", height=400, showlegend=True)
    for number, (rule, rows) in enumerate(table.groupby("rule", sort=False)):
        rows = rows.iloc[order[rank]]
        sampled = bool(rows.standard_error.any())
        trace = {
            "name": plain(rule)
            + " (paid)" * bool(rows.paid.all())
            + " ± 1 standard error" * sampled,
            "x": rank + 1,
            "y": rows.saving,
            "error_y": {
                "array": rows.standard_error,
                "visible": sampled,
                "width": 0,
                "color": GREY,
            },
            "hovertext": plain_all(rows.der),
            "hovertemplate": "%{hovertext}: %{y:,.4~f}",
            "marker_color": colour(number),
        }
        if bars:
            drawing.add_bar(**trace).update_xaxes(**named_ticks((rank + 1).tolist(), rows.der))
        else:
            symbol = _SYMBOLS[number % len(_SYMBOLS)]
            drawing.add_scatter(mode="markers", marker_symbol=symbol, **trace)
    notes = ["Over the whole run. Below 0, a member would be better off alone."]
    if rules := [f"{rule} {_RULES[rule]}" for rule in table.rule.unique() if rule in _RULES]:
        notes.append(f"The rule {'; '.join(rules)}.")
    if len(rank) < len(order):
        notes.append(f"The figure shows {len(rank):,} members, evenly spaced in rank.")
    return View("Community", "Savings by member and rule", " ".join(notes), drawing)
