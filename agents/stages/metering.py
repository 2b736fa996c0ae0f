"""A DER's side of what follows the market: its shortfall, its spare capacity and its meter.

`sales_kw` has one entry for each buyer: a row for a single DER, and a row for each in a fleet.
"""

from typing import NamedTuple

import numpy as np

from dermarket.agents.bidder import Rows, pick, put
from dermarket.agents.messages import Announcement
from dermarket.agents.prosumer import Prosumer
from dermarket.grid.arrays import Values, beyond_rounding
from dermarket.market.assets import Asset
from dermarket.market.curves import ConvexCurve, Curve, QuadraticCurve, SpareCurve
from dermarket.market.orders import METER
from dermarket.market.plant import Plant


class Nowcast(NamedTuple):
    """Asks a DER, just before delivery, how much of its sales it can make good."""

    period: int
    sales_kw: Values


class Deliverable(NamedTuple):
    """A DER answers Nowcast with one share, which holds for each of its sales."""

    share: Values


class Reopen(NamedTuple):
    """Opens the second market, in which a DER bids what it has beyond `sales_kw`."""

    period: int
    buyer: int
    sales_kw: Values


class Amend(NamedTuple):
    """Replaces a DER's awards with `sales_kw`."""

    sales_kw: Values


class Amended(NamedTuple):
    """A DER confirms Amend, with its loss and cost for each buyer."""

    loss_kw: Values
    cost_per_hour: Values


class Consume(NamedTuple):
    """Tells a DER with devices what it sends out less what it has bought."""

    net_kw: Values
    lack_kw: Values  # of what it wanted to buy


class Usage(NamedTuple):
    """A DER answers Consume, for the record."""

    load_kw: Values
    value_per_hour: Values
    cost_per_hour: Values


class Deliver(NamedTuple):
    """Tells a DER with a store that the period is settled, and how much it sends out."""

    period: int
    sent_kw: Values


class Reading(NamedTuple):
    """A DER answers Deliver with its meters."""

    sent_kw: Values  # by its plant and store, for its own use too
    storage_kwh: Values
    production_kw: Values
    charge_kw: Values
    discharge_kw: Values
    stored_kwh: Values
    loss_kw: Values
    cost_per_hour: Values  # of what it charged, less that of what it gave. Sales book the latter.


@Prosumer.answers(Nowcast)
def deliverable(der: Prosumer, nowcast: Nowcast, rows: Rows) -> Deliverable:
    """Return the largest share θ ≤ 1 for which θ times its sales, with their losses, fit."""
    asset, sales_kw = pick(der.asset, rows), nowcast.sales_kw.T
    have_kw = pick(_true_capacity_kw(der, nowcast.period), rows)
    linear = (1 + asset.transformer_loss) * sales_kw.sum(axis=0)
    square = (np.array(asset.loss_per_kw) * sales_kw**2).sum(axis=0)
    share = 2 * have_kw / (linear + np.sqrt(linear**2 + 4 * square * have_kw))
    return Deliverable(np.where(share > 1 - 1e-9, 1.0, share))


@Prosumer.answers(Reopen)
def announce_spare(der: Prosumer, message: Reopen, rows: Rows) -> Announcement:
    """Announce what it really has left, at the costs that follow on from its sales."""
    period, buyer, sales_kw = message
    have_kw = _true_capacity_kw(der, period)
    if der.sales_kw is None:
        der.sales_kw = np.zeros((*np.shape(have_kw), len(der.costs)))
    der.sales_kw = put(der.sales_kw, rows, sales_kw)
    sales_kw = der.sales_kw.T
    others_kw = [kw * (other != buyer) for other, kw in enumerate(sales_kw)]
    used_kw = sum(kw + der.asset.loss_kw(kw, other) for other, kw in enumerate(others_kw))
    cost = der.cost_curve(beyond_rounding(have_kw - used_kw, have_kw), buyer)
    if np.any(sum(others_kw)):
        cost = _after_other_sales(cost, _line_cost(cost, der.asset, buyer), sum(others_kw))
    production_kw = _plant(der, period).production_kw
    cost = der.with_storage_cost(cost, np.maximum(production_kw - used_kw, 0.0), buyer)
    der.bids[buyer] = SpareCurve(der.strategy.bid(cost, period), sales_kw[buyer])
    bid = pick(der.bids[buyer], rows)
    return Announcement(bid.limit_kw, bid.top_price)


@Prosumer.answers(Amend)
def confirm_amended(der: Prosumer, amend: Amend, rows: Rows) -> Amended:
    """Accept the final sales. Discomfort and the store's losses are split pro rata among them."""
    asset, sales_kw = pick(der.asset, rows), amend.sales_kw.T
    have_kw, total_kw = _true_capacity_kw(der, der.period), sales_kw.sum(axis=0)
    loss_kw, cost = [], []
    for buyer, kw in enumerate(sales_kw):
        curve, others_kw = pick(der.cost_curve(have_kw, buyer), rows), total_kw - kw
        line = _line_cost(curve, asset, buyer)
        if isinstance(curve, QuadraticCurve):
            cost.append(curve.cost_per_hour(kw) + np.maximum(curve.b - line, 0) * kw * others_kw)
        else:
            share = kw / total_kw if kw else 0.0
            cost.append(share * curve.cost_per_hour(total_kw) - line * kw * others_kw)
        loss_kw.append(asset.loss_kw(kw, buyer))
    stored_kw = total_kw + sum(loss_kw) - pick(_plant(der, der.period).production_kw, rows)
    of_store = pick(der.storage_cost_per_kwh, rows) * np.maximum(stored_kw, 0.0)
    shares = sales_kw / (total_kw + (total_kw == 0))
    return Amended(np.array(loss_kw).T, (np.array(cost) + shares * of_store).T)


@Prosumer.answers(Consume)
def consume(der: Prosumer, message: Consume, rows: Rows) -> Usage:
    """Run its generator and devices in order of cost."""
    net_kw = put(sum(der.powers_kw), rows, message.net_kw)
    lack_kw = put(0.0 * net_kw, rows, message.lack_kw)
    der.powers_kw = [
        put(old, rows, pick(new, rows))
        for old, new in zip(der.powers_kw, der.position.divide(net_kw, lack_kw), strict=True)
    ]
    own_kw, *powers_kw = der.powers_kw
    load_kw, value, cost = 0.0, 0.0, der.costs[METER].cost_per_hour(own_kw)
    for device, kw in zip(der.devices, powers_kw, strict=True):
        per_hour, takes = device.cost_per_hour(der.period, kw), kw < 0
        load_kw, value = load_kw - kw * takes, value - per_hour * takes
        cost = cost + per_hour * (kw > 0)
    return Usage(pick(load_kw, rows), pick(value, rows), pick(cost, rows))


@Prosumer.answers(Deliver)
def read_meters(der: Prosumer, deliver: Deliver, rows: Rows) -> Reading:
    """Send out what was sold, store what fits of the rest, and report."""
    plant = _plant(der, deliver.period)
    sent_kw = pick(der.powers_kw[0], rows) if der.devices else deliver.sent_kw
    plant.sent_kw = put(plant.sent_kw, rows, sent_kw)
    plant = pick(plant, rows)
    flows, cost_per_kwh = plant.flows(), pick(der.asset.cost_per_kwh, rows)
    kept_kw = flows.charge_kw - flows.discharge_kw
    loss_kw = kept_kw - (flows.stored_kwh - plant.stored_kwh) / plant.hours
    cost = cost_per_kwh * kept_kw - pick(der.storage_cost_per_kwh, rows) * flows.discharge_kw
    return Reading._make(
        [sent_kw, plant.storage.energy_kwh, plant.production_kw, *flows, loss_kw, cost]
    )


def _plant(der: Prosumer, period: int) -> Plant:
    assert der.plant is not None
    der.period = period
    der.plant.advance(period)
    return der.plant


def _true_capacity_kw(der: Prosumer, period: int) -> Values:
    plant = _plant(der, period)
    return plant.production_kw + plant.reserve_kw


def _line_cost(cost: Curve, asset: Asset, buyer: int) -> Values:
    """Return the cost per kW² of the line to `buyer`. The rest of a cost is that of all sales."""
    return cost.marginal_cost(0.0) / (1 + asset.transformer_loss) * asset.loss_per_kw[buyer]


def _after_other_sales(cost: Curve, line: Values, others_kw: Values) -> Curve:
    """Return what a delivery costs on top of `others_kw`, which takes other lines."""
    if isinstance(cost, QuadraticCurve):
        discomfort = np.maximum(cost.b - line, 0)
        return QuadraticCurve(cost.a + 2 * discomfort * others_kw, cost.b, cost.limit_kw)
    before, saved = cost.cost_per_hour(others_kw), 2 * line * others_kw
    return ConvexCurve(
        lambda kw: cost.cost_per_hour(others_kw + kw) - before - saved * kw,
        lambda kw: cost.marginal_cost(others_kw + kw) - saved,
        cost.limit_kw,
    )
