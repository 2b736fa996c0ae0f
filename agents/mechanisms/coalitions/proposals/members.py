"""A DER's part: on its turn it may leave, and it invites its neighbours. Nobody tells it to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.mechanisms.coalitions.proposals.outlook import Outlook, Pitch, Verdict
from dermarket.agents.messages import Noted
from dermarket.agents.prosumer import Fleet, Prosumer
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.turns import Own, Rota, asked_on_turns, takes_turn
from dermarket.grid.arrays import Bools, Ints, Values
from dermarket.grid.reach import Reach


class Charter(NamedTuple):
    """The public rules of a pass, in which each DER has one turn."""

    period: int
    number: int
    reach: Reach
    present: Bools  # by DER
    address: Callable[[str], str]  # of the coalition with a name
    most_coalitions: float
    exit_fee: float

    def __repr__(self) -> str:
        return f"pass {self.number}"


class Turn(NamedTuple):
    """Goes from DER to DER. It says how many moves and coalitions there are, and not whose."""

    charter: Charter
    outlook: Outlook
    coalitions: int
    moves: int = 0
    rota: Rota = Rota()


class Invitation(NamedTuple):
    """A DER asks a neighbour to act together."""

    pitch: Pitch


class Reply(NamedTuple):
    """A DER answers Invitation: whether it would hear terms, and its coalition if it has one."""

    interested: Values
    coalition: Values


class Founding(NamedTuple):
    """Two DERs have agreed, and ask the notary for a coalition agent."""

    turn: Turn
    prospect: Any


class ExitEnquiry(NamedTuple):
    """A member asks its coalition how it would fare outside."""

    turn: Turn


class ExitTerms(NamedTuple):
    """A coalition answers ExitEnquiry, and adds what the member needs to invite others."""

    turn: Turn
    proposal: Message
    last: bool  # whether it has no other member
    members: Ints
    pitch: Pitch


class Resignation(NamedTuple):
    """A member leaves on the terms that it was told."""

    turn: Turn


class Nomination(NamedTuple):
    """A member names the outsiders that took up its invitation, and neighbouring coalitions."""

    turn: Turn
    outsiders: Ints
    coalitions: list[str]


class Decided(NamedTuple):
    """Answers Founding, Resignation and Nomination with the turn as it then stands."""

    turn: Turn


class Membership(NamedTuple):
    """A DER's coalition, or "". A coalition tells it this, and it answers MembershipCall so."""

    coalition: Values


class MembershipCall(NamedTuple):
    """Asks a DER which coalition sells for it."""


def _coalition(der: Prosumer, rows: Rows) -> Values:
    return der.coalition if isinstance(der.coalition, str) else pick(der.coalition, rows)


@Prosumer.answers(Membership)
def note_membership(der: Prosumer, news: Membership, rows: Rows) -> Noted:
    """Remember its coalition."""
    if not isinstance(der, Fleet):
        der.coalition = news.coalition
        return Noted()
    if isinstance(der.coalition, str):
        der.coalition = np.full(len(der.numbers), "", object)
    der.coalition[slice(None) if rows is None else rows] = news.coalition
    return Noted()


@Prosumer.answers(MembershipCall)
def tell_membership(der: Prosumer, call: MembershipCall, rows: Rows) -> Membership:
    """Name its coalition."""
    return Membership(_coalition(der, rows))


@Prosumer.answers(Invitation)
def consider(der: Prosumer, invitation: Invitation, rows: Rows) -> Reply:
    """Refuse at once if it has nothing to gain. A member refers the inviter to its coalition."""
    return Reply(invitation.pitch.suits(der, rows), _coalition(der, rows))


@takes_turn(Turn)
def take_turn(own: Own, turn: Turn) -> Protocol[Turn]:
    """As a member, leave or recruit. As an outsider, look for a partner."""
    name = _coalition(own.agent, own.rows)
    name = name if isinstance(name, str) else name[0]
    if name:
        return (yield from _leave_or_recruit(own, turn, turn.charter.address(name)))
    room = turn.coalitions < turn.charter.most_coalitions
    if room and turn.outlook.worth_founding(own.agent, own.rows):
        return (yield from _found(own, turn))
    return turn


def _invite(own: Own, turn: Turn, pitch: Pitch, but: Ints) -> Protocol[tuple[Ints, list[str]]]:
    """Return the neighbours that are outside and interested, and the others' coalitions."""
    neighbours = turn.charter.reach.of(own.number)
    neighbours = neighbours[turn.charter.present[neighbours] & ~np.isin(neighbours, but)]
    if not len(neighbours):
        return neighbours, []
    interested, coalition = yield from poll(neighbours, Invitation(pitch), Reply)
    names = [name for name in dict.fromkeys(coalition.tolist()) if name]
    return neighbours[interested & (coalition == "")], names


def _found(own: Own, turn: Turn) -> Protocol[Turn]:
    """Propose to each interested neighbour, the nearest first, until both would gain."""
    outlook, itself = turn.outlook, np.array([own.number])
    partners, _ = yield from _invite(own, turn, outlook.pitch(None), itself)
    if not len(partners):
        return turn
    mine, *others = yield from outlook.enlist(np.append(itself, partners))
    for other in others:
        pair = np.union1d(itself, other.ders)
        prospect = yield from outlook.weigh([mine, other], pair, own.number)
        if (yield from gains(itself, prospect)) and (yield from gains(other.ders, prospect)):
            return (yield from ask(turn.rota.host, Founding(turn, prospect), Decided)).turn
    return turn


def _leave_or_recruit(own: Own, turn: Turn, address: str) -> Protocol[Turn]:
    terms = yield from ask(address, ExitEnquiry(turn), ExitTerms)
    turn = terms.turn
    ((vote,),) = yield from poll(np.array([own.number]), terms.proposal, Verdict, each=True)
    if vote > 0 or (vote == 0 and terms.last):  # nobody keeps up a coalition for nothing
        return (yield from ask(address, Resignation(turn), Decided)).turn
    outsiders, coalitions = yield from _invite(own, turn, terms.pitch, terms.members)
    if not len(outsiders) and not coalitions:
        return turn
    return (yield from ask(address, Nomination(turn, outsiders, coalitions), Decided)).turn


def votes(ders: Ints, prospect: Any, fee: float = 0.0) -> Protocol[Values]:
    """Put their terms under `prospect` to `ders`, and return each one's vote."""
    return (yield from poll(ders, prospect.proposal(ders, fee), Verdict, each=True)).vote


def gains(der: Ints, prospect: Any, fee: float = 0.0) -> Protocol[bool]:
    """Return whether one DER says that it would gain."""
    return bool((yield from votes(der, prospect, fee))[0] > 0)


asked_on_turns(Invitation, Reply)
asked_on_turns(ExitEnquiry, ExitTerms)
for _kind in (Founding, Resignation, Nomination):
    asked_on_turns(_kind, Decided)
