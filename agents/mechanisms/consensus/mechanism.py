"""The mechanism `consensus`, which wires the buses to their neighbours."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from dermarket.agents.feedback import Outcomes
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism, Opener
from dermarket.agents.mechanisms.consensus.bus import Bus
from dermarket.agents.mechanisms.consensus.election import Candidate
from dermarket.agents.mechanisms.consensus.gossip import Gossip
from dermarket.agents.mechanisms.consensus.local import Connections
from dermarket.agents.mechanisms.consensus.records import Records
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import Utility
from dermarket.grid.arrays import Ints
from dermarket.market.settings import Settings
from dermarket.market.streams import stream

_WAIT_STEPS = 8  # before standing, for each doubling of the number of higher lots


class ConsensusRules(Settings):
    """The settings of `consensus`."""

    consensus: Literal["gossip", "tree"] = "gossip"
    """Whether buses find the price by averaging with their neighbours, or by sums up a tree."""


@MECHANISMS.add("consensus")
class Consensus(Mechanism):
    """The open market's price, found by buses that hear only their neighbours."""

    settings: ClassVar = ConsensusRules
    supports: ClassVar = ("two_sides", "stores")
    refusals: ClassVar = {
        "several_utilities": "the buses agree on one price, and each utility would need its own",
        "several_aggregators": "it has no aggregator",
        "flow": "the buses agree on one price, and flows would give each its own",
        "forecast_errors": "no aggregator is there to hold the second market",
        "markup": "no aggregator is there to add one",
    }

    @classmethod
    def follows_grid(cls, setup: Setup) -> bool:
        """Return True wherever there are lines to follow."""
        return setup.grid is not None or super().follows_grid(setup)

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add an agent for each bus, the utility and the upstream grid. No grid is one bus."""
        ders, (buyer,), rules = setup.ders, setup.buyers, setup.settings.market
        ids = np.array(setup.grid.buses if setup.grid else ["local"], dtype=object)
        names, count, ends = "bus " + ids, len(ids), _line_ends(setup)
        records = Records(model.ledger, setup, ids, names)
        options: Any = cls.read_options(rules.model_extra or {})
        gossips = options.consensus == "gossip"
        gossip = Gossip(model.post, names, ends, rules, records) if gossips else None

        # The bus of the upstream grid wins an election, then that of the utility, then any by lot.
        priority = stream(setup.settings.seed, "election").permutation(count)
        utility_bus = upstream_bus = None
        if buyer.id:
            priority[utility_bus := buyer.bus or 0] += count
            Utility(model, 0, buyer, names[utility_bus])
        if setup.upstream:
            priority[upstream_bus := setup.upstream.bus or 0] += 2 * count
            Upstream(model, setup, names[upstream_bus])

        at_bus = np.zeros(len(ders), np.intp) if ders.bus is None or not setup.grid else ders.bus
        prosumers, stores = ders.prosumers, ders.stores
        outcomes, buses = Outcomes(setup, model.ledger), []
        for number, (own, lines) in enumerate(
            zip(_by_bus(at_bus, count), _by_bus(ends[:, 0], count), strict=True)
        ):
            utility = buyer.id if number == utility_bus else ""
            connections = Connections(own, prosumers[own], stores, utility, number == upstream_bus)
            above = max(count - int(priority[number]), 0)
            candidate = Candidate(int(priority[number]), _WAIT_STEPS * above.bit_length())
            place = number, names[number], names[ends[lines, 1]].tolist(), candidate
            buses.append(Bus(model, *place, connections, rules, gossip, records, outcomes))
        return [records, *buses]


def _line_ends(setup: Setup) -> Ints:
    """Return a sorted row for each bus and neighbour. Parallel lines count once."""
    if setup.grid is None:
        return np.empty((0, 2), np.intp)
    pairs = np.column_stack([setup.grid.from_bus, setup.grid.to_bus])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)


def _by_bus(bus: Ints, count: int) -> list[Ints]:
    """Return for each bus the rows that name it, rising."""
    order = bus.argsort(kind="stable")
    return np.split(order, bus[order].searchsorted(np.arange(1, count)))
