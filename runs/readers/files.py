"""Reading a user's file, and naming it in a scenario."""

import codecs
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from dermarket.grid.errors import InputError, suggest


def _locate(path: Path, info: ValidationInfo) -> Path:
    folder: Path = info.context["folder"] if info.context else Path()
    path = (folder / path.expanduser()).absolute()
    if not path.is_file():
        neighbours = [p.name for p in path.parent.glob(f"*{path.suffix}") if p.is_file()]
        advice = f" {suggest(path.name, neighbours)}" if neighbours else ""
        raise ValueError(f"there is no file {path}. Paths start at the scenario's folder.{advice}")
    return path


# Every path in a scenario has this type, so that the file is found, and copied with the results.
InputFile = Annotated[Path, AfterValidator(_locate)]


def read_bytes(path: Path) -> bytes:
    """Return the content of `path`."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def read_text(path: Path) -> str:
    """Return the text of `path`, which is UTF-8 unless a byte-order mark says UTF-16."""
    data = read_bytes(path)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None
