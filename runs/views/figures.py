"""The registry of figures, and drawing one from as much of a result as is within reach."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import plotly.graph_objects as go

from dermarket.grid.errors import InputError
from dermarket.market.registry import Registry
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.result_tables import ResultTables
from dermarket.runs.views.sketch import Sketch, sketching
from dermarket.runs.views.theme import View, name_currency
from dermarket.runs.views.totals import within_reach

FIGURES: Registry[Callable[[Any], Any]] = Registry("figure")
"""Functions of a result that return a plotly figure, a `View`, or None with nothing to show."""

_OWN_SECTION = "More figures"


def sketch(name: str, result: RunRecord) -> View | None:
    """Return what `draw` does, but far sooner if its figure can be a Sketch."""
    if FIGURES.plugin(name) is None:
        with suppress(AttributeError, NotImplementedError, ValueError), sketching():
            return draw(name, result)
    return draw(name, result)  # it needs more of plotly, or fails here too


def draw(name: str, result: RunRecord) -> View | None:
    """Return a figure, or None if it does not apply or needs a table that is absent or too long."""
    function, tables = FIGURES[name], within_reach(result)
    try:
        drawn = function(replace(result, tables=tables))
    except (KeyError, AttributeError):  # the table, or a column of what stood in for it
        if not tables.missed:
            raise
        drawn = None
    ResultTables.of(result.tables).missed |= tables.missed
    if drawn is None:
        return None
    if not isinstance(drawn, View) and isinstance(drawn, go.Figure):  # which is slow to import
        note = inspect.getdoc(function) if inspect.isroutine(function) else None
        title = drawn.layout.title.text or name.replace("_", " ").capitalize()
        untitled = go.Figure(drawn).update_layout(title_text=None)  # the page has it as a heading
        return View(_OWN_SECTION, title, " ".join((note or "").split("\n\n")[0].split()), untitled)
    if isinstance(drawn, View) and FIGURES.plugin(name) is None:
        name_currency(drawn.figure, result.summary.get("currency", ""))
    if isinstance(drawn, View) and (
        isinstance(drawn.figure, Sketch) or isinstance(drawn.figure, go.Figure)  # noqa: SIM101
    ):
        return drawn
    raise InputError(
        f"the figure '{name}' is a {type(drawn).__name__}. Return a plotly figure, or None."
    )
