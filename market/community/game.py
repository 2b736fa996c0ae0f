"""What groups of members would save, and the sharing rules of cartels applied to that."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError
from dermarket.market.community.bills import Retail
from dermarket.market.games.sharing import MOST_EXACT, SHARING_RULES, Shares, Stakes, share
from dermarket.market.games.values import all_sets

# Takes rows of true and false, each a group of members, and returns what each group saves.
Value: TypeAlias = Callable[[Bools], Floats]

MOST_SAMPLED = 500  # members for which Shapley values are sampled, and a split is looked for
_CELLS = 2_000_000  # groups times periods that are billed at once
_PASSES = 6  # of the search for a split


class Netting(NamedTuple):
    """What groups save by netting fixed schedules. If members can plan anew, they save more."""

    retail: Retail
    net_kw: Floats
    allowance: Floats  # each member's whole cost alone, less its own costs on this schedule
    charge_per_kwh: float

    def __call__(self, groups: Bools) -> Floats:
        saved = groups @ self.allowance
        taken_kwh = (-self.net_kw).clip(0).sum(axis=1) * self.retail.hours
        size = max(_CELLS // self.net_kw.shape[1], 1)
        for start in range(0, len(groups), size):
            part = slice(start, start + size)
            net_kw = groups[part].astype(float) @ self.net_kw
            saved[part] -= self.retail.bill_within_limits(net_kw).sum(axis=1)
            if self.charge_per_kwh:
                import_kwh = (-net_kw).clip(0).sum(axis=1) * self.retail.hours
                saved[part] -= self.charge_per_kwh * (groups[part] @ taken_kwh - import_kwh)
        return np.asarray(saved, float)


def looked_up(groups: Bools, savings: Floats) -> Value:
    """Return the value function of a table of `groups`. One member alone saves nothing."""
    table = dict(zip(map(bytes, groups), savings.tolist(), strict=True))

    def value(asked: Bools) -> Floats:
        return np.array([table[bytes(row)] if row.sum() > 1 else 0.0 for row in asked.astype(bool)])

    return value


def groups_to_value(members: int, samples: int, seed: int) -> Bools:
    """Return the groups of two or more that `shares` will ask about."""
    asked = [all_sets(members)] if members <= MOST_EXACT else []

    def note(groups: Bools) -> Floats:
        asked.append(groups)
        return np.ones(len(groups))

    if not asked:
        SHARING_RULES["shapley"](_stakes(note, np.ones(members), samples, seed))
    groups = np.unique(np.concatenate(asked), axis=0)
    return np.asarray(groups[groups.sum(axis=1) > 1])


def shares(value: Value, earned: Floats, rules: list[str], samples: int, seed: int) -> list[Shares]:
    """Return the savings under `rules`. `earned` adds up to the value of all members together."""
    # Stakes are profits. Giving every member the same sum makes a loss one, and changes no share.
    lift = 0.0 if earned.sum() > 0 else 1.0 - 2 * float(earned.mean())
    stakes = _stakes(
        lambda groups: value(groups) + lift * groups.sum(axis=1), earned + lift, samples, seed
    )
    try:
        return [one._replace(payout=one.payout - lift) for one in share(stakes, rules)]
    except InputError as error:
        raise InputError(str(error).replace("coalitions.sharing", "community.sharing")) from None


def _stakes(value: Value, earned: Floats, samples: int, seed: int) -> Stakes:
    nothing = np.zeros(len(earned))
    return Stakes(earned, nothing, earned, nothing, value, samples, seed)


def best_split(value: Value, saving: Floats) -> tuple[Bools, float]:
    """Return a group, other than everybody, that saves most beyond its `saving`, and that gain.

    Up to MOST_EXACT members, every group is tried. Above, each pass sees what moving each member
    in or out would bring, and then moves the most promising ones together.
    """
    members = len(saving)

    def gains(groups: Bools) -> Floats:
        return np.asarray(value(groups) - groups @ saving)

    def best_of(groups: Bools) -> tuple[Bools, float]:
        size = groups.sum(axis=1)
        gain = np.where((size > 0) & (size < members), gains(groups), -np.inf)
        # Of groups that gain the same, the smallest has nobody who merely comes along.
        row = int((gain - 1e-9 * np.abs(saving).max() * size).argmax())
        return groups[row], float(gain[row])

    if members <= MOST_EXACT:
        return best_of(all_sets(members))
    group, gain = np.ones(members, bool), -np.inf
    counts = np.unique(np.geomspace(1, members - 1, 24).round())
    for _ in range(_PASSES):
        rank = (-gains(group ^ np.eye(members, dtype=bool))).argsort(kind="stable").argsort()
        moved, more = best_of(group ^ (rank < counts[:, None]))
        if more <= gain:
            break
        group, gain = moved, more
    return group, gain
