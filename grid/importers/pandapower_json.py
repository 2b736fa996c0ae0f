"""The tables in a pandapower JSON file.

pandapower's own loader imports the modules and builds the objects that a file names. This reads
the file as plain JSON, needs no pandapower, and looks at nothing but tables.
"""

import json
from typing import Any

import pandas as pd

from dermarket.grid.errors import InputError
from dermarket.grid.importers.case import Case
from dermarket.grid.importers.pandapower_net import TABLES, from_pandapower

_ADVICE = "Write it with pandapower.to_json, of version 2 or later."


def read_pandapower(text: str) -> Case:
    """Read the text of a file that `pandapower.to_json` wrote."""
    net = _unwrap(text)
    if isinstance(net, dict) and "_object" in net:
        net = _unwrap(net["_object"])
    if not isinstance(net, dict) or "bus" not in net:
        raise InputError(f"not a pandapower network: it has no table of buses. {_ADVICE}")
    tables = {name: _table(name, net[name]) for name in TABLES if name in net}
    return from_pandapower(tables | {"f_hz": net.get("f_hz", 50.0)})


def _unwrap(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise InputError(f"not JSON ({error}). {_ADVICE}") from None


def _table(name: str, entry: Any) -> pd.DataFrame:
    try:
        content = _unwrap(entry["_object"])
        return pd.DataFrame(content["data"], content["index"], content["columns"], dtype=object)
    except (ValueError, LookupError, TypeError):
        raise InputError(f"the table '{name}' cannot be read. {_ADVICE}") from None
