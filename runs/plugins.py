"""Users' own Python files. Only a person can ask for one to be run, never a scenario."""

import runpy
from collections.abc import Iterable
from pathlib import Path

from dermarket.grid.errors import InputError


def load_plugins(files: Iterable[Path]) -> None:
    """Run each file, so that it registers its agents and rules."""
    for file in files:
        if not file.is_file():
            raise InputError(f"plugin {file}: there is no such file. Check the path.")
        runpy.run_path(str(file), run_name=file.stem)
