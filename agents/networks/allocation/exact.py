"""The exact equilibrium: one price for each utility, and each DER splits for its own profit."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.csgraph import connected_components

from dermarket.agents.networks.allocation.supply import Finish, Lower, SupplySummary
from dermarket.agents.runtime.protocol import Protocol
from dermarket.grid.arrays import Bools, Floats
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Quote
from dermarket.market.clearing.allocation.equilibrium import EquilibriumSearch
from dermarket.market.clearing.rules import MarketRules

Ask: TypeAlias = Callable[[Any], Protocol[Any]]  # puts a request to every region, and adds up
Record: TypeAlias = Callable[[int, float, float], None]  # a column, its price and its supply

_ROUNDING = 1e-6  # the largest share of a demand that may be made up by scaling its supplies


class Agreement(NamedTuple):
    """The end of the search. All supplies to a buyer are to be multiplied by its `trim`."""

    quotes: Sequence[Quote]
    supply_kw: Floats
    trim: Floats

    @classmethod
    def failed(cls, buyers: int, cause: str) -> "Agreement":
        """Return the end of a search that did not converge."""
        return cls([Quote(math.nan, cause, converged=False)] * buyers, *np.zeros((2, buyers)))


def refuse_indivisible(opening: SupplySummary) -> None:
    """Raise an InputError if a DER's bids do not say what it costs to split its supply."""
    if opening.indivisible:
        raise InputError(
            f"market.supply: DER '{opening.indivisible[0]}' bids a curve that is not a "
            "QuadraticCurve, so what it costs to split its supply by place is unknown. Set "
            "market.supply to indivisible, or bid a QuadraticCurve."
        )


def find_equilibrium(
    ask: Ask, opening: SupplySummary, demand_kw: Floats, rules: MarketRules, record: Record
) -> Protocol[Agreement]:
    """Announce prices until every demand, all above zero, is met or its price can rise no more.

    As with one utility, no price passes the cap or the highest λ* announced.
    """
    if not opening.valid:
        return Agreement.failed(len(demand_kw), "inconsistent_answers")
    floor = rules.price_floor  # from which the search counts its prices
    ceiling = min(opening.top_price, rules.price_cap - floor)
    search = EquilibriumSearch(demand_kw, opening.start_price, ceiling).run()
    request = next(search)
    for _ in range(rules.max_rounds):
        totals = yield from ask(request)
        for column, price in enumerate(request.per_kwh):
            record(column, price + floor, float(totals.supply_kw[column]))
        if not np.isfinite(totals.slopes + totals.supply_kw).all():
            return Agreement.failed(len(demand_kw), "inconsistent_answers")
        try:
            request = search.send(totals)
        except StopIteration as stop:
            prices, short = stop.value
            break
    else:
        return Agreement.failed(len(demand_kw), "unsettled")
    prices = yield from _lowest(ask, prices, short)
    (supply_kw,) = yield from ask(Finish())
    # Where the dearest order is flat and sets the price, rounding alone can look like a shortage.
    short = short & (supply_kw < demand_kw * (1 - _ROUNDING / 10))
    if (supply_kw < demand_kw * (1 - _ROUNDING))[~short].any():
        return Agreement.failed(len(demand_kw), "unsettled")
    lacking = "capped" if opening.top_price > ceiling else "shortage"
    statuses = np.where(opening.limit_kw > 0, np.where(short, lacking, "cleared"), "no_supply")
    trim = demand_kw / np.where(short, demand_kw, supply_kw)
    quotes = [
        Quote(*pair) for pair in zip((prices + floor).tolist(), statuses.tolist(), strict=True)
    ]
    return Agreement(quotes, supply_kw * trim, trim)


def _lowest(ask: Ask, prices: Floats, short: Bools) -> Protocol[Floats]:
    """Return the lowest prices that keep every sale.

    They differ from `prices` only for a group of utilities whose DERs are all exactly full. Its
    prices are raised from zero to what those DERs ask, until none asks for more.
    """
    _, pinned, linked = yield from ask(Lower(prices))
    groups = connected_components(linked, directed=False)[1]
    loose = ~np.isin(groups, groups[pinned | short])
    trial = np.where(loose, 0.0, prices)
    for _ in range(len(prices) + 2 if loose.any() else 0):
        asked = np.minimum((yield from ask(Lower(trial))).per_kwh, prices)
        if (asked <= trial * (1 + 1e-10)).all():
            return trial
        trial = np.maximum(trial, asked)
    return prices
