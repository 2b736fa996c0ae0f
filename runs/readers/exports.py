"""What the well-known data portals leave unsaid, or say outside the header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.units import Unit, any_unit, known_unit


class Portal(NamedTuple):
    """A portal's habits. They count only where neither the file nor the scenario says more."""

    name: str = ""
    marks: Sequence[str] = ()  # each matches a column's name, a title or a note
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None


_SMARD_UNIT = r".*\[(mwh?|€/mwh|euro/mwh)\].*"
_OPSD = Portal("Open Power System Data", ["(utc|cet cest) timestamp"])
_EXPORTS = [
    Portal("ENTSO-E", [r"mtu\b.*|.*\] - (bzn|cta)\|.*"], date_order="day_first"),
    Portal(
        "SMARD",
        ["datum( von)?", "datum bis|anfang|uhrzeit", _SMARD_UNIT],
        timezone="Europe/Berlin",
        date_order="day_first",
        decimal="comma",
    ),
    Portal(
        "SMARD",
        ["(start )?date", r".*\] (original|calculated) resolutions|time of day", _SMARD_UNIT],
        timezone="Europe/Berlin",
        decimal="point",
    ),
    _OPSD,
    Portal("renewables.ninja", [r".*renewables\.ninja.*"]),
    Portal("renewables.ninja", ["time", "local time", "electricity"], timezone="UTC"),
    Portal("PVGIS", ["time", "h sun"], timezone="UTC"),
    Portal(
        "Terna",
        ["date", "(total|market) load.*|.*generation.*", "bidding zone|(primary|energy) source"],
        timezone="Europe/Rome",
        date_order="day_first",
    ),
]
_OPSD_UNITS = {
    r".* price day ahead": "EUR/MWh",
    r".* profile": "p.u.",
    r"de kn .*": "kWh",
    r".* (load|generation|capacity)( .*)?": "MW",
}


def _words(text: str) -> str:
    return text.casefold().replace("_", " ")


def recognise(frame: Frame) -> Portal:
    """Return the portal that `frame` came from, or a Portal without a name."""
    texts = [_words(text) for text in (*frame.header, *frame.margins)]
    for export in _EXPORTS:
        if all(any(re.fullmatch(mark, text) for text in texts) for mark in export.marks):
            return export
    return Portal()


def holds_readings(frame: Frame, place: int, export: Portal) -> bool:
    """Return whether the portal's documentation says that a column holds meter readings."""
    return export is _OPSD and _words(frame.header[place]).startswith("de kn ")


def legend_of(frame: Frame, place: int) -> str | None:
    """Return what the lines around the table give as a column's unit or time zone."""
    name = re.escape(frame.header[place])
    patterns = (
        rf"(?i)units:(?:.*,)? *{name} in ([^\s,]+)",  # Units: time in UTC, electricity in kW
        rf"(?i)^{name}: .*\(([^()]*)\)$",  # P: PV system power (W)
    )
    found = (re.search(pattern, line) for line in frame.margins for pattern in patterns)
    return next((one[1] for one in found if one), None)


def title_units(frame: Frame) -> list[Unit]:
    """Return the units that titles or notes give for the whole table, as in `Values in MW`."""
    pattern = r"(?i)(?:^[# ]*(?:units?|einheit)[:,] *|\bin |[\[(])([^\s,()\[\]]+)[\])]?\.?$"
    units = (known_unit(one[1]) for line in frame.margins if (one := re.search(pattern, line)))
    return [unit for unit in units if unit and unit.kind in ("power", "energy", "price")]


def units_outside(frame: Frame, place: int, export: Portal) -> list[Unit]:
    """Return the unit that a legend or the portal's documentation gives for a column."""
    name = _words(frame.header[place])
    units = [known_unit(legend_of(frame, place) or "")]
    if export is _OPSD:
        texts = (text for pattern, text in _OPSD_UNITS.items() if re.fullmatch(pattern, name))
        units.append(any_unit(next(texts, "")))
    if export.name == "PVGIS" and name == "p":  # also when the legend has been cut off
        units.append(known_unit("W"))
    return [unit for unit in units if unit]
