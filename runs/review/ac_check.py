"""The AC check: each period's trades in pandapower's power flow, beside the market's figures."""

from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.ledger import Ledger
from dermarket.agents.setup import Setup
from dermarket.grid.ac import AcModel
from dermarket.grid.ac_network import AcState
from dermarket.grid.errors import InputError
from dermarket.runs.review.powers import Powers

_VOLTAGE_BAND = 0.1
_VOLTAGE_SHOWN = 5e-4  # the least excess that shows in three decimals
_LOSS_ERROR = 0.1
_FULL = 1.0005  # a loading that shows as more than 100.0%


class AcCheck:
    """Records the tables ac, ac_buses and ac_lines, and sums them up."""

    def __init__(self, setup: Setup) -> None:
        grid = setup.grid
        if setup.response:
            raise InputError(
                "demand response has no loads on the grid to check. Leave out the AC check."
            )
        if grid is None:
            raise InputError("the AC check is for a market on a grid. Add a grid, or leave it out.")
        if grid.dedicated and len(setup.buyers) > 1:
            raise InputError(
                "in an AC power flow, direct lines to several utilities would carry power from one "
                "to another. Use grid.generate: radial, or leave out the AC check."
            )
        self._grid, self._hours = grid, setup.hours
        self._model = AcModel(grid, setup.slack, None if setup.ac else setup.ders.bus)
        self._buses = np.array(grid.buses, dtype=object)
        self._rows: list[dict[str, Any]] = []
        self._peak = np.zeros(len(grid.r_ohm))
        self._lowest = self._highest = np.full(len(grid.buses), np.nan)  # each bus's voltage

    def record(self, ledger: Ledger, powers: Powers) -> None:
        """Solve one period."""
        grid, state = self._grid, self._model.solve(powers.net_load_kw, powers.load_kvar)
        converged = state is not None
        loading = grid.loading(powers.flow_kw) if powers.loading is None else powers.loading
        if state is None:
            ledger.warn(
                "The AC power flow found no solution, so the grid may be unable to carry these "
                "trades. The AC totals leave them out."
            )
            unknown = np.full(len(loading), np.nan)
            state = AcState(np.full(len(self._buses), np.nan), unknown, unknown, np.nan)
        outer_pu = state.voltage_pu[~self._model.data.buses.star_point]
        row = {
            "converged": converged,
            "loss_kw": powers.priced_loss_kw,
            "ac_loss_kw": float(state.loss_kw.sum()),
            "ac_no_load_loss_kw": state.no_load_loss_kw,
            "lowest_voltage_pu": float(outer_pu.min()),
            "highest_voltage_pu": float(outer_pu.max()),
            "highest_loading": float(np.fmax.reduce(loading, initial=np.nan)),
            "ac_highest_loading": float(np.fmax.reduce(state.loading, initial=np.nan)),
        }
        self._rows.append(row)
        self._peak = np.fmax(self._peak, state.loading)
        self._lowest = np.fmin(self._lowest, state.voltage_pu)
        self._highest = np.fmax(self._highest, state.voltage_pu)
        ledger.record("ac", **row)
        ledger.record("ac_buses", bus=self._buses, voltage_pu=state.voltage_pu)
        losses = {"loss_kw": powers.loss_kw, "ac_loss_kw": state.loss_kw}
        loadings = {"loading": loading, "ac_loading": state.loading}
        ledger.record("ac_lines", **grid.line_columns, **losses, **loadings)

    def totals(self) -> tuple[dict[str, Any], list[str]]:
        """Return the keys for the summary, and the warnings."""
        rows = pd.DataFrame([row for row in self._rows if row["converged"]])
        if rows.empty:
            return {"ac_converged": False}, ["The AC check has no period with a solution."]
        ours, true = (float(rows[name].sum()) * self._hours for name in ("loss_kw", "ac_loss_kw"))
        low, high = float(rows.lowest_voltage_pu.min()), float(rows.highest_voltage_pu.max())
        loading, grid = float(rows.ac_highest_loading.max()), self._grid
        warnings = list(self._model.caveats)
        if abs(true - ours) > _LOSS_ERROR * true + 0.005:
            warnings.append(
                f"In the AC check, lines lose {true:,.2f} kWh. The market priced {ours:,.2f}."
            )
        if max(1 - low, high - 1) > _VOLTAGE_BAND:
            warnings.append(
                f"In the AC check, voltages span {low:.3f} to {high:.3f} pu, past ±10%."
            )
        warnings += self._overload() + self._past_voltage_limits()
        if missing := int((np.isnan(grid.x_ohm) & (grid.loss_per_kw > 0)).sum()):
            warnings.append(
                f"The AC check guessed x_ohm for {missing} of the lines, from the median X/R of "
                "the others, or else as equal to r_ohm."
            )
        return {
            "ac_converged": len(rows) == len(self._rows),
            "ac_loss_kwh": true,
            "ac_lowest_voltage_pu": low,
            "ac_highest_voltage_pu": high,
            "ac_highest_loading": None if np.isnan(loading) else loading,
        }, warnings

    def _overload(self) -> list[str]:
        allowed = self._model.data.lines.max_loading
        share = self._peak / np.minimum(allowed, 1.0)
        if not (share > _FULL).any():
            return []
        line = int(share.argmax())
        limit = "" if allowed[line] == 1 else f" Its file allows {allowed[line]:.1%}."
        return [
            f"In the AC check, line {self._grid.line_name(line)} carries {self._peak[line]:.1%} "
            f"of its rated current.{limit}"
        ]

    def _past_voltage_limits(self) -> list[str]:
        buses = self._model.data.buses
        below, above = buses.min_voltage_pu - self._lowest, self._highest - buses.max_voltage_pu
        excess = np.nan_to_num(np.fmax(below, above))
        if not (count := int((excess > _VOLTAGE_SHOWN).sum())):
            return []
        bus = int(excess.argmax())
        reached, limit = (self._highest, buses.max_voltage_pu)
        if below[bus] == excess[bus]:
            reached, limit = self._lowest, buses.min_voltage_pu
        return [
            f"In the AC check, {count} of the buses pass the file's voltage limits. Bus "
            f"{self._buses[bus]} reaches {reached[bus]:.3f} pu, against {limit[bus]:.3f}."
        ]
