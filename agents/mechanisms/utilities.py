"""Markets with several utilities: the open market, any other run once for each, and the mark-up."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dermarket.agents.ledger import Outcome, Quote, Trades
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism
from dermarket.agents.networks.allocation import heuristics
from dermarket.agents.networks.allocation.exact import refuse_indivisible
from dermarket.agents.networks.allocation.procurement import Allocation, Procurement, settle
from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.errors import InputError

NO_DEMAND = Quote(0.0, "no_demand")


def for_utilities(mechanism: type[Mechanism], setup: Setup) -> type[Mechanism]:
    """Return what trades `setup` in place of `mechanism`, which knows one buyer."""
    rules = setup.settings.market
    if rules.mechanism == "open":
        plain = len(setup.buyers) == 1 and rules.allocation == "least_cost"
        return mechanism if plain else SharedMarket
    if len(setup.buyers) == 1 and rules.allocation != "least_cost":
        raise InputError(
            f"market.allocation: under {rules.mechanism} with one utility there is nothing to "
            "allocate. Remove the key."
        )
    return mechanism if len(setup.buyers) == 1 else MarketForEach


def _check_pooling(setup: Setup) -> None:
    if setup.settings.market.allocation == "pooled":
        k = setup.loss_per_kw()
        if not np.allclose(k, k[0], rtol=1e-9, atol=0):
            raise InputError(
                "market.allocation: pooled needs costs that are the same to every utility, and "
                "on this grid they depend on its place. Choose by_place or least_cost."
            )


def _assign(procurement: Procurement) -> Protocol[Allocation]:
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


class SharedMarket(Mechanism):
    """The open market for several utilities, by `market.supply` and `market.allocation`."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        self._grid = setup.grid is not None

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse pooling where place matters, and a price rule that would not be used."""
        _check_pooling(setup)
        rules = setup.settings.market
        exact = (rules.supply, rules.allocation) == ("divisible", "least_cost")
        if exact and setup.grid is not None and rules.price_rule != "adaptive":
            raise InputError(
                f"market.price_rule: {rules.price_rule} moves one price, and the equilibrium of "
                "utilities on a grid moves all at once. Remove the key, or set market.allocation "
                "to pooled or by_place."
            )

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Allocate, measure the result against the equilibrium, and settle."""
        procurement = Procurement(session)
        allocation = bound = Allocation([], np.zeros((len(session.ders), 0)))
        if procurement.buyers:
            yield from procurement.open()
            allocation, bound = yield from self._allocate(procurement)
        yield from _record(procurement, allocation, bound)
        trades = yield from settle(
            session, procurement.buyers, allocation.supply_kw, allocation.quotes
        )
        if (session.rules.supply, session.rules.allocation) == ("divisible", "by_place"):
            _warn_of_losers(session, trades)
        quotes = dict(zip(procurement.buyers, allocation.quotes, strict=True))
        adjusted_kw = {}
        if allocation.adjusted_kw is not None:
            adjusted_kw = dict(
                zip(procurement.buyers, allocation.adjusted_kw.tolist(), strict=True)
            )
        return Outcome(
            {
                buyer: quotes.get(buyer, NO_DEMAND)._replace(
                    extras={"adjusted_kw": adjusted_kw.get(buyer, 0.0)}
                )
                for buyer in session.demand_kw
            },
            trades,
        )

    def _allocate(self, procurement: Procurement) -> Protocol[tuple[Allocation, Allocation]]:
        """Return the allocation, and the equilibrium that bounds its cost."""
        rules, opening = procurement.session.rules, procurement.opening
        if not opening.valid:
            return (procurement.failed("inconsistent_answers"),) * 2
        exact = (rules.supply, rules.allocation) == ("divisible", "least_cost")
        if rules.supply == "divisible" and (self._grid or rules.allocation == "by_place"):
            refuse_indivisible(opening)
        if not (exact and self._grid):
            yield from procurement.sketch_curves()
        if exact:
            return ((yield from self._equilibrium(procurement, "equilibrium")),) * 2
        bound = procurement.failed("unknown")
        if rules.cost_gap:
            bound = yield from self._equilibrium(procurement, "bound")
        if rules.supply == "indivisible":
            return (yield from _assign(procurement)), bound
        if rules.allocation == "pooled":
            return (yield from heuristics.split_pooled(procurement)), bound
        allocation = yield from heuristics.ration_by_place(procurement)
        return (yield from self._repair(procurement, allocation, bound)), bound

    def _equilibrium(self, procurement: Procurement, phase: str) -> Protocol[Allocation]:
        """Find the divisible allocation of least cost. Without a grid one price does that."""
        if not self._grid and procurement.alike:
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


class _Section(TradingSession):
    """The session of one utility's own market. Its records say whose they are."""

    def record(self, table: str, **columns: Any) -> None:
        (buyer,) = self.demand_kw
        super().record(table, **{"utility": self.utility[buyer]} | columns)


class MarketForEach(Mechanism):
    """Gives each DER to one utility, then runs a single-buyer mechanism for each utility."""

    def __init__(self, model: Simulation, setup: Setup) -> None:
        mechanism = MECHANISMS[setup.settings.market.mechanism]
        self._markets = [mechanism(model, setup) for _ in setup.buyers]

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse what the single-buyer mechanism refuses, and pooling where place matters."""
        MECHANISMS[setup.settings.market.mechanism].check(setup)
        _check_pooling(setup)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Assign the DERs as the open market would, and trade each utility's own."""
        if session.rules.supply == "divisible":
            session.warn(
                f"Under {session.rules.mechanism} no DER splits its supply: each is assigned to "
                "one utility. Set market.supply to indivisible to confirm that."
            )
        # If nobody has a demand, the first utility still holds a market, as it would alone.
        procurement, owner = (
            Procurement(session),
            np.full(len(session.ders), next(iter(session.demand_kw))),
        )
        quotes = dict.fromkeys(session.demand_kw, NO_DEMAND)
        if procurement.buyers:
            yield from procurement.open()
            allocation = procurement.failed("inconsistent_answers")
            if procurement.opening.valid:
                yield from procurement.sketch_curves()
                allocation = yield from _assign(procurement)
            quotes |= dict(zip(procurement.buyers, allocation.quotes, strict=True))
            if not allocation.converged:
                return Outcome(quotes, Trades.join([]))
            owner = np.array(procurement.buyers)[heuristics.owners(procurement, allocation)]
        utilities = [session.utility[buyer] for buyer in owner.tolist()]
        session.record("assignment", der=session.ids[session.ders], utility=utilities)
        markets = []
        for buyer in np.unique(owner).tolist():
            own = replace(session, ders=session.ders[owner == buyer])
            own.demand_kw = {buyer: session.demand_kw[buyer]}
            markets.append(self._markets[buyer].trade(_Section(**vars(own))))
        return _join(quotes, (yield from together(markets)))


def _join(quotes: dict[int, Quote], outcomes: list[Outcome]) -> Outcome:
    coalition = side_payment = None
    for outcome in outcomes:
        quotes |= outcome.quotes
        if outcome.coalition is not None:
            known = outcome.coalition if coalition is None else coalition
            coalition = np.where(outcome.coalition == "", known, outcome.coalition)
        if outcome.side_payment is not None:
            side_payment = outcome.side_payment + (0.0 if side_payment is None else side_payment)
    trades = Trades.join([outcome.trades for outcome in outcomes])
    return Outcome(quotes, trades, coalition, side_payment)
