"""Messages of one kind, between the same parties, as a sentence."""

import re
from collections.abc import Sequence
from string import Formatter
from typing import Any

import numpy as np

from dermarket.agents.coalition import Sanctions
from dermarket.agents.mechanisms.coalitions.temptation import Excess
from dermarket.agents.mechanisms.coalitions.terms import CoalitionOffer
from dermarket.agents.runtime.post import Sent
from dermarket.grid.arrays import Ints
from dermarket.market.orders import METER
from dermarket.runs.dashboard.message_words import (
    CHOICES,
    LOYAL,
    NONE_CAUGHT,
    PRICE_ALONE,
    TO_LOADS,
    WORDS,
)
from dermarket.runs.dashboard.parties import Parties

_MOST_NAMED, _MOST_FIELDS = 4, 4


def sentence(bundles: Sequence[Sent], parties: Parties) -> str:
    """Return what `bundles` say. With several utilities, it names the one concerned."""
    ends = [parties.ends(sent) for sent in bundles]
    senders, recipients = (np.concatenate([end[n].parties for end in ends]) for n in (0, 1))
    # The post may double a message, which must not count twice in a total.
    once = np.unique(senders * (recipients.max() + 1) + recipients, return_index=True)[1]
    senders, recipients = np.unique(senders), np.unique(recipients)
    message, many = bundles[0].letter.message, len(senders) > 1
    buyer = getattr(message, "buyer", None)
    buyer = int(buyer) if isinstance(buyer, int | np.integer) else None
    words = (buyer == METER and TO_LOADS.get(type(message))) or WORDS.get(type(message))
    if isinstance(message, CoalitionOffer) and np.isnan(message.profit_per_hour):
        words = PRICE_ALONE
    elif isinstance(message, Excess) and not _values(bundles, "excess_kw").any():
        words = LOYAL
    elif isinstance(message, Sanctions) and not _values(bundles, "caught").any():
        words = NONE_CAUGHT
    known = {
        "to": parties.call(recipients),
        "they": "they" if len(recipients) > 1 else "it",
        "we": "they" if many else "it",
        "their": "their" if many else "its",
    }
    who = parties.call(senders)
    if who.startswith(
        ("the ", "utility ", "bus ", "aggregator ", "coalition ", "cluster ")
    ):  # an id stays as typed
        who = who[0].upper() + who[1:]
    if not words:
        return f"{who} send{'' if many else 's'} {known['to']} {_unknown(bundles)}"
    verb, rest = words.split(" ", 1)
    text = verb + ("" if many else "es" if verb.endswith("s") else "s") + " "
    for literal, name, form, _ in Formatter().parse(rest):
        text += literal
        if name:
            text += known.get(name) or _field(bundles, name, form or "", once, parties)
    if parties.utilities and buyer not in (None, METER) and ends[0][0].lane != "Buyers":
        text += f" (for {parties.utilities[buyer or 0]})"
    return f"{who} {text}"


def docstring(kind: type) -> str:
    """Return the first line of what a class of message says about itself, if it says anything."""
    text = (kind.__doc__ or "").strip()
    return "" if text.startswith(f"{kind.__name__}(") else text.partition("\n")[0]


def _unknown(bundles: Sequence[Sent]) -> str:
    """Return the class's name in words, its first fields of numbers or text, and its docstring."""
    message = bundles[0].letter.message
    text = "“" + re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(message).__name__).lower() + "”"
    fields = []
    for name, value in message._asdict().items():
        if isinstance(value, str):
            fields.append(f"{name.replace('_', ' ')} {value[:40]}")
        elif isinstance(value, int | float | np.number) or _is_numbers(value):
            fields.append(f"{name.replace('_', ' ')} {_range(_values(bundles, name))}")
    if fields:
        text += f" ({', '.join(fields[:_MOST_FIELDS])})"
    about = docstring(type(message)).rstrip(".")
    return f"{text}: {about}" if about else text


def _is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufb"


def _values(bundles: Sequence[Sent], name: str) -> Any:
    fields = [np.ravel(getattr(sent.letter.message, name)) for sent in bundles]
    # Mail may hold a whole array in each cell.
    cells = ([np.ravel(c) for c in f] if f.dtype == object else [f] for f in fields)
    return np.concatenate([part for parts in cells for part in parts])


def _field(bundles: Sequence[Sent], name: str, form: str, once: Ints, parties: Parties) -> str:
    values = _values(bundles, name)
    if name in CHOICES:
        kinds, counts = np.unique(values[once], return_counts=True)
        said = [CHOICES[name][kind] for kind in kinds.tolist()]
        if len(said) == 1:
            return f"{'they' if len(once) > 1 else 'it'} {said[0]}"
        return " and ".join(f"{count:,} {words}" for words, count in zip(said, counts, strict=True))
    if form == "ders":
        if not 0 < len(values) <= _MOST_NAMED:
            return f"{len(values):,} members"
        return ", ".join(parties[der].name for der in values.tolist())
    if form != "kw":
        return _range(values)
    if len(values) != sum(sent.letter.size for sent in bundles):  # a column for each price
        return f"{_range(values)} kW"
    return f"{_number(values[once].sum())} kW" + " in all" * (len(once) > 1)


def _range(values: Any) -> str:
    values = values[np.isfinite(values)].astype(float)
    if not len(values):
        return "none"
    low, high = _number(values.min()), _number(values.max())
    return low if low == high else f"{low} to {high}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(float(value), 9):z.4g}"
