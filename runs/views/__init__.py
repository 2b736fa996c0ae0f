"""The plotly figures of a result, which the report and the dashboard share."""

from dermarket.runs.results.result import Result
from dermarket.runs.views import convergence, day, delivery, network, profits
from dermarket.runs.views.theme import View

# Each module's `views(result)` yields those of its figures that the result has data for.
_MODULES = (
    convergence,
    day,
    delivery,
    network,
    profits,
)


def views_of(result: Result) -> list[View]:
    """Return every figure of `result`, in the order of the report."""
    return [view for module in _MODULES for view in module.views(result)]
