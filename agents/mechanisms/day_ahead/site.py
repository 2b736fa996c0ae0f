"""A prosumer's side of planning: the state of its devices, their plan, and its delivery."""

from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.agents.mechanisms.day_ahead.messages import (
    ANSWERS,
    OpenPlan,
    by_meter,
    pick_rows,
    plan_range,
)
from dermarket.agents.mechanisms.day_ahead.metering import (
    Follow,
    LoadsCall,
    Metered,
    NetPower,
    PlannedLoads,
    Present,
    Preview,
    RollCall,
)
from dermarket.agents.prosumer import Fleet, Prosumer
from dermarket.grid.arrays import Floats, Ints, Values, beyond_rounding
from dermarket.market.clearing.day_plans.reservoirs import LACK_SHARE
from dermarket.market.clearing.day_plans.schedules import Schedules
from dermarket.market.devices import Load, PowerRange
from dermarket.market.evs import Sessions
from dermarket.market.orders import METER
from dermarket.market.piecewise import pieces_of
from dermarket.market.storage import Reservoir, Storage


class _Plan(NamedTuple):
    """Schedules, and where each device is in them."""

    opened: OpenPlan
    schedules: Schedules
    devices: list[int | slice]  # the generator first
    stores: slice
    evs: slice
    sessions: Any  # the numbers of those in the horizon


class _Held(NamedTuple):
    """What each copy of each reservoir holds after a trial."""

    devices: dict[int, Floats]
    stores: Floats
    sessions: Ints
    evs: Floats  # with a row for each of `sessions`

    def in_evs(self, sessions: Ints) -> Floats:
        """Return that for the copies of other `sessions`, with NaN for those that are new."""
        kwh = np.full((len(sessions), self.evs.shape[1]), np.nan)
        kwh[np.isin(sessions, self.sessions)] = self.evs[np.isin(self.sessions, sessions)]
        return kwh.ravel()


class Site:
    """What one DER has behind its meter, or a fleet behind each. Arrays have a row for each."""

    def __init__(self, der: Prosumer, opened: OpenPlan) -> None:
        self._der, self._hours, self._period = der, opened.hours, opened.periods.start
        self._uncertain = opened.uncertain
        self.single = not isinstance(der, Fleet)
        self._none = none = np.zeros(np.size(der.asset.capacity_kw))
        plant = der.plant
        terms = plant.storage if plant else Storage(0.0, 0.0, 1.0)
        self._storage = Storage._make(none + term for term in terms)
        self._stored_kwh = none + (plant.stored_kwh if plant else 0.0)
        self._evs = der.evs or Sessions.none()
        self._needed_kwh = self._evs.energy_kwh.copy()
        self._plans: dict[bool, _Plan] = {}
        self._held: dict[tuple[int, int], _Held] = {}  # by a trial's lineage and end
        self._planned: list[Floats] | None = None
        self._wear: list[Values] = []  # of each device
        self._idle()
        for period in range(self._period):
            self._commit(period)

    def schedules(self, trial: bool) -> Schedules:
        """Return the real plan's schedules, or a trial's."""
        return self._plans[trial].schedules

    def loads(self, trial: bool, rows: Rows) -> PlannedLoads:
        """Return what its loads and EVs get in a plan, and go without."""
        plan = self._plans[trial]
        figures = plan.schedules.load_kw(skip=plan.stores)
        return PlannedLoads._make(by_meter(plan.schedules, kw, rows) for kw in figures)

    def planned_load_kw(self) -> Floats:
        """Return what its loads take in each period of the real plan, without stores and EVs."""
        plan = self._plans[False]
        load_kw = np.zeros((len(self._none), plan.schedules.periods))
        for place in plan.devices[1:]:
            if not isinstance(place, slice):
                load_kw -= plan.schedules.offered_kw(place)[0].clip(max=0.0)
        return load_kw

    def open(self, opened: OpenPlan) -> Schedules:
        """Set out what its devices can do over the horizon."""
        trial, _, periods, copies, hours, price_cap, *_ = opened
        if trial in self._plans and self._plans[trial].opened == opened:
            return self.schedules(trial)
        held = self._carry_over(opened) if trial else None
        self._plans.pop(trial, None)
        self._advance(periods.start)
        der, meters = self._der, np.arange(len(self._none))
        plan = Schedules(len(meters), copies, len(periods), hours, price_cap)
        available = [der.forecast_kw(period) for period in periods]
        if not trial:
            available[0], self._planned = self._production_kw(), None
        curves = (der.cost_curve(kw, METER) for kw in available)
        places: list[int | slice] = [
            plan.add_offers([PowerRange(0.0, pieces_of(c)) for c in curves])
        ]
        for device in der.devices:
            terms = device.plan(periods)
            if isinstance(terms, Reservoir):
                if self.single:
                    terms = Reservoir._make(np.reshape(term, (-1, 1)) for term in terms)
                places.append(
                    plan.add_reservoirs(terms, meters, held and held.devices[len(places)])
                )
            else:
                least = zip(periods, terms, strict=True)
                costs = [device.cost_per_hour(period, one.least_kw) for period, one in least]
                places.append(plan.add_offers(terms, costs))
        has = np.flatnonzero(self._storage.energy_kwh > 0)
        own = Storage._make(term[has] for term in self._storage)
        stores = plan.add_reservoirs(
            own.reservoir(self._stored_kwh[has]), has, held and held.stores
        )
        sessions = self._evs.during(periods)
        plugged = self._evs.take(sessions)
        terms = plugged.reservoir(self._needed_kwh[sessions], periods, hours)
        evs = plan.add_reservoirs(terms, plugged.der, held and held.in_evs(sessions))
        plan.close()
        self._plans[trial] = _Plan(opened, plan, places, stores, evs, sessions)
        return plan

    def _carry_over(self, opened: OpenPlan) -> _Held | None:
        """Note how the last trial ended, and return how the one before `opened` did, if any."""
        if last := self._plans.get(True):
            stop, left_kwh = last.opened.periods.stop, last.schedules.left_kwh
            devices = {
                n: left_kwh(at) for n, at in enumerate(last.devices) if isinstance(at, slice)
            }
            # What an EV lacked of its due is in that plan's cost, and must not count again.
            due_kwh = self._evs.take(last.sessions).due_kwh(stop, self._hours)
            evs = np.maximum(left_kwh(last.evs).reshape(-1, last.opened.copies), due_kwh[:, None])
            held = _Held(devices, left_kwh(last.stores), last.sessions, evs)
            self._held[last.opened.lineage, stop] = held
        self._held = {key: one for key, one in self._held.items() if key[1] >= opened.periods.start}
        return self._held.get((opened.lineage, opened.periods.start))

    def follow(self, message: Follow, rows: Rows, deliver: bool) -> Metered:
        """Return the meters of a period under its plan. With `deliver`, its devices do that."""
        period, der, hours, storage = message.period, self._der, self._hours, self._storage
        self._advance(period)
        plan = self._plans[False]
        step = period - plan.opened.periods.start
        shed_kw, store_kw, ev_kw, made_kw, *powers_kw = (kw[step] for kw in self._by_period(plan))
        price = self._none.copy()
        price[slice(None) if rows is None else rows] = message.price_per_kwh

        production_kw = self._production_kw()
        curve = der.cost_curve(production_kw, METER)
        if step and self._uncertain:
            forecast_kw = der.forecast_kw(period)
            # A plant that was to give all it had gives all it has. Any other keeps to its plan.
            more = (made_kw >= forecast_kw * (1 - 1e-6)) & (production_kw > forecast_kw)
            made_kw = np.maximum(made_kw, more * curve.supply_kw(self._own(price)))
        made_kw = np.minimum(made_kw, curve.limit_kw)
        uncurtailed_kw = np.maximum(made_kw, curve.supply_kw(max(message.export_price_per_kwh, 0)))
        flows = storage.flows(self._stored_kwh, -store_kw, hours)
        ev_kw = np.minimum(-ev_kw, self._needed_kwh[plan.sessions] / hours).clip(0.0)

        cost = curve.cost_per_hour(self._own(made_kw)) + storage.wear_per_kwh * flows.discharge_kw
        load_kw = value = devices_kw = self._none
        for number, (device, place) in enumerate(zip(der.devices, plan.devices[1:], strict=True)):
            kw = powers_kw[number]
            if isinstance(place, slice):
                cost = cost + self._wear[number] * kw.clip(0.0)
            else:
                if not isinstance(device, Load):  # its offer may hang on what it has done since
                    least_kw, pieces = device.offer(period)
                    most_kw = sum((piece.kw for piece in pieces), least_kw)
                    powers_kw[number] = kw = kw.clip(least_kw, np.maximum(most_kw, 0.0))
                per_hour = device.cost_per_hour(period, self._own(kw))
                value, cost = value - per_hour * (kw < 0), cost + per_hour * (kw > 0)
            load_kw, devices_kw = load_kw - np.minimum(kw, 0.0), devices_kw + kw
        needed_kwh = self._needed_kwh.copy()
        needed_kwh[plan.sessions] -= ev_kw * hours
        if deliver:
            told = np.ones(len(price), bool) if rows is None else np.isin(range(len(price)), rows)
            self._next_kwh[told] = flows.stored_kwh[told]
            self._next_needed_kwh[told[self._evs.der]] = needed_kwh[told[self._evs.der]]
            for next_kw, kw in zip(self._next_kw, powers_kw, strict=True):
                next_kw[told] = kw[told]

        charging_kw = at_once_kw = unmet_kwh = self._none
        lack_cost: Floats = self._none
        if len(needed_kwh):
            evs, plugged, count = self._evs, self._evs.take(plan.sessions), len(price)
            charging_kw = np.bincount(plugged.der, ev_kw, count).astype(float)
            at_once_kw = np.bincount(
                plugged.der, plugged.on_arrival_kw(period, hours), count
            ).astype(float)
            unmet = (evs.depart <= period + 1) & (needed_kwh > 1e-6 * evs.energy_kwh)
            unmet_kwh = np.bincount(evs.der[unmet], needed_kwh[unmet], count).astype(float)
            unmet &= evs.depart > period
            now_kwh = np.bincount(evs.der[unmet], needed_kwh[unmet], count).astype(float)
            lack_cost = LACK_SHARE * plan.opened.price_cap * now_kwh
        if period == plan.opened.periods[-1]:
            lack_cost = lack_cost + plan.schedules.lack_cost(skip=plan.evs)
        kept_kw = flows.charge_kw - flows.discharge_kw
        meters = (
            *(
                made_kw + devices_kw - charging_kw - kept_kw,
                uncurtailed_kw + devices_kw - at_once_kw,
            ),
            *(load_kw + charging_kw, shed_kw, value, cost, unmet_kwh, lack_cost),
            *(storage.energy_kwh, self._none + production_kw, *flows),
            beyond_rounding(
                kept_kw - (flows.stored_kwh - self._stored_kwh) / hours, storage.power_kw
            ),
        )
        return Metered._make(pick_rows(values, rows) for values in meters)

    def _by_period(self, plan: _Plan) -> list[Floats]:
        """Return the load that is shed, and the schedules of stores, EVs, generator and devices."""
        if self._planned is None:
            schedules = plan.schedules
            shed_kw, store_kw = np.zeros((2, len(self._none), schedules.periods))
            store_kw[self._storage.energy_kwh > 0] = schedules.reservoir_kw(plan.stores)
            planned = [shed_kw, store_kw, schedules.reservoir_kw(plan.evs)]
            for place in plan.devices:
                if isinstance(place, slice):
                    planned.append(schedules.reservoir_kw(place))
                else:
                    kw, unserved_kw = schedules.offered_kw(place)
                    planned.append(kw)
                    shed_kw += unserved_kw
            self._wear = [
                schedules.wear(p) if isinstance(p, slice) else 0 for p in plan.devices[1:]
            ]
            self._planned = [np.ascontiguousarray(kw.T) for kw in planned]
        return self._planned

    def _production_kw(self) -> Values:
        plant = self._der.plant
        if plant is None or not self._uncertain:
            return self._der.forecast_kw(self._period)
        plant.period = self._period  # its store follows the plan, and not the plant's own rule
        return plant.production_kw

    def _advance(self, period: int) -> None:
        """Move on to `period`. Where a DER was not told to deliver, its devices stood still."""
        while self._period < period:
            self._stored_kwh, self._needed_kwh = self._next_kwh, self._next_needed_kwh
            self._commit(self._period)
            self._idle()
            self._period += 1

    def _commit(self, period: int) -> None:
        for device, kw in zip(self._der.devices, self._next_kw, strict=True):
            device.commit(period, self._own(kw))

    def _idle(self) -> None:
        self._next_kwh, self._next_needed_kwh = self._stored_kwh.copy(), self._needed_kwh.copy()
        self._next_kw = [self._none.copy() for _ in self._der.devices]

    def _own(self, values: Floats) -> Values:
        """Return an array as its devices take it: a float for a single DER."""
        return float(values[0]) if self.single else values


def _as_sent(der: Prosumer, answer: Any) -> Any:
    return answer._make(values[0] for values in answer) if der.site.single else answer


@Prosumer.answers(OpenPlan)
def _open(der: Prosumer, message: OpenPlan, rows: Rows) -> Any:
    der.site = der.site or Site(der, message)
    return _as_sent(der, plan_range(der.site.open(message), rows))


def _answer(der: Prosumer, message: Any, rows: Rows) -> Any:
    return _as_sent(der, ANSWERS[type(message)](der.site.schedules(message.trial), message, rows))


for _kind in ANSWERS:
    Prosumer.answers(_kind)(_answer)


@Prosumer.answers(LoadsCall)
def _loads(der: Prosumer, message: LoadsCall, rows: Rows) -> Any:
    return _as_sent(der, der.site.loads(message.trial, rows))


@Prosumer.answers(RollCall)
def _report(der: Prosumer, message: RollCall, rows: Rows) -> Present:
    return Present()


@Prosumer.answers(Preview)
def _preview(der: Prosumer, message: Preview, rows: Rows) -> Any:
    return _as_sent(der, NetPower(der.site.follow(Follow(*message, 0.0), rows, False).net_kw))


@Prosumer.answers(Follow)
def _follow(der: Prosumer, message: Follow, rows: Rows) -> Any:
    return _as_sent(der, der.site.follow(message, rows, True))
