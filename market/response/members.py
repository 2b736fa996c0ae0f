"""What consumers and suppliers are. Each number is a float for one, or an array for many."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.response.rules import DayRules, VppRules


class ProgramTerms(NamedTuple):
    """A consumer's part in a virtual power player's programs."""

    load_kw: Values
    price_per_kwh: Values  # C, before any rise
    idr_kw: Values
    idr_price_per_kwh: Values
    rtp_kw: Values
    elasticity: Values  # ε, and 0 outside RTP
    joint_kw: Values
    joint_share: Values
    max_rise_per_kwh: Values


class DayTerms(NamedTuple):
    """A consumer's part in an aggregator's day. Shares are of each period's load."""

    load_kw: Values
    reduction_share: Values
    reduction_price_per_kwh: Values
    curtailment_share: Values
    curtailment_price_per_kwh: Values
    shift_out_share: Values
    shift_in_share: Values
    shift_price_per_kwh: Values


class SupplyTerms(NamedTuple):
    """A supplier's regular and additional supply."""

    capacity_kw: Values
    price_per_kwh: Values
    additional_kw: Values
    additional_price_per_kwh: Values


class Register(NamedTuple):
    """Who is in a crowd, and of which type. It is an operator's address book."""

    ids: NDArray[np.object_]
    types: NDArray[np.object_]  # the distinct ones
    type_of: Ints

    @classmethod
    def of(cls, ids: NDArray[np.object_], types: Sequence[str] | NDArray[Any]) -> "Register":
        """Return the register of members with those ids and types. No type is a type, `other`."""
        names = {name: number for number, name in enumerate(dict.fromkeys(types))}
        type_of = np.fromiter(map(names.__getitem__, types), np.intp, len(ids))
        return cls(ids, np.array([name or "other" for name in names], dtype=object), type_of)

    def names(self, numbers: Ints) -> tuple[NDArray[np.object_], NDArray[np.object_]]:
        """Return the ids and the types of the members with those numbers."""
        return self.ids[numbers], self.types[self.type_of[numbers]]


@dataclass(frozen=True, eq=False)
class Members:
    """All consumers or all suppliers, as columns."""

    register: Register
    terms: Any  # one of the three kinds above, with arrays
    profile: Ints  # a column of `shares`
    shares: Floats  # of load or capacity, with a row for each period

    def __len__(self) -> int:
        return len(self.profile)

    def total_kw(self, peak_kw: Floats) -> Floats:
        """Return the sum in each period of a power that follows each member's profile."""
        return self.shares @ np.bincount(self.profile, peak_kw, self.shares.shape[1])


@dataclass(frozen=True, eq=False)
class Response:
    """The demand side of a scenario, with its factors applied."""

    rules: VppRules | DayRules
    consumers: Members
    suppliers: Members
    market_price_per_kwh: Floats | None = None  # for each period of an aggregator's day

    @property
    def block(self) -> str:
        """The scenario's block that holds its rules, which is also the name of its mechanism."""
        return "vpp" if isinstance(self.rules, VppRules) else "remuneration"
