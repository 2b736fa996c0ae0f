"""Pieces that several tabs are made of."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dash import ClientsideFunction, Dash, Input, dcc, html
from dash.exceptions import PreventUpdate

from dermarket.runs.dashboard.browser_sessions import BrowserSessions, ShownRun
from dermarket.runs.dashboard.replay import StoppedError
from dermarket.runs.views.theme import TEMPLATE, View

# A tab's callback starts with these. `focus` names the desk, the run, the tab and the period.
Focus = Mapping[str, Any]
FOCUS = Input("focus", "data")

_CONFIG: Any = {"displaylogo": False, "showSendToCloud": False}


@contextmanager
def looking_at(sessions: BrowserSessions, focus: Focus | None, *tabs: str) -> Iterator[ShownRun]:
    """Yield the run on the page. Leave the page as it is if the user has moved on."""
    run = sessions.find(focus["desk"], focus["run"]) if focus and focus["tab"] in tabs else None
    if focus is None or run is None:
        raise PreventUpdate
    run.replayer.aim(focus["serial"], focus["period"])
    try:
        yield run
    except StoppedError:
        raise PreventUpdate from None


def in_browser(app: Dash, function: str, *wires: Any, **options: Any) -> None:
    """Make a callback of a function in assets/, such as "shell.focus"."""
    connect: Any = app.clientside_callback
    connect(ClientsideFunction(*function.split(".")), *wires, **options)


def stage(name: str, tools: bool = False) -> dcc.Graph:
    """Return an empty graph that fills its card. In a small one, `tools` would cover labels."""
    hidden = {"visible": False}
    blank = {"layout": {"template": TEMPLATE, "xaxis": hidden, "yaxis": hidden}}
    config = _CONFIG | {"modeBarButtonsToRemove": ["toImage"]}  # it would miss the player's canvas
    config |= {} if tools else {"displayModeBar": False}
    return dcc.Graph(id=name, figure=blank, config=config, responsive=True, className="stage")


def card(view: View) -> html.Section:
    """Return a figure of the report under its heading."""
    style = {"height": view.figure.layout.height or 400}
    graph = dcc.Graph(figure=view.figure, config=_CONFIG, responsive=True, style=style)
    return html.Section([html.H3(view.title), html.P(view.note), graph], className="card")


def table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> html.Table:
    """Return a table whose first column names its rows."""
    body = html.Tbody([html.Tr([html.Th(row[0]), *map(html.Td, row[1:])]) for row in rows])
    top = [html.Thead(html.Tr([html.Th(text) for text in head]))] if head else []
    return html.Table([*top, body])


def number(value: float) -> str:
    """Return a number with six significant digits, or a dash for none."""
    if value != value:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 1e6 else f"{value + 0.0:,.6g}"


def change(old: object, new: object) -> str:
    """Return the change between two numbers in percent, or "" if there is none to give."""
    if not (isinstance(old, int | float) and isinstance(new, int | float)):
        return ""
    if abs(old) < 1e-9 * max(abs(new), 1):  # zero, but for rounding
        return ""
    percent = round(100 * (new - old) / abs(old), 1)
    return f"{percent:+,} %" if percent else ""
