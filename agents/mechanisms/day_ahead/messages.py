"""The messages of a plan, and how whoever holds `Schedules` answers them.

A prosumer may take part in several plans at once, each with a copy of its devices. So an array has
a row for each copy and a column for each period. A price with one axis is the same for all.
"""

from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows
from dermarket.grid.arrays import Bools, Floats, Values
from dermarket.market.clearing.day_plans.schedules import Schedules


class OpenPlan(NamedTuple):
    """Opens a horizon. A `trial` is never delivered, and leaves the real plan alone."""

    trial: bool
    number: int  # tells a new plan from another part of the same request
    periods: range
    copies: int
    hours: float
    price_cap: float
    uncertain: bool  # whether production may differ from its forecast
    lineage: int  # a trial goes on from one of the same lineage that ends where it begins


class PlanRange(NamedTuple):
    """Answers OpenPlan: how far its power moves, at most, for a price that is off by the pull."""

    range_kw: Floats


class PriceCurve(NamedTuple):
    """Asks for the best schedule at these prices, with a pull towards the last one."""

    trial: bool
    asked: Bools | None  # the copies that are meant, if not all
    price_per_kwh: Floats
    pull: Floats


class Shift(NamedTuple):
    """Asks for the nearest schedule that gives this share of its range more."""

    trial: bool
    asked: Bools | None
    share: Floats


class NetSchedule(NamedTuple):
    """Answers PriceCurve and Shift."""

    net_kw: Floats


class Audit(NamedTuple):
    """Asks for the two sums that bound the plan's distance from the optimum.

    With `choose`, a store that charges and discharges at once first settles on one of the two.
    """

    trial: bool
    asked: Bools | None
    price_per_kwh: Floats
    choose: bool
    zero_per_kwh: float  # a price that is no further below 0 is no reason for either


class Audited(NamedTuple):
    """Answers Audit, with money per hour summed over the periods."""

    cost: Floats  # of its schedule
    best_profit: Floats  # no schedule earns more at those prices
    chose: Bools


class ClosePlan(NamedTuple):
    """Says that the last schedule stands."""

    trial: bool


class PlanCosts(NamedTuple):
    """Answers ClosePlan, for the record."""

    cost_per_hour: Floats
    lacking_kwh: Floats  # what its stores and EVs stay short of


def plan_range(plan: Schedules, rows: Rows) -> PlanRange:
    """Answer OpenPlan."""
    return PlanRange(by_meter(plan, plan.range_kw(), rows))


def respond(plan: Schedules, call: PriceCurve, rows: Rows) -> NetSchedule:
    """Answer PriceCurve."""
    price, pull = (_by_copy(plan, values, rows) for values in (call.price_per_kwh, call.pull))
    plan.respond(price, pull, _chosen(plan, call.asked, rows))
    return NetSchedule(by_meter(plan, plan.net_kw(), rows))


def adjust(plan: Schedules, call: Shift, rows: Rows) -> NetSchedule:
    """Answer Shift."""
    plan.adjust(_by_copy(plan, call.share, rows), _chosen(plan, call.asked, rows))
    return NetSchedule(by_meter(plan, plan.net_kw(), rows))


def audit(plan: Schedules, call: Audit, rows: Rows) -> Audited:
    """Answer Audit."""
    price, chosen = _by_copy(plan, call.price_per_kwh, rows), _chosen(plan, call.asked, rows)
    figures = (
        plan.cost().sum(axis=1),
        *plan.best_profit(price, chosen, call.choose, call.zero_per_kwh),
    )
    return Audited._make(by_meter(plan, values, rows) for values in figures)


def close(plan: Schedules, call: ClosePlan, rows: Rows) -> PlanCosts:
    """Answer ClosePlan."""
    return PlanCosts(by_meter(plan, plan.cost(), rows), by_meter(plan, plan.lacking_kwh(), rows))


ANSWERS: dict[type, Any] = {PriceCurve: respond, Shift: adjust, Audit: audit, ClosePlan: close}


def by_meter(plan: Schedules, values: Values, rows: Rows) -> Values:
    """Return `rows` of an array that has a row for each copy, with an axis for the copies."""
    return pick_rows(values.reshape(plan.meters, plan.copies, *values.shape[1:]), rows)


def pick_rows(values: Values, rows: Rows) -> Values:
    """Return `rows` of an array of any number of axes."""
    return values if rows is None else values[rows]


def _by_copy(plan: Schedules, values: Floats, rows: Rows) -> Floats:
    if values.ndim > 1 and rows is not None:
        whole = np.ones((plan.meters, plan.copies, plan.periods))
        whole[rows] = values
        values = whole
    return values.reshape(-1, plan.periods)


def _chosen(plan: Schedules, asked: Bools | None, rows: Rows) -> Bools | None:
    if asked is None and rows is None:
        return None
    chosen = np.zeros((plan.meters, plan.copies), bool)
    chosen[slice(None) if rows is None else rows] = True if asked is None else asked
    return None if chosen.all() else chosen.ravel()
