"""Scenarios under `grid.losses: flow`, and what must hold in all their results."""

import numpy as np
from markets import write_scenario

from dermarket.runs import load_scenario

FLOW = {"grid.losses": "flow"}
OPEN_FLOW = FLOW | {"market.mechanism": "open"}


def flow_scenario(folder, *args, **keys):
    return load_scenario(write_scenario(folder, *args, **keys), FLOW)


def reference_of(result, period=0, markup=0.0):
    """Clarabel's solution of one period of a result's scenario."""
    from nodal_reference import least_cost_flow

    setup = result.scenario.setup
    ders, load_kw = setup.ders, np.zeros(len(setup.grid.buses))
    for buyer in setup.buyers:
        load_kw += buyer.placed_loads().spread(period, buyer.demand_kw[period], len(load_kw))[0]
    gross = 1 + ders.transformer_loss
    bids = (
        ders.cost_per_kwh * gross + markup,
        ders.quadratic_cost,
        ders.available_kw(period) / gross,
    )
    return least_cost_flow(setup.grid, ders.bus, *bids, load_kw, setup.settings.market.price_cap)


def assert_sound(result):
    """Every bus balances, no limit or cap is passed, nobody sells at a loss, and money adds up."""
    assert result.converged
    setup, prices, dispatch = result.scenario.setup, result.prices, result.dispatch
    grid, close = setup.grid, {"rtol": 0, "atol": 1e-7 * max(prices.demand_kw.max(), 1)}
    for period, buses in result["bus_prices"].groupby("period"):
        lines = result["flows"].query("period == @period")
        flow_kw, loss_kw = lines.flow_kw.to_numpy(), lines.loss_kw.to_numpy()
        sold_kw = dispatch.delivered_kw[dispatch.period == period]
        left_kw = np.bincount(setup.ders.bus, sold_kw, len(buses)) - buses.served_kw.to_numpy()
        np.subtract.at(left_kw, grid.from_bus, flow_kw + loss_kw * (flow_kw < 0))
        np.add.at(left_kw, grid.to_bus, flow_kw - loss_kw * (flow_kw > 0))
        np.testing.assert_allclose(left_kw, 0, **close)
        np.testing.assert_allclose(
            loss_kw, grid.loss_per_kw * (abs(flow_kw) - loss_kw / 2) ** 2, **close
        )
        assert (abs(flow_kw) <= grid.limit_kw * (1 + 1e-7)).all()
        parts = buses.energy_per_kwh + buses.loss_per_kwh + buses.congestion_per_kwh
        np.testing.assert_allclose(parts, buses.price_per_kwh, atol=1e-12)
        assert buses.price_per_kwh.max() <= setup.settings.market.price_cap
    summary = result.summary
    assert dispatch.profit.min() >= -close["atol"]
    np.testing.assert_allclose(
        result["bus_prices"].served_kw.sum(), prices.supplied_kw.sum(), **close
    )
    np.testing.assert_allclose(dispatch.payout.sum(), dispatch.profit.sum(), atol=1e-9)
    kept = summary["buyer_cost"] - dispatch.revenue.sum()
    np.testing.assert_allclose(summary["operator_surplus"], kept, **close)
