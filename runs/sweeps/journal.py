"""The folder of a sweep: a journal that grows with each finished run, and the final files."""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from dermarket.grid.errors import InputError
from dermarket.runs.sweeps.work import Done

JOURNAL = "journal.jsonl"
TABLE = "sweep.csv"
_STAGE = ".partial"


class Journal:
    """The first line says which sweep this is, and each further line is one finished run."""

    def __init__(self, folder: Path, fingerprint: Mapping[str, str]) -> None:
        self._folder = folder
        self._file = folder / JOURNAL
        self._fingerprint = fingerprint

    def begin(self) -> list[Done]:
        """Return the runs that are finished already, or start a new folder."""
        with self._writing():
            if self._file.is_file() and b"\n" in (content := self._file.read_bytes()):
                return self._resume(content.split(b"\n"))
            if self._folder.exists() and any(
                not entry.name.startswith((".", JOURNAL)) for entry in self._folder.iterdir()
            ):
                raise InputError(
                    f"{self._folder} is not empty, and is not a sweep. Choose another folder."
                )
            self._folder.mkdir(parents=True, exist_ok=True)
            self._file.write_bytes(json.dumps({"sweep": self._fingerprint}).encode() + b"\n")
        return []

    def add(self, done: Done) -> None:
        """Note a run. A failed one is left out, and so is tried again on resuming."""
        if not done.error:
            with self._writing(), self._file.open("ab") as file:
                file.write(json.dumps(done._asdict()).encode() + b"\n")

    def finish(self, write: Callable[[Path], None]) -> None:
        """Have `write` fill a hidden folder, then move its files in, with sweep.csv last."""
        stage = self._folder / f"{_STAGE}-{os.getpid()}"
        try:
            with self._writing():
                stage.mkdir(exist_ok=True)
                write(stage)
                for file in sorted(stage.iterdir(), key=lambda file: file.name == TABLE):
                    file.replace(self._folder / file.name)
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def _resume(self, lines: list[bytes]) -> list[Done]:
        try:
            earlier = dict(json.loads(lines[0])["sweep"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._file} is not a sweep's. Choose another folder.") from None
        for part, digest in self._fingerprint.items():
            if earlier.get(part) != digest:
                raise InputError(
                    f"{self._folder} holds a sweep that cannot be resumed, because {part} "
                    "changed. Undo the change, or choose another folder."
                )
        finished = []
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # a line that was cut short
                finished.append(Done(**json.loads(line)))
        if lines[-1]:
            with self._file.open("ab") as file:
                file.write(b"\n")
        return finished

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self._folder}: cannot be written: {error.strerror}. Free some space and run "
                "the sweep again, which keeps its finished runs, or choose another folder."
            ) from None
