"""The frame of the page, and the conversation by which it starts and follows runs.

The page numbers its requests and asks after the latest until it has ended. A finished run goes
into the store `shown`, and from there with the tab and the period into `focus`, which tabs draw.
"""

from collections.abc import Mapping
from typing import Any

from dash import ALL, Dash, Input, Output, State, dcc, html, no_update

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard import sidebar
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, RunRequest, ShownRun
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.parts import in_browser
from dermarket.runs.dashboard.periods import first_period
from dermarket.runs.dashboard.tabs import (
    coalitions,
    compare,
    convergence,
    figures,
    grid,
    playback,
    tables,
)
from dermarket.runs.results.headline import headline

_TABS = {
    "convergence": convergence,
    "grid": grid,
    "coalitions": coalitions,
    "figures": figures,
    "tables": tables,
    "compare": compare,
}
_STORES = ("opened", "request", "tick", "status", "shown", "period", "focus", "members")
_PATIENCE_SECONDS = 0.4


def page(sessions: BrowserSessions) -> html.Div:
    """Return the page for a browser tab that has just opened."""
    names = list(sessions.paths)
    side = [
        html.H1("dermarket"),
        dcc.Dropdown(
            names, names[0], id="source", clearable=False, searchable=False, maxHeight=600
        ),
        html.P(id="description", className="help"),
        html.Div(id="controls"),
    ]
    tabs = dcc.RadioItems(id="tab", options=[], value="convergence", inline=True)
    panels = [
        html.Div(tab.panel(), id={"panel": name}, className="panel") for name, tab in _TABS.items()
    ]
    main = [
        _top_bar(),
        html.Dl(id="headline"),
        html.Div(id="warnings"),
        html.Nav(tabs),
        html.Div(panels, id="panels"),
        playback.panel(),
    ]
    stores = [dcc.Store(id="desk", data=sessions.new_name()), *(dcc.Store(id=s) for s in _STORES)]
    return html.Div([html.Aside(side), html.Main(main), *stores], id="page")


def _top_bar() -> html.Header:
    return html.Header(
        [
            html.H2(id="title"),
            html.Progress(id="progress", hidden=True),
            html.Span(id="state", role="status"),
            html.Button("Cancel", id="cancel", hidden=True),
            html.Button("Run again", id="again", hidden=True),
            html.Button("Pin this run", id="pin"),
            html.A("Download scenario", id="download-scenario", className="button", download=""),
            html.A("Download tables", id="download-result", className="button", download=""),
        ]
    )


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Connect the frame and every tab."""
    _register_browser_side(app)
    for tab in (*_TABS.values(), playback):
        tab.register(app, sessions)

    @app.callback(
        Output("controls", "children"),
        Output("description", "children"),
        Output("opened", "data"),
        Input("source", "value"),
        State("desk", "data"),
    )
    def open_source(name: str, desk: str) -> tuple[Any, ...]:
        try:
            scenario = sessions[desk].open(name).scenario
        except InputError:
            return [], "", name  # the run that follows reports it
        return sidebar.fields(Form(scenario), name), scenario.spec.description, name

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
        status = _status(job, ended, run is not None) | {"tick": tick}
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
    result = run.result
    tabs = {name: tab.TITLE for name, tab in _TABS.items() if tab.applies(result)}
    return {
        "run": run.number,
        "token": run.token,
        "title": run.title,
        "headline": headline(result),
        "warnings": result.warnings,
        "tabs": [{"label": title, "value": name} for name, title in tabs.items()],
        "periods": result.scenario.timeline.periods,
        "source": run.source,
        "first": first_period(result),
    }


def _register_browser_side(app: Dash) -> None:
    in_browser(
        app,
        "shell.request",
        Output("request", "data"),
        Input({"control": ALL, "source": ALL}, "value"),
        Input("opened", "data"),
        Input("members", "data"),
        Input("cancel", "n_clicks"),
        Input("again", "n_clicks"),
    )
    in_browser(
        app,
        "shell.status",
        Output({"row": ALL}, "hidden"),
        Output({"problem": ALL}, "children"),
        Output("state", "children"),
        Output("state", "className"),
        Output("progress", "value"),
        Output("progress", "hidden"),
        Output("cancel", "hidden"),
        Output("again", "hidden"),
        Input("status", "data"),
        prevent_initial_call=True,
    )
    in_browser(
        app,
        "shell.shown",
        Output("title", "children"),
        Output("headline", "children"),
        Output("warnings", "children"),
        Output("download-scenario", "href"),
        Output("download-result", "href"),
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
        Output({"panel": ALL}, "className"),
        Input("tab", "value"),
        Input("period", "data"),
        Input("shown", "data"),
        State("desk", "data"),
        prevent_initial_call=True,
    )
