"""The aggregator's side of a market in which coalitions form, and name the one price."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dermarket.agents.coalition import Coalition, Proceeds, Sanctions, observe_statement
from dermarket.agents.mechanisms.coalitions import records
from dermarket.agents.mechanisms.coalitions.auction import Auction, LeaderOffers, members_of
from dermarket.agents.mechanisms.coalitions.bidding import ResidualSupply
from dermarket.agents.mechanisms.coalitions.cheating import Cheated, let_cheat
from dermarket.agents.mechanisms.coalitions.formation import Formation, Formed, record_moves
from dermarket.agents.mechanisms.coalitions.price_leader import PriceLeadership
from dermarket.agents.mechanisms.coalitions.terms import Convene, mean_price
from dermarket.agents.messages import Noted
from dermarket.agents.networks.base import Network
from dermarket.agents.runtime.protocol import Protocol, ask, together
from dermarket.agents.session import TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Ints, beyond_rounding
from dermarket.grid.errors import InputError
from dermarket.market.accounts import Outcome, Quote, Trades, Transfer
from dermarket.market.clearing.search import Clearing
from dermarket.market.games.membership import OUTSIDE, Roster, starting_roster
from dermarket.market.games.sharing import BY_SUPPLY, check_nucleolus_size
from dermarket.market.orders import Orderbook

FORMATION_WARNINGS = {
    "cycling": "Formation is cycling: moves come round again, or lead to rivals that never settle. "
    "The period was traded with the last membership, which is not stable.",
    "out_of_budget": "Formation is out of budget. The period was traded with the last membership, "
    "which may not be stable. Raise coalitions.max_passes.",
}
_RIVAL_WARNINGS = {
    "cycling": "The rival coalitions' best offers go round in a cycle, which offers.csv shows.",
    "out_of_budget": "The rival coalitions were still changing their offers. Raise "
    "coalitions.max_responses.",
}


class NamedPriceMarket:
    """Coalitions form and make their offers. Everyone else takes the price that follows.

    The aggregator keeps the register of members. It holds from one period to the next.
    """

    def __init__(self, model: Simulation, setup: Setup, network: Network) -> None:
        self._model, self._periods = model, setup.periods
        self._rules, self._seed = setup.settings.coalitions, setup.settings.seed
        self._names, self._home = _roster(setup)
        self._barred: Bools = np.zeros(len(self._home), bool)
        self._residual: ResidualSupply | None = None
        self._addresses: list[str] = []
        self._leadership: Callable[..., PriceLeadership] = PriceLeadership
        self._punishing: dict[int, float] = {}  # to which period a coalition makes no offer
        self._kept = (self._home, self._barred)

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse unknown members, and settings that do not suit the coalitions."""
        rules, roster = setup.settings.coalitions, _roster(setup)
        patience = setup.ders.own_columns.get("patience", np.empty(0))
        for row in np.flatnonzero((patience < 0) | (patience >= 1))[:1]:
            raise InputError(
                f"ders: DER '{setup.ders.ids[row]}' has a patience of {patience[row]:g}. It must "
                "be at least 0 and below 1."
            )
        sizes = [len(rows) for rows in members_of(roster.home).values()]
        if len(sizes) > 1 and rules.pricing != "best":
            raise InputError(
                f"coalitions.pricing: {rules.pricing} is for a single coalition, but there are "
                f"{len(sizes)}. Use pricing: best, or merge them."
            )
        # By proposal, no coalition grows beyond what the rule that is paid can share.
        held = rules.formation == "proposals" and rules.sharing in ("nucleolus", "bargaining")
        most = max(sizes, default=0) if held or rules.formation == "fixed" else len(setup.ders)
        for rule, words in (("nucleolus", "the nucleolus"), ("bargaining", "bargaining")):
            if rule in rules.rules_to_report:
                check_nucleolus_size(most, words)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the open price, let coalitions form and bid, settle, and have them pay out."""
        ((buyer, demand_kw),) = session.demand_kw.items()
        # A period may be traded again, even after this has returned, if a DER falls silent.
        self._home, self._barred = self._kept[0].copy(), self._kept[1].copy()
        session.on_commit(self._keep)
        record_moves(session, session.ders[:0])
        book = yield from session.open(buyer)
        opened = yield from session.find_price(book, demand_kw)
        if not opened.converged:
            return self._outcome(session, opened)
        auction = yield from self._convene(session, book, opened)
        others = (0, len(book.ders) - len(session.ders))  # the orders that are no DER's to sell
        home = np.pad(self._home[session.ders], others, constant_values=OUTSIDE)
        barred = np.pad(self._barred[session.ders], others, constant_values=True)
        if self._rules.cheating and self._rules.cheating.punished_periods:
            session.count(punished_periods=float(self._resting(session).any()))
        resting = np.pad(self._resting(session)[session.ders], others)
        home, barred = np.where(resting, OUTSIDE, home), barred | resting
        if self._rules.sharing in BY_SUPPLY:
            # These pay nothing to a DER that has nothing to sell, so its turn would change nothing.
            barred = barred | (book.limit_kw == 0)
        formation = Formation(
            session, self._rules, self._seed, self._names, auction.foresee, home, barred
        )
        ended = "fixed" if self._rules.formation == "fixed" else (yield from formation.run())
        active = np.flatnonzero(~resting[: len(session.ders)])
        self._home[session.ders[active]] = formation.home[active]
        if ended in FORMATION_WARNINGS:
            session.warn(FORMATION_WARNINGS[ended])
        if ended == "fixed" and (self._home == OUTSIDE).all() and not self._barred.any():
            session.warn(
                "No DER is in a coalition, so this is the open market. Set coalitions.members or "
                "coalitions.production_share, or fill the coalition column."
            )
        outcome = yield from self._sell(auction, formation)
        quote = outcome.quotes[buyer]
        return outcome._replace(quotes={buyer: quote._replace(extras={"formation": ended})})

    def _resting(self, session: TradingSession) -> Bools:
        """Mark the DERs whose coalition has returned to the open market, to punish a cheat."""
        places = [place for place, until in self._punishing.items() if session.period <= until]
        return np.isin(self._home, places) if places else np.zeros(len(self._home), bool)

    def _keep(self) -> None:
        self._kept = (self._home, self._barred)

    def _convene(
        self, session: TradingSession, book: Orderbook, opened: Clearing
    ) -> Protocol[Auction]:
        """Collect the bids, and tell the coalitions that the period has begun."""
        if self._residual is None:
            probes = self._rules.information == "probes"
            self._residual = ResidualSupply(self._model, session.utility[book.buyer], probes)
            pricing = partial(self._leadership, self._residual.name)
            self._addresses = [
                Coalition(self._model, name, session, self._rules, self._seed, pricing).name
                for name in self._names
            ]
        yield from self._residual.open(session, book)
        auction = Auction(
            *(session, book, opened, self._residual),
            *(self._names, self._addresses, self._rules.max_responses),
            self._rules.pricing == "plan",
        )
        notice = Convene(
            session.period, book.buyer, auction.demand_kw, opened.price_per_kwh, auction.export
        )
        yield from together([ask(address, notice, Noted) for address in self._addresses])
        return auction

    def _sell(self, auction: Auction, formation: Formation | Formed) -> Protocol[Outcome]:
        """Trade with the membership that has formed."""
        session, book, home = auction.session, auction.book, formation.home
        offers = yield from auction.find_offers(home)
        records.record_offers(auction, offers)
        if offers.status != "settled":
            session.warn(_RIVAL_WARNINGS[offers.status])
            failed = Clearing.failed(len(home), f"rivals_{offers.status}")
            return self._outcome(session, failed, transfers=formation.fees)
        agreed = yield from auction.dispatch(home, offers)
        if not agreed.converged:
            return self._outcome(session, agreed, transfers=formation.fees)
        cheated = Cheated(agreed, agreed.supply_kw, np.zeros(len(home)))
        if rules := self._rules.cheating:
            left = self._periods - 1 - session.period
            cheated = yield from let_cheat(auction, home, offers, agreed, rules, left)
        sale = cheated.sale
        if not sale.converged:
            return self._outcome(session, sale, transfers=formation.fees)
        supply_kw, prices = _with_exports(auction, home, offers, sale)
        trades = yield from session.settle(book.buyer, book.ders, supply_kw, prices)

        transfers, caught = list(formation.fees), np.zeros(len(home), bool)
        paid = []
        for place, rows in members_of(home).items():
            proceeds = Proceeds(
                *(session.period, book.ders[rows], sale.price_per_kwh, float(prices[rows[0]])),
                *(cheated.quota_kw[rows], sale.supply_kw[rows]),
            )
            caught[rows], periods = yield from ask(self._addresses[place], proceeds, Sanctions)
            if periods:
                until = session.period + periods
                session.on_commit(partial(self._punishing.__setitem__, place, until))
            statement = observe_statement(self._model, self._addresses[place])
            transfers += statement.transfers(self._names[place], proceeds.members)
            paid.append((place, rows, statement))
            if self._rules.cheating:
                gains = cheated.expected_gain[rows]
                records.record_cheating(auction, place, proceeds, gains, statement)
        outcome = self._outcome(session, sale, trades, transfers)
        filed = records.observe_bids(auction, self._model.ders)
        appraisal = records.appraise(auction, filed, home, offers, agreed)
        if self._rules.pricing == "learning":
            records.warn_of_reach(auction, appraisal)
        for place, rows, statement in paid:
            records.record_coalition(auction, place, rows, appraisal, sale, statement)
            records.record_payouts(auction, place, rows, statement, appraisal)
        records.record_power(session, book, filed.bids, auction.opened, outcome)
        if self._rules.cheating and self._rules.cheating.expel:
            self._expel(session, np.flatnonzero(caught), formation.moves)
        return outcome

    def _expel(self, session: TradingSession, rows: Ints, moves: int) -> None:
        for move, row in enumerate(rows.tolist(), moves + 1):
            der = session.ders[row]
            left = self._names[self._home[der]]
            self._home[der], self._barred[der] = OUTSIDE, True
            insiders = int((self._home[session.ders] != OUTSIDE).sum())
            record_moves(
                session, np.array([row]), move=move, action="expel", left=left, insiders=insiders
            )

    def _outcome(
        self,
        session: TradingSession,
        sale: Clearing,
        trades: Trades | None = None,
        transfers: Sequence[Transfer] = (),
    ) -> Outcome:
        (buyer,) = session.demand_kw
        labels = np.full(len(self._home), "", object)
        labels[session.ders] = np.array([*self._names, ""], object)[self._home[session.ders]]
        labels[self._resting(session)] = ""
        quote = Quote(sale.price_per_kwh, sale.status, sale.converged)
        return Outcome({buyer: quote}, trades or Trades.join([]), transfers, labels)


def _with_exports(
    auction: Auction, home: Ints, offers: LeaderOffers, sale: Clearing
) -> tuple[Floats, Floats]:
    """Return each order's supply and price, once the coalitions' own exports are counted."""
    supply_kw, prices = sale.supply_kw.copy(), np.full(len(home), sale.price_per_kwh)
    side = auction.session.demand_side
    if side and (total_kw := sum(offers.export_kw.values())):
        row = auction.book.ders.searchsorted(side.numbering.exports)
        supply_kw[row] = beyond_rounding(supply_kw[row] - total_kw, total_kw)
        for place, rows in members_of(home).items():
            export_kw = offers.export_kw[place]
            sales_kw = float(supply_kw[rows].sum()) - export_kw
            prices[rows] = mean_price(sale.price_per_kwh, sales_kw, export_kw, auction.export)
    return supply_kw, prices


def _roster(setup: Setup) -> Roster:
    return starting_roster(setup.settings.coalitions, setup.ders, setup.loss_per_kw())
