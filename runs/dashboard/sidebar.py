"""The controls, each with its unit, its help and a place for a message."""

from typing import Any

from dash import dcc, html

from dermarket.runs.dashboard.controls import GROUPS
from dermarket.runs.dashboard.form import Entry, Form


def fields(form: Form, source: str) -> list[html.Fieldset]:
    """Return every control that the scenario has. The style sheet hides groups with none shown."""
    offered = form.offered({})
    return [
        html.Fieldset([html.Legend(title), *rows])
        for title, controls in GROUPS.items()
        if (
            rows := [
                _row(form.entries[control.key], source, control.key in offered)
                for control in controls
                if control.key in form.entries
            ]
        )
    ]


def _row(entry: Entry, source: str, offered: bool) -> html.Div:
    control = entry.control
    name = {"control": control.key, "source": source}
    field: Any
    if entry.several:
        field = dcc.Checklist(list(entry.choices), entry.text.splitlines(), id=name)
    elif entry.choices:
        field = dcc.Dropdown(
            list(entry.choices), entry.text, id=name, clearable=False, searchable=False
        )
    else:
        field = dcc.Input(id=name, value=entry.text, type="text", debounce=True, autoComplete="off")
    caption = html.Span([control.label, html.Small(control.unit)])
    key: dict[str, Any] = {"data-key": control.key}
    return html.Div(
        [
            (html.Div if entry.several else html.Label)([caption, field], className="field"),
            html.P(id={"problem": control.key}, className="problem", role="alert"),
            html.P(entry.help, className="help"),
        ],
        id={"row": control.key},
        className="control",
        hidden=not offered,
        **key,
    )
