"""The market that the three papers of Botsis et al. simulate: 1,000 DERs in a 150 km square."""

from datetime import datetime
from typing import Any

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.settings import Positive
from dermarket.runs.examples import list_examples
from dermarket.runs.readers.series import SeriesFile, read_series
from dermarket.runs.scenarios.timeline import Periods, plan_timeline
from dermarket.runs.studies.study import Study, StudySettings

_DEMAND_KW = (2000.0, 4000.0)


class SquareSettings(StudySettings):
    """The settings of a study on the square."""

    voltage_kv: Positive = 7.273
    """The voltage that gives the papers' losses. They state 0.23."""


class DaySettings(SquareSettings):
    """The settings of a study of a day on the square."""

    demand: SeriesFile | None = None
    """Your own load series. Only its shape counts: it is scaled to run from 2 to 4 MW."""
    production: SeriesFile | None = None
    """Your own wind series. Only its shape counts: its peak is the DERs' full capacity."""
    start: datetime | None = None
    """When the day begins in your series. By default at their start."""


def square(study: Study[Any]) -> dict[str, Any]:
    """Return the changes to `square-1000` that every study of it makes."""
    voltage_kv = study.settings.voltage_kv
    study.notes.append(
        f"The DERs are synthetic, and their lines run at {voltage_kv:g} kV. The papers state "
        "0.23 kV, but their losses are those of 7.273 kV."
    )
    return {"grid.voltage_kv": voltage_kv, "engine.mode": "fleet"}


def square_day(study: Study[DaySettings]) -> dict[str, Any]:
    """Return the changes that give `square-1000` the study's day of demand and wind."""
    settings, rural = study.settings, list_examples()["rural"].parent
    given = {"demand": settings.demand, "wind": settings.production}
    stand_ins = {
        "demand": SeriesFile(file=rural / "load.csv"),
        "wind": SeriesFile(file=rural / "profiles.csv", column="WP4"),
    }
    if settings.start and not any(given.values()):
        raise InputError("--set start: it applies to your own series. Set demand or production.")
    shapes = {}
    for name, own in given.items():
        shapes[name] = _day(own or stand_ins[name], settings.start if own else None)
        study.notes.append(
            f"The {name} has the shape of {own.file.name}."
            if own
            else f"The {name} has the shape of SimBench's for 27 May 2016 (ODbL), because the "
            "papers' Sardinian series of 23 February 2015 is not available."
        )
    demand, (low, high) = shapes["demand"], _DEMAND_KW
    demand_kw = low + (high - low) * (demand - demand.min()) / (demand.max() - demand.min())
    return square(study) | {
        "utilities.town.demand_kw": demand_kw.tolist(),
        "profiles.wind": (shapes["wind"] / shapes["wind"].max()).tolist(),
    }


def _day(file: SeriesFile, start: datetime | None) -> Floats:
    series = read_series(file)
    values = plan_timeline(Periods(count=24, minutes=60, start=start), [series]).sample(series)
    if values.min() == values.max():
        raise InputError(f"{series.origin}: the day is flat, so it has no shape. Choose another.")
    return values
