"""Naming a user's file in a scenario, saying how to read it, and reading it."""

import unicodedata
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from dermarket.grid.errors import InputError, suggest
from dermarket.market.settings import Count, Name, Settings
from dermarket.runs.readers import limits
from dermarket.runs.readers.encodings import decode
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.readers.time_formats import check_format

T = TypeVar("T")


def _locate(path: Path, info: ValidationInfo) -> Path:
    folder: Path = info.context["folder"] if info.context else Path()
    # As typed, with accents as macOS stores them, and with the backslashes of Windows.
    typed = str(path)
    spellings = (typed, unicodedata.normalize("NFD", typed), typed.replace("\\", "/"))
    try:
        paths = [(folder / Path(spelling).expanduser()).absolute() for spelling in spellings]
        for path in paths:
            if path.is_file():
                return path
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file in it.")
        neighbours = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, RuntimeError) as error:
        raise ValueError(f"the path cannot be opened ({error}). Check it.") from None
    neighbours = [name for name in neighbours if name.lower().endswith(path.suffix.lower())]
    advice = f" {suggest(path.name, neighbours)}" if neighbours else ""
    raise ValueError(f"there is no file {paths[0]}. Paths start at the scenario's folder.{advice}")


def _input_file(value: Any, as_path: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Path:
    return value if isinstance(value, MemoryFile) else _locate(as_path(value), info)


# Every path in a scenario has this type, so that the file is found, and copied with the results,
# and so that a DataFrame can take its place.
InputFile = Annotated[Path, WrapValidator(_input_file)]


class FileSettings(Settings):
    """How to read a file, where the file itself leaves that open."""

    file: InputFile
    """The file."""
    encoding: Name | None = None
    """The encoding of text without a byte-order mark, such as cp1250."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark. The other mark then separates thousands."""
    sheet: Name | list[Name] | None = None
    """The sheet of a workbook, or a list of those to look in if it holds several tables."""
    header_row: Count | None = None
    """The line or row of the header, counted from 1."""
    time_columns: Name | list[Name] | None = None
    """The columns that make up a row's time, the date first. With `[]`, each row is one period."""
    time_format: Annotated[Name, AfterValidator(check_format)] | None = None
    """The form of the time columns, joined by spaces, such as '%d.%m.%Y %H:%M'."""
    step_minutes: Count | None = None
    """The length of numbered periods, or of each row in a file without times."""
    day_per_row: bool | None = None
    """Whether each row holds a day, with a column for each of its intervals."""
    typical_year: bool | None = None
    """Whether to place the rows by month and day, whatever their year."""
    cumulative: bool | None = None
    """Whether the values are meter readings, which count energy up."""
    date_order: Literal["day_first", "month_first"] | None = None
    """How to read a date such as 01/02/2026."""
    timezone: str | None = None
    """The zone of times for which the file states none, such as Europe/Rome."""
    time_marks: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks. By default the start."""
    fill: Literal["linear", "previous", "zero"] | None = None
    """How to fill the gaps in a series. Without it, a gap in the simulated periods is an error."""

    @model_validator(mode="before")
    @classmethod
    def _object_needs_no_block(cls, data: Any) -> Any:
        return {"file": data} if isinstance(data, MemoryFile) else data

    @field_validator("encoding")
    @classmethod
    def _encoding_exists(cls, encoding: str | None) -> str | None:
        try:
            b"text".decode(encoding or "utf-8", errors="ignore")
        except (LookupError, ValueError):
            raise ValueError(f"there is no encoding '{encoding}'. Name one like cp1252.") from None
        return encoding

    @field_validator("timezone")
    @classmethod
    def _zone_exists(cls, zone: str | None) -> str | None:
        try:
            return ZoneInfo(zone).key if zone else None
        except (KeyError, ValueError, OSError):
            advice = suggest(str(zone), sorted(available_timezones()))
            raise ValueError(f"there is no time zone '{zone}'. {advice}") from None

    def advice(self, setting: str) -> str:
        """Return the line of a scenario that would add `setting`, such as "decimal: comma"."""
        return f"`files: [{{file: {self.file.name}, {setting}}}]`"


TEXT_KEYS = ("encoding",)
TABLE_KEYS = (*TEXT_KEYS, "decimal", "sheet", "header_row")
SERIES_KEYS = tuple(key for key in FileSettings.model_fields if key != "file")


@dataclass
class _Reading:
    """The `files` block of the scenario that is being loaded, and what has been parsed for it."""

    settings: dict[Path, FileSettings] = field(default_factory=dict)
    heeded: dict[Path, set[str]] = field(default_factory=dict)
    parsed: dict[Hashable, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


_READING: ContextVar[_Reading] = ContextVar("reading")


@contextmanager
def reading(files: Sequence[FileSettings], source: str) -> Iterator[list[str]]:
    """Apply the `files` block of the scenario `source` to every file read, and parse each once.

    The list that it gives fills with the readers' warnings.
    """
    state = _Reading()
    for number, entry in enumerate(files):
        if state.settings.setdefault(entry.file.resolve(), entry) is not entry:
            raise InputError(f"{source}: files.{number}: {entry.file.name} is listed twice. Merge.")
    token = _READING.set(state)
    try:
        yield state.warnings
    finally:
        _READING.reset(token)
    for number, (path, entry) in enumerate(state.settings.items()):
        for key in SERIES_KEYS:
            if getattr(entry, key) not in (None, []) and key not in state.heeded.get(path, ()):
                why = "is not read in a way that uses it" if path in state.heeded else "is not used"
                raise InputError(f"{source}: files.{number}.{key}: {path.name} {why}. Remove it.")


def settings_of(path: Path, keys: Sequence[str], own: FileSettings | None = None) -> FileSettings:
    """Return the settings `keys` for `path`: those in `own`, or else in the `files` block."""
    state = _READING.get(_Reading())
    state.heeded.setdefault(path.resolve(), set()).update(keys)
    listed = state.settings.get(path.resolve())
    values = {key: getattr(listed, key, None) for key in keys}
    values |= {key: value for key in keys if (value := getattr(own, key, None)) is not None}
    return FileSettings.model_construct(None, file=path, **values)


def warn(text: str) -> None:
    """Warn the scenario that is being loaded of a reading that is likely, but not sure."""
    if text not in (warnings := _READING.get(_Reading()).warnings):
        warnings.append(text)


def once(key: Hashable, parse: Callable[[], T]) -> T:
    """Return `parse()`, which is called once for each `key` while a scenario is being loaded."""
    parsed: dict[Hashable, T] = _READING.get(_Reading()).parsed
    if key not in parsed:
        parsed[key] = parse()
    return parsed[key]


def read_bytes(path: Path) -> bytes:
    """Return the content of `path`."""
    most = limits.YAML_BYTES if path.suffix.lower() in (".yaml", ".yml") else limits.FILE_BYTES
    try:
        size = len(path.content) if isinstance(path, MemoryFile) else path.stat().st_size
        if size > most:
            raise InputError(
                f"{path}: {size / 1e6:,.0f} MB is past the limit of {most / 1e6:,.0f} MB for such "
                "a file. Cut it down to what the run needs."
            )
        return path.content if isinstance(path, MemoryFile) else path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None


def read_text(path: Path) -> str:
    """Return the text of `path`."""
    return decode(path, read_bytes(path), settings_of(path, TEXT_KEYS).encoding)[0]
