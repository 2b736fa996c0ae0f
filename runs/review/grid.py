"""What a run did to its grid: the operator's totals, or the path model against total flows."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dermarket.agents.ledger import Ledger
from dermarket.agents.mechanisms import choose_mechanism
from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError
from dermarket.grid.flow import FlowModel
from dermarket.runs.review.ac_check import AcCheck
from dermarket.runs.review.powers import Powers, latest, nodal_powers, path_powers

_MUCH_LARGER = 1.5  # times the losses that were priced
_NEGLIGIBLE = 1e-3  # of the energy supplied


class GridReview:
    """Reads each period from the ledger as it ends. No agent hears of what it finds."""

    def __init__(self, setup: Setup, check_ac: bool = False) -> None:
        self._setup, grid = setup, setup.grid
        self._ac = AcCheck(setup) if check_ac else None
        self._shared = bool(grid and not (setup.flow or grid.dedicated))
        self._lists_overloads = setup.settings.market.mechanism == "peer"
        self._model = None
        if grid and not setup.flow and (self._shared or check_ac):
            self._model = FlowModel(grid, setup.buyers[0].bus or 0)
        self._totals: defaultdict[str, float] = defaultdict(float)
        self._peak = np.zeros(len(grid.r_ohm) if grid and self._shared else 0)

    def observe(self, ledger: Ledger) -> None:
        """Review the period that has just ended, unless its market did not converge."""
        if not self._setup.flow and self._model is None:
            return
        if not all(row["converged"] for row in latest(ledger, "prices")):
            return
        if self._setup.flow:
            powers, (accounts,) = nodal_powers(self._setup, ledger), latest(ledger, "operator")
            self._totals["operator_surplus"] += accounts["surplus"]
            self._totals["congestion_rent"] += accounts["congestion_rent"]
            if self._setup.ac:
                self._totals["voltage_rent"] += accounts["voltage_rent"]
                self._totals["line_loss_kwh"] += accounts["no_load_loss_kw"] * self._setup.hours
        else:
            assert self._model is not None
            powers = path_powers(self._setup, ledger, self._model)
        self._totals["line_loss_kwh"] += powers.priced_loss_kw * self._setup.hours
        if self._shared:
            self._observe_shared(ledger, powers)
        if self._ac is not None:
            self._ac.record(ledger, powers)

    def complete(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """Return `summary` with the grid's figures and warnings."""
        result, grid = {**summary, **self._totals}, self._setup.grid
        warnings = [*summary["warnings"], *(grid.caveats if grid else ())]
        if self._setup.flow:
            result["loss_kwh"] += self._totals["line_loss_kwh"]
        if self._shared:
            warnings += self._path_warnings(summary["supplied_kwh"])
        figures, of_ac = self._ac.totals() if self._ac else ({}, [])
        return result | figures | {"warnings": warnings + of_ac}

    def _observe_shared(self, ledger: Ledger, powers: Powers) -> None:
        grid = self._setup.grid
        assert grid is not None
        self._totals["shared_line_loss_kwh"] += float(powers.loss_kw.sum()) * self._setup.hours
        if np.isfinite(grid.limit_kw).any():
            loading = grid.loading(powers.flow_kw)
            self._peak = np.fmax(self._peak, loading)
            columns = {"flow_kw": powers.flow_kw, "loss_kw": powers.loss_kw, "loading": loading}
            ledger.record("flows", **grid.line_columns, **columns)
            if self._lists_overloads:
                columns = grid.line_columns | {"flow_kw": powers.flow_kw, "limit_kw": grid.limit_kw}
                over = loading > 1 + 1e-9
                rows = {name: cells[over] for name, cells in columns.items()}
                ledger.record("overloads", **rows, loading=loading[over])

    def _path_warnings(self, supplied_kwh: float) -> list[str]:
        assert self._setup.grid is not None
        priced, shared = self._totals["line_loss_kwh"], self._totals["shared_line_loss_kwh"]
        warnings = []
        if shared > _MUCH_LARGER * priced and shared - priced > _NEGLIGIBLE * supplied_kwh:
            warnings.append(
                f"Shared lines would lose {shared:,.2f} kWh, but the path model priced only "
                f"{priced:,.2f} kWh." + self._advice("prices each line's total flow")
            )
        if over := int((self._peak > 1 + 1e-9).sum()):
            line = self._setup.grid.line_name(int(self._peak.argmax()))
            warnings.append(
                f"The path model ignores line limits, and these trades pass {over} of them: {line} "
                f"reaches {self._peak.max():.0%}."
                + " The overloads table lists them." * self._lists_overloads
                + self._advice("keeps to them")
            )
        return warnings

    def _advice(self, benefit: str) -> str:
        """Recommend flow losses, unless the scenario would be refused with them."""
        if self._setup.response:
            return ""
        try:
            choose_mechanism(replace(self._setup, flow=True))
        except InputError:
            return ""
        return f" Set grid.losses: flow, which {benefit}."
