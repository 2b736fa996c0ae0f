"""The examples that ship with the package: each is a folder with a scenario.yaml."""

import shutil
from os import PathLike
from pathlib import Path

from dermarket.grid.errors import InputError, suggest


def list_examples() -> dict[str, Path]:
    """Return each example's scenario file by its name."""
    files = sorted(Path(__file__).parent.glob("*/scenario.yaml"))
    return {file.parent.name: file for file in files}


def find_scenario(source: str | PathLike[str]) -> Path:
    """Return the scenario file that `source` means. A user's file goes before an example."""
    path, examples = Path(source), list_examples()
    try:
        for file in (path, path / "scenario.yaml"):
            if file.is_file():
                return file
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}. Check the path.") from None
    if str(source) in examples:
        return examples[str(source)]
    if path.is_dir():
        inside = sorted(str(file) for file in path.glob("*.y*ml"))
        advice = f"Name a scenario file{f', such as {inside[0]}' if inside else ''}."
        raise InputError(f"{source}: this folder has no scenario.yaml. {advice}")
    nearby = [str(file) for file in path.parent.glob("*.y*ml")]
    advice = suggest(str(source), [*examples, *nearby])
    raise InputError(f"{source}: there is no such scenario file or example. {advice}")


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
