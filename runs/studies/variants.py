"""Runs an example with some of its input tables replaced."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from dermarket.runs import Result, load_scenario, run
from dermarket.runs.examples import list_examples


def example_table(example: str, name: str) -> pd.DataFrame:
    """Return an example's ders, consumers or suppliers."""
    return pd.read_csv(list_examples()[example].with_name(f"{name}.csv"))


def run_variant(
    example: str, seed: int, changes: Mapping[str, Any], **tables: pd.DataFrame
) -> Result:
    """Run an example with dotted keys changed, and with `tables` in place of its files."""
    with TemporaryDirectory(prefix="dermarket-study-") as folder:
        files = {name: Path(folder, f"{name}.csv") for name in tables}
        for name, table in tables.items():
            table.to_csv(files[name], index=False)
        return run(load_scenario(example, {"seed": seed, **changes, **files}))
