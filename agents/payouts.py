"""How members reach their shares by messages: by offers and claims, or by objections in pairs."""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.prosumer import Prosumer
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import Protocol, poll
from dermarket.agents.turns import Own, Rota, asked_on_turns, go_round, takes_turn
from dermarket.grid.arrays import Floats, Ints, Values, minimum
from dermarket.market.bids import taker_profit
from dermarket.market.games import bargaining
from dermarket.market.games.sharing import Stakes, check_nucleolus_size


class ShareOffer(NamedTuple):
    """A coalition offers a member an amount of its profit, which it made at that price."""

    amount: Values
    price_per_kwh: Values
    hours: float
    buyer: int
    by_bid: bool  # whether claims go by bids, or by true costs


class ShareClaim(NamedTuple):
    """A member answers ShareOffer with what it takes."""

    amount: Values


class BargainingTurn(NamedTuple):
    """Goes from member to member, with what each set could earn and the payouts so far."""

    values: Floats
    payouts: Floats
    negligible: float
    rota: Rota = Rota()


class Objection(NamedTuple):
    """One member tells another what some set with it, and without the other, would gain."""

    surplus: float
    objector: int  # its place among the members
    respondent: int
    values: Floats
    payouts: Floats


class Concession(NamedTuple):
    """A member answers Objection with what it pays."""

    amount: Values


@Prosumer.answers(ShareOffer)
def claim(der: Prosumer, offer: ShareOffer, rows: Rows) -> ShareClaim:
    """Take the offer, up to what it would earn as a price taker."""
    curve = pick((der.bids if offer.by_bid else der.costs)[offer.buyer], rows)
    if offer.by_bid:
        most = taker_profit(curve, offer.price_per_kwh)
    else:
        kw = curve.supply_kw(offer.price_per_kwh)
        most = offer.price_per_kwh * kw - curve.cost_per_hour(kw)
    return ShareClaim(minimum(offer.amount, most * offer.hours))


def offer_and_claim(members: Ints, stakes: Stakes, terms: ShareOffer) -> Protocol[list[Floats]]:
    """Return the shares after each round of weighted max-min (the Coalition paper's Table 2).

    The profit is offered by weight. What is not claimed is offered to those who took all.
    """
    weights, price = stakes.supply_kw, terms.price_per_kwh
    rounds, left = [np.zeros(len(members))], stakes.profit
    rows = np.flatnonzero(weights > 0)
    while len(rows) and left > 0:
        shares, own = rounds[-1].copy(), weights[rows]
        amount = own * (left / own.sum())
        offer = terms._replace(
            amount=amount, price_per_kwh=price[rows] if np.ndim(price) else price
        )
        (claimed,) = yield from poll(members[rows], offer, ShareClaim, each=True)
        shares[rows], full = claimed, claimed < amount
        rounds.append(shares)
        if not full.any():
            break
        left, rows = left - float(claimed[full].sum()), rows[~full]
    return rounds


def bargain(host: Participant, members: Ints, stakes: Stakes) -> Protocol[list[Floats]]:
    """Return the payouts at the start and after each round, until one brings no objection."""
    check_nucleolus_size(len(members), "bargaining")
    values = stakes.values
    rounds = [bargaining.opening_payouts(values, stakes.own_profit)]
    turn = BargainingTurn(values, rounds[0], bargaining.negligible_objection(values))
    while len(rounds) <= bargaining.MOST_ROUNDS:
        turn = yield from go_round(host, members, turn)
        if (turn.payouts == rounds[-1]).all():
            return rounds
        rounds.append(turn.payouts)
    raise bargaining.endless_bargaining()


@takes_turn(BargainingTurn)
def raise_objection(own: Own, turn: BargainingTurn) -> Protocol[BargainingTurn]:
    """Put its strongest objection to the member concerned, and take what that one concedes."""
    values, payouts, negligible, (_, members, place) = turn
    other, surplus, counter = bargaining.strongest_objection(values, payouts, place)
    if surplus - counter <= negligible:
        return turn
    objection = Objection(surplus, place, other, values, payouts)
    ((amount,),) = yield from poll(members[[other]], objection, Concession)
    payouts = payouts.copy()
    payouts[[place, other]] += amount, -amount
    return turn._replace(payouts=payouts)


@Prosumer.answers(Objection)
def concede(der: Prosumer, objection: Objection, rows: Rows) -> Concession:
    """Hold its own best set without the objector against that, and pay half the difference."""
    counter, _ = bargaining.surpluses(objection.values, objection.payouts, objection.respondent)
    return Concession(max(objection.surplus - counter[objection.objector], 0.0) / 2)


asked_on_turns(Objection, Concession)
