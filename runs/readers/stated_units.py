"""The unit of a series: all that its file states, and the scenario's `unit`."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError, listing
from dermarket.runs.readers.cells import flags
from dermarket.runs.readers.exports import title_units, units_outside
from dermarket.runs.readers.files import warn
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.numbers import Numbers
from dermarket.runs.readers.selection import SeriesTable
from dermarket.runs.readers.units import (
    Unit,
    any_unit,
    fold,
    known_unit,
    names_a_price,
    possible_unit,
    unit_within,
)

# As in `Values in kWh per step` or `Enhet: kWh`, but not in `Derived from MW data`.
_GIVES_A_UNIT = re.compile(r"(?i)(\b[ie]n |[:,(\[] ?)(\S+/)?[kmg]?w")


def unit_of(
    table: SeriesTable,
    frame: Frame,
    place: int,
    numbers: Numbers,
    origin: str,
    setting: str | None,
    is_price: bool,
) -> Unit | None:
    """Return the unit on which the file and the scenario's `setting` agree, if it suits.

    What is stated for the column itself must agree with the setting. What may be meant for
    something else, as in a title, counts only where there is neither.
    """
    header, given = frame.header[place], any_unit(setting or "")
    stated = [*frame.stated_units(place), *units_outside(frame, place, table.export)]
    stated += filter(None, [numbers.unit])
    nearby: list[Unit] = []
    for column, units in _in_labels(table, frame, bool(stated)):
        named = fold(frame.header[column]) in ("unit", "units", "einheit")
        alone = table.values is not None or table.value_columns in ([place], [])
        anothers = column - 1 != place and column - 1 in table.value_columns and not alone
        words = set(re.split(r"[\W_]+", frame.header[column].casefold()))  # as in `unit_wind`
        if owners := [p for p in table.value_columns if frame.header[p].casefold() in words]:
            if place not in owners:
                continue
            alone, anothers = True, False
        beside = alone or (column == place + 1 and not stated)
        if (named and not anothers) or (beside and units[0].text != "W"):
            stated += units if named else map(Unit.tucked_away, units)
        elif not anothers or units[0].kind != "other":
            nearby += units
    if not stated and not table.export.name:
        suits = ("price",) if is_price or names_a_price(header) else ("power", "energy", "price")
        stated = [u for u in title_units(frame) if u.kind == "price" or not names_a_price(header)]
        nearby = nearby or _within(frame.above(place))
        titles = [] if nearby else _title_cells(frame)
        nearby = nearby or _within(filter(_GIVES_A_UNIT.search, titles))
        nearby = [unit for unit in nearby if unit.kind in suits or unit.kind == "other"]
        if not stated and not given:
            mentioned = (unit.text for unit in _within(titles) if unit.kind in suits)
            doubt = possible_unit(header, is_price) or next(mentioned, None)
            stated = _only_one(
                origin, nearby, doubt if is_price or (numbers.values > 1).any() else None, is_price
            )
    if any(unit.kind == "price" for unit in stated):  # then a bare € adds nothing
        stated = [unit for unit in stated if unit.kind != "money"]
    unit = _agreed(origin, stated, given)
    _check_kind(origin, unit, bool(stated), bool(given), header, is_price)
    return unit and unit._replace(obvious=unit.obvious or bool(given))


def scale_after_unit(origin: str, unit: Unit, conversion: Floats, scale: float) -> float:
    """Return what `scale` adds to the `conversion` of a unit that the scenario may not count on."""
    if scale == 1 or (conversion == 1).all():
        return scale
    factor, setting = f"{conversion[0]:g}", f"`unit: {unit.text.replace('%', 'percent')}`"
    if np.allclose(conversion, scale, rtol=1e-6, atol=0):
        warn(
            f"{origin}: `scale: {scale:g}` is taken as the conversion from {unit.text}, and so is "
            f"applied once. Remove it, or to have it on top of that, set {setting}."
        )
        return 1.0
    raise InputError(
        f"{origin}: the file states {unit.text}, which is converted with a factor of {factor}, "
        f"and `scale` may hold that factor too. Set {setting}, and if `scale` does hold "
        f"it, `scale: {scale / conversion[0]:.10g}`."
    )


def _in_labels(
    table: SeriesTable, frame: Frame, has_unit: bool
) -> Iterator[tuple[int, list[Unit]]]:
    """Return each column of labels in which the rows state units, as `kWh` or `Import (kWh)`."""
    for column in table.kinds[1]:
        labels = [label for label in frame.column(column).unique()[:50].to_pylist() if label]
        named = fold(frame.header[column]) in ("unit", "units", "einheit")
        units = [known_unit(label) or next(iter(_within([label])), None) for label in labels]
        if not named and _are_codes(table, column, labels, has_unit):
            continue
        # One or two letters are more often a status, and a currency alone is no unit of a series.
        found = [
            unit
            for unit in units
            if unit and (named or unit.kind not in ("other", "money") or len(unit.text) > 1)
            if named or not (unit.kind == "money" or re.fullmatch("(?i)h.*|min.*|deg.*", unit.text))
        ]
        if found and len(found) == len(labels):
            yield column, found
        elif found:  # in a column of units, any other text is a unit that we do not know
            plain = [label for label in labels if known_unit(label) in found]
            share = flags(pc.is_in(frame.column(column), pa.array(plain, pa.large_string()))).mean()
            if share > 0.5:
                yield column, [*found, *filter(None, map(any_unit, labels))]
            elif named:
                yield column, found


def _are_codes(table: SeriesTable, column: int, labels: list[str], has_unit: bool) -> bool:
    """Return whether labels that read like units are codes of places, as VA, or MW among NE."""
    if not all(re.fullmatch("[A-Z]{2}", label) for label in labels):
        return False
    if has_unit and set(labels) <= {"VA", "KA", "KM"}:
        return True
    every = [label for label in table.frame.column(column).unique()[:50].to_pylist() if label]
    units = [unit for label in every if (unit := known_unit(label))]
    return len(units) <= len(every) / 2 and all(re.fullmatch("[A-Z]{1,3}", one) for one in every)


def _within(texts: Iterable[str]) -> list[Unit]:
    return [unit.tucked_away() for text in texts if (unit := unit_within(text))]


def _title_cells(frame: Frame) -> list[str]:
    """Return the titles and notes that hold no figure for their unit, as `Peak (kW): 5` does."""
    return [line for line in frame.margins if not re.search(r"(?i)wh?\W*[:,]\s*[\d.,]+\W*$", line)]


def _only_one(origin: str, nearby: list[Unit], doubt: str | None, is_price: bool) -> list[Unit]:
    """Return the unit that stands near a column without one, unless it is in `doubt`."""
    texts = list(dict.fromkeys(unit.text for unit in nearby)) or [*filter(None, [doubt])]
    if not all(u.agrees(nearby[0]) for u in nearby) or (doubt and not nearby) or texts == ["W"]:
        example = "ct/kWh" if is_price else "W` or `unit: kW"
        raise InputError(
            f"{origin}: the file mentions {listing(texts)}, which may or may not be the unit of "
            f"this column. Set its unit, as in `unit: {example}`. Any `scale` applies after it."
        )
    return [unit.tucked_away() for unit in nearby]


def _agreed(origin: str, stated: list[Unit], given: Unit | None) -> Unit | None:
    for other in filter(None, [*stated, given]):
        if stated and not other.agrees(stated[0]):
            second = "`unit` is" if other is given else "also"
            advice = "Correct the file, or choose the rows of one unit with `where`"
            advice = "Remove `unit`, and use `scale`" if other is given else advice
            raise InputError(
                f"{origin}: the file states {stated[0].text}, but {second} {other.text}. {advice}."
            )
    return max(stated, key=lambda unit: unit.obvious, default=given)


def _check_kind(
    origin: str, unit: Unit | None, stated: bool, given: bool, header: str, is_price: bool
) -> None:
    named = not stated and names_a_price(header, surely=given)
    if not is_price and (named or (unit and unit.kind in ("price", "money"))):
        remedy = "put its unit in the header" if given else "set its `unit`"
        advice = f", or if it is power or energy, {remedy}" if named else ""
        raise InputError(
            f"{origin}: it holds prices, but power is needed. Choose another column{advice}."
        )
    if is_price and unit and unit.kind in ("power", "energy", "ratio"):
        raise InputError(
            f"{origin}: {unit.text} is not a price. Choose a column of prices, with a unit such as "
            "EUR/MWh."
        )
    if unit and unit.kind in ("other", "money") and not (stated and given):
        usual = "EUR/MWh or ct/kWh" if is_price else "kW, MW or kWh"
        advice = f"To take the numbers as they are, times `scale`, set `unit: {unit.text}`."
        raise InputError(
            f"{origin}: {unit.text} is not a unit such as {usual}. "
            + (advice if stated else "Correct `unit`.")
        )
