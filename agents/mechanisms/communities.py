"""Prosumers found and join communities by proposal, on the protocol that coalitions use.

Each goes by the saving that the paid rule would give it over the run, on its expected profile.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.bidder import Rows
from dermarket.agents.mechanisms.coalitions.proposals.members import (
    Charter,
    Membership,
    MembershipCall,
    Turn,
)
from dermarket.agents.mechanisms.coalitions.proposals.outlook import MoveMade, Party, Verdict
from dermarket.agents.mechanisms.coalitions.proposals.register import Association, Notary, Pass
from dermarket.agents.mechanisms.day_ahead.buyers import TariffRequest
from dermarket.agents.messages import Noted
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.session import Trade, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.stages.community import Community
from dermarket.agents.stages.group_costs import GroupPlanner
from dermarket.agents.turns import asked_on_turns
from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.grid.reach import Reach
from dermarket.market.accounts import UPSTREAM
from dermarket.market.community.bills import Retail
from dermarket.market.community.rules import CommunityRules
from dermarket.market.community.settlement import fixed_bills
from dermarket.market.tariffs import UpstreamTariff

_MOST_PASSES = 30


def with_community(
    trade: Trade, model: Simulation, setup: Setup, planner: GroupPlanner | None = None
) -> Trade:
    """Return `trade` with the books of the scenario's community, if it has one."""
    if (rules := setup.settings.community) is None:
        return trade
    form = CommunityFormation(model, setup).form if rules.formation == "proposals" else None
    return Community(trade, setup, planner, form).trade


class ProfileCall(NamedTuple):
    """Asks a prosumer what it expects to give less what it takes, in each period of the run."""

    periods: int


class Profile(NamedTuple):
    """Answers ProfileCall."""

    net_kw: Values


class SavingsProposal(NamedTuple):
    """What a prosumer saves as things are, and what it would save. It answers with a Verdict."""

    now: Values
    then: Values
    negligible: float


@Prosumer.answers(ProfileCall)
def _tell_profile(der: Prosumer, call: ProfileCall, rows: Rows) -> Profile:
    if der.expected_kw is None:
        der.expected_kw = np.array(
            [
                sum((one.offer(period).least_kw for one in der.devices), der.forecast_kw(period))
                for period in range(call.periods)
            ]
        ).T
    return Profile(der.expected_kw if rows is None else der.expected_kw[rows])


@Prosumer.answers(SavingsProposal)
def _judge(der: Prosumer, proposal: SavingsProposal, rows: Rows) -> Verdict:
    gain = proposal.then - proposal.now
    return Verdict(np.sign(gain) * (abs(gain) > proposal.negligible))


asked_on_turns(ProfileCall, Profile)
asked_on_turns(SavingsProposal, Verdict)


class _Stake(NamedTuple):
    net_kw: Floats
    saving: Floats


class SavingsProspect(NamedTuple):
    """What `ders` save before and after a move, and the community that it makes."""

    ders: Ints
    terms: SavingsProposal
    party: Party

    def proposal(self, ders: Ints, fee: float = 0.0) -> SavingsProposal:
        """Return the rows of `ders`."""
        rows, (now, then, negligible) = self.ders.searchsorted(ders), self.terms
        return SavingsProposal(now[rows], then[rows] - fee, negligible)

    def __repr__(self) -> str:
        return f"[a community of {len(self.party.ders)}]"


@dataclass(frozen=True, eq=False)
class TariffOutlook:
    """The tariff and the rules. No community's saving depends on what the others do."""

    retail: Retail
    rules: CommunityRules
    periods: int

    def __repr__(self) -> str:
        return "[the tariff]"

    @property
    def most_members(self) -> float:
        """The largest community that may form."""
        return self.rules.most_members

    def worth_founding(self, der: Prosumer, rows: Rows) -> bool:
        """Return True: without the other's profile, nobody can rule out a gain."""
        return True

    def suits(self, der: Prosumer, rows: Rows) -> bool:
        """Return True, for the same reason."""
        return True

    def pitch(self, party: Party | None) -> Self:
        """Return what an invitation says, which is only the tariff and the rules."""
        return self

    def after(self, prospect: SavingsProspect) -> Self:
        """Return itself, since a move changes no tariff."""
        return self

    def enlist(self, ders: Ints) -> Protocol[list[Party]]:
        """Ask outsiders for their profiles."""
        (net_kw,) = yield from poll(ders, ProfileCall(self.periods), Profile)
        rows = np.arange(len(ders))[:, None]
        return [Party(ders[row], _Stake(net_kw[row], np.zeros(1))) for row in rows]

    def weigh(
        self, parties: Sequence[Party], members: Ints, asker: str | int
    ) -> Protocol[SavingsProspect]:
        """Return what `members` would save as a community, and what all save now."""
        yield from ()  # the profiles say all
        ders = np.concatenate([party.ders for party in parties])
        order, columns = ders.argsort(), zip(*(party.assets for party in parties), strict=True)
        net_kw, now = (np.concatenate(column)[order] for column in columns)
        alone, then = self.retail.bill(net_kw), np.zeros(len(ders))
        inside = np.isin(ders[order], members)
        if len(members) > 1:
            bill = fixed_bills(net_kw[inside], self.retail, self.rules, self.rules.sharing).bill
            then[inside] = alone[inside].sum(axis=1) - bill
        terms = SavingsProposal(now, then, 1e-7 * float(np.abs(alone).sum()) + 1e-12)
        party = Party(members, _Stake(net_kw[inside], then[inside]))
        return SavingsProspect(ders[order], terms, party)


class NewPass(NamedTuple):
    """Tells a community that a pass begins, and who takes part."""

    charter: Charter
    outlook: TariffOutlook


class EnergyCommunity(Association):
    """A community that its members founded. It knows their profiles."""

    def __init__(self, model: Simulation, label: str) -> None:
        super().__init__(model, label, model.post)
        self.label = label


@EnergyCommunity.answers(NewPass)
def _take_stock(community: EnergyCommunity, news: NewPass, sender: str) -> Protocol[Noted]:
    members = community.register[news.charter.present[community.register]]
    parties = yield from news.outlook.enlist(members)
    community.represent((yield from news.outlook.weigh(parties, members, community.label)).party)
    return Noted()


class CommunityFormation:
    """The aggregator's part: it starts passes until one brings no move, and asks who is where."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        assert setup.settings.community is not None
        self._model, self._rules = model, setup.settings.community
        self._reach = Reach(None, np.zeros(len(setup.ders), np.intp), 0)
        self._numbers, self._moves = count(1), count(1)
        self._notary = Notary(model, setup.settings.seed, self._create, self._record).name

    def form(self, session: TradingSession) -> Protocol[NDArray[np.object_]]:
        """Return each DER's community, or "" for one that stays alone."""
        periods, present = self._model.periods, np.isin(range(len(session.ids)), session.ders)
        tariff = yield from ask(UPSTREAM, TariffRequest(range(periods)), UpstreamTariff)
        retail = Retail(*tariff[:4], session.rules.price_cap, session.hours)
        outlook = TariffOutlook(retail, self._rules, periods)
        labels, moved = np.full(len(present), "", object), True
        for number in range(1, _MOST_PASSES + 2):
            (labels[present],) = yield from poll(session.ders, MembershipCall(), Membership)
            if not moved or number > _MOST_PASSES:
                break
            names = sorted(set(labels) - {""})
            charter = Charter(session.period, number, self._reach, present, str, np.inf, 0.0)
            yield from together([ask(name, NewPass(charter, outlook), Noted) for name in names])
            request = Pass(Turn(charter, outlook, len(names)))
            moved = bool((yield from ask(self._notary, request, Turn)).moves)
        if moved:
            self._model.ledger.warn(
                f"Members still moved between communities after {_MOST_PASSES} passes. The bills "
                "are those of the communities as they then stood."
            )
        return labels

    def _create(self, founders: Ints) -> EnergyCommunity:
        return EnergyCommunity(self._model, f"community {next(self._numbers)}")

    def _record(self, move: MoveMade) -> None:
        ledger, terms = self._model.ledger, move.prospect.proposal(move.movers)
        ledger.record(
            "community_moves",
            move=next(self._moves),
            action=move.action,
            der=ledger.der_ids[move.movers],
            left=move.left,
            community=move.entered,
            saving_before=terms.now,
            saving_after=terms.then,
        )
