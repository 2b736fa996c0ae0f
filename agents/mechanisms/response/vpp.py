"""The virtual power player of the Programs paper: it schedules, sets tariffs, and settles."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dermarket.agents.mechanisms.base import MECHANISMS
from dermarket.agents.mechanisms.response.members import (
    CONSUMERS,
    SUPPLIERS,
    Invoice,
    OpenSupply,
    SupplyBlocks,
    SupplyOrder,
)
from dermarket.agents.mechanisms.response.operator import (
    BUYER,
    DemandResponse,
    Present,
    check_announcements,
)
from dermarket.agents.mechanisms.response.programs import (
    AskMinimum,
    ConsumerBill,
    Enrolment,
    Instruction,
    Minimum,
    OpenPrograms,
)
from dermarket.agents.mechanisms.response.signals import ProgramOffers, Signals
from dermarket.agents.messages import Cost, CostCall
from dermarket.agents.runtime.protocol import Protocol, poll, together
from dermarket.agents.session import GiveUpError, TradingSession
from dermarket.grid.arrays import Floats
from dermarket.market.accounts import ENERGY, Outcome, Trades, Transfer
from dermarket.market.response.balance import Point
from dermarket.market.response.programs import dg_limit_kw, minimums_kw, why_infeasible
from dermarket.market.response.rules import VppRules
from dermarket.market.response.tariffs import Resources, form_groups


class _Settlement(NamedTuple):
    trades: Trades
    invoice: Invoice
    statement: ConsumerBill
    dg_cost_per_hour: Floats
    idr_tariff_per_kwh: Floats


@MECHANISMS.add("vpp")
class VirtualPowerPlayer(DemandResponse):
    """Schedules each period by itself, at the least operation cost."""

    block: ClassVar = "vpp"
    columns: ClassVar = {"min_kw": 0.0}
    rules: VppRules

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Find the schedule by price signals, set the tariffs, and settle."""
        present = session.present
        offers = yield from self._open(session, present)
        limits = self._limits(float(offers.consumers.load_kw.sum()))
        signals = Signals(session, present, offers, {name: kw for name, (_, kw) in limits.items()})
        schedule = yield from signals.schedule(self.rules.unserved_cost_per_kwh)
        _record_limits(session, limits, schedule)
        sales = yield from self._settle(session, present, offers, schedule.kw)
        return self._record(session, present, offers.consumers, schedule, sales)

    def _open(self, session: TradingSession, present: Present) -> Protocol[ProgramOffers]:
        requests: list[Protocol[Any]] = [
            session.open(BUYER),
            poll(session.ders, AskMinimum(), Minimum),
            poll(present[SUPPLIERS], OpenSupply(session.period), SupplyBlocks, group=SUPPLIERS),
            poll(present[CONSUMERS], OpenPrograms(session.period), Enrolment, group=CONSUMERS),
        ]
        book, (min_kw,), suppliers, consumers = yield from together(requests)
        check_announcements(book)
        load_kw = float(consumers.load_kw.sum())
        reason = why_infeasible(self.rules, session.ids[book.ders], min_kw, book.limit_kw, load_kw)
        if reason:
            raise GiveUpError("infeasible", f"Among those that answered, {reason}")
        return ProgramOffers(
            book, minimums_kw(self.rules, min_kw, book.limit_kw), suppliers, consumers
        )

    def _limits(self, load_kw: float) -> dict[str, tuple[str, float]]:
        """Return the key and the size of each program's total (eqs. 6, 8, 11 and 17 to 19)."""
        rules = self.rules
        regular_kw, additional_kw = (
            math.inf if kw is None else kw
            for kw in (rules.regular_total_kw, rules.additional_total_kw)
        )
        return {
            "dg": dg_limit_kw(rules, load_kw),
            "regular": ("vpp.regular_total_kw", regular_kw),
            "additional": ("vpp.additional_total_kw", additional_kw),
            "idr": ("vpp.alpha_idr", rules.alpha_idr * load_kw),
            "rtp": ("vpp.alpha_rtp", rules.alpha_rtp * load_kw),
        }

    def _settle(
        self,
        session: TradingSession,
        present: Present,
        offers: ProgramOffers,
        kw: Mapping[str, Floats],
    ) -> Protocol[_Settlement]:
        """Learn each scheduled resource's own price, set the tariffs, and award everyone."""
        book, can = offers.ders, offers.consumers
        (dg_cost,) = yield from poll(book.ders, CostCall(kw["dg"], BUYER), Cost, each=True)
        # Rounding keeps units with one price from being told apart by the division's last digit.
        dg_price = (dg_cost / (kw["dg"] + (kw["dg"] == 0))).round(14)
        paid = {
            "dg": self.scheduled("dg", present, kw["dg"], dg_price, book.limit_kw),
            "idr": self.scheduled("idr", present, kw["idr"], can.idr_price_per_kwh, can.idr_kw),
        }
        dg_tariff, idr_tariff = (self._tariffs(paid[name], kw[name]) for name in paid)
        told = Instruction(kw["idr"], kw["rtp"], idr_tariff)
        requests: list[Protocol[Any]] = [
            session.settle(BUYER, book.ders, kw["dg"], dg_tariff),
            self.buy(session, present[SUPPLIERS], SupplyOrder(kw["regular"], kw["additional"])),
            poll(present[CONSUMERS], told, ConsumerBill, each=True, group=CONSUMERS),
        ]
        trades, invoice, said = yield from together(requests)
        self._record_bills(session, present, can, told, said)
        if self.rules.compare_tariffs:
            rtp = self.scheduled("rtp", present, kw["rtp"], said.rise_per_kwh, can.rtp_kw)
            for program, resources in (paid | {"rtp": rtp}).items():
                self._compare(session, program, resources)
        return _Settlement(trades, invoice, said, dg_cost * (kw["dg"] > 0), idr_tariff)

    def _record(
        self,
        session: TradingSession,
        present: Present,
        can: Enrolment,
        schedule: Point,
        sales: _Settlement,
    ) -> Outcome:
        """Record the schedule and its operation cost (eq. 3)."""
        kw, said = schedule.kw, sales.statement
        cost = {
            "dg": sales.dg_cost_per_hour,
            "regular": sales.invoice.regular_per_hour,
            "additional": sales.invoice.additional_per_hour,
            "idr": kw["idr"] * can.idr_price_per_kwh,
            "rtp": said.rtp_base_per_hour - said.rtp_revenue_per_hour,
            "unserved": kw["unserved"] * self.rules.unserved_cost_per_kwh,
        }
        self.record_schedule(session, present, kw, cost)
        per_hour = {
            "dr_pay": (kw["idr"] * sales.idr_tariff_per_kwh).sum(),
            "operation_cost": sum(c.sum() for c in cost.values()) - said.rtp_base_per_hour.sum(),
            "rtp_revenue": said.rtp_revenue_per_hour.sum(),
            "bills": said.bill_per_hour.sum(),
        }
        load_kw, idr_kw, rtp_kw = can.load_kw.sum(), kw["idr"].sum(), kw["rtp"].sum()
        figures = {
            "demand_kw": max(load_kw - idr_kw - rtp_kw, 0.0),
            "load_kw": load_kw,
            "idr_kw": idr_kw,
            "rtp_kw": rtp_kw,
            **self.supply_figures(kw, sales.trades, sales.invoice),
            **{name: money * self.hours for name, money in per_hour.items()},
        }
        consumers, name = self.registers[CONSUMERS].ids[present[CONSUMERS]], session.sender
        pay = kw["idr"] * sales.idr_tariff_per_kwh * self.hours
        transfers = [
            Transfer(consumers, name, said.bill_per_hour * self.hours + pay, ENERGY),
            Transfer(name, consumers, pay, "demand response"),
        ]
        return self.outcome(
            session, sales.trades, sales.invoice, schedule.price, figures, transfers
        )

    def _tariffs(self, resources: Resources, kw: Floats) -> Floats:
        """Return the tariff of all who are present, with 0 for those that are not scheduled."""
        rules, tariff = self.rules, np.zeros(len(kw))
        if rules.pay == "individual":
            tariff[kw > 0] = resources.price_per_kwh
        else:
            (groups,) = form_groups(resources, rules.pay, [rules.groups], rules, self.seed)
            tariff[kw > 0] = groups.paid_per_kwh
        return tariff

    def _record_bills(
        self,
        session: TradingSession,
        present: Present,
        can: Enrolment,
        told: Instruction,
        said: ConsumerBill,
    ) -> None:
        ids, types = self.registers[CONSUMERS].names(present[CONSUMERS])
        session.record(
            "consumers",
            consumer=ids,
            type=types,
            load_kw=can.load_kw,
            idr_kw=told.idr_kw,
            rtp_kw=told.rtp_kw,
            final_kw=np.maximum(can.load_kw - told.idr_kw - told.rtp_kw, 0.0),
            rise_per_kwh=said.rise_per_kwh,
            pay=told.idr_kw * told.idr_tariff_per_kwh * self.hours,
            bill=said.bill_per_hour * self.hours,
        )

    def _compare(self, session: TradingSession, program: str, resources: Resources) -> None:
        """Record the groups of every method. RTP consumers are clustered, but are not paid."""
        is_paid, members = program != "rtp", {}
        counts = list(range(1, self.rules.groups + 1))
        pay = [("individual", 0, len(resources.numbers), resources.cost_per_hour.sum())]
        for method in ("type", "single_linkage", "fuzzy_c_means", "cheapest"):
            tried = [0] if method == "type" else counts
            formed = form_groups(resources, method, tried, self.rules, self.seed)
            for count, groups in zip(tried, formed, strict=True):
                if not is_paid:
                    groups = groups._replace(tariff_per_kwh=np.zeros(len(groups.members)))
                self.record_groups(
                    session, groups, {"program": program, "method": method, "k": count}
                )
                pay.append((method, count, len(groups.members), groups.pay_per_hour.sum()))
                members[f"{method}_{count}" if count else "type_group"] = groups.group_of
        self.record_members(session, program, resources, **members)
        for method, count, formed_count, per_hour in pay if is_paid else ():
            row = {"method": method, "k": count, "groups": formed_count}
            session.record("tariff_pay", program=program, **row, pay=float(per_hour) * self.hours)


def _record_limits(
    session: TradingSession, limits: Mapping[str, tuple[str, float]], schedule: Point
) -> None:
    for program, (key, limit_kw) in limits.items():
        used_kw, price = float(schedule.kw[program].sum()), schedule.prices[program]
        session.record(
            "limits",
            program=program,
            key=key,
            limit_kw=limit_kw if limit_kw < math.inf else math.nan,
            scheduled_kw=used_kw,
            at_limit=used_kw >= limit_kw * (1 - 1e-9),
            price_per_kwh=price if used_kw else math.nan,
        )
