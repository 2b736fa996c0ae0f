"""The plotly figures of a result, which the report and the dashboard share."""

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views import (
    coalitions,
    convergence,
    day,
    delivery,
    membership,
    network,
    power,
    profits,
    response,
    utilities,
)
from dermarket.runs.views.theme import View
from dermarket.runs.views.totals import drawable

# Each module's `views(result)` yields those of its figures that the result has data for.
_MODULES = (
    convergence,
    day,
    utilities,
    coalitions,
    membership,
    power,
    delivery,
    network,
    profits,
)


def views_of(result: RunRecord) -> list[View]:
    """Return every figure of `result`, in the order of the report."""
    modules = (response,) if result.scenario.setup.response else _MODULES
    views = [view for module in modules for view in drawable(module.views, result)]
    sections = [view.section for view in views]
    return sorted(views, key=lambda view: sections.index(view.section))
