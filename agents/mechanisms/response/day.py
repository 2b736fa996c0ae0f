"""The aggregator of the Remuneration paper: it plans a day, and bids its resources in groups.

All of a day's messages pass in its first period, so whoever is offline then is out for the day.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.base import MECHANISMS
from dermarket.agents.mechanisms.response.members import (
    CONSUMERS,
    SUPPLIERS,
    OpenSupply,
    SupplyBlocks,
    SupplyOrder,
)
from dermarket.agents.mechanisms.response.offers import (
    WHOLESALE,
    Activation,
    AskFlexibility,
    Cleared,
    Confirmation,
    FlexibilityOffer,
    GroupBids,
    WholesaleMarket,
)
from dermarket.agents.mechanisms.response.operator import (
    BUYER,
    DemandResponse,
    Present,
    check_announcements,
)
from dermarket.agents.runtime.protocol import Protocol, ask, poll, together
from dermarket.agents.session import GiveUpError, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import ENERGY, Outcome, Transfer
from dermarket.market.response.day import Block, DayOffers, DaySchedule, NoPlanError, plan_day
from dermarket.market.response.rules import DayRules
from dermarket.market.response.tariffs import Groups, Resources, form_groups

_DEMAND_SIDE = ("reduction", "curtailment", "shift_out", "shift_in")


class _Settled(NamedTuple):
    """A period whose awards and bids are made."""

    session: TradingSession
    outcome: Outcome
    bids: tuple[float, float, float]  # the market's price, and the power sold and offered


@MECHANISMS.add("remuneration")
class DayAggregator(DemandResponse):
    """Plans each 24 hours from the start of the run by themselves."""

    block: ClassVar = "remuneration"
    rules: DayRules

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        assert setup.response and setup.response.market_price_per_kwh is not None
        WholesaleMarket(model, setup.response.market_price_per_kwh)
        self._day: dict[int, _Settled] = {}
        self._failure = GiveUpError("no_answer")  # why there is no plan, if there is none

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Plan and award the whole day if one begins, and return this period's part."""
        period, length = session.period, max(round(24 / self.hours), 1)
        if period % length == 0:
            self._day, self._failure = {}, GiveUpError("no_answer")
            day = [
                session.apart(period=p) for p in range(period, min(period + length, self.periods))
            ]
            try:
                self._day = yield from self._plan_day(day, session.present)
            except GiveUpError as error:
                self._failure = error
        if period not in self._day:
            raise self._failure
        planned, outcome, bids = self._day[period]
        session.present = planned.present
        session.record_round("bids", BUYER, *bids)
        session.adopt(planned)
        return outcome

    def _plan_day(
        self, sessions: Sequence[TradingSession], present: Present
    ) -> Protocol[dict[int, _Settled]]:
        offers, full_kw = yield from self._collect(sessions, present)
        plans = self._plan(offers, full_kw)
        if not all(plan.proven for plan in plans.values()):
            sessions[0].warn(
                "The solver ran out of time, so a cheaper plan may exist. Raise "
                "remuneration.max_seconds or remuneration.mip_gap."
            )
        for case, plan in plans.items():
            sessions[0].record("shifting", case=case, **self._totals(plan))
        plan = next(iter(plans.values()))
        settled = {}
        for row, session in enumerate(sessions):
            settled[session.period] = yield from self._settle(session, present, offers, plan, row)
        return settled

    def _collect(
        self, sessions: Sequence[TradingSession], present: Present
    ) -> Protocol[tuple[DayOffers, Floats]]:
        """Return the day's offers, and the suppliers' capacities outside any shortage.

        A DER offers its limit at the price from which it gives all of it, which covers its costs.
        """
        answers = []
        for session in sessions:
            question = AskFlexibility(session.period)
            asking: Protocol[Any] = poll(
                present[CONSUMERS], question, FlexibilityOffer, group=CONSUMERS
            )
            book, blocks, flexibility = yield from together([*_opening(session, present), asking])
            check_announcements(book)
            answers.append((book[2:], blocks, flexibility))
        ders, suppliers, consumers = (np.stack(rows, axis=1) for rows in zip(*answers, strict=True))
        blocks = {
            "dg": Block(*ders),
            "regular": Block(*suppliers[:2]),
            "additional": Block(*suppliers[2:4]),
            "reduction": Block(*consumers[1:3]),
            "curtailment": Block(*consumers[3:5]),
            "shift_out": Block(*consumers[5:7]),
            "shift_in": Block(consumers[7], np.zeros_like(consumers[7])),
        }
        return DayOffers(consumers[0], blocks), suppliers[4]

    def _plan(self, offers: DayOffers, full_kw: Floats) -> dict[str, DaySchedule]:
        """Return the plan to follow, and after it those to compare it with."""
        cases = {"with_shifting": offers} if self.rules.shifting else {}
        cases["without_shifting"] = fixed = offers.without_shifting()
        if self.rules.comparison_supply_kw:
            limit_kw, price = offers.blocks["regular"]
            more = Block(np.minimum(limit_kw + self.rules.comparison_supply_kw, full_kw), price)
            cases["more_supply"] = fixed._replace(blocks=fixed.blocks | {"regular": more})
        try:
            return {case: plan_day(offered, self.rules) for case, offered in cases.items()}
        except NoPlanError as error:
            advice = f"The solver found no plan: {error}. Raise remuneration.max_seconds."
            raise GiveUpError("no_plan", advice) from None

    def _totals(self, plan: DaySchedule) -> dict[str, float]:
        per_hour = {
            "distributed_cost": plan.total_cost_per_hour("dg", *_DEMAND_SIDE),
            "supplier_cost": plan.total_cost_per_hour("regular", "additional"),
            "unserved_cost": plan.total_cost_per_hour("unserved"),
            "operation_cost": plan.total_cost_per_hour(),
            "shifted_kwh": float(plan.kw["shift_out"].sum()),
            "unserved_kwh": float(plan.kw["unserved"].sum()),
        }
        return {name: value * self.hours for name, value in per_hour.items()}

    def _settle(
        self,
        session: TradingSession,
        present: Present,
        offers: DayOffers,
        plan: DaySchedule,
        row: int,
    ) -> Protocol[_Settled]:
        """Group, award and bid one period of `plan`."""
        kw = {name: taken[row] for name, taken in plan.kw.items()}
        resources = self._resources(present, offers, kw, row)
        groups = {
            name: form_groups(some, "k_means", [self.rules.groups], self.rules, self.seed)[0]
            for name, some in resources.items()
        }
        trades, invoice, confirmed = yield from self._award(session, present, kw, groups)
        price, offered_kw, sold_kw = yield from self._bid(session, resources, groups)

        parts = {"load_kw": offers.load_kw[row]} | {f"{name}_kw": kw[name] for name in _DEMAND_SIDE}
        ids, types = self.registers[CONSUMERS].names(present[CONSUMERS])
        final_kw, pay = confirmed.final_kw, confirmed.pay_per_hour * self.hours
        session.record("consumers", consumer=ids, type=types, **parts, final_kw=final_kw, pay=pay)
        cost = {name: per_hour[row] for name, per_hour in plan.cost_per_hour.items()}
        self.record_schedule(session, present, kw, cost)
        figures = {
            "demand_kw": final_kw.sum(),
            **{name: part.sum() for name, part in parts.items()},
            "sold_kw": sold_kw,
            **self.supply_figures(kw, trades, invoice),
            "dr_pay": pay.sum(),
            "operation_cost": sum(part.sum() for part in cost.values()) * self.hours,
            "market_revenue": sold_kw * price * self.hours,
        }
        transfers = [
            Transfer(session.sender, ids, pay, "demand response"),
            Transfer(WHOLESALE, session.sender, figures["market_revenue"], ENERGY),
        ]
        outcome = self.outcome(session, trades, invoice, price, figures, transfers)
        return _Settled(session, outcome, (price, sold_kw, offered_kw))

    def _award(
        self,
        session: TradingSession,
        present: Present,
        kw: dict[str, Floats],
        groups: dict[str, Groups],
    ) -> Protocol[list[Any]]:
        """Open the period again, and return the Trades, the Invoice and the Confirmation."""
        dg_tariff, dr_tariff = np.zeros(len(session.ders)), np.zeros(len(present[CONSUMERS]))
        dg_tariff[kw["dg"] > 0] = groups["dg"].paid_per_kwh
        dr_tariff[kw["reduction"] + kw["curtailment"] > 0] = groups["dr"].paid_per_kwh
        told = Activation._make([session.period, *(kw[name] for name in _DEMAND_SIDE), dr_tariff])
        yield from together(_opening(session, present))
        requests: list[Protocol[Any]] = [
            session.settle(BUYER, session.ders, kw["dg"], dg_tariff),
            self.buy(session, present[SUPPLIERS], SupplyOrder(kw["regular"], kw["additional"])),
            poll(present[CONSUMERS], told, Confirmation, each=True, group=CONSUMERS),
        ]
        return (yield from together(requests))

    def _resources(
        self, present: Present, offers: DayOffers, kw: dict[str, Floats], row: int
    ) -> dict[str, Resources]:
        """Return those scheduled. A consumer's price is the higher of the programs it is in."""
        limit_kw, price = offers.blocks["dg"]
        paid = {name: offers.blocks[name] for name in ("reduction", "curtailment")}
        columns = {
            "dg": (kw["dg"], price[row], limit_kw[row]),
            "dr": (
                kw["reduction"] + kw["curtailment"],
                np.maximum(*(b.price_per_kwh[row] * (kw[name] > 0) for name, b in paid.items())),
                np.add(*(block.limit_kw[row] for block in paid.values())),
            ),
        }
        return {name: self.scheduled(name, present, *three) for name, three in columns.items()}

    def _bid(
        self, session: TradingSession, resources: dict[str, Resources], groups: dict[str, Groups]
    ) -> Protocol[tuple[float, float, float]]:
        """Bid each group, and return the market price, the power offered and the power sold."""
        offered_kw = np.concatenate([some.scheduled_kw for some in groups.values()])
        tariffs = np.concatenate([some.tariff_per_kwh for some in groups.values()])
        price, accepted = yield from ask(
            WHOLESALE, GroupBids(session.period, offered_kw, tariffs), Cleared
        )
        verdicts = np.split(accepted, [len(groups["dg"].members)])
        for (program, some), sold in zip(groups.items(), verdicts, strict=True):
            keys = {"program": program, "method": "k_means", "k": self.rules.groups}
            revenue = sold * some.scheduled_kw * price * self.hours
            self.record_groups(session, some, keys, accepted=sold, revenue=revenue)
            self.record_members(session, program, resources[program], group=some.group_of)
        return price, float(offered_kw.sum()), float(offered_kw[accepted].sum())


def _opening(session: TradingSession, present: Present) -> list[Protocol[Any]]:
    blocks = poll(present[SUPPLIERS], OpenSupply(session.period), SupplyBlocks, group=SUPPLIERS)
    return [session.open(BUYER), blocks]
