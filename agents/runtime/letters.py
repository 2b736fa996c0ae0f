"""Envelopes, and the answers to one request as they come in."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dermarket.grid.arrays import Bools, Ints

Message: TypeAlias = Any  # a NamedTuple


class Letter(NamedTuple):
    """One message, or a bundle with one message to or from each of `numbers` in a group."""

    sender: str
    recipient: str
    ticket: int  # numbers the asker's requests, and pairs an answer with its request
    message: Message
    is_answer: bool = False
    numbers: Ints | None = None
    # Whether the message's arrays have a row for each of `numbers`. If not, all get the same.
    each: bool = False
    # For part of a bundle: its rows in the whole, and the size of the whole.
    slots: Ints | None = None
    whole: int = 0
    # For mail: who in the sender's group wrote each message, and Mail's (sure, asks, relayed).
    senders: Ints | None = None
    handling: tuple[bool, bool, bool] = (True, False, True)

    @property
    def ends(self) -> tuple[Ints | None, Ints | None]:
        """The numbers of the senders and of the recipients, or None for one agent."""
        if self.senders is not None:
            return self.senders, self.numbers
        return (self.numbers, None) if self.is_answer else (None, self.numbers)

    @property
    def size(self) -> int:
        """How many messages this stands for."""
        return 1 if self.numbers is None else len(self.numbers)

    def part(self, rows: Ints) -> "Letter":
        """Return the given rows of a bundle as a letter of their own."""
        if self.numbers is None:
            return self
        return self._replace(
            message=take(self.message, rows) if self.each else self.message,
            numbers=self.numbers[rows],
            slots=rows if self.slots is None else self.slots[rows],
            whole=self.whole or self.size,
            senders=None if self.senders is None else self.senders[rows],
        )

    def answer(self, message: Message) -> "Letter":
        """Return the letter that carries `message` back."""
        sender, recipient, ticket, _, _, numbers, _, slots, whole, _, _ = self
        return Letter(recipient, sender, ticket, message, True, numbers, True, slots, whole)


def take(message: Message, rows: Ints | Bools | slice) -> Message:
    """Return `message` with only `rows` of each of its arrays."""
    return message._make(f[rows] if isinstance(f, np.ndarray) else f for f in message)


class Answers:
    """The answers of a group to one request, put in order as the parts arrive."""

    def __init__(self, size: int) -> None:
        self.heard: Bools = np.zeros(size, dtype=bool)
        self.message: Message = None

    def add(self, slots: Ints, message: Message) -> None:
        """File the answers in `message` under `slots`."""
        if self.message is None:
            size = len(self.heard)
            self.message = message._make(np.zeros((size, *f.shape[1:]), f.dtype) for f in message)
        # One part's answers may all be whole numbers, or short words, where another's are not.
        self.message = message._make(
            whole.astype(np.result_type(whole, part), copy=False)
            for whole, part in zip(self.message, message, strict=True)
        )
        for whole, part in zip(self.message, message, strict=True):
            whole[slots] = part
        self.heard[slots] = True
