"""DERs take turns, and on its turn each runs a protocol of its own.

A named agent sends a message round with `go_round`. Each DER works on it, and passes it to the
next. On its turn a DER may `poll` other DERs and `ask` named agents, all by mail, so one protocol
can run in a DER and in a named agent alike.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.prosumer import Fleet, Prosumer
from dermarket.agents.runtime.groups import split
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.runtime.participant import Failed, Participant
from dermarket.agents.runtime.protocol import DERS, NoAnswerError, Protocol
from dermarket.grid.arrays import Ints

T = TypeVar("T")


class Rota(NamedTuple):
    """Whose turn it is, and to whom the last DER passes the message."""

    host: str = ""
    ders: Ints = np.empty(0, np.intp)
    place: int = 0

    def __repr__(self) -> str:
        return f"{self.place + 1} of {len(self.ders)}"


class Own(NamedTuple):
    """The DER whose turn it is: its agent, its number, and its row if that agent is a fleet."""

    agent: Prosumer
    number: int
    rows: Rows


TurnProtocol: TypeAlias = Callable[[Own, Any], Protocol[Any]]


@dataclass
class _Turn:
    protocol: Protocol[Any]
    rota: Rota
    address: str = ""  # of those whose answers it waits for
    answers: dict[int, Message] = field(default_factory=dict)
    missing: int = 0


def mail_of(
    messages: Sequence[Message], own: int, others: Iterable[int], address: str = DERS
) -> Mail:
    """Return mail whose fields may hold anything, with one of `messages` for each of `others`."""
    count = len(messages)
    cells = (np.fromiter(column, object, count) for column in zip(*messages, strict=True))
    return Mail(messages[0]._make(cells), np.full(count, own), np.array(others), address)


def go_round(host: Participant, ders: Ints, message: T) -> Protocol[T]:
    """Give each of `ders` a turn with `message`, which has a `rota`. Return it as it comes back."""
    if not len(ders):
        return message
    sent: Any = message
    host.write([mail_of([sent._replace(rota=Rota(host.name, ders))], 0, ders[:1].tolist())])
    back: T = yield from host.await_mail()
    return back


def takes_turn(kind: type) -> Callable[[TurnProtocol], TurnProtocol]:
    """Return a decorator for what a DER does when `kind` reaches it. It returns what goes on."""

    def register(protocol: TurnProtocol) -> TurnProtocol:
        def begin(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[Mail]:
            for own, _, message in _opened(der, mail, rows):
                der.turns[own.number] = _Turn(protocol(own, message), message.rota)
                yield from _carry_on(own, None)

        def not_passed(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[Mail]:
            for own, _, message in _opened(der, mail, rows):
                yield _failure(own.number, 0, message.rota.host)

        Prosumer.receives(kind)(begin)
        Prosumer.receives(kind, returned=True)(not_passed)
        Participant.receives(kind)(lambda host, mail, _: host.carry_on(next(_messages(mail))))
        Participant.receives(kind, returned=True)(lambda host, *_: host.carry_on(_lost()))
        return protocol

    return register


def asked_on_turns(kind: type, answer: type) -> None:
    """Let a DER on its turn send `kind` to whoever `answers` it, and hear the `answer`."""
    Prosumer.receives(kind)(_answer_der)
    Participant.receives(kind)(_serve_der)
    Prosumer.receives(kind, returned=True)(_give_up)
    Prosumer.receives(answer)(_hear)
    for agent in (Prosumer, Participant):
        agent.receives(answer, returned=True)(_report_loss)


def _messages(mail: Mail) -> Iterator[Message]:
    return iter(split(mail.message, len(mail.own)) if mail.message else repeat(mail.message))


def _opened(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[tuple[Own, int, Message]]:
    """Yield each message of `mail` after its recipient and its sender."""
    places = rows[:, None] if isinstance(der, Fleet) else repeat(None)
    parts = zip(mail.own.tolist(), places, mail.others.tolist(), _messages(mail), strict=False)
    return ((Own(der, number, place), other, message) for number, place, other, message in parts)


def _own_answer(own: Own, message: Message) -> Message:
    answer = own.agent.handler(type(message))(own.agent, message, own.rows)
    return answer if own.rows is None else answer._make(f[0] if np.ndim(f) else f for f in answer)


def _answer_der(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[Mail]:
    answers = [_own_answer(own, message) for own, _, message in _opened(der, mail, rows)]
    yield mail_of(answers, 0, mail.others)._replace(own=mail.own)


def _serve_der(agent: Participant, mail: Mail, rows: Ints) -> None:
    def serve(der: int, message: Message) -> Protocol[None]:
        try:
            answer = agent.handler(type(message))(agent, message, der)
            if isinstance(answer, Generator):
                answer = yield from answer
        except NoAnswerError:
            answer = Failed(_lost())
        agent.write([mail_of([answer], 0, [der])])

    for der, message in zip(mail.others.tolist(), _messages(mail), strict=False):
        agent.start(serve(der, message))


def _hear(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[Mail]:
    for own, other, message in _opened(der, mail, rows):
        if turn := der.turns.get(own.number):
            turn.answers[other], turn.missing = message, turn.missing - 1
            if not turn.missing:
                yield from _carry_on(own, [_gathered(turn)])


def _gathered(turn: _Turn) -> Message:
    answers = list(turn.answers.values())
    if turn.address != DERS:
        return answers[0]
    return answers[0]._make(map(np.array, zip(*answers, strict=True)))


def _carry_on(own: Own, answers: Any) -> Iterator[Mail]:
    """Run a DER's protocol up to its next request, or to its end and pass the turn on."""
    turn = own.agent.turns[own.number]
    try:
        ((turn.address, message, numbers, each),) = turn.protocol.send(answers)
    except StopIteration as stop:
        del own.agent.turns[own.number]
        host, ders, place = turn.rota
        after = [stop.value._replace(rota=Rota(host, ders, place + 1))]
        following = ders[place + 1 : place + 2].tolist()
        yield mail_of(after, own.number, following or [0], DERS if following else host)
        return
    others = [0] if numbers is None else numbers.tolist()
    messages = split(message, len(others)) if each else repeat(message)
    letters = dict(zip(others, messages, strict=False))
    turn.answers = dict.fromkeys(others)
    if numbers is not None and own.number in letters:  # it needs no post to ask itself
        turn.answers[own.number] = _own_answer(own, letters.pop(own.number))
    turn.missing = len(letters)
    if letters:
        yield mail_of(list(letters.values()), own.number, list(letters), turn.address)
    else:
        yield from _carry_on(own, [_gathered(turn)])


# Mail that never gets through ends the round, and the host hears of it. Only that notice is
# written again when it comes back: any other may have arrived, and would then count twice.


def _lost() -> NoAnswerError:
    return NoAnswerError("a DER on its turn")


def _failure(own: int, other: int, address: str) -> Mail:
    return mail_of([Failed(_lost())], own, [other], address)


def _report_loss(agent: Any, mail: Mail, rows: Ints) -> Iterator[Mail]:
    return map(_failure, mail.own.tolist(), mail.others.tolist(), repeat(mail.address))


def _give_up(der: Prosumer, mail: Mail, rows: Ints) -> Iterator[Mail]:
    for own, other, message in _opened(der, mail, rows):
        turn = der.turns.get(own.number)
        waits = turn and turn.address == mail.address and turn.answers.get(other, ()) is None
        if turn and (waits or isinstance(message, Failed)):
            yield _failure(own.number, 0, der.turns.pop(own.number).rota.host)


Prosumer.receives(Failed)(_give_up)
Prosumer.receives(Failed, returned=True)(_report_loss)
Participant.receives(Failed)(lambda host, *_: host.carry_on(_lost()))
Participant.receives(Failed, returned=True)(_report_loss)
