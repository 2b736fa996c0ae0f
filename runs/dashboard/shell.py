"""The frame of the page, and the conversation by which it starts and follows runs.

The address says what to open. The page then numbers its requests and asks after the latest until
it has ended. A finished run goes into the store `shown`, and from there with the tab and the period
into `focus`, which tabs draw.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dash import ALL, Dash, Input, Output, State, dcc, html, no_update

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard import address, demonstrations, sidebar
from dermarket.runs.dashboard.address import PageAddress
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, RunRequest, ShownRun
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.parts import in_browser
from dermarket.runs.dashboard.periods import first_period
from dermarket.runs.dashboard.sources import BLANK
from dermarket.runs.dashboard.tabs import (
    coalitions,
    compare,
    convergence,
    figures,
    grid,
    overview,
    playback,
    tables,
)
from dermarket.runs.results.headline import key_figures

_TABS = {
    "overview": overview,
    "convergence": convergence,
    "grid": grid,
    "coalitions": coalitions,
    "figures": figures,
    "tables": tables,
    "compare": compare,
}
_STORES = (
    *("address", "opened", "members", "edits"),
    *("request", "tick", "status", "shown", "period", "focus"),
)
_PATIENCE_SECONDS = 0.4
_NOT_LISTED = "For one of your own, start it with `dermarket dashboard FILE`."


def page(sessions: BrowserSessions) -> html.Div:
    """Return the page for a browser tab that has just opened."""
    scenarios = dcc.Dropdown(
        list(sessions.paths), id="source", clearable=False, searchable=False, maxHeight=600
    )
    side = [
        html.Div([html.H1("dermarket"), html.A("Demonstrations", href="#start")], className="bar"),
        html.Label([html.Span("Scenario", className="unseen"), scenarios]),
        html.Div(id="controls"),
        html.Div(id="set-by-map"),
    ]
    tabs = dcc.RadioItems(id="tab", options=[], value="overview", inline=True)
    panels = [
        html.Div(tab.panel(), id=f"{name}-panel", className="panel") for name, tab in _TABS.items()
    ]
    story = [html.P(id="description"), html.Ul(id="findings"), html.Dl(id="headline")]
    main = [
        _top_bar(),
        html.Nav(tabs),
        html.Section(story, id="story", className="card"),
        html.Div(id="warnings", tabIndex=0),
        html.Div(panels, id="panels"),
        playback.panel(),
    ]
    parts = [
        html.Div(id="notes", role="alert"),
        demonstrations.page(),
        html.Button("Skip the settings", id="skip"),
        html.Aside(side, id="sidebar"),
        html.Main(main),
        dcc.Store(id="desk", data=sessions.new_name()),
        *(dcc.Store(id=name) for name in _STORES),
    ]
    return html.Div(parts, id="page")


def _top_bar() -> html.Header:
    links = (
        html.A(f"Download {what}", id=f"download-{kind}", className="button", download="")
        for kind, what in (("scenario", "scenario"), ("result", "tables"))
    )
    status = [
        html.Progress(id="progress", hidden=True),
        html.Span(id="state", role="status"),
        html.Button("Cancel", id="cancel", hidden=True),
        html.Button("Run again", id="again", hidden=True),
    ]
    return html.Header(
        [
            html.Button("☰ Settings", id="fold", title="Show or hide the settings"),
            html.Div([html.H2(id="title"), html.Span(id="question")], id="heading"),
            html.Div(status, id="status-bar", className="bar"),
            html.Div(
                [html.Button("Pin this run", id="pin"), *links], id="actions", className="bar"
            ),
        ]
    )


def register(app: Dash, sessions: BrowserSessions, first: str) -> None:
    """Connect the frame and every tab. An empty address opens `first`, or the demonstrations."""
    _register_browser_side(app)
    for tab in (*_TABS.values(), playback):
        tab.register(app, sessions)

    @app.callback(
        Output("set-by-map", "children"),
        Output("source", "value"),
        Output("notes", "children"),
        Output("members", "data"),
        Output("opened", "data"),
        Input("address", "data"),
        State("desk", "data"),
        prevent_initial_call=True,
    )
    def open_address(asked: Mapping[str, Any], desk: str) -> tuple[Any, ...]:
        wish = PageAddress.read(asked["text"])
        name = wish.scenario = "" if asked["text"] == "start" else wish.scenario or first
        groups = []
        if name and name not in sessions.paths:
            name, wish.notes = "", [f"This dashboard has no scenario '{name[:60]}'. {_NOT_LISTED}"]
        elif name:
            with suppress(InputError):  # the run that follows reports it
                form = Form(sessions[desk].open(name).scenario)
                wish.fit(form)
                groups = sidebar.groups(form, wish)
        opened = {
            "source": name,
            "serial": asked["serial"],
            "tables": wish.tables,
            "groups": groups,
        }
        opened |= {
            "tab": wish.tab,
            "period": wish.period,
            "play": wish.play,
            "unfold": name == BLANK,
        }
        members = {"source": name, "ders": wish.members}
        mechanism = html.Data(id={"control": "market.mechanism", "source": name})
        return mechanism, name or None, [*map(html.P, wish.notes)], members, opened

    @app.callback(
        Output("status", "data"),
        Output("shown", "data"),
        Input("request", "data"),
        Input("tick", "data"),
        State("desk", "data"),
        State("shown", "data"),
        prevent_initial_call=True,
    )
    def follow(request: Mapping[str, Any], tick: int, name: str, shown: Any) -> tuple[Any, Any]:
        desk = sessions[name]
        job = desk.submit(request)
        ended, run = job.ended.wait(_PATIENCE_SECONDS), desk.shown
        is_new = run is not None and not (shown and shown["token"] == run.token)
        has_run = run is not None and run.number >= request.get("first", 0)
        status = _status(job, ended, has_run) | {"tick": tick}
        return status, _shown(run) if run and is_new else no_update


def _status(job: RunRequest, ended: bool, has_run: bool) -> dict[str, Any]:
    done, total = job.progress
    kept = " The last good run is shown." * has_run
    if not ended:
        state, text = "running", f"Period {min(done + 1, total):,} of {total:,}"
    elif job.cancelled:
        state, text = "cancelled", f"Cancelled.{kept}"
    elif job.problems:
        state, text = "failed", job.problems.get("", "A control needs mending.") + kept
    else:
        state, text = "done", ""
    return {
        "number": job.number,
        "state": state,
        "text": text,
        "share": done / total,
        "offered": job.plan.offered,
        "problems": dict(job.problems),
    }


def _shown(run: ShownRun) -> dict[str, Any]:
    result, plan = run.result, run.plan
    tabs = {name: tab.TITLE for name, tab in _TABS.items() if tab.applies(result)}
    return {
        "run": run.number,
        "token": run.token,
        "title": run.title,
        "address": address.write(run.source, plan.texts, plan.members, plan.files),
        "question": "" if plan.labels else demonstrations.question_of(run.source),
        "description": result.scenario.description,
        "findings": result.summary.get("findings", []),
        "headline": key_figures(result),
        "warnings": result.warnings,
        "tabs": [{"label": title, "value": name} for name, title in tabs.items()],
        "periods": result.scenario.timeline.periods,
        "source": run.source,
        "first": first_period(result),
    }


def _register_browser_side(app: Dash) -> None:
    in_browser(app, "address.start", Output("address", "data"), Input("desk", "data"))
    in_browser(
        app,
        "address.choose",
        Input("source", "value"),
        State("opened", "data"),
        prevent_initial_call=True,
    )
    in_browser(
        app,
        "shell.request",
        Output("request", "data"),
        Input("opened", "data"),
        Input("members", "data"),
        Input("edits", "data"),
        Input("cancel", "n_clicks"),
        Input("again", "n_clicks"),
    )
    set_by_map = Input({"control": "market.mechanism", "source": ALL}, "value")
    in_browser(app, "shell.mechanism", set_by_map, prevent_initial_call=True)
    in_browser(app, "shell.status", Input("status", "data"), prevent_initial_call=True)
    in_browser(
        app,
        "shell.shown",
        Output("tab", "options"),
        Output("tab", "value"),
        Output("period", "data"),
        Input("shown", "data"),
        State("desk", "data"),
        State("tab", "value"),
        State("period", "data"),
        prevent_initial_call=True,
    )
    in_browser(
        app,
        "shell.focus",
        Output("focus", "data"),
        Input("tab", "value"),
        Input("period", "data"),
        Input("shown", "data"),
        State("desk", "data"),
        prevent_initial_call=True,
    )
