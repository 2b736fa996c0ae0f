"""Turns a model's ledger into DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dermarket.agents.ledger import Outcome, Trades
from dermarket.agents.setup import Setup
from dermarket.agents.simulation import Simulation
from dermarket.runs.results.trace import trace_table
from dermarket.runs.scenarios.scenario import Scenario

_ROUND_COLUMNS = [
    "period",
    "round",
    "phase",
    "sender",
    "price_per_kwh",
    "supply_kw",
    "demand_kw",
    "utility",
    "step",
]


def build_tables(scenario: Scenario, model: Simulation) -> dict[str, pd.DataFrame]:
    """Return every table of a finished run, by name."""
    ledger = model.ledger
    tables = {name: _frame(entries) for name, entries in ledger.tables.items() if entries}
    prices = tables.pop("prices")
    prices.insert(1, "time", np.array(scenario.timeline.labels(), dtype=object)[prices.period])
    outcomes: list[list[Outcome]] = [[] for _ in range(model.periods)]
    for period, outcome in ledger.outcomes:
        outcomes[period].append(outcome)
    dispatch = [_dispatch(scenario.setup, *pair) for pair in enumerate(outcomes)]
    if model.post.rules.trace:
        tables["messages"] = trace_table(model.post)
    return {
        "prices": prices,
        "dispatch": pd.DataFrame(
            {c: np.concatenate([d[c] for d in dispatch]) for c in dispatch[0]}
        ),
        "rounds": pd.DataFrame(columns=_ROUND_COLUMNS),
    } | tables


def _frame(entries: Sequence[dict[str, Any]]) -> pd.DataFrame:
    if not any(isinstance(v, np.ndarray | list) for entry in entries for v in entry.values()):
        return pd.DataFrame(entries)
    frames = [
        pd.DataFrame(entry if any(np.ndim(value) for value in entry.values()) else [entry])
        for entry in entries
    ]
    return pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)


def _dispatch(setup: Setup, period: int, outcomes: Sequence[Outcome]) -> dict[str, NDArray[Any]]:
    """Return one period's rows: the trades, and a row of zeros for each DER that had none."""
    ders = setup.ders
    trades = Trades.join([outcome.trades for outcome in outcomes])
    idle = np.flatnonzero(np.bincount(trades.der, minlength=len(ders)) == 0)
    nobody = np.full(len(idle), 0 if len(setup.buyers) == 1 else -1)
    rows = Trades.join([trades, Trades(idle, nobody, *np.zeros((4, len(idle))))])
    order = np.lexsort((rows.buyer, rows.der))
    rows = Trades._make(column[order] for column in rows)

    coalition, side_payment = np.full(len(ders), "", dtype=object), np.zeros(len(ders))
    for outcome in outcomes:
        if outcome.coalition is not None:
            coalition = np.where(outcome.coalition == "", coalition, outcome.coalition)
        if outcome.side_payment is not None:
            side_payment += outcome.side_payment
    first_row = np.diff(rows.der, prepend=-1) > 0
    profit = rows.revenue - rows.cost
    return {
        "period": np.full(len(order), period),
        "der": ders.ids[rows.der],
        "utility": np.array([*(buyer.id for buyer in setup.buyers), ""], dtype=object)[rows.buyer],
        "coalition": coalition[rows.der],
        "delivered_kw": rows.delivered_kw,
        "loss_kw": rows.loss_kw,
        "revenue": rows.revenue,
        "cost": rows.cost,
        "profit": profit,
        "payout": profit + side_payment[rows.der] * first_row,
    }
