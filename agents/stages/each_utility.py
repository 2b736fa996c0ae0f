"""Several utilities under a mechanism that knows one buyer: each holds a market of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dermarket.agents.demand import DemandSide
from dermarket.agents.networks.allocation import heuristics
from dermarket.agents.networks.allocation.exact import refuse_indivisible
from dermarket.agents.networks.allocation.procurement import Procurement
from dermarket.agents.networks.per_utility import NO_DEMAND, assign
from dermarket.agents.runtime.protocol import Protocol, together
from dermarket.agents.session import GiveUpError, Trade, TradingSession
from dermarket.market.accounts import Outcome, Quote, Trades


class _OwnMarket(TradingSession):
    """The session of one utility's own market. Its records say whose they are."""

    def record(self, table: str, **columns: Any) -> None:
        (buyer,) = self.demand_kw
        super().record(table, **{"utility": self.utility[buyer]} | columns)


class MarketForEach:
    """Gives each DER to one utility, then trades each utility's market by one of `markets`."""

    def __init__(self, markets: Sequence[Trade]) -> None:
        self._markets = markets

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Assign the DERs as the open market would, and trade each utility's own."""
        if session.rules.supply == "divisible":
            session.warn(
                f"Under {session.rules.mechanism} no DER splits its supply: each is assigned to "
                "one utility. Set market.supply to indivisible to confirm that."
            )
        one_sided, sides = session, dict[int, DemandSide]()
        if session.demand_side:
            one_sided, sides = yield from _fix_demands(session, session.demand_side)
        # If nobody has a demand, the first utility still holds a market, as it would alone.
        procurement = Procurement(one_sided)
        owner = np.full(len(session.ders), next(iter(session.demand_kw)))
        quotes = dict.fromkeys(session.demand_kw, NO_DEMAND)
        if procurement.buyers:
            yield from procurement.open()
            allocation = procurement.failed("inconsistent_answers")
            if procurement.opening.valid:
                yield from procurement.sketch_curves()
                allocation = yield from assign(procurement)
            quotes |= dict(zip(procurement.buyers, allocation.quotes, strict=True))
            if not allocation.converged:
                return Outcome(quotes, Trades.join([]))
            owner = np.array(procurement.buyers)[heuristics.owners(procurement, allocation)]
        utilities = [session.utility[buyer] for buyer in owner.tolist()]
        session.record("assignment", der=session.ids[session.ders], utility=utilities)
        markets = []
        for buyer in sides or np.unique(owner).tolist():
            own = session.among(
                session.ders[owner == buyer],
                demand_kw={buyer: session.demand_kw[buyer]},
                demand_side=sides.get(buyer),
            )
            markets.append(self._markets[buyer](_OwnMarket(**vars(own))))
        return _join(quotes, (yield from together(markets)))


def _fix_demands(
    session: TradingSession, side: DemandSide
) -> Protocol[tuple[TradingSession, dict[int, DemandSide]]]:
    """Return a session in which each buyer needs what DERs would sell it if they could split.

    With it come the orders of each market. An import limit is divided as that equilibrium uses it,
    and what is left of it equally.
    """
    session.warn(
        "Whole DERs are assigned for the demands that the divisible equilibrium leaves to them. "
        "That is not proven to give the highest welfare. Divisible supply under open does."
    )
    procurement = Procurement(session)
    needs_kw, imports_kw = np.zeros((2, 1 + max(session.demand_kw)))
    imports = side.standing.get(side.numbering.imports)
    if buyers := list(procurement.buyers):
        yield from procurement.open()
        refuse_indivisible(procurement.opening)
        allocation = yield from procurement.equilibrium("equilibrium")
        if not allocation.converged:
            raise GiveUpError(allocation.quotes[0].status)
        orders, supply_kw = procurement.orders, allocation.supply_kw
        needs_kw[buyers] = supply_kw[orders < side.numbering.ders].sum(axis=0)
        imports_kw[buyers] = supply_kw[orders == side.numbering.imports].sum(axis=0)
    if imports:
        imports_kw += [imports.asset.loss_kw(kw, buyer) for buyer, kw in enumerate(imports_kw)]
        imports_kw += max(imports.asset.capacity_kw - imports_kw.sum(), 0.0) / len(imports_kw)
    sides = {buyer: side.with_import_limit(float(imports_kw[buyer])) for buyer in session.demand_kw}
    demand_kw = {buyer: float(needs_kw[buyer]) for buyer in session.demand_kw}
    return session.apart(demand_kw=demand_kw, demand_side=None), sides


def _join(quotes: dict[int, Quote], outcomes: list[Outcome]) -> Outcome:
    coalition = None
    for outcome in outcomes:
        quotes |= outcome.quotes
        if outcome.coalition is not None:
            known = outcome.coalition if coalition is None else coalition
            coalition = np.where(outcome.coalition == "", known, outcome.coalition)
    transfers = [transfer for outcome in outcomes for transfer in outcome.transfers]
    return Outcome(quotes, Trades.join([one.trades for one in outcomes]), transfers, coalition)
