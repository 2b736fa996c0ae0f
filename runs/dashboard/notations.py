"""How a list in a scenario is typed into one field, with semicolons between its items."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from dermarket.agents.runtime.faults import Cut
from dermarket.grid.errors import InputError

_CUT = re.compile(
    r"(?P<from_bus>.+?) to (?P<to_bus>.+?)"
    r"(?: from (?P<from_period>[0-9]+))?(?: until (?P<to_period>[0-9]+))?"
)


class Notation(NamedTuple):
    """How one item is read and written."""

    read_item: Callable[[str], Any]
    write_item: Callable[[Any], str]

    def read(self, text: str) -> list[Any]:
        """Return the list that `text` is, or raise an InputError."""
        return [self.read_item(item) for part in text.split(";") if (item := part.strip())]

    def write(self, items: Iterable[Any]) -> str:
        """Return a list as it would be typed."""
        return "; ".join(map(self.write_item, items))


def _read_cut(text: str) -> dict[str, str]:
    if not (found := _CUT.fullmatch(text)):
        raise InputError(f"expected two buses, such as b2 to b4, but found '{text[:40]}'.")
    return {key: value for key, value in found.groupdict().items() if value}


def _write_cut(cut: Cut) -> str:
    since = f" from {cut.from_period}" if cut.from_period else ""
    until = "" if cut.to_period is None else f" until {cut.to_period}"
    return f"{cut.from_bus} to {cut.to_bus}{since}{until}"


CUTS, NAMES = Notation(_read_cut, _write_cut), Notation(str, str)
