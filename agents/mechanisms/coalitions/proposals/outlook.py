"""What formation by proposal needs to know about payoffs, whatever they come from."""

import typing
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from dermarket.agents.bidder import Rows
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.letters import Message
from dermarket.agents.runtime.protocol import Protocol
from dermarket.grid.arrays import Ints, Values


class Party(NamedTuple):
    """A coalition's members or one outsider, with what they bring to a proposal."""

    ders: Ints  # rising
    assets: Any  # whatever the outlook needs

    def __repr__(self) -> str:
        return f"[{len(self.ders)} DERs]"


class Verdict(NamedTuple):
    """A DER answers a proposal: 1 if it would gain, −1 if it would lose, else 0."""

    vote: Values


class Prospect(typing.Protocol):
    """What it would bring if some parties regrouped."""

    @property
    def party(self) -> Party:
        """The coalition that would result."""

    def proposal(self, ders: Ints, fee: float = 0.0) -> Message:
        """Return the terms with a row for each of `ders`. A DER answers them with a Verdict."""


class Pitch(typing.Protocol):
    """What an invitation says, so that a DER with nothing to gain can refuse at once."""

    def suits(self, der: Prosumer, rows: Rows) -> Values:
        """Return false only if the DER could not gain by it."""


class Outlook(typing.Protocol):
    """What everybody knows of the market. It goes from DER to DER with the turn."""

    @property
    def most_members(self) -> float:
        """The largest coalition whose profit can be shared."""

    def worth_founding(self, der: Prosumer, rows: Rows) -> bool:
        """Return false only if every pair that gains with this DER has another to propose it."""

    def pitch(self, party: Party | None) -> Pitch:
        """Return what a coalition's invitations say, or those of a DER that is in none."""

    def enlist(self, ders: Ints) -> Protocol[list[Party]]:
        """Ask outsiders for what they would bring, and return a party for each."""

    def weigh(
        self, parties: Sequence[Party], members: Ints, asker: str | int
    ) -> Protocol[Prospect]:
        """Return the prospect if `members` were a coalition, and the rest of `parties` outside."""

    def after(self, prospect: Any) -> Self:
        """Return the outlook once one of its prospects has come about."""


class MoveMade(NamedTuple):
    """A move that was made, for the record."""

    action: str  # found, join, leave or merge
    movers: Ints
    left: str
    entered: str
    prospect: Any
    fee: float = 0.0
