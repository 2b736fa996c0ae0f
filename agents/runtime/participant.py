"""A named agent that runs protocols: it asks, waits, retries, and answers each request once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from types import GeneratorType
from typing import Any, NamedTuple

import mesa
import numpy as np

from dermarket.agents.runtime.actor import Actor
from dermarket.agents.runtime.letters import Answers, Letter, Message
from dermarket.agents.runtime.mail import Mail, Mailbox
from dermarket.agents.runtime.post import Post
from dermarket.agents.runtime.protocol import NoAnswerError, Protocol


class Working(NamedTuple):
    """The answer to a repeated request that is still being worked on."""


class Failed(NamedTuple):
    """The answer to a request that needed somebody who stayed silent."""

    error: NoAnswerError


@dataclass(slots=True)
class _Task:
    protocol: Protocol[Any]
    request: Letter | None  # whose answer is the protocol's result
    answers: list[Any] = field(default_factory=list)
    waiting: int = 0


@dataclass(slots=True)
class _Pending:
    letter: Letter
    task: _Task
    place: int
    attempts: int = 0
    due_round: int = 0
    parts: Answers | None = None


class Participant(Actor):
    """An aggregator, utility, coalition or the like, with an address of its own.

    A handler returns its answer, or a protocol whose result is the answer. Without a `bus` it
    stands at the market's.
    """

    def __init__(self, model: mesa.Model, name: str, post: Post, bus: int | None = None) -> None:
        super().__init__(model)
        self.name = name
        self.inbox: list[Letter] = []
        self._post = post
        self._tickets = 0
        self._pending: dict[int, _Pending] = {}
        self._answered: dict[tuple[str, int], Message] = {}
        self._mailbox = Mailbox(name, post)
        self._awaiting: _Task | None = None
        post.register(self)
        post.place(name, bus)

    def remove(self) -> None:
        """Leave the model, and give up the address."""
        self._post.unregister(self.name)
        super().remove()

    def write(self, mails: Iterable[Mail]) -> None:
        """Send mail, in which its own number is 0."""
        self._mailbox.send(mails)

    def start(self, protocol: Protocol[Any]) -> None:
        """Run `protocol` up to its first request. Later steps carry it on."""
        self._resume(_Task(protocol, None), None)

    def await_mail(self) -> Protocol[Any]:
        """Wait until one of its handlers for mail calls `carry_on`, and return what that gives."""
        (result,) = yield ()
        if isinstance(result, NoAnswerError):
            raise result
        return result

    def carry_on(self, result: Any) -> None:
        """Resume the protocol that awaits mail, if there is one."""
        task, self._awaiting = self._awaiting, None
        if task:
            self._resume(task, [result])

    def step(self) -> None:
        """Work through the inbox, then repeat the requests that are overdue."""
        letters, self.inbox = self.inbox, []
        mailed = []
        for letter in letters:
            if letter.senders is not None:
                mailed.append(letter)
            elif letter.is_answer:
                self._hear(letter)
            else:
                self._serve(letter)
        if mailed or self._mailbox.has_timers:
            mails = self._mailbox.collect(mailed)
            self.write([sent for mail in mails for sent in self.read(mail, mail.own)])
        if self._post.timeout_rounds is not None:
            for pending in [p for p in self._pending.values() if p.due_round <= self._post.round]:
                self._retry(pending)

    def forget(self) -> None:
        """Drop the answers that were kept for repeated requests."""
        self._answered.clear()
        self._mailbox.forget()

    def _serve(self, request: Letter) -> None:
        key = (request.sender, request.ticket)
        if key in self._answered:
            self._post.send(request.answer(self._answered[key]))
            return
        answer = self.handler(type(request.message))(self, request.message, request.sender)
        if isinstance(answer, GeneratorType):
            self._remember(request, Working())
            self._resume(_Task(answer, request), None)
        else:
            self._reply(request, answer)

    def _reply(self, request: Letter, answer: Message) -> None:
        self._remember(request, answer)
        self._post.send(request.answer(answer))

    def _remember(self, request: Letter, answer: Message) -> None:
        if self._post.timeout_rounds is not None:
            self._answered[request.sender, request.ticket] = answer

    def _resume(self, task: _Task, answers: Any) -> None:
        try:
            requests = task.protocol.send(answers)
        except StopIteration as stop:
            if task.request:
                self._reply(task.request, stop.value)
            return
        except NoAnswerError as error:
            if task.request is None:
                raise
            self._reply(task.request, Failed(error))
            return
        if not requests:
            self._awaiting = task
        task.answers, task.waiting = [None] * len(requests), len(requests)
        for place, (recipient, message, numbers, each) in enumerate(requests):
            self._tickets += 1
            letter = Letter(self.name, recipient, self._tickets, message, False, numbers, each)
            self._pending[letter.ticket] = pending = _Pending(letter, task, place)
            self._send(pending, letter)

    def _send(self, pending: _Pending, letter: Letter) -> None:
        self._post.send(letter)
        if self._post.timeout_rounds is not None:
            pending.attempts += 1
            pending.due_round = self._post.round + self._post.timeout(letter)
            self._post.wake(self.name, pending.due_round)

    def _hear(self, answer: Letter) -> None:
        pending = self._pending.get(answer.ticket)
        if pending is None:
            return  # a late copy
        if isinstance(answer.message, Working):
            pending.attempts = 0
        elif isinstance(answer.message, Failed):
            self._finish(pending, answer.message.error)
        elif answer.slots is None:
            self._finish(pending, answer.message)
        else:
            pending.parts = pending.parts or Answers(answer.whole)
            pending.parts.add(answer.slots, answer.message)
            if pending.parts.heard.all():
                self._finish(pending, pending.parts.message)

    def _retry(self, pending: _Pending) -> None:
        letter = pending.letter
        if pending.parts:
            letter = letter.part(np.flatnonzero(~pending.parts.heard))
        if pending.attempts < self._post.rules.max_attempts:
            self._send(pending, letter)
        else:
            self._finish(pending, NoAnswerError(letter.recipient, letter.numbers))

    def _finish(self, pending: _Pending, answer: Any) -> None:
        del self._pending[pending.letter.ticket]
        task = pending.task
        task.answers[pending.place] = answer
        task.waiting -= 1
        if not task.waiting:
            self._resume(task, task.answers)
