"""The market that the three papers of Botsis et al. simulate: 1,000 DERs in a 150 km square."""

from datetime import datetime
from typing import Annotated, Any

import pandas as pd
from pydantic import BeforeValidator, Field

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.settings import Count, Positive
from dermarket.runs.examples import list_examples
from dermarket.runs.metrics import paper_metrics
from dermarket.runs.readers.series import SeriesFile, read_series
from dermarket.runs.results.result import Result
from dermarket.runs.scenarios.timeline import Moment, Periods, plan_timeline
from dermarket.runs.studies.evidence import (
    DEFAULT,
    PRINTED,
    Finding,
    gather,
    means,
    never,
    of_method,
    record,
)
from dermarket.runs.studies.plots import legend, lines, log_scale, panels
from dermarket.runs.studies.study import Study, StudySettings
from dermarket.runs.views.theme import GREY

_DEMAND_KW_PER_DER = (2.0, 4.0)
_STATED_KV = 0.23
_QUICK_STEP = 3

# A file's name alone stands for a block with that `file`.
_OwnSeries = Annotated[
    SeriesFile, BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)
]


class SquareSettings(StudySettings):
    """The settings of a study on the square."""

    voltage_kv: Positive = 7.273
    """The voltage that gives the papers' losses. They state 0.23."""
    ders: Count = Field(default=1000, ge=50, le=100_000)
    """How many DERs. Demand grows in proportion."""


class DaySettings(SquareSettings):
    """The settings of a study of a day on the square."""

    demand: _OwnSeries | None = None
    """Your own load series. Only its shape counts: it is scaled to run from 2 to 4 MW."""
    production: _OwnSeries | None = None
    """Your own wind series. Only its shape counts: its peak is the DERs' full capacity."""
    start: Moment | None = None
    """When the day begins in your series. By default at their start."""
    hour_step: Count | None = Field(default=None, le=6)
    """Simulate every so many hours. By default each hour, or with `--quick` every third."""


def square(study: Study[Any]) -> dict[str, Any]:
    """Return the changes to `square-1000` that every study of it makes."""
    voltage_kv = study.settings.voltage_kv
    study.notes.append(
        f"The DERs are synthetic, and their lines run at {voltage_kv:g} kV. The papers state "
        "0.23 kV, but their losses are those of 7.273 kV."
    )
    return {
        "grid.voltage_kv": voltage_kv,
        "ders.count": study.settings.ders,
        "engine.mode": "fleet",
    }


def one_hour(demand_kw: float) -> dict[str, Any]:
    """Return the changes that leave one hour, in which every DER has its full capacity."""
    return {"periods.count": 1, "profiles.wind": 1.0, "utilities.town.demand_kw": demand_kw}


def hour_step(study: Study[DaySettings]) -> int:
    """Return the hours from one simulated period to the next."""
    return study.settings.hour_step or (_QUICK_STEP if study.quick else 1)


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
    demand, (low, high) = shapes["demand"], (kw * settings.ders for kw in _DEMAND_KW_PER_DER)
    demand_kw = low + (high - low) * (demand - demand.min()) / (demand.max() - demand.min())
    step = hour_step(study)
    return square(study) | {
        "periods.count": len(demand_kw[::step]),
        "utilities.town.demand_kw": demand_kw[::step].tolist(),
        "profiles.wind": (shapes["wind"] / shapes["wind"].max())[::step].tolist(),
    }


def hourly(result: Result) -> pd.DataFrame:
    """Return each period's demand, what the DERs could produce, and the papers' metrics."""
    ders = result.scenario.setup.ders
    return paper_metrics(result).assign(
        demand_kw=result.prices.demand_kw,
        production_kw=ders.availability[:, ders.profile] @ ders.capacity_kw,
        unserved_kw=result.prices.unserved_kw,
    )


def with_hours(study: Study[DaySettings], rows: pd.DataFrame) -> pd.DataFrame:
    """Add each row's hour, and `plenty`, which is production over demand."""
    return rows.assign(
        hour=rows.period * hour_step(study), plenty=rows.production_kw / rows.demand_kw
    )


def note_shortage(study: Study[Any], unserved_kw: pd.Series) -> None:
    """Say so if the market is not the one of ample supply that the papers assume."""
    if (short := (unserved_kw > 1e-6).mean()) > 0:
        study.notes.append(
            f"Demand was not covered in {short:.0%} of the simulated periods. The papers assume "
            "that it always is, so some claims may differ for that reason alone."
        )


def quarter(rows: pd.DataFrame, measure: str, top: bool = True) -> pd.DataFrame:
    """Return the rows of the quarter of the hours in which `measure` is highest, or lowest."""
    ranked = rows.groupby("hour")[measure].mean().sort_values(ascending=not top)
    return rows[rows.hour.isin(ranked.index[: max(len(ranked) // 4, 1)])]


def draw_day(
    study: Study[Any],
    name: str,
    title: str,
    label: str,
    rows: pd.DataFrame,
    measure: str,
    log: bool = False,
) -> None:
    """Draw `measure` over the day for each case, as printed and by default."""
    figure, (*sides, day) = panels(title, 3)
    data = means(rows, ["method", "case", "hour"], measure)
    sides[1].sharey(sides[0])
    for panel, method in zip(sides, (PRINTED, DEFAULT), strict=True):
        lines(panel, of_method(data, method), "hour", "case", order=list(rows.case.unique()))
        panel.set(title=method.capitalize(), ylabel=label)
        if log:
            log_scale(panel, data["mean"])
    inputs = [means(rows, ["hour"], column) for column in ("production_kw", "demand_kw")]
    for table, style in zip(inputs, ("-", "--"), strict=True):
        what = table.measure[0].removesuffix("_kw")
        day.plot(table.hour, table["mean"] / 1000, style, color=GREY, linewidth=2.2, label=what)
    day.set(title="The day", ylabel="MW", ylim=(0, None))
    for panel in figure.axes:
        panel.set(xlabel="Hour", xticks=range(0, 24, 3))
    legend(figure, columns=8)
    study.figure(name, figure, pd.concat([data, *inputs]))


def check_stated_voltage(study: Study[Any], source: str, market: dict[str, Any]) -> None:
    """Test the papers' premise that their DERs can cover demand over lines of 230 V."""
    voltages = (_STATED_KV, SquareSettings().voltage_kv)
    cases = [({"kv": kv}, {"grid.voltage_kv": kv}) for kv in voltages]
    rows = gather(study, cases, market, _delivery, study.repeats(3, 2))
    stated, ours = (rows[rows.kv == kv] for kv in voltages)
    short, control = (never("a shortage", part.unserved_kw) for part in (stated, ours))
    lost = [part.loss_kw.sum() / (part.loss_kw + part.supplied_kw).sum() for part in (stated, ours)]
    record(
        study,
        "The DERs can cover demand over lines of 230 V",
        source,
        Finding(f"{short.ours}; {lost[0]:.0%} of production is lost", short.holds),
        f"Putting kW into R/V² where it needs W amounts to a voltage of {voltages[1]} kV. "
        f"At that voltage {lost[1]:.2%} is lost, with {control.ours}."
        if control.holds
        else f"The DERs produce too little even at {voltages[1]} kV, with {control.ours}.",
    )


def _delivery(result: Result) -> pd.DataFrame:
    rows = result.prices.set_index("period")[["supplied_kw", "unserved_kw"]].round(6)
    return rows.assign(loss_kw=result.dispatch.groupby("period").loss_kw.sum())


def _day(file: SeriesFile, start: datetime | None) -> Floats:
    series = read_series(file)
    values = plan_timeline(Periods(count=24, minutes=60, start=start), [series]).sample(series)
    if values.min() == values.max():
        raise InputError(f"{series.origin}: the day is flat, so it has no shape. Choose another.")
    return values
