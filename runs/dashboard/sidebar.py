"""The controls as data, from which sidebar.js builds plain fields.

Hundreds of Dash components would slow down every change of the page.
"""

import inspect
from typing import Any

from dermarket.agents.mechanisms import MECHANISMS
from dermarket.runs.dashboard import own_tables
from dermarket.runs.dashboard.address import PageAddress
from dermarket.runs.dashboard.controls import GROUPS, OWN_TABLES
from dermarket.runs.dashboard.entries import Entry
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.sources import BLANK

# These start folded, unless the run makes use of them.
_FOLDED = {
    OWN_TABLES,
    "Buyers and loads",
    "Stores",
    "VPP limits",
    "Upstream grid",
    "Grid and forecasts",
    "Messages",
    "Engine",
}
_FILE = {
    "suffixes": own_tables.SUFFIXES,
    "most": own_tables.MOST_BYTES,
    "tooLarge": own_tables.TOO_LARGE,
}


def groups(form: Form, address: PageAddress) -> list[dict[str, Any]]:
    """Return every control that the scenario has, with the values that `address` asks for."""
    offered, found = form.offered(address.settings, address.tables), []
    for title, controls in GROUPS.items():
        entries = [form.entries[one.key] for one in controls if one.key in form.entries]
        rows = [_row(entry, address) for entry in entries]
        in_use = any(
            row["key"] in offered and row["text"] != entry.default_text
            for row, entry in zip(rows, entries, strict=True)
        )
        if title == OWN_TABLES:
            rows[:0] = (
                {"key": key, "label": table.label, "help": table.help, "file": _FILE}
                for key, table in own_tables.TABLES.items()
            )
            in_use = bool(address.tables) or address.scenario == BLANK
        rows = [row | {"offered": row["key"] in offered} for row in rows]
        found.append({"title": title, "open": in_use or title not in _FOLDED, "rows": rows})
    return found


def _row(entry: Entry, address: PageAddress) -> dict[str, Any]:
    control = entry.control
    return {
        "key": control.key,
        "label": control.label,
        "unit": control.unit,
        "blank": control.blank,
        "help": entry.help,
        "text": address.settings.get(control.key, entry.text),
        "choices": list(entry.choices),
        "several": entry.several,
        "meanings": _mechanisms_in_words() if control.key == "market.mechanism" else {},
    }


def _mechanisms_in_words() -> dict[str, str]:
    """Return the first line of each mechanism's own docstring."""
    texts = {name: inspect.cleandoc(kind.__doc__ or "") for name, kind in MECHANISMS.items()}
    return {name: text.partition("\n")[0].replace("`", "") for name, text in texts.items()}
