"""What a release gave, as JSON, and the check that today's results still hold all of it.

To pin a new release, run its tests with PIN=1 in the environment. That writes missing pins only.
"""

import json
import os

import pandas as pd
import pytest

# How a result was reached may change. These keys stay, but their values are not pinned.
_WORK = {"versions", "messages", "steps", "seconds", "median_rounds", "warnings", "files", "tables"}


def _rounded(value):
    if isinstance(value, float):
        return None if value != value else float(f"{value:.10g}")
    return value


def figures(result):
    """A result's columns, summary keys, totals, prices and payouts, by dotted name."""
    found = {f"columns.{name}": list(table.columns) for name, table in result.tables.items()}
    found["keys"] = [
        *result.summary,
        *(f"{key}.{part}" for key in ("seconds", "versions") for part in result.summary[key]),
    ]
    for key, value in result.summary.items():
        if key not in _WORK and not isinstance(value, dict | list):
            found[f"summary.{key}"] = _rounded(value)
    columns = {"prices": ["price_per_kwh", "supplied_kw", "status"], "der_totals": ["payout"]}
    for table, names in columns.items():
        for name in names if table in result.tables else ():
            found[f"{table}.{name}"] = [_rounded(value) for value in result[table][name].tolist()]
    return found


def folder_figures(folder):
    """The columns of the tables in a folder that is not a run's, such as a sweep's."""
    return {f"columns.{p.name}": list(pd.read_csv(p, nrows=0)) for p in folder.glob("*.csv")}


def assert_holds(path, found, corrected=None):
    """Every pinned figure is found, and every pinned name. New ones may stand beside them."""
    if os.environ.get("PIN") and not path.exists():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    for key, pinned in (json.loads(path.read_text(encoding="utf-8")) | (corrected or {})).items():
        assert key in found, key
        if key.endswith("keys") or "columns." in key:
            assert [name for name in pinned if name not in found[key]] == [], key
        else:
            assert found[key] == _about(pinned), key


def _about(pinned):
    if isinstance(pinned, list):
        return list(map(_about, pinned))
    return pytest.approx(pinned, rel=1e-6, abs=1e-7) if isinstance(pinned, float) else pinned
