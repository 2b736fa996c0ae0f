"""The `what_if` block: changes to numbers that may stand in files, without editing those."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import Field

from dermarket.grid.arrays import Floats
from dermarket.market.settings import Count, Settings, Share
from dermarket.market.streams import stream
from dermarket.runs.scenarios.population import DerRows
from dermarket.runs.scenarios.utilities import UtilitySpec

_MOST = 1000.0


class WhatIfFactors(Settings):
    """Changes to the inputs, wherever they come from. `dermarket sensitivity` varies them."""

    cost_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies each DER's `cost_per_kwh` and `quadratic_cost`."""
    cost_draw: Count | None = None
    """Draws each `cost_per_kwh` anew, between the lowest and highest of the DER's kind: its `type`,
    or else its id without the number at the end. Each whole number gives another draw."""
    cost_spread: Share = 0.2
    """In such a draw, the share by which a cost moves either way if its kind has only one."""
    demand_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies each `demand_kw`, `load_kw` and `min_load_kw`."""
    value_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies each `value_per_kwh`."""
    slope_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies each `quadratic_value`. Above 1, buyers take less, and answer the price less."""
    import_price_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies the import price."""
    export_price_factor: float = Field(default=1.0, ge=0, le=_MOST)
    """Multiplies the export price."""

    @property
    def _factors(self) -> dict[str, float]:
        """The factors other than 1, by their column or by the last part of their key."""
        factors = {
            **dict.fromkeys(("cost_per_kwh", "quadratic_cost"), self.cost_factor),
            **dict.fromkeys(("load_kw", "min_load_kw"), self.demand_factor),
            "value_per_kwh": self.value_factor,
            "quadratic_value": self.slope_factor,
            "import_price_per_kwh": self.import_price_factor,
            "export_price_per_kwh": self.export_price_factor,
        }
        return {name: factor for name, factor in factors.items() if factor != 1}

    def scaled(self, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return columns or series by their names or dotted keys, each times its factor."""
        factors = self._factors
        return {
            key: values * factors[name] if (name := key.rpartition(".")[2]) in factors else values
            for key, values in arrays.items()
        }

    def utilities(self, specs: Sequence[UtilitySpec]) -> list[UtilitySpec]:
        """Return the buyers with their slopes changed. Their series are `scaled` apart."""
        return [
            one.model_copy(update={"quadratic_value": one.quadratic_value * self.slope_factor})
            for one in specs
        ]

    def ders(self, rows: DerRows, seed: int) -> DerRows:
        """Return `rows` with the changes."""
        columns = dict(rows.columns)
        if self.cost_draw is not None:
            columns["cost_per_kwh"] = self._redrawn(rows, stream(seed, "cost draw", self.cost_draw))
        return replace(rows, columns=self.scaled(columns))

    def _redrawn(self, rows: DerRows, rng: np.random.Generator) -> Floats:
        columns = rows.columns
        kind = pd.Series(columns["id"], dtype=object).str.replace(r"[\W_]*\d+$", "", regex=True)
        if "type" in columns:
            kind = kind.where(columns["type"] == "", columns["type"])
        cost = pd.Series(columns["cost_per_kwh"])
        plants = cost.where(columns["capacity_kw"] > 0).groupby(kind)
        low, high = (plants.transform(end).fillna(cost) for end in ("min", "max"))
        margin = (low == high) * self.cost_spread * low.abs()
        return np.asarray(rng.uniform(low - margin, high + margin))
