"""The charts of the Coalitions tab at one scene."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import plotly.graph_objects as go

from dermarket.agents.model import MarketModel
from dermarket.agents.setup import Engine
from dermarket.runs.dashboard.browser_sessions import ShownRun
from dermarket.runs.dashboard.course import Scene, membership
from dermarket.runs.result import Result
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.tables import Recorder
from dermarket.runs.scenarios.plugins import missing_plugins
from dermarket.runs.views.coalitions import (
    group_colours,
    in_period,
    offers_figure,
    payouts_table,
    results_table,
)
from dermarket.runs.views.sharing import shares_figure
from dermarket.runs.views.theme import BLACK, GREY, OPEN_MARKET, plain, stacked

_MOST_NAMED = 14  # moves whose DERs are named on the axis


def course_figure(result: Result, period: int, scenes: list[Scene], kind: str) -> go.Figure:
    """Return all the scenes of one kind in a chart, on which the player marks the one shown."""
    if kind == "offer":
        return offers_figure(result, period)
    if kind == "share":
        legend = {"orientation": "v", "x": 1, "y": 1, "yanchor": "top", "itemwidth": 30}
        ticks = {"dtick": 1 + max(s.number for s in scenes if s.kind == kind) // 4, "tickangle": 0}
        return shares_figure(result, period).update_layout(legend=legend, xaxis=ticks)
    moves = [scene for scene in scenes if scene.kind == "move"]
    drawing = stacked("", "Price λ", "Members")
    _add_prices(drawing, moves[1:])
    for row in in_period(result, "market_power", period).itertuples():
        line = {"color": OPEN_MARKET, "dash": "dash", "width": 1.5}
        ends = {"x": [0, len(moves) - 1], "y": [row.open_price_per_kwh] * 2}
        drawing.add_scatter(**ends, name="Open price", mode="lines", line=line, meta="level")
    sizes = [Counter(membership(result, period, scenes, 0).values())]
    for scene in moves[1:]:
        sizes.append(sizes[-1] + Counter(scene.rows.coalition) - Counter(scene.rows.left))
    for name, shade in group_colours(result).items():
        if any(members := [size[name] for size in sizes]):
            x, line = list(range(len(sizes))), {"color": shade, "shape": "hv"}
            drawing.add_scatter(
                x=x, y=members, name=plain(name), line=line, showlegend=False, row=2, col=1
            )
    most = max(count for size in sizes for name, count in size.items() if name)
    drawing.update_yaxes(rangemode="tozero", dtick=-(-most // 4), row=2, col=1)
    if len(moves) > _MOST_NAMED:
        return drawing.update_xaxes(title_text="Move", row=2, col=1)
    names = ["start", *map(_tick, moves[1:])]
    return drawing.update_xaxes(tickvals=list(range(len(moves))), ticktext=names, tickangle=-45)


def _add_prices(drawing: go.Figure, moves: Sequence[Scene]) -> None:
    prices: dict[str, dict[int, float]] = {}
    for scene in moves:
        row = scene.rows.iloc[0]
        if row.action != "expel":
            own = prices.setdefault(row.utility, {scene.number - 1: row.price_before})
            own[scene.number] = row.price_after
    for utility, own in prices.items():
        drawing.add_scatter(
            x=list(own),
            y=list(own.values()),
            name="Price foreseen" + f", {plain(utility)}" * (len(prices) > 1),
            mode="lines+markers",
            line={"color": BLACK if len(prices) == 1 else GREY, "width": 2.5},
        )


def _tick(move: Scene) -> str:
    first, more = move.rows.iloc[0], len(move.rows) - 1
    return f"{'+' if first.coalition else '−'} {plain(first.der[:12])}" + " …" * bool(more)


@lru_cache(maxsize=64)
def with_members(
    run: ShownRun, period: int, members: frozenset[tuple[str, str]]
) -> RunRecord | None:
    """Return the tables of `period` if it were traded with these (DER, coalition) pairs.

    It is None where the period depends on earlier ones, as with stores or learners.
    """
    result = run.result
    setup, named = result.scenario.setup, dict[str, list[str]]()
    rules = setup.settings.coalitions
    if setup.ders.stores or rules.pricing == "learning" or missing_plugins(result.scenario):
        return None
    order = {name: place for place, name in enumerate(group_colours(result))}
    for der, name in sorted(members, key=lambda pair: order[pair[1]]):
        named.setdefault(name, []).append(der)
    fixed: dict[str, object] = {"members": named, "formation": "fixed"}
    fixed |= dict.fromkeys(("production_share", "max_coalitions", "cheating"))
    changes = {
        "coalitions": rules.model_copy(update=fixed),
        "engine": Engine.model_validate({"mode": "fleet"}),
        "messages": setup.settings.messages.model_copy(update={"trace": False}),
    }
    settings = setup.settings.model_copy(update=changes)
    model = MarketModel(dataclasses.replace(setup, settings=settings), collect=False)
    model.period = period
    try:
        model.run_period()
    finally:
        model.close()
    recorder = Recorder(result.scenario)
    recorder.collect(model)
    record = RunRecord(result.scenario, result.summary, recorder.tables())
    found, known = (in_period(one, "market_power", period) for one in (record, result))
    if len(found) != len(known) or found.empty:
        return None
    return (
        record if np.allclose(found.open_price_per_kwh, known.open_price_per_kwh, 1e-6, 0) else None
    )


def with_shares(result: Result, period: int, scene: Scene) -> RunRecord:
    """Return the period's payouts under the rule that is paid, as they stand after a round."""
    rows = in_period(result, payouts_table(result), period)
    rows = rows[rows.paid].drop(columns="payout").merge(scene.rows, on="der")
    tables = {payouts_table(result): rows, results_table(result): result[results_table(result)]}
    return RunRecord(result.scenario, result.summary, tables)
