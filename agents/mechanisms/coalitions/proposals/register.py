"""A coalition agent's part: it keeps its register, admits, merges, and ends when it is empty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.coalitions.proposals.members import (
    Decided,
    ExitEnquiry,
    ExitTerms,
    Founding,
    Membership,
    Nomination,
    Resignation,
    Turn,
    gains,
    votes,
)
from dermarket.agents.mechanisms.coalitions.proposals.outlook import MoveMade, Party
from dermarket.agents.messages import Noted
from dermarket.agents.runtime.mail import Mail
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol, ask, poll
from dermarket.agents.simulation import Simulation
from dermarket.agents.turns import go_round, mail_of
from dermarket.grid.arrays import Ints
from dermarket.market.streams import stream


class MergerEnquiry(NamedTuple):
    """One coalition asks another what it would bring to a merger."""

    turn: Turn


class MergerTerms(NamedTuple):
    """A coalition answers MergerEnquiry. It has no party to offer while a member is absent."""

    turn: Turn
    party: Party | None


class Absorbed(NamedTuple):
    """Tells a coalition that all its members have gone over to the sender."""


class Association(Participant):
    """A coalition that its members founded. A subclass says what it does for them.

    `register` has all its members, and `party` those that are present in this period.
    """

    label: str
    register: Ints
    party: Party
    _record: Callable[[MoveMade], None]
    _seen = (0, 0)  # the pass and the moves at which it last looked at the market
    _dissolved = False

    def enrol(self, members: Ints, record: Callable[[MoveMade], None]) -> Protocol[None]:
        """Begin with `members`, and with where to write down moves."""
        self.register, self._record = members, record
        self._refused: set[int | str] = set()
        yield from poll(members, Membership(self.label), Noted)

    def represent(self, party: Party) -> None:
        """Take `party` as how its members stand when the next pass begins."""
        self.party, self._seen = party, (0, 0)
        self._refused.clear()

    def step(self) -> None:
        """Work through the inbox. Once dissolved, leave as soon as its last mail is through."""
        super().step()
        if self._dissolved and not self._mailbox.has_timers:
            self.remove()

    def exit_terms(self, enquiry: ExitEnquiry, der: int) -> Protocol[ExitTerms]:
        """Tell a member how it would fare outside."""
        turn = yield from self._catch_up(enquiry.turn)
        party, leaver = self.party, np.array([der])
        self._exit = yield from turn.outlook.weigh(
            [party], party.ders[party.ders != der], self.label
        )
        proposal = self._exit.proposal(leaver, self._fee(turn))
        last, pitch = len(self.register) == 1, turn.outlook.pitch(party)
        return ExitTerms(turn, proposal, last, party.ders, pitch)

    def release(self, resignation: Resignation, der: int) -> Protocol[Decided]:
        """Let a member go."""
        turn, leaver = resignation.turn, np.array([der])
        yield from poll(leaver, Membership(""), Noted)
        self.register = self.register[self.register != der]
        self._dissolved = not len(self.register)
        move = MoveMade("leave", leaver, self.label, "", self._exit, self._fee(turn))
        return Decided(
            self._made(move, turn._replace(coalitions=turn.coalitions - self._dissolved))
        )

    def consider(self, nomination: Nomination, der: int) -> Protocol[Decided]:
        """Put terms to each outsider and coalition, unless they came to nothing in this pass."""
        turn, outsiders, names = nomination
        new = np.array([n for n in outsiders.tolist() if n not in self._refused], np.intp)
        for party in (yield from turn.outlook.enlist(new)) if len(new) else ():
            self._refused.add(int(party.ders[0]))
            turn = yield from self._admit(turn, party)
        for name in names:
            if name not in self._refused and len(self.party.ders) == len(self.register):
                self._refused.add(name)
                turn = yield from self._merge(turn, name)
        return Decided(turn)

    def merger_terms(self, enquiry: MergerEnquiry, sender: str) -> Protocol[MergerTerms]:
        """Say what it would bring, if all its members are there to vote."""
        turn = yield from self._catch_up(enquiry.turn)
        return MergerTerms(turn, self.party if len(self.party.ders) == len(self.register) else None)

    def dissolve(self, mail: Mail, rows: Ints) -> None:
        """End, now that its members are another's."""
        self.register, self._dissolved = self.register[:0], True

    def _admit(self, turn: Turn, outsider: Party) -> Protocol[Turn]:
        """Take in an outsider that gains, if no member loses."""
        hosts = self.party.ders
        if len(self.register) >= turn.outlook.most_members:
            return turn
        members = np.union1d(hosts, outsider.ders)
        prospect = yield from turn.outlook.weigh([self.party, outsider], members, self.label)
        if not (yield from gains(outsider.ders, prospect)):
            return turn
        if ((yield from votes(hosts, prospect)) < 0).any():
            return turn
        yield from self._take_in(outsider.ders)
        return self._made(MoveMade("join", outsider.ders, "", self.label, prospect), turn)

    def _merge(self, turn: Turn, name: str) -> Protocol[Turn]:
        """Absorb a coalition, if nobody loses, somebody gains, and nobody would then leave."""
        address = turn.charter.address(name)
        turn, other = yield from ask(address, MergerEnquiry(turn), MergerTerms)
        if other is None or len(self.register) + len(other.ders) > turn.outlook.most_members:
            return turn
        members = np.union1d(self.party.ders, other.ders)
        prospect = yield from turn.outlook.weigh([self.party, other], members, self.label)
        said = yield from votes(members, prospect)
        if (said < 0).any() or not said.any():
            return turn
        merged = turn.outlook.after(prospect)
        for der in members[:, None]:
            leaving = yield from merged.weigh([prospect.party], members[members != der], self.label)
            if (yield from gains(der, leaving, turn.charter.exit_fee)):
                return turn
        yield from self._take_in(other.ders)
        self.write([mail_of([Absorbed()], 0, [0], address)])
        move = MoveMade("merge", other.ders, name, self.label, prospect)
        return self._made(move, turn._replace(coalitions=turn.coalitions - 1))

    def _take_in(self, ders: Ints) -> Protocol[None]:
        self.register = np.union1d(self.register, ders)
        yield from poll(ders, Membership(self.label), Noted)

    def _fee(self, turn: Turn) -> float:
        return turn.charter.exit_fee * (len(self.party.ders) > 1)

    def _catch_up(self, turn: Turn) -> Protocol[Turn]:
        """Revise its own plan if others have moved, so that no move is credited with that gain."""
        if not turn.moves or self._seen == (turn.charter.number, turn.moves):
            return turn
        prospect = yield from turn.outlook.weigh([self.party], self.party.ders, self.label)
        return self._adopt(prospect, turn)

    def _adopt(self, prospect: Any, turn: Turn) -> Turn:
        self.party, self._seen = prospect.party, (turn.charter.number, turn.moves)
        return turn._replace(outlook=turn.outlook.after(prospect))

    def _made(self, move: MoveMade, turn: Turn) -> Turn:
        self._record(move)
        return self._adopt(move.prospect, turn._replace(moves=turn.moves + 1))

    def begin(self, founding: Founding, record: Callable[[MoveMade], None]) -> Protocol[Turn]:
        """Come into being with the two DERs that have agreed."""
        turn, prospect = founding
        yield from self.enrol(prospect.party.ders, record)
        move = MoveMade("found", self.register, "", self.label, prospect)
        return self._made(move, turn._replace(coalitions=turn.coalitions + 1))


Association.answers(ExitEnquiry)(Association.exit_terms)
Association.answers(Resignation)(Association.release)
Association.answers(Nomination)(Association.consider)
Association.answers(MergerEnquiry)(Association.merger_terms)
Association.receives(Absorbed)(Association.dissolve)


class Pass(NamedTuple):
    """Asks the notary to give each DER that is present a turn. It answers with the last Turn."""

    turn: Turn


class Notary(Participant):
    """Creates a coalition's agent when two DERs ask for one, and keeps no note of it.

    `create` takes the founders, and returns the agent under a name that is still free. The notary
    also draws lots for the order of turns, which is the same in every pass of a period.
    """

    def __init__(
        self,
        model: Simulation,
        seed: int,
        create: Callable[[Ints], Association],
        record: Callable[[MoveMade], None],
    ) -> None:
        super().__init__(model, "notary", model.post)
        self.seed, self.create, self.record = seed, create, record


@Notary.answers(Pass)
def begin_pass(notary: Notary, request: Pass, sender: str) -> Protocol[Turn]:
    """Send the turn on its way, and return it once every DER has had it."""
    charter = request.turn.charter
    order = stream(notary.seed, "formation", charter.period).random(len(charter.present)).argsort()
    return go_round(notary, order[charter.present[order]], request.turn)


@Notary.answers(Founding)
def found(notary: Notary, founding: Founding, der: int) -> Protocol[Decided]:
    """Bring a coalition into being."""
    coalition = notary.create(founding.prospect.party.ders)
    return Decided((yield from coalition.begin(founding, notary.record)))
