"""The cells of an .xlsx workbook, as a spreadsheet shows them."""

import io
import re
import unicodedata
import warnings
import zipfile
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import repeat
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dermarket.grid.errors import InputError, suggest
from dermarket.runs.readers import limits
from dermarket.runs.readers.cells import UNCALCULATED, Cells

# Each cell's text, and its format if it is stored as a number.
_Row: TypeAlias = tuple[list[str], list[str]]

_FORMULA = rb"<(?:\w+:)?f(?:\s[^>]*)?(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
_WITH_RESULT = rb"<(?:\w+:)?v(?:\s[^>]*)?>(?!0?(?:\.0*)?<)"
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


def split_workbook(path: Path, data: bytes, names: tuple[str, ...]) -> list[Cells]:
    """Return the sheets `names`, or else all that are not hidden."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we skip
            _check_size(path, archive)
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas, sheets = None, []
            for sheet in _choose(path, book.worksheets, names):
                xml = archive.read(sheet._worksheet_path)  # openpyxl streams no merged cells
                typed, calculated = None, True
                if re.search(rb"(?>%s)(?!%s)" % (_FORMULA, _WITH_RESULT), xml):
                    formulas = formulas or load_workbook(io.BytesIO(data), read_only=True)
                    typed, calculated = formulas[sheet.title], _was_calculated(archive, xml)
                rows = _merge(_rows(sheet, typed, calculated), _MERGED.findall(xml))
                sheets.append(_cells(path, sheet.title, rows))
            return sheets
    except (InputError, MemoryError):
        raise
    except Exception:  # a damaged workbook fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(
            f"{path}: not an .xlsx workbook, or a damaged one. Unpack it if it is an archive, or "
            "save it again as .xlsx or CSV."
        ) from None


def _check_size(path: Path, archive: zipfile.ZipFile) -> None:
    if (size := sum(part.file_size for part in archive.infolist())) > limits.FILE_BYTES:
        raise InputError(
            f"{path}: it unpacks to {size / 1e6:,.0f} MB, past the limit of "
            f"{limits.FILE_BYTES / 1e6:,.0f} MB. Save the sheet that you need as CSV."
        )


def _was_calculated(archive: zipfile.ZipFile, sheet_xml: bytes) -> bool:
    """Return whether a formula's 0 is a result. Libraries that cannot calculate store 0 too."""
    parts = {Path(name).name: name for name in archive.namelist()}
    book, app = (archive.read(parts[n]) if n in parts else b"" for n in ("workbook.xml", "app.xml"))
    if re.search(rb"fullCalcOnLoad=[\"'](1|true)", book):
        return False
    by_spreadsheet = "calcChain.xml" in parts or b"LibreOffice" in app
    return by_spreadsheet or bool(re.search(_FORMULA + _WITH_RESULT, sheet_xml))


def _choose(path: Path, sheets: list[Any], names: tuple[str, ...]) -> list[Any]:
    titled = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    for name in names:
        if name.strip().casefold() not in titled:
            advice = suggest(name, [sheet.title for sheet in sheets])
            raise InputError(f"{path}: there is no sheet '{name}'. {advice}")
    named = [titled[name.strip().casefold()] for name in names]
    return named or [sheet for sheet in sheets if sheet.sheet_state == "visible"]


def _rows(sheet: Any, formulas: Any, calculated: bool) -> Iterator[_Row]:
    sheet.reset_dimensions()  # some programs state a wrong extent
    if formulas:
        formulas.reset_dimensions()
    typed = formulas.iter_rows() if formulas else repeat(())
    for row, sources in zip(sheet.iter_rows(), typed, strict=False):
        texts = [_text(cell) for cell in row]
        formats = [c.number_format or "General" if _is_number(c.value) else "" for c in row]
        for place, source in enumerate(sources):
            absent = row[place].value is None and row[place].data_type == "n"
            stand_in = not calculated and row[place].value in (None, "", 0, "0", time())
            if source.data_type == "f" and (absent or stand_in):
                formula = getattr(source.value, "text", source.value)
                texts[place], formats[place] = f"={str(formula).lstrip('=')} {UNCALCULATED}", ""
        yield texts, formats


def _merge(rows: Iterable[_Row], ranges: list[bytes]) -> Iterable[_Row]:
    """Repeat a merged cell in each row and column of its range that holds something else.

    A range that only makes a cell taller or wider thus adds no row and no column, and a title,
    which is alone in its row, stays one cell.
    """
    from openpyxl.utils import range_boundaries

    if not ranges:
        return rows
    rows = list(rows)
    used = {place for texts, _ in rows for place, text in enumerate(texts) if text}
    filled = [sum(map(bool, texts)) for texts, _ in rows]
    for text in ranges:
        left, top, right, bottom = (edge - 1 for edge in range_boundaries(text.decode()))
        if top >= len(rows) or left >= len(rows[top][0]) or not rows[top][0][left]:
            continue
        is_title = filled[top] == 1 and left == min(used)
        places = [left] if is_title else [place for place in used if left <= place <= right]
        for line in range(top, min(bottom + 1, len(rows))):
            for source, target in zip(rows[top], rows[line], strict=True) if filled[line] else ():
                target += [""] * (max(places) + 1 - len(target))
                for place in places:
                    target[place] = source[left]
    return rows


def _cells(path: Path, title: str, rows: Iterable[_Row]) -> Cells:
    codes, known = array("H"), {"": 0}

    def numbered() -> Iterator[tuple[int, list[str]]]:
        for line, (texts, formats) in enumerate(rows, 1):
            codes.extend(known.setdefault(one, len(known)) for one in formats)
            yield line, texts

    cells = Cells.of(path, numbered(), sheet=title)
    return replace(cells, styles=np.array(codes, dtype=np.uint16), formats=tuple(known))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, datetime):  # stored as a fraction of a day, so a little off
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        if value.year > 1904 or re.search("[dy]", re.sub(r"\[.*?]", "", cell.number_format), re.I):
            return str(value)
        # A time of day of 24:00 or more is stored as a time in the calendar's first days.
        value = value - datetime.combine(value, time()) or timedelta(days=1)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return "{:02}:{:02}:{:02}".format(*divmod(minutes, 60), seconds)
    if _is_number(value) and value % 1 == 0 and abs(value) < 1e16:
        padded = re.fullmatch("0+", cell.number_format or "")  # an id that is shown as 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return unicodedata.normalize("NFC", str(value))
