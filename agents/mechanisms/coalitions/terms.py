"""What a price leader offers, and what its members are then paid."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError
from dermarket.market.bids import AggregateSupply, Bids, SummableBids
from dermarket.market.games.costs import Export
from dermarket.market.games.leader import Leader
from dermarket.market.games.rules import CoalitionRules
from dermarket.market.games.sharing import Stakes, share


class Convene(NamedTuple):
    """The aggregator tells a coalition the period's demand and open price. Older bids are void."""

    period: int
    buyer: int
    demand_kw: float
    open_price: float
    export: Export | None


class CoalitionOffer(NamedTuple):
    """A coalition answers OfferRequest: a price, its sales at that, and what it exports besides."""

    price_per_kwh: float
    sales_kw: float
    profit_per_hour: float
    export_kw: float = 0.0


class Terms(NamedTuple):
    """What each member would supply, and be paid beyond its profit from that at the price."""

    quota_kw: Floats
    side_payment: Floats


def mean_price(price: float, sales_kw: float, export_kw: float, export: Export | None) -> float:
    """Return what a coalition's members are paid, for its sales and its exports together."""
    if export is None or not export_kw:
        return price
    return price - (price - export.price_per_kwh) * export_kw / (sales_kw + export_kw)


def with_export(
    offer: CoalitionOffer, bids: Bids, export: Export | None, market: Convene
) -> CoalitionOffer:
    """Return `offer` with what the coalition exports of the power that it holds back."""
    if export is None or offer.price_per_kwh <= export.price_per_kwh:
        return offer
    export_kw = export.kw(bids.supply_kw(export.price_per_kwh).sum(), offer.sales_kw)
    return offer._replace(export_kw=float(export_kw) * (export_kw > 1e-9 * market.demand_kw))


class PriceTerms(NamedTuple):
    """The public rules by which a coalition's payouts follow from its price and its sales.

    The values of subsets need `ladder`: the supply of all but the members, or else of everyone.
    """

    market: Convene
    rules: CoalitionRules
    hours: float
    seed: int
    price_floor: float
    price_cap: float
    ladder: AggregateSupply | None
    ladder_has_members: bool = False

    def quote(self, bids: Bids, price: float, sales_kw: float, export_kw: float) -> Terms:
        """Return what the members with `bids` would supply and be paid."""
        quota_kw = bids.cheapest(sales_kw + export_kw)
        paid = mean_price(price, sales_kw, export_kw, self.market.export)
        stakes = self.stakes(bids, price, paid, quota_kw)
        (shares,) = share(stakes, [self.rules.sharing])
        discount = (price - paid) * quota_kw * self.hours
        return Terms(quota_kw, shares.payout - stakes.own_profit - discount)

    def stakes(self, bids: Bids, price: float, paid: float, quota_kw: Floats) -> Stakes:
        """Return what the shares go by."""
        hours, market = self.hours, self.market
        value: Callable[[Bools], Floats] = _unknown_value
        if self.ladder is not None:
            leader = cache(lambda: self._only_leader(bids))
            value = lambda sets: hours * leader().values(np.array(sets, bool, ndmin=2))  # noqa: E731
        return Stakes(
            own_profit=hours * (paid * quota_kw - bids.cost_per_hour(quota_kw)),
            supply_kw=bids.supply_kw(price),
            taker_profit=hours * bids.surplus(price),
            open_profit=hours * bids.surplus(market.open_price),
            value=value,
            samples=self.rules.shapley_samples,
            seed=self.seed,
            period=market.period,
        )

    def _only_leader(self, bids: Bids) -> Leader:
        assert self.ladder is not None
        (price, supply_kw), (_, _, demand_kw, open_price, export) = self.ladder, self.market
        if self.ladder_has_members:
            supply_kw = np.maximum.accumulate(supply_kw - SummableBids(bids, price).supply_kw())
        outsiders = AggregateSupply(price, supply_kw)
        return Leader(outsiders, bids, demand_kw, open_price, False, self.price_floor, export)


def _unknown_value(sets: Bools) -> Floats:
    raise InputError(
        "coalitions.sharing: this rule asks what sets of members could earn, which a learning "
        "coalition does not know, nor one that probes. Choose another rule, or pricing: best with "
        "information: ladder."
    )
