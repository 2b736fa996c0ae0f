"""The `upstream` block."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.settings import Name, NonNegative, Settings
from dermarket.market.tariffs import UpstreamTariff
from dermarket.runs.scenarios.timeline import PriceSpec


class UpstreamSpec(Settings):
    """The grid above the market. A direction without a price is closed."""

    bus: Name | None = None
    """Where it is connected. By default the substation, or else the first utility's bus."""
    import_price_per_kwh: PriceSpec | None = None
    """What it charges: a number, a list with one for each period, or a series."""
    export_price_per_kwh: PriceSpec | None = None
    """What it pays, which is never more than it charges."""
    import_limit_kw: NonNegative | None = None
    """The most that it supplies. By default there is no limit."""
    export_limit_kw: NonNegative | None = None
    """The most that it takes. By default there is no limit."""

    @model_validator(mode="after")
    def _has_its_prices(self) -> Self:
        if self.import_price_per_kwh is None and self.export_price_per_kwh is None:
            raise ValueError("give import_price_per_kwh, export_price_per_kwh or both.")
        for way in ("import", "export"):
            if getattr(self, f"{way}_limit_kw") and getattr(self, f"{way}_price_per_kwh") is None:
                raise ValueError(
                    f"{way}_limit_kw limits a direction that is closed. Add {way}_price_per_kwh."
                )
        return self

    def tariff(
        self, imports: Floats, exports: Floats, bus: int | None, price_cap: float
    ) -> UpstreamTariff:
        """Return the tariff, given the prices of each period. A closed way needs none."""
        import_kw, export_kw = (
            0.0 if price is None else math.inf if limit_kw is None else limit_kw
            for price, limit_kw in (
                (self.import_price_per_kwh, self.import_limit_kw),
                (self.export_price_per_kwh, self.export_limit_kw),
            )
        )
        for highest, name, remedy in (
            (np.where(import_kw > 0, imports, np.inf), "the import price", "Lower it."),
            (np.full(len(exports), price_cap), "market.price_cap", "Raise the cap."),
        ):
            for period in np.flatnonzero((exports > highest) & (export_kw > 0))[:1]:
                raise InputError(
                    f"upstream.export_price_per_kwh: in period {period} it is {exports[period]:g}, "
                    f"which is above {name}, {highest[period]:g}. {remedy}"
                )
        return UpstreamTariff(imports, exports, import_kw, export_kw, bus)
