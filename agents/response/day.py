"""The aggregator of the Remuneration paper: it plans a day, and bids its resources in groups.

All of a day's messages pass in its first period, so whoever is offline then is out for the day.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.der import Rows, pick
from dermarket.agents.floor import Floor
from dermarket.agents.participant import Participant
from dermarket.agents.protocol import DERS, Protocol, ask, poll, together
from dermarket.agents.response.members import (
    CONSUMERS,
    SUPPLIERS,
    Consumer,
    OpenSupply,
    Order,
    Tender,
    own,
)
from dermarket.agents.response.operator import (
    BUYER,
    GiveUpError,
    Operator,
    Present,
    check_announcements,
)
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Bools, Floats, Values
from dermarket.market.response.day import Block, DayOffers, NoPlanError, Plan, plan_day
from dermarket.market.response.members import DayTerms
from dermarket.market.response.rules import DayRules
from dermarket.market.response.tariffs import Groups, Resources, form_groups

POOL = "market pool"
_CROWD = {"dg": DERS, "regular": SUPPLIERS, "additional": SUPPLIERS, "unserved": ""}
_DEMAND_SIDE = ("reduction", "curtailment", "shift_out", "shift_in")


class AskFlexibility(NamedTuple):
    """Asks a consumer for its offers in a period."""

    period: int


class FlexibilityOffer(NamedTuple):
    """A consumer answers AskFlexibility."""

    load_kw: Values
    reduction_kw: Values
    reduction_price_per_kwh: Values
    curtailment_kw: Values
    curtailment_price_per_kwh: Values
    shift_out_kw: Values
    shift_price_per_kwh: Values
    shift_in_kw: Values


class Activation(NamedTuple):
    """Gives a consumer its part of a period, and its tariff for reduction and curtailment."""

    period: int
    reduction_kw: Values
    curtailment_kw: Values
    shift_out_kw: Values
    shift_in_kw: Values
    tariff_per_kwh: Values


class Confirmation(NamedTuple):
    """A consumer answers Activation."""

    final_kw: Values
    pay_per_hour: Values


class Bids(NamedTuple):
    """The aggregator offers each group's power to the market, at no less than its tariff."""

    period: int
    offered_kw: Floats
    price_per_kwh: Floats


class Cleared(NamedTuple):
    """The market answers Bids."""

    price_per_kwh: float
    accepted: Bools


@Consumer.answers(AskFlexibility)
def offer_flexibility(consumer: Consumer, message: AskFlexibility, rows: Rows) -> FlexibilityOffer:
    """Offer shares of the period's load."""
    terms: DayTerms = own(consumer.terms, rows)
    load_kw = terms.load_kw * pick(consumer.share(message.period), rows)
    return FlexibilityOffer(
        load_kw,
        load_kw * terms.reduction_share,
        terms.reduction_price_per_kwh,
        load_kw * terms.curtailment_share,
        terms.curtailment_price_per_kwh,
        load_kw * terms.shift_out_share,
        terms.shift_price_per_kwh,
        load_kw * terms.shift_in_share,
    )


@Consumer.answers(Activation)
def activate(consumer: Consumer, told: Activation, rows: Rows) -> Confirmation:
    """Accept a part in the plan."""
    terms: DayTerms = own(consumer.terms, rows)
    load_kw = terms.load_kw * pick(consumer.share(told.period), rows)
    given_kw = told.reduction_kw + told.curtailment_kw
    return Confirmation(
        load_kw - given_kw - told.shift_out_kw + told.shift_in_kw,
        given_kw * told.tariff_per_kwh + told.shift_out_kw * terms.shift_price_per_kwh,
    )


class Pool(Participant):
    """The wholesale market. The aggregator is too small to move its price."""

    def __init__(self, model: Simulation, price_per_kwh: Floats) -> None:
        super().__init__(model, POOL, model.post)
        self.price_per_kwh = price_per_kwh


@Pool.answers(Bids)
def clear(pool: Pool, bids: Bids, sender: str) -> Cleared:
    """Accept each bid that asks no more than the market price."""
    price = float(pool.price_per_kwh[bids.period])
    return Cleared(price, bids.price_per_kwh <= price)


class DayAggregator(Operator):
    """Plans each 24 hours from the start of the run by themselves."""

    rules: DayRules
    _settled: dict[int, Callable[[], None]]  # what to write to the ledger in each period

    def begin_period(self, period: int) -> None:
        """Start planning, if a day begins."""
        length = max(round(24 / self.hours), 1)
        if period % length == 0:
            self._settled = {}
            day = range(period, min(period + length, self.periods))
            self.operate(partial(self._attempt, day))

    def end_period(self, period: int) -> None:
        """Write down what was settled for `period`."""
        if not self.failure:
            self._settled[period]()

    def _attempt(self, day: range, present: Present) -> Protocol[None]:
        floors = [self.floor(period, present) for period in day]
        offers, full_kw = yield from self._collect(floors, present)
        plans = self._plan(offers, full_kw)
        if not all(plan.proven for plan in plans.values()):
            floors[0].warn(
                "The solver ran out of time, so a cheaper plan may exist. Raise "
                "remuneration.max_seconds or remuneration.mip_gap."
            )
        for case, plan in plans.items():
            floors[0].record("shifting", case=case, **self._totals(plan))
        plan = next(iter(plans.values()))
        for row, floor in enumerate(floors):
            self._settled[floor.period] = yield from self._settle(floor, present, offers, plan, row)

    def _collect(
        self, floors: Sequence[Floor], present: Present
    ) -> Protocol[tuple[DayOffers, Floats]]:
        """Return the day's offers, and the suppliers' capacities outside any shortage.

        A DER offers its limit at the price from which it gives all of it, which covers its costs.
        """
        answers = []
        for floor in floors:
            period = floor.period
            requests: list[Protocol[Any]] = [
                floor.open(BUYER),
                poll(present[SUPPLIERS], OpenSupply(period), Tender, crowd=SUPPLIERS),
                poll(present[CONSUMERS], AskFlexibility(period), FlexibilityOffer, crowd=CONSUMERS),
            ]
            book, tender, flexibility = yield from together(requests)
            check_announcements(book)
            answers.append((book[2:], tender, flexibility))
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

    def _plan(self, offers: DayOffers, full_kw: Floats) -> dict[str, Plan]:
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

    def _totals(self, plan: Plan) -> dict[str, float]:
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
        self, floor: Floor, present: Present, offers: DayOffers, plan: Plan, row: int
    ) -> Protocol[Callable[[], None]]:
        """Group, award and bid one period of `plan`, and return what writes it to the ledger."""
        kw = {name: taken[row] for name, taken in plan.kw.items()}
        dr_kw = kw["reduction"] + kw["curtailment"]
        resources = self._resources(present, offers, kw, row)
        groups = {
            name: form_groups(some, "k_means", [self.rules.groups], self.rules, self.seed)[0]
            for name, some in resources.items()
        }
        dg_tariff, dr_tariff = np.zeros(len(floor.ders)), np.zeros(len(dr_kw))
        dg_tariff[kw["dg"] > 0] = groups["dg"].paid_per_kwh
        dr_tariff[dr_kw > 0] = groups["dr"].paid_per_kwh
        parts = {f"{name}_kw": kw[name] for name in _DEMAND_SIDE}
        told = Activation(floor.period, **parts, tariff_per_kwh=dr_tariff)

        opening: list[Protocol[Any]] = [
            floor.open(BUYER),
            poll(present[SUPPLIERS], OpenSupply(floor.period), Tender, crowd=SUPPLIERS),
        ]
        yield from together(opening)
        requests: list[Protocol[Any]] = [
            floor.settle(BUYER, floor.ders, kw["dg"], dg_tariff),
            self.buy(floor, present[SUPPLIERS], Order(kw["regular"], kw["additional"])),
            poll(present[CONSUMERS], told, Confirmation, each=True, crowd=CONSUMERS),
            self._bid(floor, resources, groups),
        ]
        trades, invoice, (final_kw, pay_per_hour), bid = yield from together(requests)

        ids, types = self.registers[CONSUMERS].names(present[CONSUMERS])
        columns = {"load_kw": offers.load_kw[row], **parts, "final_kw": final_kw}
        floor.record(
            "consumers", consumer=ids, type=types, **columns, pay=pay_per_hour * self.hours
        )
        self._record_plan(floor, present, plan, row)
        price, offered_kw, sold_kw = bid
        figures = {
            "unserved_kw": kw["unserved"].sum(),
            "load_kw": offers.load_kw[row].sum(),
            "dg_kw": kw["dg"].sum(),
            "supplier_kw": kw["regular"].sum() + kw["additional"].sum(),
            **{name: part.sum() for name, part in parts.items()},
            "sold_kw": sold_kw,
            "operation_cost": sum(c[row].sum() for c in plan.cost_per_hour.values()) * self.hours,
            "dg_pay": trades.revenue.sum(),
            "supplier_pay": np.sum(invoice) * self.hours,
            "dr_pay": pay_per_hour.sum() * self.hours,
            "market_revenue": sold_kw * price * self.hours,
        }

        def write() -> None:
            floor.record_round("bids", BUYER, price, sold_kw, offered_kw)
            plain = {name: float(value) for name, value in figures.items()}
            self.close(floor, trades, price, float(final_kw.sum()), **plain)

        return write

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
        return {
            name: self.scheduled(_CROWD.get(name, CONSUMERS), present, *three)
            for name, three in columns.items()
        }

    def _bid(
        self, floor: Floor, resources: dict[str, Resources], groups: dict[str, Groups]
    ) -> Protocol[tuple[float, float, float]]:
        """Bid each group, and return the market price, the power offered and the power sold."""
        offered_kw = np.concatenate([some.scheduled_kw for some in groups.values()])
        tariffs = np.concatenate([some.tariff_per_kwh for some in groups.values()])
        price, accepted = yield from ask(POOL, Bids(floor.period, offered_kw, tariffs), Cleared)
        verdicts = np.split(accepted, [len(groups["dg"].members)])
        for (program, some), sold in zip(groups.items(), verdicts, strict=True):
            keys = {"program": program, "method": "k_means", "k": self.rules.groups}
            revenue = sold * some.scheduled_kw * price * self.hours
            self.record_groups(floor, some, keys, accepted=sold, revenue=revenue)
            crowd = _CROWD.get(program, CONSUMERS)
            self.record_members(floor, program, crowd, resources[program], group=some.group_of)
        return price, float(offered_kw.sum()), float(offered_kw[accepted].sum())

    def _record_plan(self, floor: Floor, present: Present, plan: Plan, row: int) -> None:
        crowds = {name: _CROWD.get(name, CONSUMERS) for name in plan.kw}
        parts = {
            name: (crowd, plan.kw[name][row], plan.cost_per_hour[name][row])
            for name, crowd in crowds.items()
        }
        self.record_schedule(floor, present, parts)
