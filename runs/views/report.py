"""report.html: one page that needs no network."""

from collections.abc import Sequence
from html import escape
from itertools import groupby
from pathlib import Path
from string import Template

from plotly.offline import get_plotlyjs

from dermarket.runs.results.headline import headline
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views import draw_all
from dermarket.runs.views.theme import View

PLOT_CONFIG = {"displaylogo": False, "responsive": True}


def write_report(result: RunRecord, path: Path) -> None:
    """Write the report of `result`."""
    scenario, (views, notes) = result.scenario, draw_all(result)
    page = render_page(
        scenario.name,
        scenario.description,
        headline(result),
        [*result.warnings, *notes],
        list(views.values()),
        result.summary.get("findings", ()),
    )
    path.write_text(page, encoding="utf-8")


def render_page(
    title: str,
    description: str,
    figures: Sequence[tuple[str, str]],
    warnings: Sequence[str],
    views: Sequence[View],
    findings: Sequence[str] = (),
) -> str:
    """Return a page with headline `figures` and `views`. All text given to it stays text."""
    body = []
    for section, numbered in groupby(enumerate(views), lambda pair: pair[1].section):
        body.append(f"<h2>{escape(section)}</h2>")
        for number, view in numbered:
            plot = view.figure.to_html(
                full_html=False,
                include_plotlyjs=False,
                config=PLOT_CONFIG,
                div_id=f"figure-{number}",
            )
            heading = f"<h3>{escape(view.title)}</h3><p>{escape(view.note)}</p>"
            body.append(f"<section>{heading}{plot}</section>")
    return Template((Path(__file__).parent / "page.html").read_text(encoding="utf-8")).substitute(
        title=escape(title),
        description=escape(description),
        findings=escape(" ".join(findings)),
        warnings="".join(f'<p class="warning">{escape(text)}</p>' for text in warnings),
        headline="".join(
            f"<div><dt>{escape(label)}</dt><dd>{escape(value)}</dd></div>"
            for label, value in figures
        ),
        plotly=get_plotlyjs(),
        body="\n".join(body),
    )
