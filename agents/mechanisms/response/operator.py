"""What the two demand-response mechanisms share: their agents, buying, and a period's record."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np

from dermarket.agents.aggregator import Aggregator, Clients
from dermarket.agents.mechanisms.base import Mechanism, Opener
from dermarket.agents.mechanisms.response.members import (
    CONSUMERS,
    SUPPLIERS,
    Consumer,
    Invoice,
    Supplier,
    SupplyOrder,
    enrol,
)
from dermarket.agents.runtime.groups import AgentGroup
from dermarket.agents.runtime.protocol import DERS, Protocol, poll
from dermarket.agents.session import GiveUpError, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.accounts import ENERGY, Outcome, Quote, Trades, Transfer
from dermarket.market.orders import Orderbook
from dermarket.market.response.members import Register
from dermarket.market.response.tariffs import Groups, Resources

Present: TypeAlias = Mapping[str, Ints]  # for each group, those that have not fallen silent

BUYER = 0

_SILENCE = {
    DERS: "Some DERs did not answer. The schedule is that of the others.",
    SUPPLIERS: "Some suppliers did not answer. The schedule is that of the others.",
    CONSUMERS: "Some consumers did not answer. Their load is not in the schedule, and they have "
    "no bill.",
}


class DemandResponse(Mechanism):
    """Of DERs, consumers and suppliers its operator knows the addresses and the types, no more."""

    supports: ClassVar = ()

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        response, ders = setup.response, setup.ders
        assert response is not None
        self.rules: Any = response.rules
        self.seed, self.periods, self.hours = setup.settings.seed, setup.periods, setup.hours
        self.registers = {
            DERS: Register.of(ders.ids, ders.labels("type")),
            CONSUMERS: response.consumers.register,
            SUPPLIERS: response.suppliers.register,
        }

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add the consumers, the suppliers and their operator. Only DERs go to workers."""
        response, fleet = setup.response, setup.settings.engine.mode != "agents"
        assert response is not None
        for group, kind, members in (
            (CONSUMERS, Consumer, response.consumers),
            (SUPPLIERS, Supplier, response.suppliers),
        ):
            AgentGroup(group, model.post, members.register.ids, enrol(model, kind, members, fleet))
        mechanism, name = cls(model, setup), setup.buyers[0].id
        clients = {
            group: Clients(np.arange(len(register.ids)), _SILENCE[group], group == CONSUMERS)
            for group, register in mechanism.registers.items()
        }
        return [Aggregator(model, setup, name, clients, {BUYER: name}, mechanism.trade)]

    def buy(
        self, session: TradingSession, suppliers: Ints, order: SupplyOrder
    ) -> Protocol[Invoice]:
        """Place `order` with the suppliers, and record it."""
        invoice = yield from poll(suppliers, order, Invoice, each=True, group=SUPPLIERS)
        session.record(
            "suppliers",
            supplier=self.registers[SUPPLIERS].ids[suppliers],
            **order._asdict(),
            pay=(invoice.regular_per_hour + invoice.additional_per_hour) * self.hours,
        )
        return invoice

    def record_schedule(
        self,
        session: TradingSession,
        present: Present,
        kw: Mapping[str, Floats],
        cost: Mapping[str, Floats],
    ) -> None:
        """Record power and cost by program and type, from everyone's kW and cost per hour."""
        rows: list[tuple[str, str, float, float]] = []
        for program, cost_per_hour in cost.items():
            if program == "unserved":
                rows.append((program, "", float(kw[program].sum()), float(cost_per_hour.sum())))
                continue
            _, types, type_of = self.registers[_group_of(program)]
            type_of = type_of.take(present[_group_of(program)])
            sums = (np.bincount(type_of, v, len(types)) for v in (kw[program], cost_per_hour))
            rows += zip([program] * len(types), types, *sums, strict=True)
        programs, names, kw_sums, costs = map(list, zip(*rows, strict=True))
        session.record(
            "schedule",
            program=programs,
            type=names,
            scheduled_kw=np.array(kw_sums, float),
            cost=np.array(costs) * self.hours,
        )

    def scheduled(self, program: str, present: Present, *columns: Floats) -> Resources:
        """Return those with some power in `program`, given everyone's power, price and capacity."""
        numbers, register = present[_group_of(program)], self.registers[_group_of(program)]
        return Resources(numbers, register.type_of[numbers], *columns).scheduled()

    def record_members(
        self, session: TradingSession, program: str, resources: Resources, **groups: Ints
    ) -> None:
        """Add a row for each scheduled resource to tariff_members.csv."""
        ids, types = self.registers[_group_of(program)].names(resources.numbers)
        session.record(
            "tariff_members",
            program=program,
            resource=ids,
            type=types,
            scheduled_kw=resources.scheduled_kw,
            price_per_kwh=resources.price_per_kwh,
            capacity_kw=resources.capacity_kw,
            **groups,
        )

    def record_groups(
        self, session: TradingSession, groups: Groups, keys: Mapping[str, Any], **more: Any
    ) -> None:
        """Add a row for each group to tariff_groups.csv."""
        columns = {
            "group": np.arange(len(groups.members)),
            "members": groups.members,
            "scheduled_kw": groups.scheduled_kw,
            "tariff_per_kwh": groups.tariff_per_kwh,
            "pay": groups.pay_per_hour * self.hours,
        }
        session.record("tariff_groups", **keys, **columns, **more)

    def outcome(
        self,
        session: TradingSession,
        trades: Trades,
        invoice: Invoice,
        price: float,
        figures: Mapping[str, Any],
        transfers: Sequence[Transfer],
    ) -> Outcome:
        """Return a settled period.

        `figures` are its columns of prices.csv, among them demand_kw and unserved_kw.
        """
        extras = {name: float(value) for name, value in figures.items()}
        demand_kw, unserved_kw = extras.pop("demand_kw"), extras.pop("unserved_kw")
        if unserved_kw:
            session.warn(
                "Some load is unserved. It counts in the operation cost, and is not taken off any "
                "consumer's load or bill."
            )
        status, supplied_kw = (
            "unserved" if unserved_kw else "cleared",
            max(demand_kw - unserved_kw, 0.0),
        )
        quote = Quote(price, status, True, extras, supplied_kw, demand_kw)
        suppliers = self.registers[SUPPLIERS].ids[session.present[SUPPLIERS]]
        pay = Transfer(session.sender, suppliers, np.add(*invoice) * self.hours, ENERGY)
        return Outcome({BUYER: quote}, trades, [pay, *transfers])

    def supply_figures(
        self, kw: Mapping[str, Floats], trades: Trades, invoice: Invoice
    ) -> dict[str, Any]:
        """Return the columns of prices.csv that say who supplied, and for how much."""
        return {
            "unserved_kw": kw["unserved"].sum(),
            "dg_kw": kw["dg"].sum(),
            "supplier_kw": kw["regular"].sum() + kw["additional"].sum(),
            "dg_pay": trades.revenue.sum(),
            "supplier_pay": np.sum(invoice) * self.hours,
        }


def _group_of(program: str) -> str:
    return {"dg": DERS, "regular": SUPPLIERS, "additional": SUPPLIERS}.get(program, CONSUMERS)


def check_announcements(book: Orderbook) -> None:
    """Give up if a user's own DER announced a limit or a price that cannot be."""
    if not book.valid:
        raise GiveUpError("inconsistent_answers")
