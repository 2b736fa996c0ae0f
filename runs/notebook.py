"""How scenarios and results show in a notebook. All text given to it stays text."""

from collections.abc import Iterable, Sequence
from html import escape

import pandas as pd

_MOST_ROWS = 20
_LEFT = 'style="text-align: left"'


def count(number: int, noun: str, plural: str = "") -> str:
    """Return "1 DER" or "1,000 DERs"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def overview(
    title: str,
    facts: Iterable[tuple[str, str]] = (),
    table: pd.DataFrame | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """Return HTML with a heading, labelled facts, the ends of a table, and warnings."""
    rows = "".join(
        f"<tr><th {_LEFT}>{escape(label)}</th><td {_LEFT}>{escape(value)}</td></tr>"
        for label, value in facts
    )
    parts = [
        f"<p><b>{escape(title)}</b></p>",
        f"<table>{rows}</table>" if rows else "",
        "" if table is None else table.to_html(index=False, max_rows=_MOST_ROWS, border=0),
        *(f"<p><b>Warning:</b> {escape(text)}</p>" for text in warnings),
    ]
    # The classes keep Jupyter from reading text between dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def one_line(kind: str, name: str, facts: Iterable[str], warnings: Sequence[str] = ()) -> str:
    """Return a repr such as <Result 'rural': 102 DERs, 1 warning>."""
    facts = [*facts, *([count(len(warnings), "warning")] if warnings else [])]
    return f"<{kind} {name!r}: {', '.join(facts)}>"
