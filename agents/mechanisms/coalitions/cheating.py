"""Members sell above their quotas, as in the Coalition paper's comparison with OPEC."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.mechanisms.coalitions.auction import Auction, LeaderOffers, members_of
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.grid.arrays import Floats, Ints, Values
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.rules import Cheating

_AMOUNTS = np.arange(1, 17) / 16  # of its spare supply, among which a member chooses


class SideSale(NamedTuple):
    """Tells a member what the price would fall to if it sold each of `excess_kw` on the side."""

    buyer: int
    hours: float
    quota_kw: float
    price_now: float
    excess_kw: Floats
    price_then: Floats
    stake_kw: float  # its share of the coalition's sales, on which it bears the fall
    detection: float
    fine_per_kwh: float
    forfeit: float  # the money that expulsion would cost it


class Excess(NamedTuple):
    """A member answers SideSale."""

    excess_kw: Values
    price_per_kwh: Values
    expected_gain: Values


class Cheated(NamedTuple):
    """The market after the members have had their chance."""

    sale: Clearing
    expected_gain: Floats


@Prosumer.answers(SideSale)
def weigh_cheating(der: Prosumer, opening: SideSale, rows: Rows) -> Excess:
    """Choose the excess with the highest expected gain, or none."""
    cost, quota_kw = pick(der.costs[opening.buyer], rows), opening.quota_kw
    best = Excess(0.0, opening.price_now, 0.0)
    for kw, price in zip(opening.excess_kw.tolist(), opening.price_then.tolist(), strict=True):
        margin = price * kw - cost.cost_per_hour(quota_kw + kw) + cost.cost_per_hour(quota_kw)
        fall = opening.stake_kw * (opening.price_now - price)
        penalty = opening.fine_per_kwh * kw * opening.hours + opening.forfeit
        gain = (margin - fall) * opening.hours - opening.detection * penalty
        better = gain > best.expected_gain + 1e-9 * abs(price) * kw * opening.hours
        better &= cost.marginal_cost(quota_kw + kw) <= price
        best = Excess._make(map(np.where, [better] * 3, (kw, price, gain), best))
    return best


def let_cheat(
    auction: Auction,
    home: Ints,
    offers: LeaderOffers,
    sale: Clearing,
    rules: Cheating,
    outside_profit: Floats,
    periods_left: int,
) -> Protocol[Cheated]:
    """Give each member with spare supply one chance, cheapest first.

    Its excess displaces outsiders and lowers the price, but never below the marginal cost of what
    some member has agreed to supply.
    """
    session, book, bids = auction.session, auction.book, auction.bids
    price, supply_kw, gains = sale.price_per_kwh, sale.supply_kw.copy(), np.zeros(len(home))
    inside, outside = np.flatnonzero(home != OUTSIDE), np.flatnonzero(home == OUTSIDE)
    stake_kw, payout = yield from _stakes(auction, home, offers, sale)
    forfeit = np.maximum(payout - outside_profit, 0) * periods_left * rules.expel
    outsiders = auction.residual.outsiders(book.ders[inside])
    outside_kw = float(supply_kw[outside].sum())
    lowest = float(bids.marginal_cost(supply_kw)[inside].max(initial=auction.opened.price_per_kwh))
    if auction.export and any(offers.export_kw.values()):  # below that, exports would compete
        lowest = max(lowest, auction.export.price_per_kwh + 1e-9 * abs(price))
    bound = inside[np.bincount(home[inside])[home[inside]] > 1]  # one alone has nobody to cheat
    for row in bound[book.top_price[bound].argsort(kind="stable")].tolist():
        own = bids.take(np.array([row]))
        spare_kw = min(float(own.supply_kw(price)[0]) - supply_kw[row], outside_kw)
        prices = np.minimum(outsiders.highest_price(outside_kw - spare_kw * _AMOUNTS), price)
        allowed = prices >= lowest
        if spare_kw <= 1e-9 * auction.demand_kw or not allowed.any():
            continue
        opening = SideSale(
            *(book.buyer, session.hours, float(supply_kw[row]), price),
            *(spare_kw * _AMOUNTS[allowed], prices[allowed], float(stake_kw[row])),
            *(rules.detection, rules.fine_per_kwh, float(forfeit[row])),
        )
        answer = yield from poll(book.ders[[row]], opening, Excess)
        excess_kw, price, gains[row] = (float(column[0]) for column in answer)
        supply_kw[row] += excess_kw
        outside_kw -= excess_kw
        lowest = max(lowest, float(own.marginal_cost(supply_kw[[row]])[0]))
    if gains.any():
        found = yield from auction.fill(OUTSIDE, outside, max(outside_kw, 0.0))
        if not found.converged:
            return Cheated(Clearing.failed(len(home), found.status), gains)
        supply_kw[outside] = found.supply_kw
    return Cheated(sale._replace(price_per_kwh=price, supply_kw=supply_kw), gains)


def _stakes(
    auction: Auction, home: Ints, offers: LeaderOffers, sale: Clearing
) -> Protocol[tuple[Floats, Floats]]:
    """Return each member's share of its coalition's sales, and its payout if nobody cheated."""
    price, groups = sale.price_per_kwh, members_of(home)
    sales_kw = {
        place: float(sale.supply_kw[rows].sum()) - offers.export_kw[place]
        for place, rows in groups.items()
    }
    terms = yield from auction.ask_terms(
        home, offers._replace(price_per_kwh=price, sales_kw=sales_kw)
    )
    quota_kw = np.nan_to_num(terms.quota_kw)
    profit = (price * quota_kw - auction.bids.cost_per_hour(quota_kw)) * auction.session.hours
    payout, stake_kw = profit + terms.side_payment, np.zeros(len(home))
    for place, rows in groups.items():
        if payout[rows].sum() > 0:
            stake_kw[rows] = sales_kw[place] * payout[rows] / payout[rows].sum()
    return stake_kw, payout
