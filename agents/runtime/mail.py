"""Mail: what members of a group write on their own initiative, to each other or to anybody.

    @Prosumer.receives(Invitation)
    def consider(der, mail, rows):
        yield mail.reply(Reply(accepts=mail.message.gain > der.least_gain[rows]))

A handler gets all the messages of one kind and one address that reach its agent in a step, as
arrays, and yields the mail that it sends. `rows` says which of a fleet's members each is for, and
is 0 in a single agent, so one handler serves both. A member may get several messages at once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.runtime.letters import Letter, Message, take
from dermarket.agents.runtime.post import Post
from dermarket.agents.runtime.protocol import DERS
from dermarket.grid.arrays import Bools, Ints


class Mail(NamedTuple):
    """A bundle of messages, coming or going, between `own` members and `others` at `address`.

    Each array in `message` has a row for each message. A named agent has the number 0.
    """

    message: Message
    own: Ints
    others: Ints
    address: str = DERS
    # Whether it is sent again until it is acknowledged, and handed over exactly once. After
    # `max_attempts` it comes back to the sender's handler for `returned` mail, if there is one.
    sure: bool = True
    # Whether the recipient's `answers` handler takes it. The answer then comes back as mail.
    asks: bool = False
    # Whether buses pass it on. If not, it is lost unless one line or none takes it there.
    relayed: bool = True
    # Above 0 it is a reminder: it goes nowhere, and its writer gets it after so many steps.
    after: int = 0
    returned: bool = False

    def reply(self, message: Message) -> "Mail":
        """Return the mail that carries `message` back, with a row for each message of this."""
        return Mail(message, self.own, self.others, self.address, self.sure, relayed=self.relayed)

    def part(self, rows: Ints | Bools | slice) -> "Mail":
        """Return some of the messages."""
        message = take(self.message, rows)
        return self._replace(message=message, own=self.own[rows], others=self.others[rows])


class Received(NamedTuple):
    """Acknowledges mail, where the post is not reliable."""


def bundled(mails: Iterable[Mail]) -> list[Mail]:
    """Join mail of one sort, in an order that does not depend on where the members live."""
    sorts: defaultdict[tuple[Any, ...], list[Mail]] = defaultdict(list)
    for mail in mails:
        if len(mail.own):
            kind = type(mail.message)
            sorts[kind.__name__, kind.__module__, *mail[3:]].append(mail)
    return [_joined(sorts[key]) for key in sorted(sorts)]


def _joined(mails: Sequence[Mail]) -> Mail:
    mail = mails[0]
    if len(mails) > 1:
        sizes = [len(one.own) for one in mails]
        fields = zip(*(one.message for one in mails), strict=True)
        mail = mail._replace(
            message=mail.message._make(_column(cells, sizes) for cells in fields),
            own=np.concatenate([one.own for one in mails]),
            others=np.concatenate([one.others for one in mails]),
        )
    elif not all(isinstance(field, np.ndarray) for field in mail.message):
        columns = (_column([field], [len(mail.own)]) for field in mail.message)
        mail = mail._replace(message=mail.message._make(columns))
    return mail.part(mail.own.argsort(kind="stable")) if (np.diff(mail.own) < 0).any() else mail


def _column(cells: Sequence[Any], sizes: Sequence[int]) -> Any:
    pairs = zip(cells, sizes, strict=True)
    return np.concatenate([c if isinstance(c, np.ndarray) else np.full(n, c) for c, n in pairs])


@dataclass(slots=True)
class _Unacknowledged:
    mail: Mail
    letter: Letter
    waiting: Bools
    attempts: int = 0


class Mailbox:
    """The gateway of the members at one address: it repeats, acknowledges and drops copies."""

    def __init__(self, name: str, post: Post) -> None:
        self._name, self._post = name, post
        self._tickets = 0
        self._unacknowledged: dict[int, _Unacknowledged] = {}
        self._heard: dict[tuple[str, int], Bools] = {}
        self._due: defaultdict[int, list[int | Mail]] = defaultdict(list)  # tickets and reminders

    def send(self, mails: Iterable[Mail]) -> None:
        """Hand `mails` to the post."""
        for mail in bundled(mails):
            if mail.after:
                self._set_timer(mail.after, mail)
                continue
            self._tickets += 1
            letter = Letter(
                self._name,
                mail.address,
                self._tickets,
                mail.message,
                numbers=mail.others,
                each=True,
                senders=mail.own,
                handling=(mail.sure, mail.asks, mail.relayed),
            )
            if mail.sure and self._post.timeout_rounds is not None:
                waiting = np.ones(letter.size, dtype=bool)
                self._unacknowledged[letter.ticket] = _Unacknowledged(mail, letter, waiting)
                self._attempt(letter)
            else:
                self._post.send(letter)

    def collect(self, letters: Iterable[Letter]) -> list[Mail]:
        """Return the mail in `letters` that is new, the reminders and what has come back."""
        mails = [mail for letter in letters for mail in self._open(letter)]
        for due in self._due.pop(self._post.round, ()):
            if isinstance(due, Mail):
                mails.append(due)
            elif sent := self._unacknowledged.get(due):
                rows = np.flatnonzero(sent.waiting)
                if sent.attempts < self._post.rules.max_attempts:
                    self._attempt(sent.letter.part(rows))
                else:
                    del self._unacknowledged[due]
                    mails.append(sent.mail.part(rows)._replace(returned=True))
        return bundled(mails) if mails else mails

    @property
    def has_timers(self) -> bool:
        """Whether a reminder or a repeat is still to come."""
        return bool(self._due)

    def forget(self) -> None:
        """Drop what was kept to recognise copies."""
        self._heard.clear()

    def _attempt(self, letter: Letter) -> None:
        self._unacknowledged[letter.ticket].attempts += 1
        self._post.send(letter)
        self._set_timer(self._post.timeout(letter), letter.ticket)

    def _set_timer(self, rounds: int, due: int | Mail) -> None:
        self._due[self._post.round + rounds].append(due)
        self._post.wake(self._name, self._post.round + rounds)

    def _open(self, letter: Letter) -> Iterator[Mail]:
        assert letter.numbers is not None
        assert letter.senders is not None
        if letter.is_answer:
            if sent := self._unacknowledged.get(letter.ticket):
                sent.waiting[letter.slots] = False
                if not sent.waiting.any():
                    del self._unacknowledged[letter.ticket]
            return
        mail = Mail(letter.message, letter.numbers, letter.senders, letter.sender, *letter.handling)
        if mail.sure and self._post.timeout_rounds is not None:
            back = letter.answer(Received())
            self._post.send(
                back._replace(numbers=mail.others, senders=mail.own, handling=letter.handling)
            )
            key = (letter.sender, letter.ticket)
            heard = self._heard.setdefault(key, np.zeros(letter.whole, dtype=bool))
            mail = mail.part(~heard[letter.slots])
            heard[letter.slots] = True
        yield mail
