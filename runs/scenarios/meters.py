"""The `meters` block: prosumers from meter exports, one for each or all in one wide table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError, listing, suggest
from dermarket.market.settings import Name
from dermarket.runs.readers.files import SERIES_KEYS, FileSettings, InputFile, warn
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.readers.series import Series, SeriesFile, read_series, value_columns
from dermarket.runs.readers.units import split_header
from dermarket.runs.scenarios.population import DerRows
from dermarket.runs.scenarios.timeline import Timeline

LOAD, GENERATION = "load", "generation"
_WORDS = {
    LOAD: r"load|consum(?:ption|ed|o|os)|consommation|demand|usage|import(?:ed)?|offtake|net"
    r"|(?:netz)?bezug|verbrauch|soutirage|prelievo|afname|verbruik|1\.8\.0|1\.29\.0",
    GENERATION: r"generat(?:ion|ed)|produc(?:tion|ed|ción)|produzione|pv|solar|export(?:ed)?"
    r"|injecti(?:on|e)|feed[ _-]?in|(?:netz)?einspeisung|erzeugung|immissione|teruglevering"
    r"|2\.8\.0|2\.29\.0",
}
_AT_THE_CONNECTION = r"net|import(?:ed)?|offtake|(?:netz)?bezug|soutirage|prelievo|afname"
_AT_THE_PLANT = r"generat(?:ion|ed)|produc(?:tion|ed|ción)|produzione|pv|solar|erzeugung"
_OF_ALL = r"totale?|sum(?:me)?|gesamt|totaal"
# Any other file in the folder is a member's, so that an unknown format is an error and not a gap.
_NOT_EXPORTS = (".md", ".yaml", ".yml", ".pdf", ".html", ".png", ".py", ".ipynb", ".ini")
_FROM_METERS = ("capacity_kw", "profile", "load_kw", "load_profile")


class MetersSpec(FileSettings):
    """Prosumers from their meters' exports. The keys on how to read apply to every file."""

    file: InputFile | None = None  # type: ignore[assignment]
    """One table, with a column for each member, or two such as `anna load` and `anna pv`."""
    folder: Path | None = None
    """A folder with a file for each member, who is named after it."""
    members: dict[Name, InputFile] = Field(default_factory=dict)
    """Each member's file, by the member's name."""
    load_column: Name | None = None
    """In a member's file, the column of what it takes. By default it is found by its name."""
    generation_column: Name | None = None
    """In a member's file, the column of what it produces or feeds in. Likewise."""
    unit: Name | None = None
    """The unit of the values, as for a series."""

    @model_validator(mode="before")
    @classmethod
    def _folder_is_its_files(cls, data: Any, info: ValidationInfo) -> Any:
        base: Path = info.context["folder"] if info.context else Path()
        if isinstance(data, str | Path) and not isinstance(data, MemoryFile):
            is_file = not (base / Path(data).expanduser()).is_dir() and Path(data).suffix
            data = {"file" if is_file else "folder": data}
        if isinstance(data, MemoryFile):
            data = {"file": data}
        if not (isinstance(data, dict) and isinstance(data.get("folder"), str | Path)):
            return data
        members = _exports_in((base / Path(data["folder"]).expanduser()).absolute())
        return data | {"folder": None, "members": members}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.file) == bool(self.members):
            raise ValueError("give one of `folder`, `file` and `members`.")
        if self.file and (self.load_column or self.generation_column):
            raise ValueError(
                "in one table, every column is a member's. Remove load_column and "
                "generation_column, and name the columns like `anna load` and `anna pv`."
            )
        return self


def _exports_in(folder: Path) -> dict[str, Path]:
    try:
        files = sorted(path for path in folder.iterdir() if path.is_file())
    except OSError as error:
        raise ValueError(
            f"the folder {folder} cannot be opened: {error.strerror}. Paths start at the "
            "scenario's folder."
        ) from None
    members: dict[str, Path] = {}
    for path in files:
        if path.name.startswith((".", "~$")) or path.suffix.lower() in _NOT_EXPORTS:
            continue
        if (other := members.setdefault(path.stem, path)) != path:
            raise ValueError(f"{other.name} and {path.name} are the same member's. Remove one.")
    if not members:
        raise ValueError(f"the folder {folder} has no exports. Put in a file for each member.")
    return members


class _MeterFile(SeriesFile):
    signed: ClassVar[bool] = True


class Meters(NamedTuple):
    """Each member's series, under LOAD and GENERATION. A load is negative while it feeds in."""

    members: Mapping[str, Mapping[str, Series]]

    @property
    def series(self) -> list[Series]:
        """All of the series."""
        return [one for own in self.members.values() for one in own.values()]

    def rows(
        self, table: DerRows, timeline: Timeline, source: str
    ) -> tuple[DerRows, dict[str, Floats]]:
        """Return `table` with every member in it, and the profiles that the members follow."""
        known = {name: row for row, name in enumerate(table.columns["id"])}
        new = [name for name in self.members if name not in known]
        ders = table.longer(new, _FROM_METERS, f"{source}: meters")
        columns, profiles = ders.columns, {}
        row_of = known | {name: len(table) + number for number, name in enumerate(new)}
        for name, own in self.members.items():
            row = row_of[name]
            for role, kw in _powers(own, timeline).items():
                size, profile = _FROM_METERS[2:] if role == LOAD else _FROM_METERS[:2]
                if not kw.any():
                    continue
                if columns[size][row]:
                    problem = f"the meter of '{name}' gives its {role}. Leave this empty."
                    raise table.error(row, size, problem)
                columns[size][row], columns[profile][row] = kw.max(), f"{role} of {name}"
                profiles[f"{role} of {name}"] = kw / kw.max()
        _warn_of_mismatches(self, ders, list(known), timeline)
        note = f"meters: {len(self.members)} members"
        return replace(ders, note=f"{table.note}; {note}" if len(table) else note), profiles


def _powers(own: Mapping[str, Series], timeline: Timeline) -> dict[str, Floats]:
    """Return a member's load and generation. What is negative in the one counts to the other."""
    powers = {role: np.zeros(timeline.periods) for role in _WORDS}
    for role, series in own.items():
        other = GENERATION if role == LOAD else LOAD
        for to, sign in ((role, 1), (other, -1)):
            powers[to] += timeline.sample(series._replace(values=(sign * series.values).clip(0)))
    return powers


def _warn_of_mismatches(
    meters: Meters, ders: DerRows, listed: Sequence[str], timeline: Timeline
) -> None:
    sized = (ders.columns["capacity_kw"] > 0) | (ders.columns["load_kw"] > 0)
    for row, name in enumerate(listed):
        if name not in meters.members and not sized[row]:
            advice = suggest(name, meters.members)
            warn(f"ders: '{name}' has no meter export, and so no load or plant. {advice}")
    spans = {
        name: min(len(one.values) * (one.minutes or timeline.minutes) for one in own.values())
        for name, own in meters.members.items()
    }
    run = timeline.periods * timeline.minutes
    short = [name for name, span in spans.items() if span < run + timeline.minutes]
    if short and max(spans.values()) >= run + timeline.minutes:
        warn(
            f"meters: the run ends with the export of {listing(short)}, though others are longer. "
            "The bills cover only the periods that all have."
        )
    starts = {
        name: one.start for name, own in meters.members.items() for one in own.values() if one.start
    }
    late = [name for name, start in starts.items() if start == timeline.start]
    if late and min(starts.values()) < starts[late[0]]:
        warn(
            f"meters: the run begins with the export of {listing(late)}, though others begin "
            "earlier. The bills cover only the periods that all have."
        )


def read_meters(spec: MetersSpec) -> Meters:
    """Read every member's series."""
    keys = {key: getattr(spec, key) for key in (*SERIES_KEYS, "unit")}
    members: dict[str, dict[str, Series]] = {}
    for member, path in ({"": spec.file} if spec.file else spec.members).items():
        file = _MeterFile.model_construct(None, file=path, **keys)
        headers = value_columns(file)
        chosen = {member: _own_columns(spec, file, headers)} if member else _wide(file, headers)
        _warn_of_doubtful_columns(file, chosen)
        for name, columns in chosen.items():
            members[name] = {
                role: _read(file.model_copy(update={"column": column}), role)
                for role, column in columns.items()
            }
    for name, own in members.items():
        if LOAD in own and _all_negative(own[LOAD]):
            warn(
                f"meters: the load of '{name}' is never above 0, so it only feeds in. If the "
                "values are what it takes, change their sign."
            )
    if bare := [name for name, own in members.items() if any(map(_may_be_energy, own.values()))]:
        warn(
            f"meters: the values of {listing(bare)} have no unit, and are taken as kW. If they are "
            "kWh in each interval, set meters.unit: kWh, and otherwise meters.unit: kW."
        )
    return Meters(members)


def _may_be_energy(series: Series) -> bool:
    return series.minutes not in (None, 60) and any(n.startswith("no unit") for n in series.notes)


def _warn_of_doubtful_columns(file: SeriesFile, members: Mapping[str, Mapping[str, str]]) -> None:
    """Warn where the names suggest that energy is counted twice, or with the wrong sign."""
    homes: dict[str, str] = {}
    for name, columns in members.items():
        load, made = columns.get(LOAD, ""), columns.get(GENERATION, "")
        if _words(_AT_THE_CONNECTION, load) and _words(_AT_THE_PLANT, made):
            warn(
                f"{file.file}: '{made}' is taken off '{load}'. If the plant is behind that meter, "
                "its power counts twice. Give consumption and production, or import and export."
            )
        hint = re.search(_WORDS[GENERATION], f"{name} {load}", re.IGNORECASE)
        if hint and not made and LOAD not in _roles(load):
            warn(
                f"{file.file}: '{load}' is taken as the load of '{name}'. If it is generation, add "
                "the word `generation` to the column's name, and otherwise `load`."
            )
        if len(members) > 2 and re.fullmatch(_OF_ALL, name, re.IGNORECASE):
            warn(f"{file.file}: '{name}' is taken as a member. If it is their sum, remove it.")
        # Apart, a home's load and its plant would seem to share what the home uses itself.
        bare = re.sub(rf"^(?:{'|'.join(_WORDS.values())})(?=[\W_]*\d+$)|[\W_]", "", name.lower())
        other = homes.setdefault(bare, name)
        if members[other].keys().isdisjoint(columns):
            warn(
                f"{file.file}: '{other}' and '{name}' are taken as two members. If they are one "
                "home, name the columns like `anna load` and `anna pv`."
            )


def _words(words: str, header: str) -> list[str]:
    return re.findall(rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])", header)


def _all_negative(series: Series) -> bool:
    return bool(np.nanmin(series.values) < 0 >= np.nanmax(series.values))


def _read(file: SeriesFile, role: str) -> Series:
    series = read_series(file)
    sign: tuple[str, ...] = ()
    if role == GENERATION and _all_negative(series):
        series, sign = series._replace(values=abs(series.values)), ("written with a minus sign",)
    return series._replace(notes=(f"taken as {role}", *sign, *series.notes))


def _roles(header: str) -> list[str]:
    """Return the roles that words in a column's name point to. `Net export` is generation."""
    found = {role: _words(words, header) for role, words in _WORDS.items()}
    if found[GENERATION] and [word.lower() for word in found[LOAD]] == ["net"]:
        return [GENERATION]
    return [role for role, words in found.items() if words]


def _own_columns(spec: MetersSpec, file: SeriesFile, headers: Sequence[str]) -> dict[str, str]:
    """Return the column for each role in one member's file, which need not have both."""
    named = {LOAD: spec.load_column, GENERATION: spec.generation_column}
    columns = {}
    for role, name in named.items():
        fits = value_columns(file, name) if name else [h for h in headers if _roles(h) == [role]]
        if len(fits) > 1:
            raise InputError(
                f"{file.file}: {listing(fits)} could each be its {role}. Name one as "
                f"meters.{role}_column."
            )
        if fits and (name or not any(fits == value_columns(file, n) for n in named.values() if n)):
            columns[role] = fits[0]
    others = [header for header in headers if header not in columns.values()]
    if not columns and len(others) == 1 and not spec.load_column:
        return {LOAD: others[0]}
    if not columns or len(set(columns.values())) < len(columns):
        raise InputError(
            f"{file.file}: it is not clear which of {listing(list(headers))} is its load, and "
            "which its generation. Set meters.load_column and meters.generation_column."
        )
    if others and len(columns) == 1:
        (lacking,) = named.keys() - columns.keys()
        warn(
            f"{file.file}: no column was taken as its {lacking}. If that is "
            f"{listing(others)}, set meters.{lacking}_column."
        )
    return columns


def _wide(file: SeriesFile, headers: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return each member's columns. A word at the end or the start of a name gives the role."""
    members: dict[str, dict[str, str]] = {}
    for header in headers:
        name, role = _member_and_role(split_header(header)[0] or header)
        own = members.setdefault(name or "member", {})
        if role in own:
            raise InputError(
                f"{file.file}: the columns {listing([own[role], header])} are both the {role} of "
                f"'{name or 'member'}'. Rename or remove one."
            )
        own[role] = header
    return members


def _member_and_role(heading: str) -> tuple[str, str]:
    for form in (r"(?:(.*?)[\W_]+)??(?:net[ _])?(?:{})\W*", r"(?:{})[\W_]+(.*\D.*)"):
        for role in (GENERATION, LOAD):
            if found := re.fullmatch(form.format(_WORDS[role]), heading, re.IGNORECASE):
                return found[1] or "", role
    numbered = re.fullmatch(rf"(?:{_WORDS[GENERATION]})[\W_]*\d+", heading, re.IGNORECASE)
    return heading, GENERATION if numbered else LOAD
