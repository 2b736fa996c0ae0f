"""What the two operators share: who is present, buying, and the record of a period."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from dermarket.agents.ledger import Outcome, Quote, Trades
from dermarket.agents.mechanisms.response.members import CONSUMERS, SUPPLIERS, Invoice, SupplyOrder
from dermarket.agents.runtime.participant import Participant
from dermarket.agents.runtime.protocol import DERS, NoAnswerError, Protocol, poll
from dermarket.agents.session import Orderbook, TradingSession
from dermarket.agents.setup import ModelSettings
from dermarket.agents.simulation import Simulation
from dermarket.grid.arrays import Floats, Ints
from dermarket.market.response.members import Register
from dermarket.market.response.rules import ResponseRules
from dermarket.market.response.tariffs import Groups, Resources

Present: TypeAlias = Mapping[str, Ints]  # for each group, those that have not fallen silent

BUYER = 0

_SILENCE = {
    DERS: "Some DERs did not answer. The schedule is that of the others.",
    SUPPLIERS: "Some suppliers did not answer. The schedule is that of the others.",
    CONSUMERS: "Some consumers did not answer. Their load is not in the schedule, and they have "
    "no bill.",
}


class GiveUpError(Exception):
    """There is no schedule. `status` goes into prices.csv, and `advice` to the user."""

    def __init__(self, status: str, advice: str = "") -> None:
        super().__init__(status, advice)
        self.status = status
        self.advice = advice


class Operator(Participant):
    """Of DERs, consumers and suppliers it knows the addresses and the types, and no more."""

    def __init__(
        self,
        model: Simulation,
        name: str,
        registers: Mapping[str, Register],
        rules: ResponseRules,
        settings: ModelSettings,
    ) -> None:
        super().__init__(model, name, model.post)
        self.registers = registers
        self.rules = rules
        self.market = settings.market
        self.seed = settings.seed
        self.failure: GiveUpError | None = None  # why the period under way has no schedule
        self.periods = model.periods
        self.hours = model.hours
        self._ledger = model.ledger

    def begin_period(self, period: int) -> None:
        """Start the work of `period`."""
        raise NotImplementedError

    def end_period(self, period: int) -> None:
        """Complete the record of `period`."""

    def operate(self, attempt: Callable[[Present], Protocol[None]]) -> None:
        """Run `attempt`, and again among those that remain whenever some fall silent."""
        self.failure = None
        self.start(self._attempts(attempt))

    def _attempts(self, attempt: Callable[[Present], Protocol[None]]) -> Protocol[None]:
        present = {group: np.arange(len(book.ids)) for group, book in self.registers.items()}
        while len(present[CONSUMERS]):
            try:
                return (yield from attempt(present))
            except GiveUpError as error:
                self.failure = error
                return None
            except NoAnswerError as error:
                if error.numbers is None:
                    break
                present[error.recipient] = np.setdiff1d(present[error.recipient], error.numbers)
        self.failure = GiveUpError("no_answer")
        return None

    def session(self, period: int, present: Present) -> TradingSession:
        """Return the session on which to trade with the DERs, with a warning for any silence."""
        session = TradingSession(
            sender=self.name,
            period=period,
            hours=self.hours,
            rules=self.market,
            ders=present[DERS],
            demand_kw={},
            utility={BUYER: self.name},
            last_price={},
            ledger=self._ledger,
        )
        for group, numbers in present.items():
            if len(numbers) < len(self.registers[group].ids):
                session.warn(_SILENCE[group])
        return session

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

    def close(
        self, session: TradingSession, trades: Trades, price: float, figures: Mapping[str, Any]
    ) -> None:
        """Write a settled period to the ledger.

        `figures` are its columns of prices.csv, among them demand_kw and unserved_kw.
        """
        extras = {name: float(value) for name, value in figures.items()}
        demand_kw, unserved_kw = extras.pop("demand_kw"), extras.pop("unserved_kw")
        if unserved_kw:
            session.warn(
                "Some load is unserved. It counts in the operation cost, and is not taken off any "
                "consumer's load or bill."
            )
        quote = Quote(price, "unserved" if unserved_kw else "cleared", extras=extras)
        silent = len(self.registers[DERS].ids) - len(session.ders)
        session.commit()
        self._ledger.outcomes.append((session.period, Outcome({BUYER: quote}, trades)))
        supplied_kw = max(demand_kw - unserved_kw, 0.0)
        self._ledger.record_price(self.name, demand_kw, supplied_kw, quote, silent)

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
    if not (book.limit_kw.min(initial=0) >= 0 and np.isfinite(book.top_price @ book.limit_kw)):
        raise GiveUpError("inconsistent_answers")
