"""The plotly figures of a result, which `Result.plot`, the report and the dashboard share."""

from __future__ import annotations

from importlib import import_module

import plotly.graph_objects as go

from dermarket.grid.errors import InputError, listing, suggest
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.figures import FIGURES, draw, sketch
from dermarket.runs.views.theme import View, plain
from dermarket.runs.views.totals import left_out

__all__ = ["FIGURES", "View", "draw_all", "titled_figure", "views_of"]

# Importing a module registers its figures.
for _module in (
    "learning",
    *(
        "convergence",
        "estimates",
        "day",
        "utilities",
        "coalitions",
        "sharing",
        "membership",
        "power",
        "withholding",
        "delivery",
    ),
    *("network", "operator", "bus_prices", "profits", "response", "tariffs", "plans", "community"),
    "peers",
):
    import_module(f"{__name__}.{_module}")

# The order of the report. Any other section follows these.
_SECTIONS = (
    "Learning",
    *(
        "Community",
        "Schedule",
        "Tariffs",
        "Money",
        "Convergence",
        "Prices",
        "Utilities",
        "Coalitions",
    ),
    *("Clusters", "Levelised cost", "Delivery", "Grid", "Profits"),
)


def draw_all(result: RunRecord, sketched: bool = False) -> tuple[dict[str, View], list[str]]:
    """Return every figure of `result` in the order of the report, and lines on those left out.

    A user's figure that fails is one of those, so that it cannot cost a finished run its folder.
    """
    views, failures = {}, []
    for name in FIGURES:
        try:
            if view := (sketch if sketched else draw)(name, result):
                views[name] = view
        except Exception as error:
            if FIGURES.plugin(name) is None:
                raise
            failures.append(
                f"The figure '{name}' is left out. It raised {type(error).__name__}: {error}"
            )
    sections = [*_SECTIONS, *(view.section for view in views.values())]
    order = sorted(views, key=lambda name: sections.index(views[name].section))
    return {name: views[name] for name in order}, [*left_out(result), *failures]


def views_of(result: RunRecord) -> list[View]:
    """Return every figure of `result`, in the order of the report."""
    return list(draw_all(result)[0].values())


def titled_figure(result: RunRecord, name: str | None) -> go.Figure:
    """Return one figure under its heading: by default the prices, or else the first."""
    if name is not None and name not in FIGURES:
        raise InputError(f"there is no figure '{name}'. {suggest(str(name), FIGURES)}")
    view = draw(name or "prices", result)
    if view is None:
        views, notes = draw_all(result)
        if name is not None or not views:
            has = f"It has {listing(list(views), most=40)}." if views else "It has no figures."
            problem = f"this result has nothing for the figure '{name or 'prices'}'."
            raise InputError(" ".join([problem, has, *notes]))
        view = next(iter(views.values()))
    title = {"text": plain(view.title), "x": 0.01, "yref": "container", "y": 0.98, "yanchor": "top"}
    return view.figure.update_layout(title=title, margin_t=80)
