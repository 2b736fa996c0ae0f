"""The table of every message, for a run with `messages.trace`."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.runtime.faults import LOST
from dermarket.agents.runtime.groups import split
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.post import Post, Sent
from dermarket.agents.runtime.routes import Journeys

TRACE_COLUMNS = [
    "period",
    "step",
    "sender",
    "recipient",
    "ticket",
    "kind",
    "content",
    "lost",
    "delay_rounds",
]


def trace_table(post: Post) -> pd.DataFrame:
    """Return a row for each message that `post` carried or lost, duplicates included.

    Where messages follow the grid, a message has a row for each line that it crosses.
    """
    rows = [row for sent in post.trace for row in _rows(post, sent)]
    table = pd.DataFrame(rows, columns=TRACE_COLUMNS)
    journeys = [sent.journeys for sent in post.trace if sent.journeys]
    return _by_line(table, journeys) if journeys else table


def _rows(post: Post, sent: Sent) -> Iterator[tuple[Any, ...]]:
    period, step, letter, delay, _ = sent
    senders, recipients = (
        post.group_ids[name][numbers].tolist()
        if numbers is not None and name in post.group_ids
        else repeat(name)
        for name, numbers in zip(letter[:2], letter.ends, strict=True)
    )
    if letter.each and letter.numbers is not None and letter.message:
        contents: Iterator[str] = map(_content, split(letter.message, letter.size))
    else:
        contents = repeat(_content(letter.message), letter.size)
    kind, lost = type(letter.message).__name__, delay == LOST
    for sender, recipient, content in zip(senders, recipients, contents, strict=False):
        yield period, step, sender, recipient, letter.ticket, kind, content, lost, max(delay, 0)


def _by_line(table: pd.DataFrame, journeys: Sequence[Journeys]) -> pd.DataFrame:
    """Repeat each message's row for each of its hops. Its fate stands in the last."""
    hops = np.concatenate([ways.hops for ways in journeys])
    rows = hops.clip(min=1)
    message = np.arange(len(hops)).repeat(rows)
    before = np.arange(len(message)) - (rows.cumsum() - rows)[message]
    table = table.iloc[message].reset_index(drop=True)
    crosses, last = hops[message] > 0, before == rows[message] - 1
    table["step"] += before
    table["lost"] &= last
    table["delay_rounds"] *= last
    table["hop"] = before + crosses
    names = np.array(journeys[0].routes.grid.buses, dtype=object)
    ends = []
    for routes, first, made in journeys:
        places = (first - made.cumsum() + made).repeat(made) + np.arange(made.sum())
        ends.append((routes.tails[places], routes.heads[places]))
    for column, buses in zip(("from_bus", "to_bus"), zip(*ends, strict=True), strict=True):
        cells = np.full(len(table), None, dtype=object)
        cells[crosses] = names[np.concatenate(buses)]
        table[column] = cells
    return table


def _content(message: Message) -> str:
    return "; ".join(f"{name}={_text(value)}" for name, value in message._asdict().items())


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 8 else f"[{value.size} values]"
    return str(value)
