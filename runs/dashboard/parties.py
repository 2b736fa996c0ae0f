"""Who writes and gets messages: what each is called, its lane, and where it is on the map."""

import re
from typing import NamedTuple

import numpy as np

from dermarket.agents.addresses import market_bus
from dermarket.agents.grid_operator import OPERATOR
from dermarket.agents.mechanisms.consensus.gossip import BUSES
from dermarket.agents.runtime.post import Post, Sent
from dermarket.agents.runtime.protocol import DERS
from dermarket.agents.seller_group import group_address
from dermarket.agents.utility import utility_address
from dermarket.grid.arrays import Ints
from dermarket.market.accounts import UPSTREAM
from dermarket.runs.result import Result
from dermarket.runs.views.coalitions import group_colours
from dermarket.runs.views.theme import BLACK

LANES = ("Buyers", "Operator", "Aggregator", "Coalitions", "Clusters", "Others", "Buses", "DERs")
_GROUP = re.compile(group_address(".*", "(.*?)"), re.DOTALL)
_PLURALS = {"DERs": "DERs", "Buses": "buses", "Buyers": "buyers"}


class Correspondent(NamedTuple):
    """An agent. Its `node` counts the buses and then the DERs, and is negative off the grid."""

    name: str
    lane: str
    node: int


class End(NamedTuple):
    """One end of a bundle: the number of each message's party, and their lane."""

    parties: Ints
    lane: str


class Parties:
    """Numbers the agents of a replay: the DERs first, and others as they turn up."""

    def __init__(self, result: Result, post: Post) -> None:
        self._setup = setup = result.scenario.setup
        self._groups, self._ders = post.group_ids, len(setup.ders)
        self._buses = len(setup.grid.buses) if setup.grid else 0
        self._others: list[Correspondent] = []
        self._numbers: dict[str, int] = {}
        self._members: dict[str, Ints] = {}
        self._colours = group_colours(result)
        self._lane = "Clusters" if "clusters" in result.tables else "Coalitions"
        # At bus prices sales are pooled, so a message is for no one utility.
        several = len(setup.buyers) > 1 and not setup.flow
        self.utilities = [buyer.id for buyer in setup.buyers] * several
        self.off_grid: list[tuple[str, str]] = []  # the name and colour of node -1, -2 and so on

    def ends(self, sent: Sent) -> tuple[End, End]:
        """Return the senders and the recipients of `sent`."""
        letter = sent.letter
        first, second = (
            self._end(address, numbers, letter.size)
            for address, numbers in zip(letter[:2], letter.ends, strict=True)
        )
        return first, second

    def __getitem__(self, number: int) -> Correspondent:
        if number < self._ders:
            return Correspondent(self._setup.ders.ids[number], "DERs", self._buses + number)
        return self._others[number - self._ders]

    def call(self, numbers: Ints) -> str:
        """Return the name of one party, or how many there are. `numbers` are distinct."""
        if len(numbers) == 1:
            return self[int(numbers[0])].name
        return f"{len(numbers):,} {_PLURALS.get(self[int(numbers[0])].lane, 'agents')}"

    def _end(self, address: str, numbers: Ints | None, size: int) -> End:
        if numbers is None or address not in self._groups:
            number = self._number(address)
            return End(np.full(size, number), self[number].lane)
        if address != DERS:
            if address not in self._members:
                self._members[address] = np.array(list(map(self._number, self._groups[address])))
            numbers = self._members[address][numbers]
        return End(numbers, "Buses" if address == BUSES else self[int(numbers[0])].lane)

    def _number(self, address: str) -> int:
        if address not in self._numbers:
            name, lane, bus = self._identify(address)
            if bus is None or not self._buses:
                label = name.removeprefix("the "), self._colours.get(name, BLACK)
                if name in self._colours and not name.startswith(("coalition", "cluster")):
                    name = f"coalition {name}"
                self.off_grid += [label] * (label not in self.off_grid)
                bus = -1 - self.off_grid.index(label)
            name = "the coalition" if name == "coalition" else name
            self._numbers[address] = self._ders + len(self._others)
            self._others.append(Correspondent(name, lane, int(bus)))
        return self._numbers[address]

    def _identify(self, address: str) -> tuple[str, str, int | None]:
        """Return the name, the lane and any bus of the agent at `address`."""
        setup = self._setup
        for buyer in setup.buyers:
            if address == utility_address(buyer.id):
                home = market_bus(setup) if setup.grid else None
                name = address if buyer.id else "the loads' account"
                return name, "Buyers", home if buyer.bus is None else buyer.bus
        if group := _GROUP.fullmatch(address):
            named = (name for name in self._colours if address.startswith(group_address("", name)))
            return max(named, key=len, default=group[1]), self._lane, None
        if address == UPSTREAM and setup.upstream:
            return "the upstream grid", "Buyers", setup.upstream.bus or 0
        if address.startswith("bus "):
            return address, "Buses", setup.grid.bus_number.get(address[4:]) if setup.grid else None
        if address == "aggregator" or address.startswith("residual for "):
            return "the aggregator", "Aggregator", None
        if address.startswith("aggregator "):
            return address, "Aggregator", None
        if address == OPERATOR:
            return "the grid operator", "Operator", None
        return "the notary" if address == "notary" else address, "Others", None
