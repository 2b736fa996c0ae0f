"""Any table of the result, a page at a time."""

import math
from typing import Any

from dash import Dash, Input, Output, State, dcc, html

from dermarket.runs.dashboard.browser_sessions import BrowserSessions
from dermarket.runs.dashboard.parts import FOCUS, Focus, looking_at, number, table
from dermarket.runs.result import Result
from dermarket.runs.results.result_tables import LARGE_ROWS, ResultTables

TITLE = "Tables"
_PAGE_ROWS = 100


def applies(result: Result) -> bool:
    """Every result has tables."""
    return True


def panel() -> html.Div:
    """Return the tab without its rows."""
    bar = [
        dcc.Dropdown(id="table-name", clearable=False, searchable=False, maxHeight=500),
        html.Label(["Page", dcc.Input(id="table-page", type="number", min=1, step=1, value=1)]),
        html.P(id="table-note"),
    ]
    parts = [html.Div(bar, id="table-bar", className="bar"), html.Div(id="table-rows")]
    return html.Div(parts, className="card fill")


def register(app: Dash, sessions: BrowserSessions) -> None:
    """List the tables when the tab is opened, and show the one that is chosen."""

    @app.callback(
        Output("table-name", "options"),
        Output("table-name", "value"),
        FOCUS,
        State("table-name", "value"),
        prevent_initial_call=True,
    )
    def offer(focus: Focus, chosen: str | None) -> tuple[list[str], str]:
        with looking_at(sessions, focus, "tables") as run:
            names = sorted(run.result.tables)
            return names, chosen if chosen in names else "prices"

    @app.callback(
        Output("table-rows", "children"),
        Output("table-note", "children"),
        Input("table-name", "value"),
        Input("table-page", "value"),
        FOCUS,
        prevent_initial_call=True,
    )
    def show(name: str | None, page: float | None, focus: Focus) -> tuple[Any, str]:
        with looking_at(sessions, focus, "tables") as run:
            tables = ResultTables.of(run.result.tables)
            if name not in tables.entries:
                return None, ""
            if (count := tables.rows(name)) > LARGE_ROWS:
                return None, f"{count:,} rows are too many to show. Download the tables."
            pages = max(math.ceil(count / _PAGE_ROWS), 1)
            first = (min(max(int(page or 1), 1), pages) - 1) * _PAGE_ROWS
            rows = tables[name].iloc[first : first + _PAGE_ROWS]
            cells = ([*map(_text, row)] for row in rows.itertuples(index=False))
            note = f"Rows {first + 1:,} to {first + len(rows):,} of {count:,}."
            return table(list(rows), cells), note if count else "It has no rows."


def _text(cell: object) -> str:
    return number(cell) if isinstance(cell, float) else "–" if cell is None else str(cell)
