"""One address for many numbered agents, such as all DERs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, pairwise, repeat, starmap
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.runtime import protocol as protocols
from dermarket.agents.runtime.actor import Responder
from dermarket.agents.runtime.letters import Answers, Letter, Message, take
from dermarket.agents.runtime.mail import Mail, Mailbox, bundled
from dermarket.agents.runtime.post import Post
from dermarket.grid.arrays import Ints, all_of

T = TypeVar("T")


class Subgroup(Protocol):
    """Some members of a group that live in one place: single agents, a fleet or a worker."""

    numbers: Ints

    def answer(self, message: Message, rows: Ints, each: bool) -> Message:
        """Return the answers of the members `numbers[rows]`, with an array in each field."""


@dataclass(slots=True)
class _Mails:
    """One member's mail, wrapped so that it is one cell of an array."""

    mails: list[Mail]


class _Delivery(NamedTuple):
    """Takes mail to a single agent and back by way of `answer`, wherever the agent lives."""

    cell: _Mails | NDArray[np.object_]


@Responder.answers(_Delivery)
def _read_delivery(agent: Responder, delivery: _Delivery, rows: None) -> _Delivery:
    assert isinstance(delivery.cell, _Mails)
    mails = delivery.cell.mails
    return _Delivery(_Mails([m for mail in mails for m in agent.read(mail, 0 * mail.own)]))


class SingleAgents:
    """Members that are one agent each. Each gets its own message and gives its own answer."""

    def __init__(self, agents: Sequence[Responder], numbers: Ints) -> None:
        self.numbers = numbers
        self._agents = agents
        self._classes = {type(agent) for agent in agents}

    def answer(self, message: Message, rows: Ints, each: bool) -> Message:
        """Hand `message`, or its own row of it, to each agent in `rows`, and stack the answers."""
        handlers = {kind: kind.handler(type(message)) for kind in self._classes}
        agents = map(self._agents.__getitem__, rows.tolist())
        messages = split(message, len(rows)) if each else repeat(message)
        answers = (handlers[type(a)](a, m, None) for a, m in zip(agents, messages, strict=False))
        # Keeping thousands of tuples alive would set off full garbage collections, round on round.
        first = next(answers)
        cells, width = [*first, *chain.from_iterable(answers)], len(first)
        return first._make(np.array(cells[field::width]) for field in range(width))


def split(message: Message, count: int) -> Iterable[Message]:
    """Return one message for each of the `count` rows of `message`'s arrays."""
    columns = [
        (f.tolist() if f.ndim == 1 else f) if isinstance(f, np.ndarray) else repeat(f, count)
        for f in message
    ]
    return map(message._make, zip(*columns, strict=True))


class FleetMembers:
    """Members for which one agent answers, with arrays."""

    def __init__(self, agent: Responder, numbers: Ints) -> None:
        self.numbers = numbers
        self.agent = agent

    def answer(self, message: Message, rows: Ints, each: bool) -> Message:
        """Hand `message` to the agent, with the rows that it is for. None stands for all."""
        everyone = len(rows) == len(self.numbers) and all_of(rows[1:] > rows[:-1])
        handler = self.agent.handler(type(message))
        answer = handler(self.agent, message, None if everyone else rows)
        for field in answer:
            if not (isinstance(field, np.ndarray) and field.ndim):
                return answer._make(f if np.ndim(f) else np.full(len(rows), f) for f in answer)
        return answer


class AgentGroup:
    """Takes a bundle apart for its members and bundles their answers.

    It also stands for each member's gateway: a request that comes again is answered from memory,
    so that no member acts twice on it.
    """

    def __init__(
        self, name: str, post: Post, ids: NDArray[np.object_], groups: Sequence[Subgroup]
    ) -> None:
        self.name = name
        self.inbox: list[Letter] = []
        self._post = post
        self._groups = groups
        self._group_of = np.zeros(len(ids), dtype=np.intp)
        self._row_of = np.zeros(len(ids), dtype=np.intp)
        for index, group in enumerate(groups):
            self._group_of[group.numbers] = index
            self._row_of[group.numbers] = np.arange(len(group.numbers))
        in_order = np.concatenate([np.arange(0), *(group.numbers for group in groups)])
        consecutive = np.array_equal(in_order, np.arange(len(ids)))
        sizes = [len(group.numbers) for group in groups]
        self._starts = [0, *accumulate(sizes)][:-1] if consecutive else None
        self._answered: dict[tuple[str, int], Answers] = {}
        self._mailbox = Mailbox(name, post)
        self._in_fleet = np.array([isinstance(group, FleetMembers) for group in groups])
        post.register(self)
        post.group_ids[name] = ids

    def prompt(self, message: Message, numbers: Ints | None = None) -> None:
        """Let members act of their own accord, as when their clocks say that a period begins.

        Those of `numbers`, by default of all, who are online get `message` as mail from themselves,
        each its own row of any arrays. It does not go through the post.
        """
        self._mailbox.send(self.prompt_for_record(message, numbers))

    def prompt_for_record(self, message: Message, numbers: Ints | None = None) -> list[Mail]:
        """Prompt members, but return what they write in place of sending it."""
        numbers = np.arange(len(self._group_of)) if numbers is None else numbers
        mail = Mail(message, numbers, numbers, self.name)
        online = np.isin(numbers, self._post.online(self.name))
        return bundled(self._hand_over(bundled([mail.part(online)])))

    def observe(self, protocol: protocols.Protocol[T]) -> T:
        """Run a protocol that only reads from the members, at once and with no message.

        This is for the record alone: no agent may act on what it returns.
        """
        answers: Any = None
        while True:
            try:
                requests = protocol.send(answers)
            except StopIteration as stop:
                result: T = stop.value
                return result
            letters = [Letter("", r[0], 0, r.message, False, r.numbers, r.each) for r in requests]
            answers = list(self._ask_all(letters))

    def step(self) -> None:
        """Answer every letter in the inbox, and hand over the mail."""
        letters, self.inbox = self.inbox, []
        if len(letters) == 1 and not self._mailbox.has_timers:
            (letter,) = letters
            if letter.senders is None and letter.slots is None:  # the usual round, at less cost
                self._post.send(letter.answer(next(self._ask_all(letters))))
                return
        mailed = [letter for letter in letters if letter.senders is not None]
        if mailed or self._mailbox.has_timers:
            letters = [letter for letter in letters if letter.senders is None]
            self._mailbox.send(self._hand_over(self._mailbox.collect(mailed)))
        unheard = [self._unheard(letter) for letter in letters]
        answers = self._ask_all([part for part in unheard if part.size])
        for letter, part in zip(letters, unheard, strict=True):
            if letter.slots is None or part.slots is None:
                self._post.send(letter.answer(next(answers)))
                continue
            known = self._answered[letter.sender, letter.ticket]
            if part.size:
                known.add(part.slots, next(answers))
            self._post.send(letter.answer(take(known.message, letter.slots)))

    def forget(self) -> None:
        """Drop the answers that were kept for repeated requests."""
        self._answered.clear()
        self._mailbox.forget()

    def _hand_over(self, mails: Sequence[Mail]) -> list[Mail]:
        """Give each agent its part of `mails`, and return what the agents write."""
        written: list[Mail] = []
        singles: defaultdict[int, list[Mail]] = defaultdict(list)
        for mail in mails:
            if mail.asks and not mail.returned:
                written += self._answer_mail(mail)
                continue
            index = self._group_of[mail.own]
            for number, group in enumerate(self._groups):
                if isinstance(group, FleetMembers) and (own := index == number).any():
                    part = mail if own.all() else mail.part(own)
                    written += group.agent.read(part, self._row_of[part.own])
            if (single := ~self._in_fleet[index]).any():
                rest = mail if single.all() else mail.part(single)
                members, starts = np.unique(rest.own, return_index=True)
                parts = starmap(slice, pairwise([*starts.tolist(), len(rest.own)]))
                for member, rows in zip(members.tolist(), parts, strict=True):
                    singles[member].append(rest.part(rows))
        if singles:
            delivery = _Delivery(np.array([_Mails(own) for own in singles.values()]))
            letter = Letter("", self.name, 0, delivery, False, np.array(list(singles)), True)
            written += [mail for cell in next(self._ask_all([letter])).cell for mail in cell.mails]
        return written

    def _answer_mail(self, mail: Mail) -> Iterator[Mail]:
        """Yield the members' answers. One who is asked by several answers them in turn."""
        turn = np.arange(len(mail.own)) - mail.own.searchsorted(mail.own)
        parts = [mail.part(turn == number) for number in range(turn.max() + 1)]
        letters = [Letter("", self.name, 0, p.message, False, p.own, True) for p in parts]
        return map(Mail.reply, parts, self._ask_all(letters))

    def inspect(self, numbers: Ints, message: Message) -> Message:
        """Return members' answers to an observer, who is no agent and does not use the post."""
        return next(self._ask_all([Letter("", self.name, 0, message, False, numbers, False)]))

    def _unheard(self, letter: Letter) -> Letter:
        """Return the part of `letter` that its members have not had before."""
        if letter.slots is None:
            return letter
        key = (letter.sender, letter.ticket)
        if key not in self._answered:
            self._answered[key] = Answers(letter.whole)
        known = self._answered[key]
        new = np.flatnonzero(~known.heard[letter.slots])
        known.heard[letter.slots] = True
        return letter.part(new)

    def _ask_all(self, letters: Sequence[Letter]) -> Iterator[Message]:
        return map(self._ask, letters)

    def _ask(self, letter: Letter) -> Message:
        assert letter.numbers is not None
        numbers = letter.numbers
        if len(self._groups) == 1 and self._starts is not None:
            return self._groups[0].answer(letter.message, numbers, letter.each)
        # Groups of consecutive numbers need no look-up for each member.
        keys = numbers if self._starts is not None else self._group_of.take(numbers)
        if not all_of(keys[1:] >= keys[:-1]):
            order = keys.argsort(kind="stable")
            return take(self._ask(letter.part(order)), order.argsort())
        starts = range(len(self._groups)) if self._starts is None else self._starts
        parts = starmap(slice, pairwise([*keys.searchsorted(starts).tolist(), len(keys)]))
        answers = []
        for group, start, part in zip(self._groups, starts, parts, strict=True):
            own = numbers[part]
            if len(own):
                rows = self._row_of.take(own) if self._starts is None else own - start
                message = take(letter.message, part) if letter.each else letter.message
                answers.append(group.answer(message, rows, letter.each))
        return answers[0]._make(map(np.concatenate, zip(*answers, strict=True)))
