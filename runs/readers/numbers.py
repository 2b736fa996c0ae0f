"""Numbers as people write them: either decimal mark, thousands marks, a unit beside them."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats
from dermarket.runs.readers.cells import UNCALCULATED, Flags, Texts, flags, matches
from dermarket.runs.readers.files import FileSettings
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.units import Unit, known_unit


def _notation(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(([{thousands}]\d{{3}})+|([ '’]\d{{3}})+)"
    return rf"[-+]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"


_NOTATIONS = {"point": _notation(".", ","), "comma": _notation(",", ".")}
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_WITH_UNIT = r"^(?P<before>[€$£]?) ?(?P<number>[-+]?[\d.,'’ ]*\d(?:[eE][-+]?\d+)?) ?(?P<after>\D*)$"


class Numbers(NamedTuple):
    """A column of numbers."""

    values: Floats  # NaN where the cell is not a finite number
    decimal: str
    unit: Unit | None = None  # that stands beside every number, or in its format
    shares: Flags | None = None  # the cells that a workbook shows in percent, but stores as shares

    def in_percent(self) -> Floats:
        """Return the values of a column whose unit is the percent, as they are shown."""
        return self.values if self.shares is None else self.values * np.where(self.shares, 100, 1)


def read_numbers(
    frame: Frame,
    place: int,
    settings: FileSettings,
    usual: str | None = None,
    text_columns: Collection[int] = (),
) -> Numbers:
    """Read one column. `usual` is the decimal mark of the file's source, for when all else fails.

    The cells decide the mark. If all are like 1.234, the file's other columns of numbers do.
    """
    styles = frame.cells.styles_of(place, frame.rows)
    numbers = _parse(frame, place, styles > 0, settings, usual, text_columns)
    return _with_formats(frame, place, numbers, styles) if styles.any() else numbers


def _with_formats(frame: Frame, place: int, numbers: Numbers, styles: NDArray[Any]) -> Numbers:
    """Add what a workbook's formats state, such as 0% or 0.0 "MW"."""
    unit, shares = numbers.unit, np.zeros(len(styles), bool)
    for style, row in zip(*np.unique(styles, return_index=True), strict=True):
        whole = frame.cells.formats[style]
        form = re.sub(r"\[.*?]|[_*].", "", whole.split(";")[0])
        code = re.sub(r'".*?"|\\.', "", form)
        text = re.sub(r'["\\]', "", "".join(re.findall(r'".*?"|\\.|[€$£]', form))).strip()
        shares |= (styles == style) & ("%" in code)
        if re.search(r"[0#],+(?![0#,])", code) and text not in ("k", "K", "M"):
            problem = f"the format {whole} shows another number than the cell holds."
            raise frame.error(row, place, f"{problem} Remove it, and state the unit in the header.")
        if (own := known_unit(text)) and own.kind != "money":
            if unit and not unit.agrees(own):
                problem = f"the cell is shown in {own.text}, but another in {unit.text}."
                raise frame.error(row, place, f"{problem} Use one unit.")
            unit = unit or own.tucked_away()
    return numbers._replace(unit=unit, shares=shares if shares.any() else None)


def _parse(
    frame: Frame,
    place: int,
    native: Flags,
    settings: FileSettings,
    usual: str | None,
    text_columns: Collection[int],
) -> Numbers:
    texts = frame.column(place)
    plain = _cast(texts)
    doubt = settings.decimal == "comma" or (matches(texts, _EITHER) & ~native).any()
    if plain is not None and not doubt:
        return Numbers(plain, "point")
    unit = None
    if plain is None:
        texts, unit = _strip_unit(frame, place, _tidy(texts))
    fits = {mark: matches(texts, pattern) & ~native for mark, pattern in _NOTATIONS.items()}
    decimal = settings.decimal or _own_mark(frame, place, fits)
    if decimal is None and (either := matches(texts, _EITHER) & ~native).any():
        row = int(either.argmax())
        decimal = _mark_of_others(frame, {place, *text_columns}) or usual
        if decimal is None and plain is not None and _is_plain_csv(frame):
            decimal = "point"
        if decimal is None:
            raise frame.error(row, place, _ambiguity(texts[row].as_py(), settings))
    decimal = decimal or "point"
    if plain is not None and decimal == "point":
        return Numbers(plain, decimal)
    digits = pc.replace_substring_regex(texts, "[. '’]" if decimal == "comma" else "[, '’]", "")
    digits = pc.if_else(native, texts, pc.replace_substring(digits, ",", "."))
    values = _cast(pc.if_else(fits[decimal] | native, digits, ""))
    assert values is not None
    return Numbers(values, decimal, unit)


def not_a_number(cell: str, numbers: Numbers) -> str:
    """Say what is wrong with a cell that gave no number."""
    if cell.endswith(UNCALCULATED):
        return not_calculated(cell)
    example = "12,5" if numbers.decimal == "comma" else "12.5"
    return f"'{cell[:80]}' is not a finite number. Write one like {example}."


def not_calculated(cell: str) -> str:
    """Say what to do about a formula without a result."""
    return (
        f"{cell.removesuffix(UNCALCULATED)[:80]}is a formula that was never calculated. Open the "
        "workbook in a spreadsheet, recalculate all of it and save it, or write values into it."
    )


def _is_plain_csv(frame: Frame) -> bool:
    return frame.cells.separator in ("", ",") and not frame.cells.sheet


def _cast(texts: Texts) -> Floats | None:
    try:
        numbers = pc.if_else(pc.equal(texts, ""), None, texts).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values = numbers.to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)


def _tidy(texts: Texts) -> Texts:
    """Turn no-break spaces, full-width digits and the ways to write a minus into plain ASCII."""
    if not flags(pc.string_is_ascii(texts)).all():
        texts = pc.replace_substring_regex(texts, "[²³¹]", "^")  # or they would become digits
        texts = pc.replace_substring_regex(pc.utf8_normalize(texts, "NFKC"), "^[−–]", "-")
    for closing, pattern in ((")", r"^\(([\d.,' ]+)\)$"), ("-", r"^([\d.,' ]+)-$")):
        if flags(pc.ends_with(texts, closing)).any():
            texts = pc.replace_substring_regex(texts, pattern, r"-\1")
    return texts


def _strip_unit(frame: Frame, place: int, texts: Texts) -> tuple[Texts, Unit | None]:
    if not matches(texts, r"[€$£].*\d|.*\d.*[^\d.,]").any():
        return texts, None
    parts = pc.extract_regex(texts, _WITH_UNIT)
    before, number, after = parts.flatten()
    beside = pc.binary_join_element_wise(before, after, pa.scalar("", texts.type))
    units = {text: known_unit(text) for text in beside.unique().to_pylist() if text}
    text = next((text for text, unit in units.items() if unit), None)
    if text is None:
        return texts, None
    same = flags(pc.equal(beside, text))
    if text == "%":  # typed as text among cells that are formatted so
        formats = np.array(["%" in one for one in frame.cells.formats])
        parts = pc.if_else(formats[frame.cells.styles_of(place, frame.rows)], None, parts)
    if (differs := flags(parts.is_valid()) & ~same).any():
        row, other = int(differs.argmax()), frame.cell(int(same.argmax()), place)
        problem = f"'{frame.cell(row, place)}' is not in {text}, as '{other}' is."
        raise frame.error(row, place, f"{problem} Use one unit, and state it in the header.")
    return pc.if_else(same, number, texts), units[text]


def _own_mark(frame: Frame, place: int, fits: dict[str, Flags]) -> str | None:
    point, comma = fits["point"] & ~fits["comma"], fits["comma"] & ~fits["point"]
    if point.any() and comma.any():
        rare, common = sorted((point, comma), key=np.count_nonzero)
        row, other = int(rare.argmax()), int(common.argmax())
        raise frame.error(
            row,
            place,
            f"'{frame.cell(row, place)}' has another decimal mark than "
            f"'{frame.cell(other, place)}' on line {frame.lines[other]}. Use the same in all rows.",
        )
    return "point" if point.any() else "comma" if comma.any() else None


def _mark_of_others(frame: Frame, skipped: Collection[int]) -> str | None:
    if frame.cells.sheet:  # its true numbers say nothing about those typed as text
        return None
    marks = set()
    for place in set(range(min(len(frame.header), 50))).difference(skipped):
        texts = _tidy(frame.column(place))
        point, comma = (matches(texts, pattern) for pattern in _NOTATIONS.values())
        if (point | comma | ~matches(texts, r".*\d.*")).all():
            marks |= {"point"} if (point & ~comma).any() else set()
            marks |= {"comma"} if (comma & ~point).any() else set()
    return marks.pop() if len(marks) == 1 else None


def _ambiguity(cell: str, settings: FileSettings) -> str:
    whole, part = cell[:-4], cell[-3:]
    return (
        f"'{cell}' may be {whole}{part} or a little over {whole}, and no other cell shows which "
        f"mark is the decimal one. Set `decimal` to point or comma, as in "
        f"{settings.advice('decimal: comma')}."
    )
