"""The community's bookkeeping around a market: each member alone, and the bills at the end.

The aggregator keeps the books. It knows the members' meters and contracts, and learns what a group
would do on its own by letting that group plan.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dermarket.agents.grid_operator import OPERATOR
from dermarket.agents.runtime.protocol import Protocol
from dermarket.agents.session import Trade, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.stages.group_costs import SHORTAGE, GroupCosts, GroupPlanner
from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.accounts import UPSTREAM, Outcome, Transfer
from dermarket.market.community import game
from dermarket.market.community.bills import Metering, Retail
from dermarket.market.community.settlement import Alone, RuleAccount, Settlement, exchange_figures
from dermarket.market.games.sharing import MOST_EXACT

_SAMPLES_IF_PLANNED, _SAMPLES = 10, 100

# Lets the DERs form communities, and returns the name of each one's, or "".
Form: TypeAlias = Callable[[TradingSession], Protocol[NDArray[np.object_]]]


def why_schedules_vary(setup: Setup) -> str:
    """Return why a member might act otherwise in another group, or "" if none would."""
    ders, tariff, rules = setup.ders, setup.upstream, setup.settings.market
    assert tariff is not None
    values = ders.own_columns.get("value_per_kwh", np.empty(0))
    dearest = (ders.cost_per_kwh + 2 * ders.quadratic_cost * ders.capacity_kw)[ders.capacity_kw > 0]
    lowest = tariff.export_price_per_kwh.min()
    reasons = {
        "stores": ders.stores,
        "EVs": ders.evs is not None,
        "devices other than loads": bool(ders.devices.keys() - {"load"}),
        "loads with a value": np.isfinite(values).any(),
        "DERs with classes or strategies of their own": any(
            set(ders.labels(column)) - {"", plain}
            for column, plain in (("agent", "der"), ("strategy", "price_taker"))
        ),
        "an upstream limit or a closed direction": np.isfinite(
            [tariff.import_limit_kw, tariff.export_limit_kw]
        ).any(),
        "production that the export price does not always pay for": (dearest >= lowest).any(),
        "upstream prices beyond the market's floor or cap": lowest < rules.price_floor
        or tariff.import_price_per_kwh.max() >= rules.price_cap,
        "losses": setup.flow or setup.loss_per_kw().any() or ders.transformer_loss.any(),
        "whole DERs": rules.supply == "indivisible",
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def check_community(setup: Setup, mechanism: str) -> None:
    """Raise an InputError if `setup` has a community that cannot be billed."""
    if (rules := setup.settings.community) is None:
        return
    if setup.upstream is None or not setup.upstream.import_limit_kw:
        raise InputError(
            "community: a member alone buys from the grid above. Add upstream.import_price_per_kwh."
        )
    if any(buyer.id for buyer in setup.buyers):
        raise InputError(
            "community: its members are the DERs, and a utility is none. Give that demand as a "
            "load_kw in the DERs' table, or set grid.loads: prosumers."
        )
    if mechanism != "day_ahead" and (mechanism != "open" or why_schedules_vary(setup)):
        why = f"with {why_schedules_vary(setup)}" if mechanism == "open" else f"under {mechanism}"
        raise InputError(
            f"community: {why}, nothing tells what a member would do alone. Set "
            "market.mechanism: day_ahead, under which each plans for that too."
        )
    members, forms = len(setup.ders), rules.formation == "proposals"
    if forms and (
        why := why_schedules_vary(setup) or "sharing_key" * ("sharing_key" in setup.ders.extras)
    ):
        raise InputError(
            f"community.formation: proposals are weighed on fixed profiles with equal keys, but "
            f"this scenario has {why}. Remove that, or use formation: fixed."
        )
    for rule in () if forms else rules.game_rules:
        most = game.MOST_SAMPLED if rule == "shapley" else MOST_EXACT
        if members > most:
            others = "market, pro_rata or static" + ", or shapley" * (members <= game.MOST_SAMPLED)
            raise InputError(
                f"community: the sharing rule {rule} takes up to {most} members, but there are "
                f"{members}. Use {others}."
            )
    if (total := np.nansum(setup.ders.extras.get("sharing_key", 0.0))) > 1.005:
        raise InputError(
            f"ders: sharing_key is a share of all that the members feed in, but the column adds "
            f"up to {total:g}. Scale it to 1 or less."
        )


class Community:
    """Lets the market trade each period, and settles the members' bills in the last."""

    def __init__(
        self,
        market: Trade,
        setup: Setup,
        planner: GroupPlanner | None = None,
        form: Form | None = None,
    ) -> None:
        assert setup.settings.community is not None and setup.upstream is not None
        self._market, self._rules, self._settings = market, setup.settings.community, setup.settings
        members, periods = len(setup.ders), setup.periods
        self._keys = setup.ders.extras.get("sharing_key", np.full(members, np.nan))
        self._limits = (*setup.upstream[2:4], setup.settings.market.price_cap, setup.hours)
        self._prices, self._exchange_kw = np.zeros((2, periods)), np.zeros(periods)
        self._net_kw, self._paid = np.zeros((2, members, periods))
        self._own_cost, self._load_kwh, self._periods_traded = np.zeros(members), 0.0, 0
        self._planner, self._operator_surplus = planner, 0.0
        plans = planner is not None and bool(why_schedules_vary(setup))
        self._samples = self._rules.shapley_samples or (_SAMPLES_IF_PLANNED if plans else _SAMPLES)
        self._form, self._labels = form, np.empty(0, object)
        self._costs: GroupCosts | None = None
        if planner is not None and plans:
            groups = np.zeros((0, members), bool)
            if self._rules.game_rules:
                groups = game.groups_to_value(members, self._samples, setup.settings.seed)
            self._costs = GroupCosts(planner, groups, periods, setup.ders.uncertain)

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Trade the period, and book it. Nothing is booked until all have answered."""
        if self._form and not len(self._labels):
            self._labels = yield from self._form(session)
        outcome = yield from self._market(session)
        if self._costs is not None:
            yield from self._costs.plan(session)
        self._book(session, outcome)
        if session.period < len(self._exchange_kw) - 1:
            return outcome
        return outcome._replace(transfers=[*outcome.transfers, *self._settle(session)])

    def _retail(self, periods: int | slice) -> Retail:
        return Retail(self._prices[0, periods], self._prices[1, periods], *self._limits)

    def _book(self, session: TradingSession, outcome: Outcome) -> None:
        period, members, tariff = session.period, len(self._keys), session.tariff
        assert tariff is not None
        trades, quote = outcome.trades, outcome.quotes[0]
        self._prices[:, period] = tariff.import_price_per_kwh, tariff.export_price_per_kwh
        if not quote.converged:
            return
        net_kw, revenue, cost = (
            np.bincount(trades.der, column, members).astype(float)
            for column in (trades.delivered_kw, trades.revenue, trades.cost)
        )
        if (used := outcome.consumption) is not None:
            net_kw[used.der] -= used.bought_kw
            revenue[used.der] -= used.paid
            lack = used.unserved_kw * session.rules.price_cap * session.hours
            cost[used.der] = used.cost - used.value + lack
            self._load_kwh += float(used.load_kw.sum()) * session.hours
        if (payments := outcome.side_payment(members)) is not None:
            revenue += payments
        self._net_kw[:, period], self._paid[:, period] = net_kw, -revenue
        self._exchange_kw[period] = quote.extras["export_kw"] - quote.extras["import_kw"]
        for _, payee, amount, _ in outcome.transfers:
            if isinstance(payee, str) and payee == OPERATOR:
                self._operator_surplus += float(amount)
        lack_cost = self._planner.lack_cost if self._planner else 0 * cost
        self._own_cost += cost + lack_cost
        self._periods_traded += 1
        if self._costs is not None:
            self._costs.deliver(session, net_kw, self._retail(period))
        if len(session.ders) < members:
            session.warn(
                "The community's bills leave out the members that did not answer, so its savings "
                "are estimates."
            )
        if quote.extras.get("unserved_load_kw", 0.0) > 1e-6 or lack_cost.sum() > 1e-6:
            session.warn(SHORTAGE)

    def _settle(self, session: TradingSession) -> list[Transfer]:
        """Record the bills under each rule, and return the payments that the paid rule adds."""
        retail, costs, rules = self._retail(slice(None)), self._costs, self._rules
        metering = Metering(retail, self._net_kw, self._paid, self._exchange_kw)
        if costs is None:
            bill = retail.bill(self._net_kw).sum(axis=1)
            alone = Alone(self._net_kw, bill, self._own_cost, np.zeros(len(bill)))
            load_kwh = self._load_kwh
        else:
            alone, load_kwh = costs.alone(), costs.load_kwh
            if rules.charge_per_kwh:
                session.warn(
                    "The community's fee and incentive change its bills, but no plan heeds them. "
                    "Members that did could save more, and would share another amount of energy."
                )
        planned = costs.value(rules.charge_per_kwh) if costs and rules.game_rules else None
        communities, exchange_kw = None, self._exchange_kw[None]
        if self._form:
            labels = self._labels
            communities = [np.flatnonzero(labels == name) for name in sorted(set(labels) - {""})]
            inside_kw = (self._net_kw[members].sum(axis=0) for members in communities)
            exchange_kw = np.vstack([*inside_kw, self._net_kw[labels == ""]])
        settlement = Settlement(
            *(rules, metering, self._own_cost, alone, self._keys, costs is None, planned),
            *(self._samples, self._settings.seed, communities),
        )
        accounts = settlement.accounts()
        if missed := len(self._exchange_kw) - self._periods_traded:
            session.warn(
                f"Nothing was traded in {missed} of the periods, so the community's bills cannot "
                "be compared with those alone."
            )
        findings = settlement.findings(accounts, session.ids.tolist(), self._settings.currency)
        rows = [_rows(session, settlement, one, one is accounts[0]) for one in accounts]
        if self._form:
            rows = [row | {"community": self._labels} for row in rows]
        session.on_commit(lambda: session.ledger.findings.extend(findings))
        session.on_commit(lambda: session.ledger.tables["community"].extend(rows))

        bill, shared_kwh, unshared_cost, _ = accounts[0].bills
        fees, incentives = rules.fee_per_kwh * shared_kwh, rules.incentive_per_kwh * shared_kwh
        session.count(
            community_bill=float(bill.sum()),
            community_saving=float(accounts[0].saving.sum()),
            shared_kwh=shared_kwh,
            fees=fees,
            incentives=incentives,
            **self._figures(exchange_kw, self._net_kw, self._load_kwh, ""),
            **self._figures(alone.net_kw, alone.net_kw, load_kwh, "_alone"),
        )
        members = np.arange(len(bill))
        return [
            Transfer(members, session.sender, bill - self._paid.sum(axis=1), "community"),
            Transfer(OPERATOR, session.sender, self._operator_surplus, "community"),
            Transfer(session.sender, UPSTREAM, fees, "fee"),
            Transfer(UPSTREAM, session.sender, incentives, "incentive"),
            Transfer(session.sender, UPSTREAM, unshared_cost, "unshared"),
        ]

    def _figures(
        self, exchange_kw: Floats, net_kw: Floats, load_kwh: float, suffix: str
    ) -> dict[str, float]:
        figures = exchange_figures(exchange_kw, net_kw, load_kwh, self._limits[-1])
        return {name + suffix: value for name, value in figures.items()}


def _rows(
    session: TradingSession, settlement: Settlement, account: RuleAccount, paid: bool
) -> dict[str, Any]:
    return {
        "der": session.ids,
        "rule": account.rule,
        "paid": paid,
        "alone": settlement.alone.bill,
        "bill": account.bills.bill,
        "saving": account.saving,
        "extra_cost": settlement.extra_cost,
        "standard_error": account.standard_error,
        "split_gain": account.split * account.split_gain,
    }
