"""A coalition's plan for its stores, beside what came of it."""

from dermarket.runs.results.record import RunRecord
from dermarket.runs.views.coalitions import SECTION
from dermarket.runs.views.day import steps
from dermarket.runs.views.figures import FIGURES
from dermarket.runs.views.theme import GREEN, GREY, ORANGE, PRICE_PAID, View, stacked


@FIGURES.add("withholding")
def _withholding_view(result: RunRecord) -> View | None:
    if "withholding" not in result.tables or "coalition_results" not in result.tables:
        return None
    setup, plans = result.scenario.setup, result["withholding_plans"]
    periods, hours = range(setup.periods), setup.hours
    planned = result["withholding"].groupby("for_period").first().reindex(periods)
    traded = result["coalition_results"].set_index("period").reindex(periods)
    drawing = stacked("Time (h)", "Price (per kWh)", "Members (kW)", "Stored (kWh)")
    for row, values, name, tint, dash in (
        (1, traded.price_per_kwh, "Price paid", PRICE_PAID, "solid"),
        (1, planned.price_per_kwh, "As first planned", ORANGE, "dot"),
        (2, traded.capacity_kw, "Could sell", GREY, "solid"),
        (2, traded.sold_kw, "Sold", GREEN, "solid"),
        (2, planned.sales_kw, "", ORANGE, "dot"),
    ):
        line = steps(values, hours, name or "As first planned", tint)
        drawing.add_trace(line.update(line_dash=dash, showlegend=bool(name)), row=row, col=1)
    drawing.add_scatter(
        x=(planned.index + 1) * hours,
        y=planned.stored_kwh,
        name="As first planned",
        showlegend=False,
        mode="lines",
        line={"color": ORANGE, "dash": "dot"},
        row=3,
        col=1,
    )
    note = (
        "In the middle, what members could sell counts their stores. They hold back the gap to "
        "what they sold. A dotted line that covers a solid one means that the plan held."
    )
    if len(plans) > 1:
        note += f" It made {len(plans):,} plans in all."
    return View(SECTION, "What the coalition holds back", note, drawing.update_layout(height=540))
