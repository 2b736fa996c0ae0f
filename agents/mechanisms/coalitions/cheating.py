"""The market in which members may sell above their quotas, as in the Coalition paper's OPEC."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.mechanisms.coalitions.auction import Auction, LeaderOffers, members_of
from dermarket.agents.mechanisms.coalitions.bidding import Probe
from dermarket.agents.mechanisms.coalitions.price_leader import (
    Enquiry,
    OfferRequest,
    Standing,
    StandingRequest,
)
from dermarket.agents.mechanisms.coalitions.temptation import Excess, SideSale
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.seller_group import MarginalCost, MarginalCostRequest
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.bids import AggregateSupply
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.rules import Cheating


class Cheated(NamedTuple):
    """The market after the members have had their chance."""

    sale: Clearing
    quota_kw: Floats  # as agreed, less what fellows took
    expected_gain: Floats


def let_cheat(
    auction: Auction,
    home: Ints,
    offers: LeaderOffers,
    sale: Clearing,
    rules: Cheating,
    periods_left: int,
) -> Protocol[Cheated]:
    """Give each member one chance, cheapest first.

    Its excess displaces outsiders or meets more demand, and so lowers the price, but never below
    the marginal cost of what some member has agreed to supply. Once no outsider sells, it
    displaces its fellows.
    """
    session, book = auction.session, auction.book
    price, quota_kw = sale.price_per_kwh, sale.supply_kw.copy()
    inside, outside = np.flatnonzero(home != OUTSIDE), np.flatnonzero(home == OUTSIDE)
    excess_kw, gains = np.zeros((2, len(home)))
    bound = inside[np.bincount(home[inside])[home[inside]] > 1]  # one alone has nobody to cheat
    if not len(bound):
        return Cheated(sale, quota_kw, gains)
    standing = yield from _ask_standing(auction, home, offers, sale, rules)
    outsiders = yield from ask(auction.residual.name, Probe(book.ders[inside]), AggregateSupply)
    outside_kw, lowest = (
        float(quota_kw[outside].sum()),
        (yield from _lowest(auction, inside, offers, sale)),
    )

    def offer(row: int) -> Protocol[Excess]:
        fellows_kw = float(quota_kw[home == home[row]].sum() - quota_kw[row])
        payout, stake_kw, price_without = (float(column[row]) for column in standing)
        message = SideSale(
            *(book.buyer, session.hours, rules, float(quota_kw[row]), payout, stake_kw),
            *(price, lowest, outsiders, outside_kw, fellows_kw),
            *(auction.opened.price_per_kwh, price_without, periods_left),
        )
        answer = yield from poll(book.ders[[row]], message, Excess)
        return Excess._make(float(column[0]) for column in answer)

    order = bound[book.top_price[bound].argsort(kind="stable")].tolist()
    if rules.punished_periods:  # how each stands while all the others are loyal
        _record_loyalty(
            auction, home, bound, (yield from together(list(map(offer, bound.tolist()))))
        )
    for row in order:
        answer = yield from offer(row)
        if not answer.excess_kw:
            continue
        excess_kw[row], price, margin, gains[row] = answer[:4]
        lowest, taken_kw = max(lowest, margin), max(answer.excess_kw - outside_kw, 0.0)
        outside_kw = max(outside_kw - answer.excess_kw, 0.0)
        if taken_kw:
            fellows = (home == home[row]) & (np.arange(len(home)) != row)
            left = 1 - taken_kw / quota_kw[fellows].sum()
            quota_kw[fellows] *= left * (left > 1e-9)
    supply_kw = quota_kw + excess_kw
    if gains.any():
        found = yield from auction.fill(OUTSIDE, outside, outside_kw)
        if not found.converged:
            return Cheated(Clearing.failed(len(home), found.status), quota_kw, gains)
        supply_kw[outside] = found.supply_kw
    return Cheated(sale._replace(price_per_kwh=price, supply_kw=supply_kw), quota_kw, gains)


def _lowest(
    auction: Auction, inside: Ints, offers: LeaderOffers, sale: Clearing
) -> Protocol[float]:
    """Return the price below which some agreed sale would no longer be made."""
    rows, book = inside[sale.supply_kw[inside] > 0], auction.book
    request = MarginalCostRequest(sale.supply_kw[rows], book.buyer)
    (margins,) = yield from poll(book.ders[rows], request, MarginalCost, each=True)
    lowest = float(margins.max(initial=auction.opened.price_per_kwh))
    if auction.export and any(offers.export_kw.values()):  # below that, exports would compete
        lowest = max(lowest, auction.export.price_per_kwh + 1e-9 * abs(sale.price_per_kwh))
    return min(lowest, sale.price_per_kwh)


def _ask_standing(
    auction: Auction, home: Ints, offers: LeaderOffers, sale: Clearing, rules: Cheating
) -> Protocol[Standing]:
    """Have each coalition say how its members stand if nobody cheats, with a row for each order."""
    groups, ders = members_of(home), auction.book.ders
    sales_kw = {
        n: float(sale.supply_kw[rows].sum()) - offers.export_kw[n] for n, rows in groups.items()
    }
    standing = Standing(*np.zeros((3, len(home))))
    for place, rows in groups.items():
        rivals_kw = sum(kw for other, kw in sales_kw.items() if other != place)
        request = StandingRequest(
            Enquiry(ders[rows], sale.price_per_kwh, sales_kw[place], offers.export_kw[place]),
            OfferRequest(
                ders[rows], ders[home != OUTSIDE], rivals_kw, auction.export_of(rows, home)
            )
            if rules.expel
            else None,
        )
        answer = yield from ask(auction.addresses[place], request, Standing)
        for whole, part in zip(standing, answer, strict=True):
            whole[rows] = part
    return standing


def _record_loyalty(auction: Auction, home: Ints, rows: Ints, answers: list[Excess]) -> None:
    session, said = auction.session, Excess._make(np.array(answers).T)
    session.record(
        "loyalty",
        utility=session.utility[auction.book.buyer],
        coalition=[auction.names[place] for place in home[rows].tolist()],
        der=session.ids[auction.book.ders[rows]],
        temptation=said.temptation,
        loss_if_punished=said.loss_if_punished,
        patience=said.patience,
        patience_needed=said.patience_needed,
        loyal=said.excess_kw == 0,
    )
