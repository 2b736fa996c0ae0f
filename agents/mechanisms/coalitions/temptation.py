"""A member's own decision whether to sell above its quota."""

from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick
from dermarket.agents.prosumer import Prosumer
from dermarket.grid.arrays import Floats, Values
from dermarket.market.bids import AggregateSupply
from dermarket.market.games.loyalty import future_weight, patience_needed
from dermarket.market.games.rules import Cheating

_AMOUNTS = np.arange(1, 17) / 16  # of its spare supply, among which a member chooses
_REFINEMENTS = 8  # each looks at 16 amounts around the best so far


class SideSale(NamedTuple):
    """Tells a member how it stands, and what the price would fall to if it sold on the side."""

    buyer: int
    hours: float
    rules: Cheating
    quota_kw: float
    payout: float  # if nobody cheated
    stake_kw: float  # its share of the coalition's sales, on which it bears a fall in price
    price_now: float
    lowest_price: float
    outsiders: AggregateSupply  # with the demand that a lower price brings
    outside_kw: float  # what is left to take from them
    fellows_kw: float  # and after that from its fellows' quotas
    open_price: float
    price_without: float  # which the coalition would name if it were expelled
    periods_left: int


class Excess(NamedTuple):
    """A member answers SideSale. All but the first three figures are for the record."""

    excess_kw: Values
    price_per_kwh: Values
    marginal_cost: Values  # by its bid, below which it would not sell all that
    expected_gain: Values  # after the punishment that it expects
    temptation: Values  # before that
    loss_if_punished: Values  # in each period
    patience: Values
    patience_needed: Values


@Prosumer.answers(SideSale)
def weigh_cheating(der: Prosumer, sale: SideSale, rows: Rows) -> Excess:
    """Cheat if the best excess gains more than the punishment that it risks would lose."""
    cost, bid = pick(der.costs[sale.buyer], rows), pick(der.bids[sale.buyer], rows)
    rules, quota_kw = sale.rules, sale.quota_kw

    def as_taker(price: float) -> float:
        kw = bid.supply_kw(price)
        return _number(price * kw - cost.cost_per_hour(kw)) * sale.hours

    forfeit = max(sale.payout - as_taker(sale.price_without), 0.0) * sale.periods_left * rules.expel
    spare_kw = _number(bid.supply_kw(sale.price_now)) - quota_kw
    excess_kw, price, gain = _best_excess(sale, cost, spare_kw, forfeit)
    loss = max(sale.payout - as_taker(sale.open_price), 0.0)
    patience = _number(pick(der.columns["patience"], rows))
    patience = rules.patience if np.isnan(patience) else patience
    risked, periods = rules.detection * loss, rules.punished_periods
    figures = gain, loss, patience, patience_needed(gain, risked, periods)
    expected = gain - risked * future_weight(patience, periods)
    if expected <= 1e-9 * gain:
        excess_kw, price, expected = 0.0, sale.price_now, 0.0
    margin = _number(bid.marginal_cost(quota_kw + excess_kw))
    return Excess(excess_kw, price, margin, expected, *figures)


def _best_excess(sale: SideSale, cost: Any, spare_kw: float, forfeit: float) -> tuple[float, ...]:
    """Return the excess that gains most in this period, the price then, and that gain."""
    rules, quota_kw, hours = sale.rules, sale.quota_kw, sale.hours
    best = 0.0, sale.price_now, 0.0
    least_kw = 1e-9 * (sale.outside_kw + sale.fellows_kw + quota_kw)

    def weigh(amounts_kw: Floats) -> None:
        nonlocal best
        left_kw = np.maximum(sale.outside_kw - amounts_kw, 0.0)
        prices = np.minimum(sale.outsiders.highest_price(left_kw), sale.price_now)
        for kw, price in zip(amounts_kw.tolist(), prices.tolist(), strict=True):
            if kw <= least_kw or price < max(
                sale.lowest_price, _number(cost.marginal_cost(quota_kw + kw))
            ):
                continue
            extra = _number(cost.cost_per_hour(quota_kw + kw) - cost.cost_per_hour(quota_kw))
            fall = sale.stake_kw * (sale.price_now - price) * hours
            taken = max(kw - sale.outside_kw, 0.0) / (sale.fellows_kw + quota_kw + least_kw)
            penalty = rules.detection * (rules.fine_per_kwh * kw * hours + forfeit)
            gain = (price * kw - extra) * hours - fall - taken * (sale.payout - fall) - penalty
            if gain > best[2] + 1e-9 * abs(price) * kw * hours:
                best = kw, price, gain

    first_kw = min(spare_kw, sale.outside_kw)
    most_kw = min(spare_kw, sale.outside_kw + sale.fellows_kw)
    weigh(first_kw * _AMOUNTS)
    if most_kw > first_kw:
        weigh(first_kw + (most_kw - first_kw) * _AMOUNTS)
    # A threshold of patience turns on the very best deviation.
    reach_kw = most_kw / 16
    for _ in range(_REFINEMENTS if rules.punished_periods else 0):
        weigh((best[0] + reach_kw * (2 * _AMOUNTS - 1)).clip(0.0, most_kw))
        reach_kw /= 8
    return best


def _number(values: Values) -> float:
    """Return the figure of the one member that was asked, be it alone or in a fleet."""
    return float(np.ravel(values)[0])
