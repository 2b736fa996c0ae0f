"""A pinned run beside the one that is shown."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html

from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.cheats import totals
from dermarket.runs.dashboard.parts import FOCUS, Focus, card, change, looking_at, table
from dermarket.runs.result import Result
from dermarket.runs.results.headline import HEADLINE
from dermarket.runs.views.day import block_length, steps
from dermarket.runs.views.theme import BLUE, ORANGE, View, colour, figure, plain

TITLE = "Compare"
_PIN, _CHANGE = "Press “Pin this run”, then", "change a setting or choose another scenario."


def applies(result: Result) -> bool:
    """Any two results can be compared."""
    return True


def panel() -> html.Div:
    """Return the tab without its content."""
    choice = dcc.Dropdown(id="pair-title", clearable=False, searchable=False)
    return html.Div(
        [
            html.Div(id="comparison", className="pair"),
            html.Div(html.Label(["Side by side", choice]), id="pair-bar", className="bar"),
            html.Div(id="pair", className="pair"),
            dcc.Store(id="pinned"),
        ],
        className="scroll",
    )


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Pin on request, and compare when the tab is opened."""

    @app.callback(
        Output("pinned", "data"),
        Input("pin", "n_clicks"),
        State("desk", "data"),
        State("shown", "data"),
        prevent_initial_call=True,
    )
    def pin(clicks: int, name: str, shown: Mapping[str, Any] | None) -> int | None:
        desk = sessions[name]
        desk.pinned = sessions.find(name, shown["run"] if shown else None) or desk.pinned
        return desk.pinned.number if desk.pinned else None

    @app.callback(
        Output("pin", "children"),
        Input("pinned", "data"),
        Input("shown", "data"),
        prevent_initial_call=True,
    )
    def label(pinned: int | None, shown: Mapping[str, Any] | None) -> str:
        return "Pinned" if shown and pinned == shown["run"] else "Pin this run"

    @app.callback(
        Output("comparison", "children"),
        Output("pair", "children"),
        Output("pair-title", "options"),
        Output("pair-title", "value"),
        Output("pair-bar", "hidden"),
        FOCUS,
        Input("pinned", "data"),
        Input("pair-title", "value"),
        prevent_initial_call=True,
    )
    def draw(focus: Focus, _: int | None, title: str | None) -> tuple[Any, ...]:
        with looking_at(sessions, focus, "compare") as run:
            pinned = sessions[focus["desk"]].pinned
            if pinned is None or pinned is run:
                advice = html.P(f"{'This run is pinned. Now' if pinned else _PIN} {_CHANGE}")
                return html.Section(advice, className="card"), [], [], None, True
            titles = list(dict.fromkeys(view.title for view in (*run.views, *pinned.views)))
            if title not in titles:
                title = _first_title(pinned, run)
            pair = [_side(pinned, "Pinned", title), _side(run, "This run", title)]
            return _comparison(pinned, run), pair, titles, title, False


def _first_title(pinned: ShownRun, run: ShownRun) -> str:
    """Return the title of the key chart, or failing that of another figure that both runs have."""
    own = [view.title for view in (run.key_view, *run.views) if view]
    shared = {view.title for view in pinned.views}
    return min(own, key=lambda title: title not in shared, default="")


def _comparison(pinned: ShownRun, run: ShownRun) -> list[Any]:
    numbers = [
        html.H3("What changed"),
        *(
            html.P([html.B(f"{name}: {one.title}. "), *one.result.summary.get("findings", [])[:1]])
            for name, one in (("Pinned", pinned), ("This run", run))
        ),
        *_cautions(pinned.result, run.result),
        table(("", "Pinned", "This run", "Change"), _rows(pinned.result, run.result)),
        *(html.P(f"Pinned: {text}", className="problem") for text in pinned.result.warnings),
    ]
    cards = [html.Section(numbers, id="changes", className="card")]
    if not any(one.result.scenario.setup.response for one in (pinned, run)):
        drawing = _price_figure(pinned.result, run.result)
        means = any(block_length(one.result) > 1 for one in (pinned, run))
        note = "In a long run, each step is the mean of several periods." * means
        cards.append(card(View("", "The price in both runs", note, drawing)))
    return cards


def _rows(before: Result, after: Result) -> Iterator[tuple[str, ...]]:
    old, new = dict(totals(before)), dict(totals(after))
    keys = {label: key for key, label, _ in HEADLINE}
    comparable = not _obstacle(before, after)
    for label in old | new:
        values = (result.summary.get(keys.get(label, "")) for result in (before, after))
        moved = ""
        if comparable and label in old and label in new:
            moved = (_points if old[label].endswith("%") else change)(*values)
        yield label, old.get(label, "–"), new.get(label, "–"), moved


def _points(old: Any, new: Any) -> str:
    """Return the difference of two shares. A percentage of a percentage would mislead."""
    points = 0 if new is None else round(100 * (new - old), 1)
    return f"{points:+,} points" if points else ""


def _obstacle(before: Result, after: Result) -> str:
    """Return why no change can be given, or else ""."""
    if not (before.converged and after.converged):
        return "One of the runs did not converge, so no change is given."
    old, new = (result.summary.get("currency") for result in (before, after))
    if old and new and old != new:
        return f"The pinned run is in {old} and this one in {new}, so no change is given."
    return ""


def _cautions(before: Result, after: Result) -> list[html.P]:
    old, new = (one.scenario.setup.periods * one.scenario.setup.hours for one in (before, after))
    texts = [_obstacle(before, after)]
    if not math.isclose(old, new):
        texts.append(
            f"The pinned run's totals are over {old:,g} h, and this one's over {new:,g} h."
        )
    return [html.P(text, className="problem") for text in texts if text]


def _price_figure(before: Result, after: Result) -> go.Figure:
    drawing = figure("Time since the start (h)", "Price (per kWh)", height=340)
    most = sorted((after, before), key=lambda result: -len(result.scenario.setup.buyers))
    utilities = list(dict.fromkeys(name for result in most for name in result.prices.utility))
    several = any(len(result.scenario.setup.buyers) > 1 for result in (before, after))
    for name, result, shade in (("Pinned", before, ORANGE), ("This run", after, BLUE)):
        setup = result.scenario.setup
        for utility, rows in result.prices.groupby("utility", sort=False):
            own = colour(utilities.index(utility)) if several else shade
            label = f"{name}, {plain(utility)}" if several and utility else name
            price = rows.set_index("period").price_per_kwh
            line = steps(price, setup.hours, label, own, block_length(result))
            drawing.add_trace(line.update(line_dash="dash" if result is before else "solid"))
    return drawing


def _side(run: ShownRun, name: str, title: str) -> html.Section:
    for view in run.views:
        if view.title == title:
            return card(view._replace(title=f"{name}: {title}"))
    return html.Section([html.H3(name), html.P("It has no such figure.")], className="card")
