"""The cells of an .xlsx workbook."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.readers import limits
from dermarket.runs.readers.cells import Cells

_UNCOMPUTED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def split_workbook(path: Path, data: bytes, names: tuple[str, ...]) -> list[Cells]:
    """Return the sheets `names`, or else all that are not hidden."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we skip
            uncomputed = _inspect(path, data)
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = load_workbook(io.BytesIO(data), read_only=True) if uncomputed else None
            return [
                _cells(path, sheet, formulas and formulas[sheet.title])
                for sheet in _choose(path, book.worksheets, names)
            ]
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged workbook fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{path}: not an .xlsx workbook, or a damaged one. Unpack it if it is an archive, or "
            "save it again as .xlsx or CSV."
        ) from None


def _inspect(path: Path, data: bytes) -> bool:
    """Check the unpacked size, and return whether a formula may lack its value."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if (size := sum(part.file_size for part in archive.infolist())) > limits.FILE_BYTES:
            raise InputError(
                f"{path}: it unpacks to {size / 1e6:,.0f} MB, past the limit of "
                f"{limits.FILE_BYTES / 1e6:,.0f} MB. Save the sheet that you need as CSV."
            )
        sheets = [name for name in archive.namelist() if "worksheets/" in name]
        return any(_UNCOMPUTED.search(archive.read(name)) for name in sheets)


def _choose(path: Path, sheets: list[Any], names: tuple[str, ...]) -> list[Any]:
    titled = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    for name in names:
        if name.strip().casefold() not in titled:
            advice = suggest(name, [sheet.title for sheet in sheets])
            raise InputError(f"{path}: there is no sheet '{name}'. {advice}")
    named = [titled[name.strip().casefold()] for name in names]
    return named or [sheet for sheet in sheets if sheet.sheet_state == "visible"]


def _cells(path: Path, sheet: Any, formulas: Any) -> Cells:
    native = bytearray()

    def rows() -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # some programs state a wrong extent
        if formulas:
            formulas.reset_dimensions()
        typed = formulas.iter_rows(values_only=True) if formulas else repeat(())
        for line, (row, sources) in enumerate(zip(sheet.iter_rows(), typed, strict=False), 1):
            texts = [_text(cell) for cell in row]
            for place, source in enumerate(sources):
                if source and row[place].value is None and row[place].data_type == "n":
                    texts[place] = f"{source} (a formula that was never calculated)"
            native.extend(type(cell.value) in (int, float) for cell in row)
            yield line, texts

    cells = Cells.of(path, rows(), sheet=sheet.title)
    return replace(cells, native=np.frombuffer(native, dtype=bool))


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):  # stored as a fraction of a day, so a little off
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if type(value) in (int, float) and value % 1 == 0 and abs(value) < 1e16:
        padded = re.fullmatch("0+", cell.number_format or "")  # an id that is shown as 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return unicodedata.normalize("NFC", str(value))
