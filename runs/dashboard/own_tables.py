"""Tables that a user drops on the page: receiving them, and their place in the scenario.

They stay in memory, and the readers get them as they would a file. The browser supplies the content
and a name for messages, never a path.
"""

import re
import secrets
import threading
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from flask import Flask, Response, request

from dermarket.grid.errors import InputError
from dermarket.runs.dashboard import conditions as when
from dermarket.runs.readers.memory import MemoryFile
from dermarket.runs.scenarios import document
from dermarket.runs.scenarios.grids import GridSpec
from dermarket.runs.scenarios.population import GeneratedDers, load_ders
from dermarket.runs.scenarios.scenario import Scenario, paths_in

Files = Mapping[str, MemoryFile]  # by the keys of `TABLES`

MOST_BYTES = 100_000_000  # of one file
TOO_LARGE = f"the page takes files of up to {MOST_BYTES // 10**6} MB. `dermarket run` takes more."
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_KEPT_BYTES = 500_000_000
_KEPT_FILES = 1000


class OwnTable(NamedTuple):
    """A place on the page for a file."""

    label: str
    help: str
    applies: when.Condition = when.ALWAYS


TABLES = {
    "own.ders": OwnTable("DERs", "Columns id, capacity_kw, cost_per_kwh. On a grid also bus."),
    "own.profiles": OwnTable(
        "Profiles", "A column of shares from 0 to 1 for each profile that the DERs name."
    ),
    "own.demand": OwnTable(
        "Demand",
        "A column of kW, with or without times. For several utilities, one named after each.",
        when.utilities(1),
    ),
    "own.evs": OwnTable(
        "EVs",
        "Columns der, arrive, depart, energy_kwh, max_kw. They need the mechanism day_ahead.",
        when.MARKET,
    ),
    "own.lines": OwnTable("Lines", "Columns from_bus, to_bus, r_ohm, and perhaps limit_kw."),
    "own.buses": OwnTable("Buses", "Columns bus, x_km, y_km, for the map.", when.has("own.lines")),
}


class Uploads:
    """The files that were used last, each under a token that cannot be guessed."""

    def __init__(self) -> None:
        self._files: OrderedDict[str, MemoryFile] = OrderedDict()
        self._lock = threading.Lock()

    def add(self, name: str, content: bytes) -> str:
        """Keep a file, and return its token."""
        name = re.sub(r"[^\w .()+-]", "_", re.split(r"[/\\]", name)[-1])[-80:]
        if (suffix := Path(name).suffix.lower()) not in SUFFIXES:
            raise InputError(f"{name}: the page takes tables. Save it as .csv or .xlsx.")
        token, files = secrets.token_hex(12), self._files
        with self._lock:
            files[token] = MemoryFile.of(name, "file", suffix, content)
            while (
                len(files) > _KEPT_FILES
                or sum(len(file.content) for file in files.values()) > _KEPT_BYTES
            ):
                files.popitem(last=False)
        return token

    def find(self, tokens: Mapping[str, str]) -> dict[str, MemoryFile]:
        """Return the files of those `tokens` that are still kept, under the same keys."""
        with self._lock:
            kept = {key: token for key, token in tokens.items() if token in self._files}
            for token in kept.values():
                self._files.move_to_end(token)
            return {key: self._files[token] for key, token in kept.items()}


def register(server: Flask, uploads: Uploads) -> None:
    """Add the address to which files go. A browser lets no other site send a PUT to it."""

    def upload() -> Response:
        name = request.args.get("name", "")
        if request.content_length is None or request.content_length > MOST_BYTES:
            return Response(TOO_LARGE, 413, mimetype="text/plain")
        try:
            return Response(uploads.add(name, request.get_data()), mimetype="text/plain")
        except InputError as error:
            return Response(str(error), 415, mimetype="text/plain")

    server.add_url_rule("/upload", view_func=upload, methods=["PUT"])


def overrides(scenario: Scenario, files: Files) -> dict[str, Any]:
    """Return the dotted keys that put `files` in the place of the scenario's own tables."""
    spec, whole = scenario.spec, ("ders", "profiles", "evs")
    changes: dict[str, Any] = {key: files[f"own.{key}"] for key in whole if f"own.{key}" in files}
    if demand := files.get("own.demand"):
        for number, utility in enumerate(spec.utilities):
            column = {"column": utility.id} if spec.utilities[1:] else {}
            changes[f"utilities.{number}.demand_kw"] = {"file": demand} | column
    if lines := files.get("own.lines"):
        changes |= {"grid.lines": lines, "grid.buses": files.get("own.buses")}
        for key in ("file", "simbench", "generate", "ohm_per_km", "loads") if spec.grid else ():
            changes[f"grid.{key}"] = GridSpec.model_fields[key].default
    if changes and spec.files:  # how to read a file that has been replaced says nothing of the new
        data = scenario.draft().data
        entries = data.pop("files")
        for key, value in changes.items():
            document.set_key(data, key, value)
        changes["files"] = [entry for entry in entries if entry["file"] in paths_in(data)]
    return changes


def strategies(scenario: Scenario, files: Files) -> set[str]:
    """Return the strategies that the DERs' table names."""
    if "own.ders" in files:
        with suppress(InputError):  # the run reports it
            return set(load_ders(files["own.ders"], 0, "", {}).names("strategy"))
    elif not isinstance(scenario.spec.ders, GeneratedDers):
        return set(scenario.setup.ders.extras.get("strategy", ()))
    return set()
