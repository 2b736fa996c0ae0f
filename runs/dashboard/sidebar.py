"""The controls, each with its unit, its help and a place for a message."""

from collections.abc import Collection
from typing import Any

from dash import dcc, html

from dermarket.runs.dashboard import own_tables
from dermarket.runs.dashboard.address import Address
from dermarket.runs.dashboard.controls import GROUPS, OWN_TABLES
from dermarket.runs.dashboard.entries import Entry
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.sources import BLANK

# The others are there only if they matter to the run, and so start open.
_FOLDED = {OWN_TABLES, "Upstream grid", "Grid and forecasts", "Messages", "Engine"}


def fields(form: Form, address: Address) -> list[html.Details]:
    """Return every control that the scenario has. The style sheet hides groups with none shown."""
    offered, groups = form.offered(address.settings, address.tables), []
    for title, controls in GROUPS.items():
        entries = [form.entries[one.key] for one in controls if one.key in form.entries]
        rows = [_control(entry, address, offered) for entry in entries]
        in_use = any(
            key in offered and address.settings.get(key, entry.own) != entry.default_text
            for entry in entries
            if (key := entry.control.key) != "engine.mode"
        )
        if title == OWN_TABLES:
            rows = [*(_table(key, offered) for key in own_tables.TABLES), *rows]
            in_use = bool(address.tables) or address.scenario == BLANK
        is_open = in_use or title not in _FOLDED
        groups.append(html.Details([html.Summary(title), *rows], open=is_open))
    return groups


def _control(entry: Entry, address: Address, offered: Collection[str]) -> html.Div:
    control = entry.control
    name = {"control": control.key, "source": address.scenario}
    text = address.settings.get(control.key, entry.text)
    field: Any
    if entry.several:
        field = dcc.Checklist(list(entry.choices), text.splitlines(), id=name)
    elif entry.choices:
        field = dcc.Dropdown(
            list(entry.choices), text, id=name, clearable=False, searchable=False, maxHeight=420
        )
    else:
        field = dcc.Input(
            text, id=name, placeholder=control.blank, debounce=True, autoComplete="off"
        )
    caption = html.Span([control.label, html.Small(control.unit)])
    line = (html.Div if entry.several else html.Label)([caption, field], className="field")
    return _row(control.key, line, entry.help, offered)


def _table(key: str, offered: Collection[str]) -> html.Div:
    """Return the place for a file, which own-tables.js fills."""
    table = own_tables.TABLES[key]
    terms: dict[str, Any] = {
        "data-table": key,
        "data-label": table.label,
        "data-suffixes": ",".join(own_tables.SUFFIXES),
        "data-most": str(own_tables.MOST_BYTES),
        "data-too-large": own_tables.TOO_LARGE,
    }
    return _row(key, html.Div(**terms), table.help, offered)


def _row(key: str, line: Any, about: str, offered: Collection[str]) -> html.Div:
    problem = html.P(id={"problem": key}, className="problem", role="alert")
    named: dict[str, Any] = {"data-key": key}
    parts = [line, problem, html.P(about, className="help")]
    return html.Div(parts, id={"row": key}, className="control", hidden=key not in offered, **named)
