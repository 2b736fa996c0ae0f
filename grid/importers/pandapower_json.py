"""The tables in a pandapower JSON file.

pandapower's own loader imports the modules and builds the objects that a file names. This reads
the file as plain JSON, needs no pandapower, and looks at nothing but tables.
"""

import contextlib
import json
import re
from typing import Any

import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import ImportedGrid
from dermarket.grid.importers.pandapower_contents import GENERATORS, TABLES, is_data
from dermarket.grid.importers.pandapower_net import from_pandapower

_ADVICE = "Write it with pandapower.to_json, of version 2 or later."
_SETTINGS = ("f_hz", "sn_mva", "version", "format_version", "user_pf_options")


def read_pandapower(text: str) -> ImportedGrid:
    """Read the text of a file that `pandapower.to_json` wrote."""
    net = _unwrap(text)
    if isinstance(net, dict) and "_object" in net:
        net = _unwrap(net["_object"])
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"not a pandapower network: it has no table of buses. {_ADVICE}")
    content = {name: _plain(net[name]) for name in _SETTINGS if net.get(name) is not None}
    for name, entry in net.items():
        if name in (*TABLES, *GENERATORS, "bus_geodata"):
            content[name] = _table(name, entry)
        elif is_data(name) and name not in (*_SETTINGS, "std_types") and isinstance(entry, dict):
            content[name] = _other(name, entry)
    return from_pandapower(content)


def _plain(value: Any) -> Any:
    """Return a setting. One that was a NumPy number comes wrapped."""
    return value["_object"] if isinstance(value, dict) and "_object" in value else value


def _other(name: str, entry: dict[str, Any]) -> pd.DataFrame:
    """Return a table that is only looked at, or else a row for each thing that the entry holds."""
    try:
        return _table(name, entry)
    except InputError:
        return pd.DataFrame(index=range(len(entry)))


def _unwrap(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise InputError(f"not JSON ({error}). {_ADVICE}") from None


def _table(name: str, entry: Any) -> pd.DataFrame:
    try:
        content = _unwrap(entry["_object"])
        table = pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
        types = dict(entry.get("dtype") or {})
    except (ValueError, LookupError, TypeError):
        raise InputError(f"the table '{name}' cannot be read. {_ADVICE}") from None
    for column in table if len(table) else ():
        kind = str(types.get(column))
        with contextlib.suppress(ValueError, TypeError, OverflowError):  # reported where it is used
            if column not in types:
                table[column] = table[column].infer_objects()
            elif re.fullmatch(r"float\d+|U?Int\d+|boolean", kind):
                table[column] = table[column].astype(kind)
            elif re.fullmatch(r"u?int\d+|bool", kind):  # a cast would hide a gap or a fraction
                table[column] = table[column].infer_objects()
    return table
