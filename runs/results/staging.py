"""Writes a folder whole or not at all, and only ever over an earlier one of ours."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dermarket.grid.errors import InputError, listing
from dermarket.runs.interruptions import stopping_cleanly
from dermarket.runs.scenarios.saved_plugins import SUMMARY

_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # left by file browsers
_RESERVE_BYTES = 8 << 20  # held back, to clean up with if memory runs out
# The files that tell other commands' folders from a run's.
_MARKS = {
    "compare.csv": "compare",
    "claims.csv": "study",
    "trees.json": "trees",
    "sensitivity.csv": "sensitivity",
}


def check_target(folder: Path, command: str) -> None:
    """Raise an InputError unless `folder` is new, empty, or just what `command` wrote earlier."""
    advice = "Choose another folder with --out."
    try:
        if not folder.exists():
            blocker = next(parent for parent in folder.absolute().parents if parent.exists())
            if not blocker.is_dir():
                raise InputError(f"{folder}: {blocker} is a file, not a folder. {advice}")
            return
        if not folder.is_dir():
            raise InputError(f"{folder} is a file. {advice}")
        if Path.cwd().is_relative_to(folder.resolve()):
            raise InputError(f"{folder}: results would replace the folder you are in. {advice}")
        ours = _listed_files(folder)
        if ours is None and any(entry.name not in _LITTER for entry in folder.iterdir()):
            raise InputError(f"{folder} is not empty, and is not a dermarket result. {advice}")
        if ours and (writer := _writer(ours)) != command:
            raise InputError(f"{folder} holds the results of `dermarket {writer}`. {advice}")
        if foreign := [name for name in _files(folder) if name not in (ours or ())]:
            raise InputError(
                f"{folder} holds {listing(foreign)}, which dermarket did not write. Move "
                f"{'them' if len(foreign) > 1 else 'it'}, or choose another folder with --out."
            )
    except OSError as error:
        raise InputError(f"{folder}: cannot be used: {error.strerror}. {advice}") from None


@contextmanager
def staged(folder: Path, command: str) -> Iterator[Path]:
    """Yield a hidden folder to fill. It takes the place of `folder` only if the block succeeds.

    End the block with `write_summary`, which marks the folder as ours and as complete.
    """
    with stopping_cleanly():
        yield from _stage(folder, command)


def _stage(folder: Path, command: str) -> Iterator[Path]:
    check_target(folder, command)
    target = folder.resolve()
    stage = target.with_name(f".{target.name}.partial-{secrets.token_hex(4)}")
    earlier = target.with_name(f"{target.name}.earlier-{secrets.token_hex(4)}")
    reserve = bytes(_RESERVE_BYTES)
    try:
        stage.mkdir(parents=True)
        yield stage
        check_target(folder, command)
        if target.exists():
            target.rename(earlier)
        stage.rename(target)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror or error}. Nothing was changed. "
            "Free some space, or choose another folder."
        ) from None
    finally:
        del reserve
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(stage, ignore_errors=True)
        shutil.rmtree(earlier, ignore_errors=True)


def write_summary(stage: Path, summary: dict[str, Any]) -> None:
    """Write summary.json, with the list of the folder's files."""
    files = sorted({*_files(stage), SUMMARY})
    text = json.dumps(summary | {"files": files}, indent=2, ensure_ascii=False, allow_nan=False)
    (stage / SUMMARY).write_text(text + "\n", encoding="utf-8")


def _files(folder: Path) -> list[str]:
    entries = (e for e in folder.rglob("*") if e.is_symlink() or not e.is_dir())
    return [entry.relative_to(folder).as_posix() for entry in entries if entry.name not in _LITTER]


def _writer(files: set[str]) -> str:
    return next((command for mark, command in _MARKS.items() if mark in files), "run")


def _listed_files(folder: Path) -> set[str] | None:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
        return set(summary["files"]) if "dermarket" in summary["versions"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
