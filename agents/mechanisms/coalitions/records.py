"""What an observer works out for the result tables, after trade. No agent reads any of it."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dermarket.agents.coalition import PayoutStatement, Proceeds
from dermarket.agents.ledger import Later
from dermarket.agents.mechanisms.coalitions.auction import Auction, LeaderOffers, members_of
from dermarket.agents.mechanisms.coalitions.bidding import FiledBids, collect_bids
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.session import TradingSession
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.market.accounts import Outcome
from dermarket.market.bids import Bids
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.leader import Leader
from dermarket.market.games.learning import MARKUPS
from dermarket.market.games.membership import OUTSIDE
from dermarket.market.games.power import herfindahl, markup
from dermarket.market.games.residual import LeaderProblem
from dermarket.market.games.rivalry import MANY_RIVALS
from dermarket.market.orders import Orderbook

_CURVE_POINTS = 60
_MOST_FOLLOWED = 40  # members whose shares are recorded round by round


class Appraisal(NamedTuple):
    """Each coalition's position while its rivals keep their sales, and each member's outside it."""

    bids: Bids  # of every order
    leaders: dict[int, Leader]
    outside_profit: dict[int, Later]  # of each coalition's members
    outsiders_short: bool  # whether those in no coalition cannot cover demand, even at the cap


def observe_bids(auction: Auction, ders: AgentGroup) -> FiledBids:
    """Return everyone's bids. Where they were not sent, the observer reads them from the DERs."""
    session, book = auction.session, auction.book
    if filed := auction.residual.filed:
        return filed
    return FiledBids(session, book, ders.observe(collect_bids(session.poll, book.ders, book.buyer)))


def appraise(
    auction: Auction, filed: FiledBids, home: Ints, offers: LeaderOffers, sale: Clearing
) -> Appraisal:
    """Return what each coalition could earn, and each member if it alone left."""
    inside, session = home != OUTSIDE, auction.session
    outsiders = filed.outsiders(auction.book.ders[inside])
    short = bool(outsiders.supply_kw[-1] < auction.demand_kw * (1 - 1e-9))
    appraisal, open_price = Appraisal(filed.bids, {}, {}, short), auction.opened.price_per_kwh
    groups = members_of(home)
    for place, rows in groups.items():
        bids, rivals_kw = appraisal.bids.take(rows), sale.supply_kw[inside & (home != place)].sum()
        rivals_kw -= sum(kw for other, kw in offers.export_kw.items() if other != place)
        left_kw, floor = max(auction.demand_kw - rivals_kw, 0.0), session.rules.price_floor
        export = auction.export_of(rows, home)
        problem = LeaderProblem(bids, left_kw, open_price, rivals_kw > 0, floor, export)
        many = len(groups) > MANY_RIVALS
        leader = problem.near_leader(outsiders) if many else Leader(outsiders, *problem)
        appraisal.leaders[place] = leader
        appraisal.outside_profit[place] = Later(partial(_outside, leader, bids, session.hours))
    return appraisal


def _outside(leader: Leader, bids: Bids, hours: float) -> Floats:
    return bids.surplus(leader.prices_without()) * hours


def warn_of_reach(auction: Auction, appraisal: Appraisal) -> None:
    """Warn if a learner's mark-ups stop short of the best price."""
    highest = auction.opened.price_per_kwh * (1 + MARKUPS[-1])
    if any(0 < highest < leader.best().price_per_kwh for leader in appraisal.leaders.values()):
        auction.session.warn(
            f"The best price is beyond the learner's highest mark-up, {MARKUPS[-1]:,.0%}."
        )


def record_offers(auction: Auction, offers: LeaderOffers) -> None:
    """Record the turns that rival coalitions took."""
    if len(offers.sales_kw) > 1:
        turns, places, plans = zip(*offers.history, strict=True)
        price, sales_kw, profit_per_hour, _ = np.array(plans).T
        auction.session.record(
            "offers",
            utility=auction.session.utility[auction.book.buyer],
            turn=np.array(turns),
            coalition=[auction.names[place] for place in places],
            sales_kw=sales_kw,
            price_per_kwh=price,
            profit=profit_per_hour * auction.session.hours,
        )


def record_coalition(
    auction: Auction,
    place: int,
    rows: Ints,
    appraisal: Appraisal,
    sale: Clearing,
    statement: PayoutStatement,
) -> None:
    """Record a coalition's result and its profit at other prices, and warn if it is pivotal."""
    session, name, price = auction.session, auction.names[place], sale.price_per_kwh
    keys = {"utility": session.utility[auction.book.buyer], "coalition": name}
    leader, bids = appraisal.leaders[place], appraisal.bids.take(rows)
    pivotal = appraisal.outsiders_short and bool(bids.supply_kw(session.rules.price_cap).any())
    best, curve = leader.best(), leader.curve(_CURVE_POINTS)
    at_cap = price >= session.rules.price_cap * (1 - 1e-12)
    open_profit = bids.surplus(auction.opened.price_per_kwh).sum()
    session.record(
        "coalition_results",
        **keys,
        members=len(rows),
        capacity_kw=float(auction.book.limit_kw[rows].sum()),
        sold_kw=float(sale.supply_kw[rows].sum()),
        price_per_kwh=price,
        profit=float(statement.own_profit.sum()),
        open_profit=float(open_profit) * session.hours,
        best_price_per_kwh=best.price_per_kwh,
        best_profit=best.profit_per_hour * session.hours,
        pivotal=pivotal,
        at_cap=bool(at_cap),
    )
    at = int(curve.price_per_kwh.searchsorted(best.price_per_kwh))
    price_per_kwh, sales_kw, profit = np.insert(curve, at, best, axis=1)
    session.record(
        "profit_curves",
        **keys,
        price_per_kwh=price_per_kwh,
        sales_kw=sales_kw,
        profit=profit * session.hours,
    )
    if pivotal:
        who = "the coalition" + "s" * (len(appraisal.leaders) > 1)
        held = "Only the price cap holds the price" if at_cap else "The price stayed below the cap"
        session.warn(
            f"The other sellers cannot cover demand without {who}. {held}. Try another "
            "market.price_cap to see how much the result depends on it."
        )


def record_payouts(
    auction: Auction, place: int, rows: Ints, statement: PayoutStatement, appraisal: Appraisal
) -> None:
    """Record what each rule would pay each member, beside what else it could have."""
    session, outside_profit = auction.session, appraisal.outside_profit[place]
    keys = {"utility": session.utility[auction.book.buyer], "coalition": auction.names[place]}
    open_profit = appraisal.bids.take(rows).surplus(auction.opened.price_per_kwh) * session.hours
    slack = 1e-9 * abs(auction.opened.price_per_kwh) * auction.demand_kw * session.hours
    record_sharing_rounds(session, auction.book.ders[rows], statement, **keys)
    for number, shares in enumerate(statement.shares):
        better_outside = Later(partial(_exceeds, outside_profit, shares.payout + slack))
        better_in_open = open_profit > shares.payout + slack
        session.record(
            "payouts",
            **keys,
            rule=shares.rule,
            paid=number == 0,
            der=session.ids[auction.book.ders[rows]],
            payout=shares.payout,
            standard_error=shares.standard_error,
            open_profit=open_profit,
            outside_profit=outside_profit,
            better_outside=better_outside,
            better_in_open=better_in_open,
        )
        in_core = "yes" if shares.largest_excess <= slack else "no"
        session.record(
            "sharing",
            **keys,
            rule=shares.rule,
            paid=number == 0,
            better_outside=Later(partial(_count, better_outside)),
            better_in_open=int(better_in_open.sum()),
            in_core="unknown" if np.isnan(shares.largest_excess) else in_core,
            largest_excess=shares.largest_excess,
            least_core=shares.least_core,
        )


def record_sharing_rounds(
    session: TradingSession, members: Ints, statement: PayoutStatement, **keys: str
) -> None:
    """Record the shares after each round of messages, of the best paid in a large coalition."""
    paid = statement.shares[0]
    if not paid.rounds:
        return
    rows = np.arange(len(members))
    if len(rows) > _MOST_FOLLOWED:
        rows = np.sort(np.argpartition(-paid.payout.round(12), _MOST_FOLLOWED)[:_MOST_FOLLOWED])
    session.record(
        "sharing_rounds",
        **keys,
        rule=paid.rule,
        round=np.arange(len(paid.rounds)).repeat(len(rows)),
        der=np.tile(session.ids[members[rows]], len(paid.rounds)),
        payout=np.concatenate([shares[rows] for shares in paid.rounds]),
    )


def _exceeds(profit: Later, payout: Floats) -> Bools:
    return np.asarray(profit() > payout)


def _count(flags: Later) -> int:
    return int(flags().sum())


def record_cheating(
    auction: Auction, place: int, proceeds: Proceeds, gains: Floats, statement: PayoutStatement
) -> None:
    """Record the members that sold above their quotas."""
    excess_kw = proceeds.delivered_kw - proceeds.quota_kw
    cheats = np.flatnonzero(excess_kw > 0)
    auction.session.record(
        "cheating",
        utility=auction.session.utility[auction.book.buyer],
        coalition=auction.names[place],
        der=auction.session.ids[proceeds.members[cheats]],
        quota_kw=proceeds.quota_kw[cheats],
        excess_kw=excess_kw[cheats],
        expected_gain=gains[cheats],
        caught=statement.caught[cheats],
        fine=statement.fine[cheats],
    )


def record_power(
    session: TradingSession, book: Orderbook, bids: Bids, opened: Clearing, outcome: Outcome
) -> None:
    """Record how a period compares with the open market. `bids` are those of the whole `book`.

    The cost of an order of demand is the value that is given up, so the welfare lost includes it.
    """
    assert outcome.coalition is not None
    ((buyer, quote),) = outcome.quotes.items()
    price, labels, ders = quote.price_per_kwh, outcome.coalition[session.ders], len(session.ders)
    supply_kw, payout = np.zeros(len(book.ders)), np.zeros(ders)
    supply_kw[book.ders.searchsorted(outcome.trades.der)] = outcome.trades.delivered_kw
    trades = outcome.trades.take(outcome.trades.der < len(session.ids))
    sellers = session.ders.searchsorted(trades.der)
    payout[sellers] = trades.revenue - trades.cost
    if (side_payment := outcome.side_payment(len(session.ids))) is not None:
        payout += side_payment[session.ders]
    members = np.flatnonzero(labels != "")
    costs = bids.cost_per_hour(supply_kw) * session.hours
    gain = -(costs + bids.surplus(opened.price_per_kwh) * session.hours)[:ders]
    gain[sellers] += trades.revenue
    open_bill = opened.price_per_kwh * float(opened.supply_kw.sum()) * session.hours
    bill = float(trades.revenue.sum())
    if side := session.demand_side:  # both bills are for what the local buyers take now
        exports = book.ders == side.numbering.exports
        export_kw = float((book.limit_kw - supply_kw)[exports].sum())
        local_kwh = (supply_kw[session.supplying(book.ders)].sum() - export_kw) * session.hours
        open_bill, bill = opened.price_per_kwh * local_kwh, price * local_kwh
    session.record(
        "market_power",
        utility=session.utility[buyer],
        price_per_kwh=price,
        open_price_per_kwh=opened.price_per_kwh,
        markup=markup(price, opened.price_per_kwh),
        hhi=herfindahl(supply_kw[:ders], labels),
        open_hhi=herfindahl(opened.supply_kw[:ders], np.full(len(labels), "")),
        open_buyer_cost=open_bill,
        buyer_extra_cost=bill - open_bill,
        welfare_lost=float(
            costs.sum() - bids.cost_per_hour(opened.supply_kw).sum() * session.hours
        ),
        member_gain=float(gain[members].sum()),
        outsider_gain=float(gain[labels == ""].sum()),
        sellers=len(sellers),
        members=len(members),
        mean_seller_payout=payout[sellers].mean() if len(sellers) else np.nan,
        mean_member_payout=payout[members].mean() if len(members) else np.nan,
    )
    if abs(costs[:ders].sum() - trades.cost.sum()) > 1e-3 * np.abs(costs[:ders]).sum():
        session.warn(
            "Some DERs bid other than their cost. Profit shares, open-market profits and the "
            "welfare lost go by their bids; dispatch.csv has their true costs."
        )
