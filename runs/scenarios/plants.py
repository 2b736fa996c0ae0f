"""The columns of ders.csv that describe stores and forecast errors."""

from collections.abc import Sequence

import numpy as np

from dermarket.agents.setup import ModelSettings
from dermarket.grid.arrays import Floats
from dermarket.market.assets import Population
from dermarket.market.plant import Plant
from dermarket.market.storage import Storage
from dermarket.market.weather import Weather
from dermarket.runs.scenarios.population import DerRows

_STORE: tuple[str, ...] = ("storage_kwh", "storage_kw", "storage_efficiency", "storage_start_kwh")
_STORE += ("storage_end_kwh", "storage_wear_per_kwh")
_EFFICIENCY = 0.9


def load_plants(
    rows: DerRows, ders: Population, profiles: Sequence[str], settings: ModelSettings, hours: float
) -> Plant | None:
    """Return the plants of `ders`, or None if no DER has a store or a forecast that can miss."""
    given = rows.columns.keys() & {*_STORE, "metered_profile", "forecast_error"}
    if not given and not settings.forecast.error:
        return None

    def column(name: str, default: Floats | float) -> Floats:
        values = rows.columns.get(name, np.full(len(rows), np.nan))
        return np.where(np.isnan(values), default, values)

    if given.intersection(_STORE) and "storage_kwh" not in given:
        raise rows.error(0, min(given.intersection(_STORE)), "a store needs storage_kwh. Add it.")
    energy_kwh, start_kwh = column("storage_kwh", 0.0), column("storage_start_kwh", 0.0)
    end_kwh = column("storage_end_kwh", start_kwh)
    for name, kwh in (("storage_start_kwh", start_kwh), ("storage_end_kwh", end_kwh)):
        for row in np.flatnonzero(kwh > energy_kwh):
            problem = f"{kwh[row]:g} is more than storage_kwh, {energy_kwh[row]:g}. Lower it."
            raise rows.error(int(row), name, problem)
    power_kw, efficiency = (
        column("storage_kw", energy_kwh),
        column("storage_efficiency", _EFFICIENCY),
    )

    profile = ders.profile
    if "metered_profile" in given:
        numbers = {name: number for number, name in enumerate(["", *profiles])}
        metered = rows.look_up("metered_profile", numbers, "profile")
        profile = np.where(metered > 0, metered, profile)
    error, correlation = (
        column("forecast_error", settings.forecast.error),
        settings.forecast.correlation,
    )
    return Plant(
        numbers=np.arange(len(rows)),
        weather=Weather(
            ders.capacity_kw, profile, ders.availability, error, correlation, settings.seed
        ),
        storage=Storage(
            energy_kwh, power_kw, efficiency, end_kwh, column("storage_wear_per_kwh", 0.0)
        ),
        hours=hours,
        stored_kwh=start_kwh,
        sent_kw=np.zeros(len(rows)),
        loss_per_kwh=np.zeros(len(rows)),
    )
