"""The time zone that a file states, and local times placed in a zone."""

import re
from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.runs.readers.cells import Flags
from dermarket.runs.readers.exports import legend_of
from dermarket.runs.readers.frames import Frame
from dermarket.runs.readers.stamps import DAY, offset_seconds

_OFFSET = r"[-+]\d\d?(?::?\d\d)?"
_KNOWN = (
    rf"(?:GMT|UTC) ?/ ?BST|(?:UTC|GMT)(?: ?{_OFFSET})?|CES?T|MES?Z|EES?T|WET|BST"
    r"|(?<![\w:])[-+]\d\d:\d\d"
)
_IANA = r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)(?:/[\w+-]+)+"
# Each stands for several zones, or for one with or without summer time.
_VAGUE = r"(?:[ECMP]|AK|NZ|A[ECW])[SDP]T|[AHIJKN]ST|SAST|MSK|HKT|SGT|BRT"
_HOURS = r"[-+]?1?\d(?:\.\d\d?)?"
_ZONE_WORD = re.compile(r"(?i)time.?zone|\btz\b|(utc|gmt).?offset")
_IN_PROSE = re.compile(rf"(?<![A-Za-z])({_IANA}|{_KNOWN}|{_VAGUE})(?![A-Za-z])")
_IN_HEADER = re.compile(rf"({_IANA})|(?i:(?<![a-z])({_KNOWN}|{_VAGUE}|[ECMP]T)(?![a-z])|(utc|gmt))")
# ENTSO-E's "CET" and its kin follow summer time. Each has its standard time beside it.
_REGIONS = {
    **dict.fromkeys(["CET", "CEST"], ("Europe/Brussels", "Etc/GMT-1")),
    **dict.fromkeys(["MEZ", "MESZ"], ("Europe/Berlin", "Etc/GMT-1")),
    **dict.fromkeys(["EET", "EEST"], ("Europe/Athens", "Etc/GMT-2")),
    "WET": ("Europe/Lisbon", "Etc/GMT+0"),
    "BST": ("Europe/London", "Etc/GMT+0"),
}


def is_zone(cell: str, header: str) -> bool:
    """Return whether `cell` is a zone. `EST` may be a region too, unless the header says."""
    vague = f"|{_VAGUE}|{_HOURS}" if _ZONE_WORD.search(header) else ""
    return bool(re.fullmatch(f"{_IANA}|{_KNOWN}{vague}", cell))


def zone_text(cell: str) -> str:
    """Return a zone that is given as a number of hours, such as -3.5, as UTC-03:30."""
    if not re.fullmatch(_HOURS, cell):
        return cell
    hours, minutes = divmod(round(abs(float(cell)) * 60), 60)
    return f"UTC{'-' if cell[0] == '-' else '+'}{hours:02}:{minutes:02}"


def stated_zone(
    frame: Frame, places: Iterable[int], in_cells: Collection[str], given: str | None
) -> tzinfo | str | None:
    """Return the zone that the file names for the time columns `places`, the first of which leads.

    The nearest statement counts: in a header, a legend, the cells, or else a title. A name without
    a single meaning is returned as text, unless the zone `given` settles it.
    """
    places = list(places)
    headers = " ".join(text for place in places for text in frame.headings(place))
    spaced = re.sub("(?<=[a-z])(?=[A-Z]{2})", " ", headers)
    names = [found[found.lastindex or 0] for found in _IN_HEADER.finditer(spaced)]
    names += _IN_PROSE.findall(" ".join([legend_of(frame, places[0]) or "", *sorted(in_cells)]))
    if not names and "local" not in headers.casefold():
        # A line with a time of its own, such as that of the download, speaks of that time alone.
        titles = (re.sub(rf"(?<![\d:]){_OFFSET}", "", line) for line in frame.margins)
        lines = [
            o for o, t in zip(frame.margins, titles, strict=True) if not re.search(r"\d:\d", t)
        ]
        names = [name for line in lines for name in _IN_PROSE.findall(line)]
        if not names and not given and any(map(_ZONE_WORD.search, frame.margins)):
            return "the zone that its title or notes name"
        if len({str(_zone(name, None)) for name in names}) > 1:
            return None if given else " or ".join(dict.fromkeys(names))
    if not names:
        return None
    zone = _zone(names[0], given)
    if isinstance(zone, str) and given:
        _check_given(frame, zone, given)
        return None
    return zone


def _zone(name: str, given: str | None) -> tzinfo | str:
    if re.fullmatch(_IANA, name):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            return name
    name = name.upper()
    if region := _REGIONS.get(name.split("/")[-1].strip()):
        return ZoneInfo(region[given == region[1]])
    offset = offset_seconds(name)
    return name if offset is None else timezone(timedelta(seconds=offset)) if offset else UTC


def _check_given(frame: Frame, name: str, given: str) -> None:
    own = {str(ZoneInfo(given).tzname(datetime(2020, month, 1))) for month in (1, 7)}
    stems = {re.sub("[SDP]?T$", "", one[:-1] + "T")[:3] or one for one in own}
    fits = name in own or any(re.fullmatch(f"{stem}[SDP]?T", name) for stem in stems)
    if not (fits or "/" in name or re.fullmatch(r"Etc/GMT[-+]\d+", given)):
        raise InputError(
            f"{frame.cells.origin}: its times are in {name}, but `timezone` is {given}. Set it to "
            "the zone of the file, such as America/New_York, or Etc/GMT+5 for UTC-5 all year."
        )


def ends_to_utc(wall: Floats, zone: tzinfo) -> Floats:
    """Place ends. The one at a change of the clocks is written in the new time or in the old."""
    readings = to_utc(wall, zone), to_utc(wall - 1, zone) + 1
    return max(readings, key=lambda seconds: len(np.unique(seconds[np.isfinite(seconds)])))


def to_utc(wall: Floats, zone: tzinfo) -> Floats:
    """Place local times. Of the hour that comes twice, the rows that come first are summer's."""
    local = pd.DatetimeIndex(wall.astype(np.int64).astype("datetime64[s]"))

    def place(summer: bool) -> Floats:
        placed = local.tz_localize(zone, np.full(len(local), summer), nonexistent="NaT")
        seconds = (placed - pd.Timestamp(0, tz="UTC")).total_seconds()
        return np.array(seconds, dtype=float)

    both = place(True), place(False)
    early, late = np.minimum(*both), np.maximum(*both)
    twice = np.flatnonzero(early < late)
    twice = twice[::-1] if wall[0] > wall[-1] else twice
    second: Flags = np.zeros(len(wall), bool)
    latest: dict[float, float] = {}  # for each autumn
    for row in twice:
        season = round(wall[row] / DAY / 30)
        second[row] = wall[row] <= latest.get(season, -np.inf)
        latest[season] = max(wall[row], latest.get(season, -np.inf))
    return np.where(second, late, early)
