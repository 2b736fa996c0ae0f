"""The market that the three papers of Botsis et al. simulate: 1,000 DERs in a 150 km square."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Annotated, Any, TypeAlias

import pandas as pd
from pydantic import BeforeValidator, Field

from dermarket.grid.arrays import Floats
from dermarket.grid.errors import InputError
from dermarket.market.settings import Count, Positive
from dermarket.runs.examples import list_examples
from dermarket.runs.readers.files import reading
from dermarket.runs.readers.series import SeriesFile, read_series
from dermarket.runs.result import Result
from dermarket.runs.results.metrics import paper_metrics
from dermarket.runs.scenarios.timeline import Moment, Periods, plan_timeline
from dermarket.runs.studies.evidence import (
    BOTH,
    DEFAULT,
    PRINTED,
    Finding,
    gather,
    means,
    never,
    of_method,
)
from dermarket.runs.studies.plots import legend, lines, log_scale, panels
from dermarket.runs.studies.study import Study, StudySettings
from dermarket.runs.studies.verdicts import Claim, Variant, judge
from dermarket.runs.studies.voltages import INFERRED_KV, STATED_KV, volts
from dermarket.runs.views.theme import GREY

_DEMAND_KW_PER_DER = (2.0, 4.0)
_QUICK_STEP = 3
OHM_PER_KM = 0.2

COSTS, DAY = "the DERs' unpublished costs", "the unpublished day of wind and demand"
_Change: TypeAlias = tuple[str, str, dict[str, Any]]
ONE_COST = {"ders.cost_per_kwh": 0.06}
# Other values for what the papers do not publish: what it is, the change, and its keys.
OTHER_CAPACITIES: _Change = (
    "the unpublished spread of capacities",
    "capacities have a deviation of 10 kW and not 5",
    {"ders.capacity_kw.std": 10},
)
FULL_WIND: _Change = DAY, "the wind gives full capacity all day", {"profiles.wind": 1.0}
_SKEWED = {"min": 0.03, "max": 0.09, "mean": 0.03, "std": 0.02}
_OTHER_DERS: tuple[_Change, ...] = (
    (COSTS, "all DERs have one energy cost", ONE_COST),
    (COSTS, "most DERs are cheap and few are dear", {"ders.cost_per_kwh": _SKEWED}),
    OTHER_CAPACITIES,
)

# A file's name alone stands for a block with that `file`.
_OwnSeries = Annotated[
    SeriesFile, BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)
]


class SquareSettings(StudySettings):
    """The settings of a study on the square."""

    voltage_kv: Positive = INFERRED_KV
    """The voltage that is studied beside the stated 0.23. The default is our inference."""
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
    return {
        "grid.voltage_kv": study.settings.voltage_kv,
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
        with reading([], "--set") as warnings:
            shapes[name] = _day(own or stand_ins[name], settings.start if own else None)
        study.notes += warnings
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
    """Add each row's hour, `plenty` (production over demand), and `extreme_hours`' share."""
    return rows.assign(
        hour=rows.period * hour_step(study),
        plenty=rows.production_kw / rows.demand_kw,
        extreme_share=0.25,
    )


def note_shortage(study: Study[Any], unserved_kw: pd.Series) -> None:
    """Say so if the market is not the one of ample supply that the papers assume."""
    if (short := (unserved_kw > 1e-6).mean()) > 0:
        study.notes.append(
            f"At {volts(study.settings.voltage_kv)}, demand was not covered in {short:.1%} of the "
            "periods. The papers assume that it always is."
        )


def extreme_hours(rows: pd.DataFrame, measure: str, top: bool = True) -> pd.DataFrame:
    """Return the rows of the hours in which `measure` is highest, or lowest."""
    ranked = rows.groupby("hour")[measure].mean().sort_values(ascending=not top)
    count = max(int((len(ranked) * rows.extreme_share).to_numpy().max(initial=0)), 1)
    return rows[rows.hour.isin(ranked.index[:count])]


def fewer(repeats: int) -> int:
    """Return the repeats of a variant."""
    return min(max(repeats // 3, 2), repeats)


def day_variants(
    study: Study[DaySettings], rows: pd.DataFrame, rerun: Callable[[dict[str, Any]], pd.DataFrame]
) -> list[Variant]:
    """Return the variants of a day's `rows`. `rerun` makes them with some keys changed."""
    changes = [*_OTHER_DERS, *([] if study.settings.production else [FULL_WIND])]
    hours = "which hours count as peak, ample or tight"
    return [
        *(Variant(turns_on, change, rerun(keys)) for turns_on, change, keys in changes),
        Variant(hours, "only the most extreme hour counts as such", rows.assign(extreme_share=0)),
        Variant(hours, "half of the hours count as extreme", rows.assign(extreme_share=0.5)),
    ]


def draw_day(
    study: Study[Any],
    name: str,
    caption: str,
    label: str,
    rows: pd.DataFrame,
    measure: str,
    names: Mapping[str, str],
    key: str,
    log: bool = False,
) -> None:
    """Draw `measure` over the day for each case, as printed and by default."""
    figure, (*sides, day) = panels(3)
    data, voltage = (
        means(rows, ["method", "case", "hour"], measure),
        volts(study.settings.voltage_kv),
    )
    sides[1].sharey(sides[0])
    for panel, method in zip(sides, (PRINTED, DEFAULT), strict=True):
        lines(panel, of_method(data, method), "hour", "case", order=list(rows.case.unique()))
        panel.set(title=f"{method.capitalize()}, {voltage}", ylabel=label)
        if log:
            log_scale(panel, data["mean"])
        if data["mean"].min() < 0:
            panel.axhline(0, color="black", linewidth=0.8)
    styles = {
        "production_kw": ("What the DERs can produce, before losses", "-"),
        "demand_kw": ("Demand", "--"),
    }
    if (rows.unserved_kw > 1e-6).any():
        styles["unserved_kw"] = "Demand left unserved, mean of the cases", ":"
        key += " Demand goes unserved if, after losses, too little is offered within any price cap."
    inputs = [means(rows, ["hour"], column) for column in styles]
    for table, (what, style) in zip(inputs, styles.values(), strict=True):
        day.plot(table.hour, table["mean"] / 1000, style, color=GREY, linewidth=2.2, label=what)
    day.set(title="The day's wind and demand", ylabel="Power, MW", ylim=(0, None))
    for panel in figure.axes:
        panel.set(xlabel="Hour of the day", xticks=range(0, 24, 3))
    figure.set_figheight(4.9)
    legend(figure, 3, key, names)
    study.figure(name, figure, pd.concat([data, *inputs]), f"{caption}, at {voltage}.")


def check_stated_voltage(
    study: Study[Any], source: str, market: dict[str, Any], easier: _Change
) -> None:
    """Test the papers' premise that demand is covered at 230 V, also in an `easier` market."""

    def rows(kv: float, keys: dict[str, Any]) -> pd.DataFrame:
        cases = [({"method": BOTH}, {"grid.voltage_kv": kv})]
        return gather(study, cases, keys, _delivery, study.repeats(3, 2))

    turns_on, change, keys = easier
    control = f"At {volts(INFERRED_KV)} there is {_covered(rows(INFERRED_KV, market)).ours}."
    text = "The DERs can cover demand over lines of 230 V"
    claim = Claim(text, source, _covered, explain=lambda _: control)
    judge(
        study,
        [claim],
        rows(STATED_KV, market),
        [Variant(turns_on, change, rows(STATED_KV, market | keys))],
    )


def _covered(rows: pd.DataFrame) -> Finding:
    short = never("a shortage", rows.unserved_kw)
    lost = rows.loss_kw.sum() / (rows.loss_kw + rows.supplied_kw).sum()
    return short._replace(ours=f"{short.ours}, and {100 * lost:.3g}% of production is lost")


def _delivery(result: Result) -> pd.DataFrame:
    rows = result.prices.groupby("period")[["supplied_kw", "unserved_kw"]].sum().round(6)
    return rows.assign(loss_kw=result.dispatch.groupby("period").loss_kw.sum())


def _day(file: SeriesFile, start: datetime | None) -> Floats:
    series = read_series(file)
    values = plan_timeline(Periods(count=24, minutes=60, start=start), [series]).sample(series)
    if values.min() == values.max():
        raise InputError(f"{series.origin}: the day is flat, so it has no shape. Choose another.")
    return values
