"""What a market mechanism is."""

import typing
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dermarket.agents.aggregator import Aggregator, Clients
from dermarket.agents.mechanisms.communities import with_community
from dermarket.agents.mechanisms.support import check_support
from dermarket.agents.networks.ac import AcPrices
from dermarket.agents.networks.base import Network
from dermarket.agents.networks.flow import BusPrices
from dermarket.agents.networks.per_utility import PricePerUtility, check_pooling
from dermarket.agents.runtime.protocol import DERS, Protocol
from dermarket.agents.session import Trade, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.stages.delivery import Balancing, Storing
from dermarket.agents.stages.each_utility import MarketForEach
from dermarket.agents.stages.markup import Markup
from dermarket.agents.stages.two_sides import TwoSides
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import Utility
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome
from dermarket.market.registry import Registry
from dermarket.market.settings import Settings


class Opener(typing.Protocol):
    """An agent that acts when a period begins, without waiting for a message.

    If it has an `end_period(period)`, that is called once the post is idle, to keep the record.
    """

    def begin_period(self, period: int) -> None:
        """Start the work of `period`."""


class Mechanism:
    """A way of trading. Subclass it, write `trade`, and add it to `MECHANISMS`.

    An instance is part of the aggregator, and knows no more than that agent does. With several
    utilities there is one for each, which trades with the DERs that are assigned to it.
    """

    # Names from `support.FEATURES`, and for those that it lacks, perhaps the reason.
    supports: ClassVar[Collection[str]] = (
        "several_utilities",
        "stores",
        "forecast_errors",
        "markup",
    )
    refusals: ClassVar[Mapping[str, str]] = {}
    # Pairs from `support.CONFLICTS` that do go together under it.
    resolves: ClassVar[Collection[tuple[str, str]]] = ()
    # Whether it plans a horizon, so that stores buy and EVs charge.
    looks_ahead: ClassVar[bool] = False
    # Its own keys of the `market` block. An instance has their values as `options`.
    settings: ClassVar[type[Settings]] = Settings
    # Its own columns of ders.csv, with their defaults. Each DER has its cells in `der.columns`.
    columns: ClassVar[Mapping[str, float | str]] = {}
    # The block of a scenario that chooses it, if `market.mechanism` does not.
    block: ClassVar[str] = ""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        """Take the public rules from `setup`, and add to `model` any agents that it needs."""
        self.options: Any = self.read_options(setup.settings.market.model_extra or {})
        self.network = self.network_model(setup)(model, setup)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the prices and settle the sales of one period."""
        raise NotImplementedError

    @classmethod
    def read_options(cls, keys: Mapping[str, Any]) -> Settings:
        """Return its settings, from those of `keys` that are its own."""
        own = cls.settings.model_fields
        return cls.settings.model_validate({key: keys[key] for key in keys if key in own})

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Raise an InputError that names the key and the reason, if `setup` cannot be traded."""

    @classmethod
    def trades_jointly(cls, setup: Setup) -> bool:
        """Return whether one instance trades with all utilities at once."""
        return setup.flow

    @classmethod
    def follows_grid(cls, setup: Setup) -> bool:
        """Return whether its messages go along the lines."""
        return setup.settings.messages.route == "grid"

    @classmethod
    def network_model(cls, setup: Setup) -> type[Network]:
        """Return what clears its orders."""
        if setup.flow:
            return AcPrices if setup.ac else BusPrices
        allocates = len(setup.buyers) > 1 or setup.settings.market.allocation != "least_cost"
        return PricePerUtility if allocates and cls.trades_jointly(setup) else Network

    @classmethod
    def validate(cls, setup: Setup, name: str) -> None:
        """Refuse what it does not support, what its network does not, and what `check` does."""
        check_support(setup, name, cls.supports, cls.refusals, cls.resolves)
        cls.network_model(setup).check(setup)
        if (allocation := setup.settings.market.allocation) != "least_cost":
            if setup.two_sided:
                raise InputError(
                    f"market.allocation: {allocation} is the paper's way for fixed demands and "
                    "prices from 0, and this market has two sides. Remove the key."
                )
            if len(setup.buyers) == 1 and not cls.trades_jointly(setup):
                raise InputError(
                    f"market.allocation: under {name} with one utility there is nothing to "
                    "allocate. Remove the key."
                )
            check_pooling(setup)
        cls.check(setup)

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add the agents that it needs beside the DERs, and return those that open a period.

        By default they are an aggregator that runs `trade`, the utilities and the upstream grid.
        """
        if len(setup.buyers) == 1 or cls.trades_jointly(setup):
            trade: Trade = cls(model, setup).trade
        else:
            trade = MarketForEach([cls(model, setup).trade for _ in setup.buyers]).trade
        clients = {DERS: Clients(np.arange(len(setup.ders)), needed=setup.upstream is None)}
        utilities = {number: buyer.id for number, buyer in enumerate(setup.buyers)}
        name, trade = "aggregator", with_community(with_stages(trade, setup), model, setup)
        return [
            Aggregator(model, setup, name, clients, utilities, trade),
            *(Utility(model, n, buyer, name) for n, buyer in enumerate(setup.buyers) if buyer.id),
            *([Upstream(model, setup, name)] if setup.upstream else []),
        ]


def with_stages(trade: Trade, setup: Setup) -> Trade:
    """Return `trade` with what the scenario has before and after it."""
    if setup.has_demand_orders:
        trade = TwoSides(trade, setup).trade
    if setup.ders.uncertain:
        trade = Balancing(trade, len(setup.buyers), setup.ders.stores).trade
    if setup.ders.stores:
        trade = Storing(trade).trade
    return Markup(trade).trade if setup.settings.market.markup else trade


MECHANISMS: Registry[type[Mechanism]] = Registry("mechanism")
"""Subclasses of `Mechanism`, which `market.mechanism` chooses by name."""
