"""Bills by the rules that need nothing but the meters.

Arrays have a row for each member and a column for each period. Power that it gives is positive.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Floats, Values
from dermarket.market.community.rules import CommunityRules


class Retail(NamedTuple):
    """The upstream tariff, for one period or for each."""

    import_price_per_kwh: Values
    export_price_per_kwh: Values
    import_limit_kw: float
    export_limit_kw: float
    price_cap: float
    hours: float

    def bill(self, net_kw: Floats) -> Floats:
        """Return what an exchange costs in each period."""
        imports, exports = self[:2]
        price = np.where(net_kw < 0, np.asarray(imports), np.asarray(exports))
        return np.asarray(-self.hours * price * net_kw)

    def bill_within_limits(self, net_kw: Floats) -> Floats:
        """Return that, if export past its limit is spilt and import past its own costs the cap."""
        if self.import_limit_kw == self.export_limit_kw == np.inf:
            return self.bill(net_kw)
        kept_kw = net_kw.clip(-self.import_limit_kw, self.export_limit_kw)
        lack_kwh = (kept_kw - net_kw).clip(0) * self.hours
        return np.asarray(self.bill(kept_kw) + lack_kwh * self.price_cap)


class Bills(NamedTuple):
    """The bills under one rule, and what they cover beside the exchange with the grid above."""

    bill: Floats
    shared_kwh: float
    unshared_cost: float = 0.0  # of energy that neighbours used, but that is billed as if exported
    standard_error: Values = 0.0


@dataclass(frozen=True, eq=False)
class Metering:
    """What crossed the meters in a run, and what the market made the members pay for it."""

    retail: Retail
    net_kw: Floats
    paid: Floats
    exchange_kw: Floats  # with the grid above, which is the members' sum less the lines' losses

    @cached_property
    def taken_kw(self) -> Floats:
        """Each member's offtake."""
        return (-self.net_kw).clip(0)

    @cached_property
    def given_kw(self) -> Floats:
        """Each member's injection."""
        return self.net_kw.clip(0)

    @cached_property
    def shared_kw(self) -> Floats:
        """What some members give while others take it."""
        return np.asarray(np.minimum(self.taken_kw.sum(axis=0), self.given_kw.sum(axis=0)))

    @cached_property
    def use(self) -> Floats:
        """Each member's part of all that crosses the meters in each period."""
        size_kw = np.abs(self.net_kw) + 1e-12
        return np.asarray(size_kw / size_kw.sum(axis=0))

    @cached_property
    def loss_cost(self) -> Floats:
        """Each member's part of what the lines' losses add to the upstream bill."""
        more = self.retail.bill(self.exchange_kw) - self.retail.bill(self.net_kw.sum(axis=0))
        return np.asarray(self.use @ more)

    def bills(self, rule: str, rules: CommunityRules, keys: Floats) -> Bills:
        """Return the bills under one of METERED_RULES, which add up to what the community pays.

        What the rule leaves over, such as the cost of losses or the rent of a limit, goes by `use`.
        """
        retail, taken_kw, given_kw = self.retail, self.taken_kw, self.given_kw
        imports, exports = retail[:2]
        if rule == "static":
            credited_kw = np.minimum(taken_kw, np.outer(_filled(keys, taken_kw), given_kw.sum(0)))
        else:
            credited_kw = _in_proportion(taken_kw, self.shared_kw)
        shared_kw = credited_kw.sum(axis=0)
        shared_kwh, bill = shared_kw * retail.hours, retail.bill(self.net_kw)
        if rule == "market":  # a charge falls on those to whom the price gives the gain
            gain = (bill - self.paid).clip(0)
            bill = self.paid + _in_proportion(gain, rules.charge_per_kwh * shared_kwh)
        else:
            price = (imports + exports) / 2 if rules.price_per_kwh is None else rules.price_per_kwh
            bonus = rules.incentive_per_kwh / 2
            bill += credited_kw * (price + rules.fee_per_kwh - bonus - imports) * retail.hours
            bill -= _in_proportion(given_kw, shared_kwh) * (price + bonus - exports)
        unshared = (self.shared_kw - shared_kw) * (imports - exports) * retail.hours
        owed = retail.bill(self.exchange_kw) + rules.charge_per_kwh * shared_kwh + unshared
        return Bills(
            bill.sum(axis=1) + self.use @ (owed - bill.sum(axis=0)),
            float(shared_kwh.sum()),
            float(unshared.sum()) if rule == "static" else 0.0,
        )


def _in_proportion(weights: Floats, totals: Floats) -> Floats:
    whole = weights.sum(axis=0)
    return np.asarray(weights * (totals / (whole + (whole == 0))))


def _filled(keys: Floats, taken_kw: Floats) -> Floats:
    """Return `keys`, with what they leave in equal parts for the takers that have none."""
    keys = keys / max(np.nansum(keys), 1.0)
    open_ = np.isnan(keys) & (taken_kw.max(axis=1) > 1e-9)
    return np.where(open_, (1 - np.nansum(keys)) / max(open_.sum(), 1), np.nan_to_num(keys))
