"""report.html: one page that needs no network."""

import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from dermarket.runs.notebook import count
from dermarket.runs.results.headline import changed_settings, headline, key_chart, key_figures
from dermarket.runs.results.record import RunRecord
from dermarket.runs.views import draw_all
from dermarket.runs.views.terms import TERMS
from dermarket.runs.views.theme import View

PLOT_CONFIG = {"displaylogo": False, "responsive": True}
_HEIGHT = 450  # plotly's own


def write_report(result: RunRecord, path: Path) -> None:
    """Write the report of `result`: what happened and its key chart, and then all the rest."""
    scenario, summary, (views, notes) = (
        result.scenario,
        result.summary,
        draw_all(result, sketched=True),
    )
    name = key_chart(result)
    first = [views.pop(name if name in views else next(iter(views)))] if views else []
    changes = "; ".join(f"{key} = {value}" for key, value in changed_settings(result))
    periods, minutes, _ = scenario.timeline
    currency = summary.get("currency") or "the currency of the scenario's costs"
    page = render_page(
        scenario.name,
        " ".join(filter(None, (scenario.description, changes and f"Changed: {changes}"))),
        key_figures(result),
        [*result.warnings, *notes],
        [*(view._replace(section="") for view in first), *views.values()],
        summary.get("findings", ()),
        summary.get("further_findings", ()),
        headline(result),
        f"The run has {count(periods, 'period')} of {count(minutes, 'minute')}, and money is in "
        f"{currency.removesuffix('.')}.",
    )
    path.write_text(page, encoding="utf-8")


def render_page(
    title: str,
    description: str,
    figures: Sequence[tuple[str, str]],
    warnings: Sequence[str],
    views: Sequence[View],
    findings: Sequence[str] = (),
    further_findings: Sequence[str] = (),
    totals: Sequence[tuple[str, str]] = (),
    units: str = "",
) -> str:
    """Return a page with headline `figures` and `views`. All text given to it stays text.

    A view without a section is the key chart, which stands beside the findings.
    """
    charts: dict[bool, list[str]] = {True: [], False: []}
    for section, numbered in groupby(enumerate(views), lambda pair: pair[1].section):
        charts[not section] += [f"<h2>{escape(section)}</h2>"] * bool(section)
        charts[not section] += (_chart(view, number) for number, view in numbered)
    key_notes = (f"{view.title} {view.note}" for view in views if not view.section)
    opening = " ".join([description, *findings, *dict(figures), *key_notes, units])
    terms = (text for word, text in TERMS.items() if re.search(rf"\b{word}", opening, re.I))
    more = _paragraphs(further_findings, "further")
    if totals:
        more += f"<details><summary>All totals</summary><dl>{_tiles(totals)}</dl></details>"
    return Template((Path(__file__).parent / "page.html").read_text(encoding="utf-8")).substitute(
        title=escape(title),
        description=escape(description),
        findings=_paragraphs(findings, "finding"),
        warnings=_paragraphs(warnings, "warning"),
        headline=_tiles(figures),
        key_chart="".join(charts[True]),
        more=more,
        plotly=get_plotlyjs(),
        body="\n".join(charts[False]),
        words=" ".join([escape(units), *terms]),
    )


def get_plotlyjs() -> str:
    """Return plotly.js, without the slow import of `plotly.offline`."""
    return files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8")


def _chart(view: View, number: int) -> str:
    spec = view.figure.to_dict() | {"config": PLOT_CONFIG}
    # This is read as JavaScript, in which NaN is a number. No text may end the script.
    text = json.dumps(spec, default=_listed, separators=(",", ":")).replace("<", "\\u003c")
    height = int(spec["layout"].get("height", _HEIGHT))
    plot = f'<div id="figure-{number}" style="height: {height}px"></div>'
    plot += f'<script>Plotly.newPlot("figure-{number}", {text})</script>'
    return f"<section><h3>{escape(view.title)}</h3><p>{escape(view.note)}</p>{plot}</section>"


def _listed(value: Any) -> Any:
    """Return an array or a date, which JSON lacks, as plain values."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        value = np.datetime_as_string(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    from plotly.utils import PlotlyJSONEncoder  # for whatever else a user's figure holds

    return PlotlyJSONEncoder().default(value)


def _paragraphs(texts: Iterable[str], kind: str) -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in texts)


def _tiles(figures: Iterable[tuple[str, str]]) -> str:
    return "".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in figures)
