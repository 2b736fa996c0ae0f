"""The examples that ship with the package: each is a folder with a scenario.yaml."""

import re
from pathlib import Path

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.scenarios.locate import find_scenario, list_examples

__all__ = ["copy_example", "find_scenario", "list_examples"]

_BORROWED = r"\.\./([\w-]+)/([\w.-]+)"  # a file of another example


def copy_example(name: str, folder: Path) -> Path:
    """Copy an example into `folder`, overwriting nothing, and return the new scenario file."""
    examples = list_examples()
    if name not in examples:
        raise InputError(f"there is no example '{name}'. {suggest(name, examples)}")
    source = examples[name]
    files = {file.name: file.read_bytes() for file in source.parent.iterdir() if file.is_file()}
    for other, file in re.findall(_BORROWED, files[source.name].decode()):
        for own in (source.parents[1] / other / name for name in (file, "NOTICE.md")):
            files |= {own.name: own.read_bytes()} if own.is_file() else {}
    files[source.name] = re.sub(_BORROWED, r"\2", files[source.name].decode()).encode()
    for file in files:
        if (folder / file).exists():
            raise InputError(f"{folder / file} exists already. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror}. Choose another."
        ) from None
    return folder / "scenario.yaml"
