"""What stands under a run's findings: its key chart, and the settings that were changed."""

from typing import Any

from dash import Dash, Output, html

from dermarket.runs.dashboard import address
from dermarket.runs.dashboard.abbreviations import key_to
from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.cheats import totals
from dermarket.runs.dashboard.controls import CONTROLS
from dermarket.runs.dashboard.parts import FOCUS, Focus, card, looking_at, table
from dermarket.runs.result import Result
from dermarket.runs.results.headline import changed_settings

TITLE = "Overview"


def applies(result: Result) -> bool:
    """Every run has one."""
    return True


def panel() -> list[Any]:
    """Return the tab without its content."""
    return [
        html.Div(id="key-chart", className="scroll wide"),
        html.Section(id="about", className="card scroll", tabIndex=0),
    ]


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the one chart when the tab is opened."""

    @app.callback(
        Output("key-chart", "children"),
        Output("about", "children"),
        FOCUS,
        prevent_initial_call=True,
    )
    def fill(focus: Focus) -> tuple[Any, list[Any]]:
        with looking_at(sessions, focus, "overview") as run:
            result = run.result
            further = result.summary.get("further_findings", [])
            about = [
                _changes(run),
                *key_to(result),
                *([html.H3("More findings"), *map(html.P, further)] if further else []),
                html.H3("All totals"),
                table((), totals(result)),
                html.Details(
                    [html.Summary("What was read"), *map(html.P, _inputs(result))],
                    className="stack",
                ),
            ]
            return run.key_view and card(run.key_view), about


def _inputs(result: Result) -> list[str]:
    """Return a line on each input, with files by their names alone."""
    notes = result.scenario.notes
    for path in result.scenario.sources():
        notes = [note.replace(str(path), path.name) for note in notes]
    return notes


def _changes(run: ShownRun) -> html.Div:
    rows = [
        ([CONTROLS[key].label, html.Code(key)] if key in CONTROLS else html.Code(key), value)
        for key, value in changed_settings(run.result)
    ]
    parts: list[Any] = [html.H3("Changed settings"), table((), rows) if rows else html.P("None.")]
    if run.plan.labels:
        parts.append(html.A("Undo your changes", href=f"#{address.write(run.source, {})}"))
    return html.Div(parts, id="changed")
