"""The page's state as the part of its address after the #, such as `scenario=rural&seed=2`.

An address comes from outside. It can do only what the list of scenarios and the controls can.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from urllib.parse import parse_qsl, urlencode

from dermarket.grid.errors import InputError, listing
from dermarket.runs.dashboard.form import Form
from dermarket.runs.dashboard.own_tables import TABLES

_LONGEST_VALUE = 200
_RANGE = re.compile(r"([0-9]{1,7})(?:-([0-9]{1,7}))?")
_MOST_MEMBERS = 100_000


@dataclass
class PageAddress:
    """What an address asks for. `notes` say what of it is left out."""

    scenario: str = ""
    settings: dict[str, str] = field(default_factory=dict)
    members: Sequence[int] = ()
    tables: Sequence[str] = ()  # the keys of own tables, whose content no address holds
    tab: str = ""
    period: int | None = None
    play: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, text: str) -> "PageAddress":
        """Take an address apart."""
        parts = dict(parse_qsl(text, keep_blank_values=True))
        period, members = parts.pop("period", ""), parts.pop("members", "")
        tables = [f"own.{name}" for name in parts.pop("own", "").split(",")]
        address = cls(
            scenario=parts.pop("scenario", ""),
            tables=[key for key in tables if key in TABLES],
            tab=parts.pop("tab", ""),
            period=int(period) if re.fullmatch("[0-9]{1,7}", period) else None,
            play=parts.pop("play", None) is not None,
            settings=parts,
        )
        try:
            address.members = _numbers(members)
        except InputError as error:
            address.notes.append(str(error))
        return address

    def fit(self, form: Form) -> None:
        """Leave out the settings that `form` does not offer, or whose values it cannot show."""
        texts = {}
        for key, text in self.settings.items():
            if entry := form.entries.get(key):
                shown = text.replace(",", "\n") if entry.several else text
                if entry.takes(shown) and len(text) <= _LONGEST_VALUE:
                    texts[key] = shown
        offered = form.offered(texts, self.tables)
        texts = {key: text for key, text in texts.items() if key in offered}
        if left := [f"{k}={v}"[:60] for k, v in self.settings.items() if k not in texts]:
            self.notes.append(
                f"The page does not offer {listing(left)} here, so this run is without that."
            )
        self.settings = texts


def write(
    scenario: str, texts: Mapping[str, str], members: Sequence[int] = (), tables: Iterable[str] = ()
) -> str:
    """Return the address of a run. The browser adds the tab and the period."""
    parts = {"scenario": scenario} | {key: text.replace("\n", ",") for key, text in texts.items()}
    more = {"members": _ranges(members), "own": ",".join(k.partition(".")[2] for k in tables)}
    return urlencode(parts | {key: text for key, text in more.items() if text}, safe=",")


def _ranges(numbers: Sequence[int]) -> str:
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def _numbers(text: str) -> list[int]:
    numbers: list[int] = []
    for part in filter(None, text.split(",")):
        found = _RANGE.fullmatch(part)
        run = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not run or len(numbers) + len(run) > _MOST_MEMBERS:
            raise InputError("The members in the address are left out. Write them like 0-4,7.")
        numbers += run
    return numbers
