"""The messages that go down a tree of buses, and the sums that come back."""

from typing import NamedTuple

from dermarket.agents.mechanisms.consensus.gossip import GossipRules
from dermarket.grid.arrays import Floats
from dermarket.market.clearing.consensus import BalancingRule, OrderTotals


class Survey(NamedTuple):
    """Opens an attempt at the period. Any earlier one is void."""

    attempt: int
    line_ends: int  # of the whole tree's buses


class Surveyed(NamedTuple):
    """Answers Survey for a branch."""

    totals: OrderTotals
    mixing_rounds: float  # how long plain averaging would take to even out the branch


class StartGossip(NamedTuple):
    """Tells every bus the first trial prices, and the rules that all must share."""

    attempt: int
    prices: Floats
    rules: GossipRules


class TrialPrices(NamedTuple):
    """Asks a branch what it would supply at each of `prices`."""

    attempt: int
    round: int
    prices: Floats


class BranchSupply(NamedTuple):
    """Answers TrialPrices with a row of sums for each kind of order."""

    supply_kw: Floats


class SettleBranch(NamedTuple):
    """Tells a branch that the search is over."""

    attempt: int
    round: int
    balance: BalancingRule


class Settled(NamedTuple):
    """Answers SettleBranch with what the branch sells to the rest, for which its parent pays it."""

    net_kw: float


class Conclude(NamedTuple):
    """Tells a branch that the settlement stands, for DERs whose strategies learn from it."""

    attempt: int
