"""A traded period as powers at the buses and in the lines."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.ledger import Ledger, Trades
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.grid.flow import FlowModel


class Powers(NamedTuple):
    """The state of the grid as the market's model has it."""

    net_load_kw: Floats  # at each bus
    load_kvar: Floats
    flow_kw: Floats  # in each line
    loss_kw: Floats
    priced_loss_kw: float  # the line losses that the market paid for


def latest(ledger: Ledger, table: str) -> list[Mapping[str, Any]]:
    """Return a table's entries for the period that has just ended."""
    entries = reversed(ledger.tables.get(table, ()))
    return list(takewhile(lambda entry: entry["period"] == ledger.period, entries))


def nodal_powers(setup: Setup, ledger: Ledger) -> Powers:
    """Return the period's powers as the grid operator recorded them."""
    (buses,), (lines,) = latest(ledger, "bus_prices"), latest(ledger, "flows")
    kw, kvar = _loads(setup, ledger, "demand_kw")
    kvar *= np.divide(buses["served_kw"], kw, out=np.ones(len(kw)), where=kw > 0)
    net_kw, loss_kw = buses["served_kw"] - buses["generation_kw"], lines["loss_kw"]
    return Powers(net_kw, kvar, lines["flow_kw"], loss_kw, float(loss_kw.sum()))


def path_powers(setup: Setup, ledger: Ledger, model: FlowModel) -> Powers:
    """Return the flows that the period's sales add up to. DERs send their own losses on top."""
    assert setup.ders.bus is not None
    outcomes = takewhile(lambda pair: pair[0] == ledger.period, reversed(ledger.outcomes))
    trades = Trades.join([outcome.trades for _, outcome in outcomes])
    bus, sold_kw = setup.ders.bus[trades.der], trades.delivered_kw
    own_kw = (trades.loss_kw - setup.ders.transformer_loss[trades.der] * sold_kw).clip(0)
    kw, kvar = _loads(setup, ledger, "supplied_kw")
    injection_kw = np.bincount(bus, sold_kw, model.buses) - kw
    flow_kw = model.lossless_flows(injection_kw)
    net_kw = -injection_kw - np.bincount(bus, own_kw, model.buses)
    return Powers(net_kw, kvar, flow_kw, model.loss_kw(flow_kw), float(own_kw.sum()))


def _loads(setup: Setup, ledger: Ledger, column: str) -> Floats:
    """Return the kW and the kvar at each bus, for each buyer's `column` of prices.csv."""
    assert setup.grid is not None
    total_kw = {row["utility"]: row[column] for row in latest(ledger, "prices")}
    loads = np.zeros((2, len(setup.grid.buses)))
    for buyer in setup.buyers:
        loads += buyer.placed_loads().spread(ledger.period, total_kw[buyer.id], loads.shape[1])
    return loads
