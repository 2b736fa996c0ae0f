"""Protocols: generators that yield what they send and are resumed with the answers.

Write `offer = yield from poll(numbers, PriceCall(price), Offer)`. Time-outs, retries and
duplicates are dealt with below this level, so a protocol reads like its pseudo-code.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from dermarket.agents.runtime.letters import Message
from dermarket.grid.arrays import Ints

T = TypeVar("T")

DERS = "ders"  # the address of the group of all DERs


class Request(NamedTuple):
    """A message that needs an answer, for a named agent or for `numbers` in a group."""

    recipient: str
    message: Message
    numbers: Ints | None = None
    each: bool = False


Protocol: TypeAlias = Generator[Sequence[Request], list[Any], T]
"""A generator that yields requests, is resumed with their answers, and returns a result."""


class NoAnswerError(Exception):
    """A recipient stayed silent through every retry. For a group, `numbers` says who."""

    def __init__(self, recipient: str, numbers: Ints | None = None) -> None:
        super().__init__(recipient, numbers)
        self.recipient = recipient
        self.numbers = numbers


def ask(recipient: str, message: Message, answer: type[T]) -> Protocol[T]:
    """Send `message` to a named agent, and return its answer."""
    (reply,) = yield (Request(recipient, message),)
    return _checked(recipient, reply, answer)


def poll(
    numbers: Ints, message: Message, answer: type[T], *, each: bool = False, group: str = DERS
) -> Protocol[T]:
    """Send `message` to distinct members of a group, and return their answers as arrays.

    With `each`, every array in `message` has one row for each member, who sees that row alone.
    """
    if not len(numbers):
        empty: Any = answer
        return answer(*(np.empty(0) for _ in empty._fields))
    (reply,) = yield (Request(group, message, numbers, each),)
    return _checked(group, reply, answer)


def together(protocols: Sequence[Protocol[T]]) -> Protocol[list[T]]:
    """Run `protocols` side by side, in the same rounds, and return their results."""
    if len(protocols) == 1:
        return [(yield from protocols[0])]
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(protocols)))
    while answers:
        requests = {}
        for index, received in answers.items():
            try:
                requests[index] = protocols[index].send(received)
            except StopIteration as stop:
                results[index] = stop.value
        flat = [request for batch in requests.values() for request in batch]
        replies = iter((yield flat) if flat else ())
        answers = {index: [next(replies) for _ in batch] for index, batch in requests.items()}
    return [results[index] for index in range(len(protocols))]


def _checked(recipient: str, reply: Any, answer: type[T]) -> T:
    if isinstance(reply, NoAnswerError):
        raise reply
    if not isinstance(reply, answer):
        raise TypeError(f"{recipient} sent {type(reply).__name__}, not {answer.__name__}")
    return reply
