"""The mechanism `peer`. It has no aggregator: only the peers' clocks, and the record."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from dermarket.agents.ledger import Failure
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism, Opener
from dermarket.agents.mechanisms.peer.accounts import Accounts
from dermarket.agents.mechanisms.peer.negotiation import Progress, Stage
from dermarket.agents.mechanisms.peer.partners import find_pairs, peer_buses
from dermarket.agents.mechanisms.peer.peers import (
    OTHER_PEERS,
    Begin,
    MarketTerms,
    UpstreamPeer,
    UtilityPeer,
)
from dermarket.agents.mechanisms.peer.readings import Contract, Fulfil, PeerStanding, ShowContracts
from dermarket.agents.runtime.actor import Responder
from dermarket.agents.runtime.groups import AgentGroup, SingleAgents
from dermarket.agents.runtime.mail import bundled
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.utility import utility_address
from dermarket.grid.errors import InputError
from dermarket.market.accounts import UPSTREAM
from dermarket.market.clearing.bilateral import PriceRules
from dermarket.market.settings import NonNegative, Settings, Whole

_NO_CONTRACTS = Contract(*np.zeros((2, 0), np.intp), *np.zeros((2, 0)), np.zeros(0, bool))  # type: ignore[call-arg]


class PeerRules(Settings):
    """The keys of `market` under `peer`."""

    fee_per_kwh: NonNegative = 0.0
    """What each side of a trade pays to the grid operator."""
    partner_hops: Whole | None = None
    """The most lines between two partners. By default everyone is everyone's partner."""


@MECHANISMS.add("peer")
class PeerToPeer(Mechanism):
    """Each pair of partners negotiates its own price and quantity."""

    supports: ClassVar = ("several_utilities", "two_sides", "stores")
    refusals: ClassVar = {
        "several_aggregators": "it has no aggregator",
        "flow": "two partners cannot price the lines that all share",
        "forecast_errors": "it has no aggregator to hold the second market",
        "markup": "it has no aggregator to add one",
    }
    settings = PeerRules

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse a reach without a grid, and the keys by which an aggregator allocates."""
        market = setup.settings.market
        if _options(setup).partner_hops is not None and setup.grid is None:
            raise InputError(
                "market.partner_hops: hops are lines of the grid, and the scenario has none. Add a "
                "`grid`, or remove the key."
            )
        if len(setup.buyers) > 1 and (market.supply, market.allocation) != (
            "divisible",
            "least_cost",
        ):
            key = "allocation" if market.supply == "divisible" else "supply"
            raise InputError(
                f"market.{key}: under peer each DER chooses its own buyers. Remove the key."
            )

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add the utilities and the upstream grid as peers."""
        return [_Clock(model, setup)]


def _options(setup: Setup) -> PeerRules:
    options = PeerToPeer.read_options(setup.settings.market.model_extra or {})
    assert isinstance(options, PeerRules)
    return options


class _Clock:
    """Tells the peers that a period has begun, and records what they have agreed when it ends."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        self._model, self._setup, self._options = model, setup, _options(setup)
        rules, ders, buses = setup.settings.market, len(setup.ders), peer_buses(setup)
        self._market = setup.nearest_buyer(buses)
        self._market[ders : ders + len(setup.buyers)] = np.arange(len(setup.buyers))
        others: list[Responder] = [UtilityPeer(model, buyer) for buyer in setup.buyers]
        names = [utility_address(buyer.id) for buyer in setup.buyers]
        if setup.upstream:
            k = float(setup.loss_per_kw(buses[-1:])[self._market[-1], 0])
            others.append(UpstreamPeer(model, setup.upstream, k))
            names.append(UPSTREAM)
        members = [SingleAgents(others, np.arange(len(others)))]
        self._others = AgentGroup(OTHER_PEERS, model.post, np.array(names, dtype=object), members)
        model.post.always_online.add(OTHER_PEERS)
        model.post.place(OTHER_PEERS, buses[ders:])
        pairs = find_pairs(setup, self._options.partner_hops)
        prices = PriceRules(rules.price_floor, rules.price_cap, self._options.fee_per_kwh)
        self._terms = MarketTerms(prices, pairs.resale, rules.max_rounds, ders)
        self._resells = pairs.resells
        self._order = np.append(2 * np.arange(len(buses)), pairs.order)
        self._partner = np.append(np.full(len(buses), -1), pairs.partner)

    def begin_period(self, period: int) -> None:
        """Start every peer that is online, with the list of its partners."""
        peer, ders = self._order // 2, self._terms.ders
        for group, own, first in (
            (self._model.ders, peer < ders, 0),
            (self._others, peer >= ders, ders),
        ):
            columns = peer, self._market[peer], self._resells[peer], self._order, self._partner
            rows: list[Any] = [column[own] for column in columns]
            group.prompt(Begin(period, self._terms, *rows), peer[own] - first)

    def end_period(self, period: int) -> None:
        """Record the contracts, unless some peers never finished."""
        model, setup, ledger = self._model, self._setup, self._model.ledger
        groups, asked = (model.ders, self._others), ShowContracts(period)
        mails = bundled(mail for group in groups for mail in group.prompt_for_record(asked))
        shown = {type(mail.message): mail.message for mail in mails}
        standing, contracts = shown[PeerStanding], shown.get(Contract, _NO_CONTRACTS)
        for buyer in setup.buyers:
            ledger.rounds[buyer.id] = int(standing.rounds.max())
        if progress := shown.get(Progress):
            group = np.unique(progress.order, return_inverse=True)[1]
            ledger.record("negotiation", group=group, **dict(list(progress._asdict().items())[1:]))
        silent = np.ones(len(setup.ders), dtype=bool)
        silent[model.post.online(DERS)] = False
        unheard = contracts.partner[contracts.silent] // 2
        silent[unheard[unheard < len(silent)]] = True
        if status := self._failure(standing, nobody=bool(silent.all() and contracts.silent.all())):
            ledger.failure = Failure(status, int(silent.sum()))
            return
        if silent.any() or len(unheard):
            ledger.warn("Some peers did not answer their partners, who traded without them.")
        accounts = Accounts(setup, self._market, self._options.fee_per_kwh, contracts, standing)
        meters = {type(mail.message): mail for mail in model.ders.prompt_for_record(Fulfil(period))}
        accounts.record(ledger, meters, int(silent.sum()))
        if accounts.unserved and self._terms.resale:
            ledger.warn("Some demand found too little supply in reach. Raise market.partner_hops.")
        elif accounts.unserved:
            ledger.warn(
                "Supply fell short, so the buyers bid each other up to market.price_cap. The open "
                "market would stop at the dearest seller's price. Check that the cap is realistic."
            )
        elif (contracts.kw > 0).any() and not standing.marginal.any():
            ledger.warn(
                "Demand ends exactly at a step of supply, so a range of prices would clear, and "
                "the peers agreed on one of them. The open market takes the lowest."
            )
        if len(setup.buyers) > 1 and setup.grid is not None:
            ledger.warn(
                "Under peer a seller bears its losses as far as the nearest utility, whoever buys. "
                "With several utilities that leaves out the rest of the way."
            )

    @staticmethod
    def _failure(standing: PeerStanding, nobody: bool) -> str:
        if nobody or (standing.stage < Stage.AGREED).any():
            return "no_answer"
        return "unsettled" if (standing.stage == Stage.OUT_OF_ROUNDS).any() else ""
