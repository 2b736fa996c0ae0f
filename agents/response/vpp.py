"""The virtual power player of the Programs paper: it schedules, sets tariffs, and settles."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dermarket.agents.floor import Floor
from dermarket.agents.protocol import DERS, Protocol, poll, together
from dermarket.agents.response.members import (
    CONSUMERS,
    SUPPLIERS,
    AskCost,
    Cost,
    OpenSupply,
    Order,
    Tender,
)
from dermarket.agents.response.operator import (
    BUYER,
    GiveUpError,
    Operator,
    Present,
    check_announcements,
)
from dermarket.agents.response.programs import (
    AskMinimum,
    Enrolment,
    Instruction,
    Minimum,
    OpenPrograms,
    Statement,
)
from dermarket.agents.response.signals import Offers, Signals
from dermarket.grid.arrays import Floats
from dermarket.market.response.balance import Point
from dermarket.market.response.programs import dg_limit_kw, minimums_kw, why_infeasible
from dermarket.market.response.rules import VppRules
from dermarket.market.response.tariffs import Resources, form_groups

_CLUSTERINGS = ("single_linkage", "fuzzy_c_means")
_CROWD = {"dg": DERS, "idr": CONSUMERS, "rtp": CONSUMERS}


class VirtualPowerPlayer(Operator):
    """Schedules each period by itself, at the least operation cost."""

    rules: VppRules

    def begin_period(self, period: int) -> None:
        """Start scheduling `period`."""
        self.operate(partial(self._attempt, period))

    def _attempt(self, period: int, present: Present) -> Protocol[None]:
        floor = self.floor(period, present)
        offers = yield from self._open(floor, present)
        limits = self._limits(float(offers.consumers.load_kw.sum()))
        signals = Signals(floor, present, offers, {name: kw for name, (_, kw) in limits.items()})
        schedule = yield from signals.schedule(self.rules.unserved_cost_per_kwh)
        _record_limits(floor, limits, schedule)
        yield from self._settle(floor, present, offers, schedule)

    def _open(self, floor: Floor, present: Present) -> Protocol[Offers]:
        requests: list[Protocol[Any]] = [
            floor.open(BUYER),
            poll(floor.ders, AskMinimum(), Minimum),
            poll(present[SUPPLIERS], OpenSupply(floor.period), Tender, crowd=SUPPLIERS),
            poll(present[CONSUMERS], OpenPrograms(floor.period), Enrolment, crowd=CONSUMERS),
        ]
        book, (min_kw,), suppliers, consumers = yield from together(requests)
        check_announcements(book)
        load_kw = float(consumers.load_kw.sum())
        reason = why_infeasible(self.rules, floor.ids[book.ders], min_kw, book.limit_kw, load_kw)
        if reason:
            raise GiveUpError("infeasible", f"Among those that answered, {reason}")
        return Offers(book, minimums_kw(self.rules, min_kw, book.limit_kw), suppliers, consumers)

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
        self, floor: Floor, present: Present, offers: Offers, schedule: Point
    ) -> Protocol[None]:
        kw, book, can, consumers = schedule.kw, offers.ders, offers.consumers, present[CONSUMERS]
        (dg_cost,) = yield from poll(book.ders, AskCost(kw["dg"], BUYER), Cost, each=True)
        dg_cost = dg_cost * (kw["dg"] > 0)
        # Rounding keeps units with one price from being told apart by the division's last digit.
        dg_price = (dg_cost / (kw["dg"] + (kw["dg"] == 0))).round(14)
        paid = {
            "dg": self.scheduled(DERS, present, kw["dg"], dg_price, book.limit_kw),
            "idr": self.scheduled(CONSUMERS, present, kw["idr"], can.idr_price_per_kwh, can.idr_kw),
        }
        dg_tariff, idr_tariff = (self._tariffs(paid[name], kw[name]) for name in paid)
        told = Instruction(kw["idr"], kw["rtp"], idr_tariff)
        requests: list[Protocol[Any]] = [
            floor.settle(BUYER, book.ders, kw["dg"], dg_tariff),
            self.buy(floor, present[SUPPLIERS], Order(kw["regular"], kw["additional"])),
            poll(consumers, told, Statement, each=True, crowd=CONSUMERS),
        ]
        trades, invoice, statement = yield from together(requests)

        load_kw = float(can.load_kw.sum())
        unserved_kw = load_kw - schedule.total_kw
        unserved = np.array([unserved_kw if unserved_kw > 1e-10 * load_kw else 0.0])
        rtp_cost = statement.rtp_base_per_hour - statement.rtp_revenue_per_hour
        parts = {
            "dg": (DERS, kw["dg"], dg_cost),
            "regular": (SUPPLIERS, kw["regular"], invoice[0]),
            "additional": (SUPPLIERS, kw["additional"], invoice[1]),
            "idr": (CONSUMERS, kw["idr"], kw["idr"] * can.idr_price_per_kwh),
            "rtp": (CONSUMERS, kw["rtp"], rtp_cost),
            "unserved": ("", unserved, unserved * self.rules.unserved_cost_per_kwh),
        }
        self.record_schedule(floor, present, parts)
        self._record_bills(floor, present, can, told, statement)
        if self.rules.compare_tariffs:
            rtp = self.scheduled(CONSUMERS, present, kw["rtp"], statement.rise_per_kwh, can.rtp_kw)
            for program, resources in (paid | {"rtp": rtp}).items():
                self._compare(floor, program, resources)
        idr_kw, rtp_kw = float(kw["idr"].sum()), float(kw["rtp"].sum())
        cost = sum(part[2].sum() for part in parts.values()) - statement.rtp_base_per_hour.sum()
        self.close(
            floor,
            trades,
            schedule.price,
            max(load_kw - idr_kw - rtp_kw, 0.0),
            unserved_kw=float(unserved[0]),
            load_kw=load_kw,
            dg_kw=float(kw["dg"].sum()),
            supplier_kw=float(kw["regular"].sum() + kw["additional"].sum()),
            idr_kw=idr_kw,
            rtp_kw=rtp_kw,
            operation_cost=float(cost) * self.hours,
            dg_pay=float(trades.revenue.sum()),
            supplier_pay=float(np.sum(invoice)) * self.hours,
            dr_pay=float((kw["idr"] * idr_tariff).sum()) * self.hours,
            rtp_revenue=float(statement.rtp_revenue_per_hour.sum()) * self.hours,
            bills=float(statement.bill_per_hour.sum()) * self.hours,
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
        self, floor: Floor, present: Present, can: Enrolment, told: Instruction, said: Statement
    ) -> None:
        ids, types = self.registers[CONSUMERS].names(present[CONSUMERS])
        floor.record(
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

    def _compare(self, floor: Floor, program: str, resources: Resources) -> None:
        """Record the groups of every method. RTP consumers are clustered, but are not paid."""
        is_paid, members = program != "rtp", {}
        counts = list(range(1, self.rules.groups + 1))
        pay = [("individual", 0, len(resources.numbers), resources.cost_per_hour.sum())]
        for method in ("type", *_CLUSTERINGS, "cheapest") if is_paid else _CLUSTERINGS:
            tried = [0] if method == "type" else counts
            formed = form_groups(resources, method, tried, self.rules, self.seed)
            for count, groups in zip(tried, formed, strict=True):
                if not is_paid:
                    groups = groups._replace(tariff_per_kwh=np.zeros(len(groups.members)))
                self.record_groups(
                    floor, groups, {"program": program, "method": method, "k": count}
                )
                pay.append((method, count, len(groups.members), groups.pay_per_hour.sum()))
                members[f"{method}_{count}" if count else "type_group"] = groups.group_of
        self.record_members(floor, program, _CROWD[program], resources, **members)
        for method, count, formed_count, per_hour in pay if is_paid else ():
            row = {"method": method, "k": count, "groups": formed_count}
            floor.record("tariff_pay", program=program, **row, pay=float(per_hour) * self.hours)


def _record_limits(floor: Floor, limits: Mapping[str, tuple[str, float]], schedule: Point) -> None:
    for program, (key, limit_kw) in limits.items():
        used_kw, price = float(schedule.kw[program].sum()), schedule.prices[program]
        floor.record(
            "limits",
            program=program,
            key=key,
            limit_kw=limit_kw if limit_kw < math.inf else math.nan,
            scheduled_kw=used_kw,
            at_limit=used_kw >= limit_kw * (1 - 1e-9),
            price_per_kwh=price if used_kw else math.nan,
        )
