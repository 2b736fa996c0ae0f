"""Rules for sharing a coalition's profit. They know nothing of how its price came about."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError
from dermarket.market.games import values as games
from dermarket.market.games.bargaining import bargain
from dermarket.market.games.max_min import share_max_min
from dermarket.market.registry import Registry
from dermarket.market.streams import stream

MOST_EXACT = 12  # members for which every subset is valued
BY_SUPPLY = ("production", "gain")  # the rules that pay nothing to a DER that would not sell


@dataclass(eq=False)
class Stakes:
    """What a sharing rule may go by. Arrays have an entry for each member, and profits are money.

    `value` takes rows of true and false, each a set of members, and returns the best profit of
    each set as the only leader.
    """

    own_profit: Floats  # from the quota that it supplied
    supply_kw: Floats  # what it would supply as a price taker at the coalition's price
    taker_profit: Floats  # and what it would earn by that
    open_profit: Floats  # what it would earn in the open market
    value: Callable[[Bools], Floats]
    samples: int = 100
    seed: int = 0
    period: int = 0
    # Left by the rules that find them.
    standard_error: Floats | None = field(default=None, init=False)
    least_core: float = field(default=np.nan, init=False)
    rounds: Floats | None = field(default=None, init=False)  # of bargaining: payouts in rows

    @property
    def profit(self) -> float:
        """The coalition's profit, which the payouts must add up to."""
        return float(self.own_profit.sum())

    @cached_property
    def values(self) -> Floats:
        """The value of every set of members. Member i is in the sets whose index has bit i."""
        return self.value(games.all_sets(len(self.own_profit)))

    def scaled(self, amounts: Floats) -> Floats:
        """Return `amounts` scaled to add up to the profit, or equal parts if they are all zero."""
        if amounts.sum() > 0:
            return amounts * (self.profit / float(amounts.sum()))
        return np.full(len(amounts), self.profit / len(amounts))


class Shares(NamedTuple):
    """The payouts under one rule. A figure that was not worked out is NaN."""

    rule: str
    payout: Floats
    standard_error: Floats
    largest_excess: float  # the most that some members would gain as a coalition of their own
    least_core: float  # the lowest largest excess that any payouts could have
    rounds: Sequence[Floats] = ()  # the shares after each round, if messages led to them


SHARING_RULES: Registry[Callable[[Stakes], Floats]] = Registry("sharing rule")
"""Functions that take `Stakes` and return each member's payout, for `coalitions.sharing`."""


@SHARING_RULES.add("production")
def by_production(stakes: Stakes) -> Floats:
    """Weighted max-min by supply at the price (Coalition eq. 17), up to a price taker's profit."""
    return stakes.scaled(share_max_min(stakes.profit, stakes.taker_profit, stakes.supply_kw))


@SHARING_RULES.add("gain")
def by_gain(stakes: Stakes) -> Floats:
    """The open-market profit, and the gain by supply. A loss is borne in proportion to profit."""
    gain = stakes.profit - float(stakes.open_profit.sum())
    if gain <= 0 or not stakes.supply_kw.any():
        return stakes.scaled(stakes.open_profit)
    return stakes.open_profit + gain * stakes.supply_kw / float(stakes.supply_kw.sum())


@SHARING_RULES.add("shapley")
def by_shapley_value(stakes: Stakes) -> Floats:
    """The Shapley value: exact for a small coalition, and otherwise sampled."""
    members = len(stakes.own_profit)
    if members <= MOST_EXACT:
        return stakes.scaled(games.shapley_value(stakes.values))
    rng = stream(stakes.seed, "shapley", stakes.period)
    mean, error = games.sampled_shapley_value(stakes.value, members, stakes.samples, rng)
    stakes.standard_error = error * (stakes.profit / mean.sum() if mean.sum() > 0 else 0.0)
    return stakes.scaled(mean)


@SHARING_RULES.add("nucleolus")
def by_nucleolus(stakes: Stakes) -> Floats:
    """The payouts that leave the most aggrieved set of members least aggrieved."""
    check_nucleolus_size(len(stakes.own_profit))
    payouts, stakes.least_core = games.nucleolus(stakes.values)
    return stakes.scaled(payouts)


@SHARING_RULES.add("bargaining")
def by_bargaining(stakes: Stakes) -> Floats:
    """Where transfers between pairs of members end, from what each has earned (Stearns)."""
    check_nucleolus_size(len(stakes.own_profit), "bargaining")
    stakes.rounds = bargain(stakes.values, stakes.own_profit)
    return stakes.scaled(stakes.rounds[-1])


def check_nucleolus_size(members: int, rule: str = "the nucleolus") -> None:
    """Refuse a coalition whose subsets are too many to value."""
    if members > MOST_EXACT:
        raise InputError(
            f"coalitions.sharing: {rule} is exact or nothing, and takes up to {MOST_EXACT} "
            f"members, but a coalition here can have {members}. Use shapley, which is sampled."
        )


def share(stakes: Stakes, rules: list[str], rounds: Sequence[Floats] = ()) -> list[Shares]:
    """Return the payouts under each of `rules`, and hold them against the core if it is known.

    If the members have gone through the first rule by messages, its payouts are their last round.
    """
    members = len(stakes.own_profit)
    found: list[tuple[str, Floats, Floats, Sequence[Floats]]] = []
    for rule in rules:
        stakes.standard_error = None
        agreed = () if found else rounds
        payout = stakes.scaled(agreed[-1]) if agreed else SHARING_RULES[rule](stakes)
        payout = np.asarray(payout, float)
        slack = 1e-9 * np.abs(stakes.own_profit).sum() + 1e-12
        if payout.shape != (members,) or not abs(payout.sum() - stakes.profit) <= slack:
            raise InputError(
                f"coalitions.sharing: the rule '{rule}' must return {members} payouts that add up "
                f"to {stakes.profit:g}, but returned {payout.size} that add up to "
                f"{payout.sum():g}. Pass them through stakes.scaled."
            )
        error = np.zeros(members) if stakes.standard_error is None else stakes.standard_error
        found.append((rule, payout, error, agreed))
    valued = "values" in vars(stakes)
    return [
        Shares(
            rule,
            payout,
            error,
            games.largest_excess(stakes.values, payout) if valued else np.nan,
            stakes.least_core,
            agreed,
        )
        for rule, payout, error, agreed in found
    ]
