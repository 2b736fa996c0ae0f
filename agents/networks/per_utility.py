"""The open market for several utilities on path losses, in which each has a price of its own."""

import math

import numpy as np

from dermarket.agents.networks.allocation import heuristics
from dermarket.agents.networks.allocation.exact import refuse_indivisible
from dermarket.agents.networks.allocation.procurement import Allocation, Procurement, settle
from dermarket.agents.networks.base import Network, Sale, Schedule
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome, Quote, Trades

NO_DEMAND = Quote(0.0, "no_demand")


def check_pooling(setup: Setup) -> None:
    """Refuse the paper's pooling where place matters."""
    if setup.settings.market.allocation == "pooled":
        k = setup.loss_per_kw()
        if not np.allclose(k, k[0], rtol=1e-9, atol=0):
            raise InputError(
                "market.allocation: pooled needs costs that are the same to every utility, and "
                "on this grid they depend on its place. Choose by_place or least_cost."
            )


def assign(procurement: Procurement) -> Protocol[Allocation]:
    """Give each DER one buyer by the paper's Table I or III, and repair or improve the result."""
    method = procurement.session.rules.allocation
    pooled = method == "pooled" or (method == "least_cost" and procurement.alike)
    paper = heuristics.fit_pooled if pooled else heuristics.assign_by_place
    allocation = yield from paper(procurement)
    allocation = yield from heuristics.rearrange(procurement, allocation, method == "least_cost")
    if allocation.repaired and method != "least_cost":
        procurement.session.warn(
            "The paper's algorithm left a utility short, so DERs were reassigned."
        )
    return allocation


class PricePerUtility(Network):
    """Clears several utilities' markets at once, by `market.supply` and `market.allocation`."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        self._two_sided = setup.two_sided
        self._by_place = setup.grid is not None or setup.two_sided  # so that one price will not do

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse pooling where place matters, and a price rule that would not be used."""
        check_pooling(setup)
        rules = setup.settings.market
        exact = (rules.supply, rules.allocation) == ("divisible", "least_cost")
        if exact and (setup.grid is not None or setup.two_sided) and rules.price_rule != "adaptive":
            raise InputError(
                f"market.price_rule: {rules.price_rule} moves one price, and the equilibrium of "
                "utilities on a grid moves all at once. Remove the key, or set market.allocation "
                "to pooled or by_place."
            )

    def clear(self, session: TradingSession) -> Protocol[Schedule]:
        """Allocate, and measure the result against the equilibrium."""
        procurement = Procurement(session)
        allocation = bound = Allocation([], np.zeros((len(session.ders), 0)))
        if procurement.buyers:
            yield from procurement.open()
            allocation, bound = yield from self._allocate(procurement)
        quotes = dict.fromkeys(session.demand_kw, NO_DEMAND)
        quotes |= zip(procurement.buyers, allocation.quotes, strict=True)
        if not self._two_sided:
            yield from _record(procurement, allocation, bound)
            adjusted_kw = np.zeros(1 + max(quotes))
            if allocation.adjusted_kw is not None:
                adjusted_kw[list(procurement.buyers)] = allocation.adjusted_kw
            for buyer, quote in quotes.items():
                quotes[buyer] = quote._replace(extras={"adjusted_kw": float(adjusted_kw[buyer])})
        sales = [
            Sale(buyer, procurement.orders, supply_kw, quotes[buyer].price_per_kwh)
            for buyer, supply_kw in zip(procurement.buyers, allocation.supply_kw.T, strict=True)
        ]
        return Schedule(quotes, sales)

    def settle(self, session: TradingSession, schedule: Schedule) -> Protocol[Outcome]:
        """Award the sales, with what it costs a DER to deliver to several buyers at once."""
        trades = yield from settle(session, schedule.sales)
        if (session.rules.supply, session.rules.allocation) == ("divisible", "by_place"):
            _warn_of_losers(session, trades)
        return Outcome(schedule.quotes, trades)

    def _allocate(self, procurement: Procurement) -> Protocol[tuple[Allocation, Allocation]]:
        """Return the allocation, and the equilibrium that bounds its cost."""
        rules, opening = procurement.session.rules, procurement.opening
        if not opening.valid:
            return (procurement.failed("inconsistent_answers"),) * 2
        exact = (rules.supply, rules.allocation) == ("divisible", "least_cost")
        if rules.supply == "divisible" and (self._by_place or rules.allocation == "by_place"):
            refuse_indivisible(opening)
        if not (exact and self._by_place):
            yield from procurement.sketch_curves()
        if exact:
            return ((yield from self._equilibrium(procurement, "equilibrium")),) * 2
        bound = procurement.failed("unknown")
        if rules.cost_gap:
            bound = yield from self._equilibrium(procurement, "bound")
        if rules.supply == "indivisible":
            return (yield from assign(procurement)), bound
        if rules.allocation == "pooled":
            return (yield from heuristics.split_pooled(procurement)), bound
        allocation = yield from heuristics.ration_by_place(procurement)
        return (yield from self._repair(procurement, allocation, bound)), bound

    def _equilibrium(self, procurement: Procurement, phase: str) -> Protocol[Allocation]:
        """Find the divisible allocation of least cost. Without a grid one price does that."""
        if not self._by_place and procurement.alike:
            return (yield from heuristics.split_pooled(procurement, phase))
        if procurement.opening.indivisible:
            return procurement.failed("inconsistent_answers")
        return (yield from procurement.equilibrium(phase))

    def _repair(
        self, procurement: Procurement, first: Allocation, bound: Allocation
    ) -> Protocol[Allocation]:
        """Replace Table II's result by the equilibrium, if it did not end or wasted supply."""
        endless = first.quotes[0].status == "endless"
        if not (endless or (first.converged and first.short)):
            return first
        if not procurement.session.rules.cost_gap:
            bound = yield from procurement.equilibrium("bound")
        more_kw = bound.supply_kw.sum() - first.supply_kw.sum()
        if not endless and more_kw <= 1e-9 * procurement.demand_kw.sum():
            return first
        problem = "did not come to an end" if endless else "left demand unserved that can be served"
        procurement.session.warn(
            f"The paper's algorithm {problem}, so the equilibrium was traded instead."
        )
        return first._replace(quotes=bound.quotes, supply_kw=bound.supply_kw, repaired=True)


def _warn_of_losers(session: TradingSession, trades: Trades) -> None:
    if (np.bincount(trades.der, trades.revenue - trades.cost * (1 - 1e-9)) < 0).any():
        session.warn(
            "Some DERs sold at a loss. Under by_place, an offer to one utility ignores the "
            "quadratic cost of sales to the others. market.allocation: least_cost counts it."
        )


def _record(procurement: Procurement, allocation: Allocation, bound: Allocation) -> Protocol[None]:
    """Add the period's row to allocation.csv."""
    session, cost, bound_cost, excess_cost = procurement.session, math.nan, math.nan, math.nan
    if allocation.converged:
        cost = yield from procurement.cost(allocation)
        if bound.converged:
            bound_cost = cost if bound is allocation else (yield from procurement.cost(bound))
            # Serving less than the bound must not pass for a saving.
            less_kw = float(bound.supply_kw.sum() - allocation.supply_kw.sum())
            lacking = less_kw * session.hours * session.rules.price_cap if allocation.short else 0.0
            excess_cost = cost - bound_cost + lacking
        elif session.rules.cost_gap:
            session.warn(
                "The cost gap is unknown: the divisible equilibrium needs quadratic bids, and "
                "must be found within market.max_rounds."
            )
    session.record(
        "allocation",
        market_price_per_kwh=max((quote.price_per_kwh for quote in allocation.quotes), default=0.0),
        adjusted_kw=0.0 if allocation.adjusted_kw is None else float(allocation.adjusted_kw.sum()),
        passes=allocation.passes,
        repaired=allocation.repaired,
        optimal=allocation.converged and (allocation.optimal or allocation is bound),
        cost=cost,
        bound_cost=bound_cost,
        excess_cost=excess_cost,
        cost_gap=excess_cost / bound_cost if bound_cost else 0.0 if excess_cost == 0 else math.nan,
    )
