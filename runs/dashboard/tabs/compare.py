"""A pinned run beside the one that is shown."""

from collections.abc import Iterator, Mapping
from typing import Any

import plotly.graph_objects as go
from dash import Dash, Input, Output, State, dcc, html

from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.parts import FOCUS, Focus, card, change, looking_at, table
from dermarket.runs.result import Result
from dermarket.runs.results.headline import HEADLINE, headline
from dermarket.runs.views.day import steps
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
        table(("", "Pinned", "This run", "Change"), _rows(pinned.result, run.result)),
        *(html.P(f"Pinned: {text}", className="problem") for text in pinned.result.warnings),
    ]
    cards = [html.Section(numbers, id="changes", className="card")]
    if not any(one.result.scenario.setup.response for one in (pinned, run)):
        drawing = _price_figure(pinned.result, run.result)
        cards.append(card(View("", "The price in both runs", "", drawing)))
    return cards


def _rows(before: Result, after: Result) -> Iterator[tuple[str, ...]]:
    old, new = dict(headline(before)), dict(headline(after))
    keys = {label: key for key, label, _ in HEADLINE}
    currencies = {result.summary.get("currency") for result in (before, after)} - {"", None}
    comparable = before.converged and after.converged and len(currencies) < 2
    for label in old | new:
        values = (result.summary.get(keys.get(label, "")) for result in (before, after))
        moved = change(*values) if comparable else ""
        yield label, old.get(label, "–"), new.get(label, "–"), moved


def _price_figure(before: Result, after: Result) -> go.Figure:
    drawing = figure("Time since the start (h)", "Price (per kWh)", height=340)
    utilities = list(dict.fromkeys([*before.prices.utility, *after.prices.utility]))
    several = any(len(result.scenario.setup.buyers) > 1 for result in (before, after))
    for name, result, shade in (("Pinned", before, ORANGE), ("This run", after, BLUE)):
        setup = result.scenario.setup
        for utility, rows in result.prices.groupby("utility", sort=False):
            own = colour(utilities.index(utility)) if several else shade
            label = f"{name}, {plain(utility)}" if several and utility else name
            line = steps(rows.set_index("period").price_per_kwh, setup.hours, label, own)
            drawing.add_trace(line.update(line_dash="dash" if result is before else "solid"))
    return drawing


def _side(run: ShownRun, name: str, title: str) -> html.Section:
    for view in run.views:
        if view.title == title:
            return card(view._replace(title=f"{name}: {title}"))
    return html.Section([html.H3(name), html.P("It has no such figure.")], className="card")
