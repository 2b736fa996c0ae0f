"""The examples that ship with the package: each is a folder with a scenario.yaml."""

import shutil
from pathlib import Path

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.scenarios.locate import find_scenario, list_examples

__all__ = ["copy_example", "find_scenario", "list_examples"]


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example into `folder`, overwriting nothing, and return the new scenario file."""
    examples = list_examples()
    if name not in examples:
        raise InputError(f"there is no example '{name}'. {suggest(name, examples)}")
    files = [file for file in examples[name].parent.iterdir() if file.is_file()]
    for file in files:
        if (folder / file.name).exists():
            raise InputError(f"{folder / file.name} exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror}. Choose another."
        ) from None
    return folder / "scenario.yaml"
