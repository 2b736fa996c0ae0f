"""A traded period as powers at the buses and in the lines."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from dermarket.agents.ledger import Ledger
from dermarket.agents.setup import Setup
from dermarket.grid.arrays import Floats
from dermarket.grid.flow import FlowModel
from dermarket.market.accounts import Outcome, Trades
from dermarket.runs.scenarios.population import KVAR_PER_KW


class Powers(NamedTuple):
    """The state of the grid as the market's model has it."""

    net_load_kw: Floats  # at each bus
    load_kvar: Floats
    flow_kw: Floats  # in each line
    loss_kw: Floats
    priced_loss_kw: float  # the line losses that the market paid for
    loading: Floats | None = None  # if `flow_kw` alone does not give it


def latest(ledger: Ledger, table: str) -> list[Mapping[str, Any]]:
    """Return a table's entries for the period that has just ended."""
    entries = reversed(ledger.tables.get(table, ()))
    return list(takewhile(lambda entry: entry["period"] == ledger.period, entries))


def nodal_powers(setup: Setup, ledger: Ledger) -> Powers:
    """Return the period's powers as the grid operator recorded them."""
    (buses,), (lines,) = latest(ledger, "bus_prices"), latest(ledger, "flows")
    net_kw, loss_kw = buses["served_kw"] - buses["generation_kw"], lines["loss_kw"]
    flows = lines["flow_kw"], loss_kw, float(loss_kw.sum())
    if setup.ac:
        return Powers(
            net_kw, buses["load_kvar"] - buses["generation_kvar"], *flows, lines["loading"]
        )
    _, kvar = _loads(setup, ledger, "demand_kw")
    wanted_kw = buses["served_kw"] + buses["unserved_kw"]
    kvar *= np.divide(buses["served_kw"], wanted_kw, out=np.ones(len(kvar)), where=wanted_kw > 0)
    kvar += _prosumers(setup, ledger)[1]
    return Powers(net_kw, kvar, *flows)


def path_powers(setup: Setup, ledger: Ledger, model: FlowModel) -> Powers:
    """Return the flows that the period's sales add up to. DERs send their own losses on top."""
    assert setup.ders.bus is not None
    trades = Trades.join([outcome.trades for outcome in _outcomes(ledger)])
    bus, sold_kw = setup.ders.bus[trades.der], trades.delivered_kw
    own_kw = (trades.loss_kw - setup.ders.transformer_loss[trades.der] * sold_kw).clip(0)
    kw, kvar = _loads(setup, ledger, "supplied_kw") + _prosumers(setup, ledger)
    injection_kw = np.bincount(bus, sold_kw, model.buses) - kw
    if setup.upstream:  # it makes up the balance
        injection_kw[setup.upstream.bus] -= injection_kw.sum()
    flow_kw = model.lossless_flows(injection_kw)
    net_kw = -injection_kw - np.bincount(bus, own_kw, model.buses)
    return Powers(net_kw, kvar, flow_kw, model.loss_kw(flow_kw), float(own_kw.sum()))


def _outcomes(ledger: Ledger) -> list[Outcome]:
    latest = takewhile(lambda pair: pair[0] == ledger.period, reversed(ledger.outcomes))
    return [outcome for _, outcome in latest]


def _prosumers(setup: Setup, ledger: Ledger) -> Floats:
    """Return the kW that DERs buy at each bus, and the kvar of their loads."""
    assert setup.grid is not None and setup.ders.bus is not None
    loads = np.zeros((2, len(setup.grid.buses)))
    if setup.other_kvar:
        loads[1] = setup.other_kvar.bus_kvar(ledger.period, loads.shape[1])
    kvar_per_kw = setup.ders.extras.get(KVAR_PER_KW)
    for used in filter(None, (outcome.consumption for outcome in _outcomes(ledger))):
        bus = setup.ders.bus[used.der]
        np.add.at(loads[0], bus, used.bought_kw)
        if kvar_per_kw is not None:
            np.add.at(loads[1], bus, used.load_kw * kvar_per_kw[used.der])
    return loads


def _loads(setup: Setup, ledger: Ledger, column: str) -> Floats:
    """Return the kW and the kvar at each bus, for each buyer's `column` of prices.csv."""
    assert setup.grid is not None
    total_kw = {row["utility"]: row[column] for row in latest(ledger, "prices")}
    loads = np.zeros((2, len(setup.grid.buses)))
    for buyer in (buyer for buyer in setup.buyers if buyer.id):
        loads += buyer.placed_loads().spread(ledger.period, total_kw[buyer.id], loads.shape[1])
    return loads
