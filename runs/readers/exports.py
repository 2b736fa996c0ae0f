"""What the well-known data portals leave unsaid, or say outside the header."""

import re
from typing import NamedTuple

from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.units import Unit, any_unit, known_unit


class Export(NamedTuple):
    """A portal's habits. They count only where neither the file nor the scenario says more."""

    name: str = ""
    mark: str = ""  # matches the titles, the header with `|` between its names, or the notes
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None


_OPSD = Export("Open Power System Data", r"^utc_timestamp\|", "UTC")
_EXPORTS = [
    Export("ENTSO-E", r"(^|\|)(mtu\b|time \((cet|eet|wet|utc).*bzn\|)", None, "day_first"),
    Export(
        "SMARD",
        r"^datum( von\|datum bis|\|anfang\|ende|\|uhrzeit)\|.*\[(mwh?|€/mwh|euro/mwh)\]",
        "Europe/Berlin",
        "day_first",
        "comma",
    ),
    Export(
        "SMARD",
        r"^(start date\|end date|date\|start\|end|date\|time of day)\|.*\[(mwh?|€/mwh|euro/mwh)\]",
        "Europe/Berlin",
        None,
        "point",
    ),
    _OPSD,
    Export("renewables.ninja", r"renewables\.ninja"),
    Export("PVGIS", r"pvgis|^time\|.*h_sun\|", "UTC"),
    Export(
        "Terna",
        r"^date\|(total load.*\|bidding zone|.*generation.*\|(primary|energy) source)",
        "Europe/Rome",
        "day_first",
    ),
]
_OPSD_UNITS = {
    r".*_price_day_ahead": "EUR/MWh",
    r".*_profile": "p.u.",
    r"DE_KN_.*": "kWh as a meter reading",
    r"[A-Z]{2}.*_(load|generation|capacity)(_.*)?": "MW",
}


def recognise(frame: Frame) -> Export:
    """Return the portal that `frame` came from, or an Export without a name."""
    text = "\n".join(["|".join(frame.header), *frame.margins])
    found = (one for one in _EXPORTS if re.search(one.mark, text, re.IGNORECASE | re.MULTILINE))
    return next(found, Export())


def legend_of(frame: Frame, place: int) -> str | None:
    """Return what the lines around the table give as a column's unit or time zone."""
    name = re.escape(frame.header[place])
    patterns = (
        rf"(?i)units:(?:.*,)? *{name} in ([^\s,]+)",  # Units: time in UTC, electricity in kW
        rf"(?i)^{name}: .*\(([^()]*)\)$",  # P: PV system power (W)
    )
    found = (re.search(pattern, line) for line in frame.margins for pattern in patterns)
    return next((one[1] for one in found if one), None)


def units_outside(frame: Frame, place: int, export: Export) -> list[Unit]:
    """Return the unit that a legend or the portal's documentation gives for a column."""
    name = frame.header[place]
    units = [known_unit(legend_of(frame, place) or "")]
    if export is _OPSD:
        texts = (text for pattern, text in _OPSD_UNITS.items() if re.fullmatch(pattern, name))
        units.append(any_unit(next(texts, "")))
    if export.name == "PVGIS" and name == "P":  # also when the legend has been cut off
        units.append(known_unit("W"))
    return [unit for unit in units if unit]
