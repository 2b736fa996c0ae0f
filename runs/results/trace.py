"""The table of every message, for a run with `messages.trace`."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.runtime.faults import LOST
from dermarket.agents.runtime.groups import split
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.post import Post, Sent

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
    """Return a row for each message that `post` carried or lost, duplicates included."""
    rows = [row for sent in post.trace for row in _rows(post, sent)]
    return pd.DataFrame(rows, columns=TRACE_COLUMNS)


def _rows(post: Post, sent: Sent) -> Iterator[tuple[Any, ...]]:
    period, step, letter, delay = sent
    senders, recipients = repeat(letter.sender), repeat(letter.recipient)
    contents: Iterator[str] = repeat(
        _content(letter.message) if not letter.each else "", letter.size
    )
    if letter.numbers is None:
        contents = iter([_content(letter.message)])
    elif letter.is_answer:
        senders = post.group_ids[letter.sender][letter.numbers].tolist()
    else:
        recipients = post.group_ids[letter.recipient][letter.numbers].tolist()
    if letter.each and letter.numbers is not None:
        contents = map(_content, split(letter.message, letter.size))
    kind, lost = type(letter.message).__name__, delay == LOST
    for sender, recipient, content in zip(senders, recipients, contents, strict=False):
        yield period, step, sender, recipient, letter.ticket, kind, content, lost, max(delay, 0)


def _content(message: Message) -> str:
    return "; ".join(f"{name}={_text(value)}" for name, value in message._asdict().items())


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 8 else f"[{value.size} values]"
    return str(value)
