"""The figures of the report that no other tab shows."""

from typing import Any

from dash import Dash, Output, html

from dermarket.runs.dashboard.abbreviations import key_to
from dermarket.runs.dashboard.browser_sessions import BrowserSessions
from dermarket.runs.dashboard.parts import FOCUS, Focus, card, looking_at
from dermarket.runs.dashboard.tabs import convergence
from dermarket.runs.result import Result
from dermarket.runs.views.convergence import TITLE as ROUNDS
from dermarket.runs.views.theme import View

TITLE = "Results"


def applies(result: Result) -> bool:
    """Every result has figures."""
    return True


def panel() -> html.Div:
    """Return the tab without its figures."""
    return html.Div(id="figures", className="scroll")


def register(app: Dash, sessions: BrowserSessions) -> None:
    """Draw the figures when the tab is opened."""

    @app.callback(Output("figures", "children"), FOCUS, prevent_initial_call=True)
    def draw(focus: Focus) -> list[Any]:
        with looking_at(sessions, focus, "figures") as run:
            cards = [card(view) for view in run.views if not _has_tab(view, run.result)]
            return [*(html.P(note) for note in run.drawn[1]), *key_to(run.result), *cards]


def _has_tab(view: View, result: Result) -> bool:
    return view.title == ROUNDS and convergence.applies(result)
