"""The `day_ahead` mechanism: it plans when a plan is due, and delivers each period."""

import zlib
from collections.abc import Sequence
from itertools import count
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from dermarket.agents.aggregator import Aggregator, Clients
from dermarket.agents.mechanisms.base import MECHANISMS, Mechanism, Opener
from dermarket.agents.mechanisms.communities import with_community
from dermarket.agents.mechanisms.day_ahead import site  # noqa: F401  (the prosumers' handlers)
from dermarket.agents.mechanisms.day_ahead.ac_operator import AcOperatedGrid
from dermarket.agents.mechanisms.day_ahead.buyers import PlanningUtility, TariffRequest, nodes_of
from dermarket.agents.mechanisms.day_ahead.delivery import DayPlan, Delivery
from dermarket.agents.mechanisms.day_ahead.exchange import PlanSearch
from dermarket.agents.mechanisms.day_ahead.members import PlanMembers
from dermarket.agents.mechanisms.day_ahead.messages import OpenPlan
from dermarket.agents.mechanisms.day_ahead.metering import LoadsCall, PlannedLoads
from dermarket.agents.mechanisms.day_ahead.network import PlanNetwork
from dermarket.agents.mechanisms.day_ahead.operator import OperatedGrid
from dermarket.agents.mechanisms.day_ahead.records import RoundRecords, record_plan
from dermarket.agents.networks.base import Network
from dermarket.agents.networks.flow import BusPrices
from dermarket.agents.runtime.protocol import DERS, Protocol, ask
from dermarket.agents.session import GiveUpError, TradingSession
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.agents.upstream import Upstream
from dermarket.agents.utility import utility_address
from dermarket.grid.arrays import Bools, Floats, Ints
from dermarket.grid.errors import InputError
from dermarket.market.accounts import UPSTREAM, Outcome
from dermarket.market.settings import Count, Positive, Settings
from dermarket.market.tariffs import UpstreamTariff

_BATCH = 1_000_000  # periods of all members' copies that are planned at once in a trial


class DayAheadRules(Settings):
    """How far `day_ahead` looks, and how often."""

    horizon_periods: Count | None = None
    """How many periods a plan covers. By default a day, by the clock."""
    replan_periods: Count | None = None
    """How many periods of a plan are delivered before the next is made. By default all."""
    plan_tolerance: Positive = 1e-4
    """The share of its cost by which a plan may miss the optimum."""

    @model_validator(mode="after")
    def _plans_leave_no_gap(self) -> Self:
        if (self.replan_periods or 0) > (self.horizon_periods or np.inf):
            raise ValueError("replan_periods is above horizon_periods. Lower it.")
        return self


class GroupPlans(NamedTuple):
    """How each of some groups would fare by itself. Money is for each period."""

    cost: Floats  # production, wear, the upstream bill and unserved load, less the loads' value
    bill: Floats  # the upstream bill alone
    net_kw: Floats  # positive for export
    price_per_kwh: Floats
    gap: Floats  # a bound on how far the sum of `cost` is from the optimum
    converged: Bools
    taken_kw: Floats  # by those of its members that take power
    load_kw: Floats  # what its loads and EVs get
    short: Bools  # whether any load, EV or end state goes without


@MECHANISMS.add("day_ahead")
class DayAhead(Mechanism):
    """Prosumers plan a horizon by its prices, and stores and EVs buy and sell when that pays."""

    supports: ClassVar = ("several_utilities", "two_sides", "flow", "stores", "forecast_errors")
    refusals: ClassVar = {"markup": "prosumers plan by the price that they pay"}
    resolves: ClassVar = (("forecast_errors", "two_sides"), ("forecast_errors", "flow"))
    settings: ClassVar = DayAheadRules
    looks_ahead: ClassVar = True

    def __init__(self, model: Simulation, setup: Setup) -> None:
        super().__init__(model, setup)
        self.plan: DayPlan | None = None
        self._periods, self._days = setup.periods, setup.day_starts
        self._day = max(round(24 / setup.hours), 1)
        self._uncertain, self._numbers = setup.ders.uncertain, count()
        self._network = PlanNetwork()
        self._node = np.zeros(len(setup.ders), np.intp)
        if setup.flow and setup.ders.bus is not None:
            operated = AcOperatedGrid if setup.ac else OperatedGrid
            self._network, self._node = operated(model, setup), setup.ders.bus
        self._utilities = {
            utility_address(buyer.id): nodes_of(buyer, setup) for buyer in setup.buyers if buyer.id
        }
        self._delivery = Delivery(setup, self._node, self._utilities)
        self._no_plan_until = 0

    @classmethod
    def network_model(cls, setup: Setup) -> type[Network]:
        """Return the one that adds no agents. A plan has its own `PlanNetwork`."""
        return Network

    @classmethod
    def check(cls, setup: Setup) -> None:
        """Refuse losses that depend on who trades, and what only a search for one price has."""
        ders, rules = setup.ders, setup.settings.market
        if setup.flow:
            BusPrices.check(setup)
        places = np.array([setup.upstream.bus or 0]) if setup.upstream else None
        if setup.loss_per_kw().any() or setup.loss_per_kw(places).any():
            raise InputError(
                "grid.losses: day_ahead does not support path losses, which are the default, "
                "because a store that buys and sells has no one path to a buyer. Add losses: flow "
                "to the grid block (--set grid.losses=flow), or remove the grid."
            )
        for column, used, reason in (
            ("transformer_loss", ders.transformer_loss != 0, "a meter buys and sells at one price"),
            ("strategy", ~np.isin(ders.labels("strategy"), ("", "price_taker")), "nobody bids"),
        ):
            if used.any():
                raise InputError(
                    f"ders: DER '{ders.ids[used.argmax()]}' has a {column}, which day_ahead does "
                    f"not support, because {reason}. Remove it, or choose another mechanism."
                )
        if setup.ac:
            AcOperatedGrid.refuse(setup)
        for key in ("supply", "allocation"):
            if getattr(rules, key) != type(rules).model_fields[key].default:
                raise InputError(f"market.{key}: under day_ahead all trade in one pool. Remove it.")
        options = cls.read_options(rules.model_extra or {}).model_dump()
        if not options["horizon_periods"] and (options["replan_periods"] or 0) * setup.hours > 24:
            raise InputError(
                "market.replan_periods: it is longer than the horizon, which is a day. Lower it, "
                "or set market.horizon_periods."
            )

    @classmethod
    def create(cls, model: Simulation, setup: Setup) -> Sequence[Opener]:
        """Add the aggregator, the utilities and the upstream grid."""
        mechanism, name = cls(model, setup), "aggregator"
        trade = with_community(mechanism.trade, model, setup, mechanism)
        needed = not (setup.upstream and setup.buyers[0].id)
        clients = {DERS: Clients(np.arange(len(setup.ders)), needed=needed)}
        utilities = {number: buyer.id for number, buyer in enumerate(setup.buyers)}
        return [
            Aggregator(model, setup, name, clients, utilities, trade),
            *(PlanningUtility(model, setup, n, name) for n, id_ in utilities.items() if id_),
            *([Upstream(model, setup, name)] if setup.upstream else []),
        ]

    def trade(self, session: TradingSession) -> Protocol[Outcome]:
        """Deliver a period of the plan. First make one, if it is due or can no longer be kept."""
        plan, delivery = self.plan, self._delivery
        if plan is None or not (yield from delivery.can_keep(session, plan, self._network)):
            self.plan = None
            self.plan = plan = yield from self._make_plan(session)
        return (yield from delivery.deliver(session, plan, self._network))

    @property
    def lack_cost(self) -> Floats:
        """What the plan counts for each DER's EVs and end states that have just fallen short."""
        return self._delivery.lack_cost

    def plan_groups(
        self,
        session: TradingSession,
        groups: Sequence[Ints] | Ints,
        periods: range | None = None,
        limits: bool = True,
    ) -> Protocol[GroupPlans]:
        """Have each group of DERs plan by itself, on one bus against the upstream tariff.

        Groups may overlap, and the real plan is not disturbed. `periods` begin with this one.
        Groups whose last plan ends here go on from it, and others from what the devices hold.
        Without `limits`, a direction that is open has no limit.
        """
        periods = periods or self._horizon(session.period)[0]
        tariff = yield from self._tariff(session, periods)
        if not limits:
            tariff = tariff._replace(
                import_limit_kw=np.inf if tariff.import_limit_kw else 0.0,
                export_limit_kw=np.inf if tariff.export_limit_kw else 0.0,
            )
        parts, copies = [], np.zeros(len(session.ids), np.intp)
        most, first = max(_BATCH // (len(session.ids) * len(periods)), 1), 0
        for number, group in enumerate(groups):
            if copies[group].max(initial=0) == most:
                parts.append((yield from self._trial(session, groups[first:number], tariff)))
                copies[:], first = 0, number
            copies[group] += 1
        parts.append((yield from self._trial(session, groups[first:], tariff)))
        return GroupPlans._make(map(np.concatenate, zip(*parts, strict=True)))

    def _trial(
        self, session: TradingSession, groups: Sequence[Ints] | Ints, tariff: UpstreamTariff
    ) -> Protocol[GroupPlans]:
        member = np.concatenate([np.asarray(group, np.intp) for group in groups])
        order = member.argsort(kind="stable")
        ders, first, row = np.unique(member[order], return_index=True, return_inverse=True)
        copy = np.arange(len(member)) - first[row]
        node = np.full((len(ders), copy.max() + 1), -1)
        node[row, copy] = np.arange(len(groups)).repeat([len(group) for group in groups])[order]
        members = PlanMembers(ders, node, {}, len(groups), 1)
        periods = range(session.period, session.period + len(tariff.import_price_per_kwh))
        exchange = PlanSearch(
            members, PlanNetwork(), self._opening(session, periods, members, True)
        )
        ended = yield from exchange.run(
            tariff, self.options.plan_tolerance, session.rules.max_rounds
        )
        money = ended.cost * session.hours, ended.balance.cost * session.hours
        figures = -ended.balance.import_kw, ended.price[:, 0], ended.gap * session.hours
        taken_kw = members.total((-ended.net_kw).clip(0.0))[:, 0]
        loads = yield from members.ask(LoadsCall(trial=True), PlannedLoads)
        load_kw, unserved_kw = (members.total(kw)[:, 0] for kw in loads)
        short = unserved_kw.sum(axis=1) > 1e-6 * load_kw.sum(axis=1)
        short |= members.total(ended.lacking_kwh)[:, 0] > 0
        return GroupPlans(*money, *figures, ended.feasible, taken_kw, load_kw, short)

    def _make_plan(self, session: TradingSession) -> Protocol[DayPlan]:
        periods, until = self._horizon(session.period)
        if session.period >= self._no_plan_until:
            tariff, network = (yield from self._tariff(session, periods)), self._network
            node = self._node[session.ders, None]
            members = PlanMembers(session.ders, node, self._utilities, 1, network.nodes)
            network.serve(members, periods.start)
            rounds = RoundRecords(session, periods)
            exchange = PlanSearch(
                members, network, self._opening(session, periods, members), rounds.add
            )
            tolerance = self.options.plan_tolerance
            ended = yield from exchange.run(tariff, tolerance, session.rules.max_rounds)
            if ended.feasible[0]:
                price = ended.price[0].clip(max=session.rules.price_cap)
                rounds.finish(price)
                record_plan(session, periods, ended, exchange.rounds, tolerance)
                own_kw, node_kw = ended.net_kw[: len(node)], members.total(ended.net_kw)[0]
                import_kw = ended.balance.import_kw[0]
                return DayPlan(periods, until, session.ders, own_kw, node_kw, import_kw, price)
            self._no_plan_until = until
        raise GiveUpError(
            "no_plan",
            "No balanced plan was found. Raise market.max_rounds, or check that the limits let "
            "your own devices take what they must.",
        )

    def _horizon(self, period: int) -> tuple[range, int]:
        """Return the periods of a plan made in `period`, and when the next is due."""
        length, step = self.options.horizon_periods, self.options.replan_periods
        if length is None and step is None and self._days is not None:
            stop = until = int(self._days[self._days.searchsorted(period, "right")])
        else:
            length = length or self._day
            due = period - period % (step or length)
            stop, until = due + length, due + (step or length)
        return range(period, min(stop, self._periods)), min(until, self._periods)

    def _opening(
        self, session: TradingSession, periods: range, members: PlanMembers, trial: bool = False
    ) -> OpenPlan:
        rules = session.hours, session.rules.price_cap, self._uncertain
        lineage = zlib.crc32(np.append(members.ders, members.node).tobytes()) if trial else 0
        return OpenPlan(trial, next(self._numbers), periods, members.copies, *rules, lineage)

    def _tariff(self, session: TradingSession, periods: range) -> Protocol[UpstreamTariff]:
        if session.tariff is None:
            return UpstreamTariff(np.zeros(len(periods)), np.zeros(len(periods)), 0.0, 0.0)
        return (yield from ask(UPSTREAM, TariffRequest(periods), UpstreamTariff))
