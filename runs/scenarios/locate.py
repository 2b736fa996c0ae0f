"""Finds a scenario file by its path, its folder or the name of an example."""

from os import PathLike
from pathlib import Path

from dermarket.grid.errors import InputError, suggest


def list_examples() -> dict[str, Path]:
    """Return each example's scenario file by its name."""
    files = sorted(Path(__file__).parents[1].glob("examples/*/scenario.yaml"))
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
