"""What a cap, an import link, responsive demand, stores and a size limit do to a coalition."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dermarket.runs.result import Result
from dermarket.runs.scenarios.scenario import load_scenario
from dermarket.runs.simulate import run
from dermarket.runs.studies import plots
from dermarket.runs.studies.evidence import (
    BOTH,
    Finding,
    all_of,
    by_repeat,
    exceeds,
    gather,
    means,
    never,
)
from dermarket.runs.studies.study import Study, StudySettings
from dermarket.runs.studies.verdicts import Claim, Variant, judge, note_variants

SETTINGS = StudySettings

_DEMAND_KW = np.array([150, 150, 220, 240, 230, 240, 270, 200])
_CAP, _IMPORT_PRICE, _USUAL_PRICE, _SHARE = 0.3, 0.099, 0.07, 0.5
_LOST_LOAD_PER_KWH = 0.5
MARKET = {
    "periods": {"minutes": 180},
    "ders": {
        "count": 30,
        "capacity_kw": {"min": 10, "max": 40},
        "quadratic_cost": 0.0002,
        "profiles": ["sun", "wind", "steady"],
    },
    "profiles": {
        "sun": [0, 0, 0.3, 0.8, 0.9, 0.5, 0.1, 0],
        "wind": [0.8, 0.8, 0.7, 0.6, 0.5, 0.5, 0.6, 0.7],
        "steady": 1,
    },
    "utilities": [{"id": "town", "demand_kw": _DEMAND_KW.tolist()}],
    "market": {"mechanism": "coalition", "price_cap": _CAP},
    "coalitions": {"production_share": _SHARE},
    "output": {"record": "summary"},
}
NONE, _ALONE, _LINKED = "no remedy", "monopoly", "monopoly with a link"
_WIDE_KW = 1000
_OURS, _PAPER = "Our hypothesis", "Coalition, section VIII.B"


def _link(limit_kw: float) -> dict[str, Any]:
    return {"upstream": {"import_price_per_kwh": _IMPORT_PRICE, "import_limit_kw": limit_kw}}


def _response(elasticity: float) -> dict[str, Any]:
    """Return a buyer that takes its whole demand up to the usual price, and less above it."""
    slope = _USUAL_PRICE / (elasticity * float(_DEMAND_KW.mean()))
    values = (_USUAL_PRICE + slope * _DEMAND_KW).tolist()
    return {"utilities.0.value_per_kwh": values, "utilities.0.quadratic_value": slope / 2}


# Each remedy, what its levels are, the levels from mild to strong, and the keys of a level.
REMEDIES: dict[str, tuple[str, tuple[float, ...], Any]] = {
    "a price cap": ("Cap per kWh", (0.2, 0.099, 0.06), lambda cap: {"market.price_cap": cap}),
    "an import link": ("Limit in kW", (20, 80, _WIDE_KW), _link),
    "responsive demand": ("Elasticity", (0.1, 0.3, 1), _response),
    "storage": ("kWh at each DER", (5, 20, 60), lambda kwh: {"ders.storage_kwh": kwh}),
    "a size limit": (
        "Share of production",
        (0.4, 0.25, 0.1),
        lambda share: {"coalitions.production_share": share},
    ),
}
_TRIALS = (
    ("the costs", "the quadratic cost is a tenth", {"ders.quadratic_cost": 0.00002}),
    ("the scarcity", "there are twice as many DERs", {"ders.count": 60}),
    ("the size", "the coalition has 80% of production", {"coalitions.production_share": 0.8}),
)
_AXES = {  # where the name of the levels does not say enough
    "an import link": "Most that can be imported, kW",
    "responsive demand": "Elasticity: % less demand for 1% more price",
    "a size limit": "The coalition's share of production",
}
_FIGURES = {
    "markup": (
        "Mark-up, %",
        "How far the coalition's price lies above that of the open market with the same remedy.",
    ),
    "welfare_gain": (
        "Welfare gained, % of cost",
        "Welfare with each remedy less that with none, as a share of the cost of supply with none.",
    ),
    "unserved": ("Unserved, % of demand", "Demand that is wanted at the price, and is not met."),
}


def _cases() -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    def labels(case: str, remedy: str = "", level: float = np.nan) -> dict[str, Any]:
        return {"case": case, "remedy": remedy, "level": level, "method": BOTH}

    yield labels(NONE), {}
    for remedy, (_, levels, keys) in REMEDIES.items():
        for level in levels:
            yield labels(f"{remedy} of {level:g}", remedy, level), keys(level)
    everyone = {"coalitions.production_share": 1.0}
    yield labels(_ALONE), everyone
    yield labels(_LINKED), everyone | _link(_WIDE_KW)


def measure(result: Result) -> dict[str, float]:
    """Return a run's figures. `burden` is the cost of supply, and the worth of what is not used."""
    summary, setup = result.summary, result.scenario.setup
    (town,), prices = setup.buyers, result.prices
    forgone = summary["unserved_kwh"] * _LOST_LOAD_PER_KWH
    if town.value_per_kwh is not None:
        less_kw = town.demand_kw - prices.demand_kw.to_numpy()
        forgone += float((_USUAL_PRICE + town.quadratic_value * less_kw) @ less_kw) * setup.hours
    at_cap = prices.price_per_kwh >= setup.settings.market.price_cap * (1 - 1e-6)
    markup = summary["markup"]
    if setup.ders.stores:  # the summary's open price is that of the stores as a coalition left them
        opened = run(result.scenario.changed({"market.mechanism": "open"})).summary
        markup = summary["mean_price_per_kwh"] / opened["mean_price_per_kwh"] - 1
    return {
        "markup": 100 * markup,
        "mean_price_per_kwh": summary["mean_price_per_kwh"],
        "burden": summary["system_cost"] + forgone,
        "unserved": 100 * summary["unserved_kwh"] / summary["demand_kwh"],
        "periods_at_cap": int(at_cap.sum()),
    }


def _rows(study: Study[Any], changes: dict[str, Any], repeats: int) -> pd.DataFrame:
    rows = gather(study, _cases(), {}, measure, repeats, load_scenario(MARKET, changes))
    without = rows.repeat.map(rows[rows.case == NONE].set_index("repeat").burden)
    return rows.assign(welfare_gain=100 * (1 - rows.burden / without))


def _removes_threat(linked: str, alone: str, rows: pd.DataFrame) -> Finding:
    """Find whether the link ends prices at the cap. Without such prices there is nothing to end."""
    with_link, without = (
        never(f"{label}, the price reaches the cap", rows[rows.case == case].periods_at_cap, "runs")
        for label, case in (("with the link", linked), ("without it", alone))
    )
    found = all_of(with_link, without._replace(holds=True))
    return found._replace(holds=None) if without.holds else found


def _more(name: str, more: str, less: str, rows: pd.DataFrame) -> Finding:
    return exceeds(by_repeat(rows[rows.case.isin([more, less])], name), more, less)


def _no_markup(rows: pd.DataFrame) -> Finding:
    markup = rows[rows.case == _LINKED].markup
    return never(f"a mean mark-up of {markup.mean():.3g}%, and one above 0", markup > 1e-6, "runs")


def _claims() -> Iterator[Claim]:
    yield Claim(
        "A link to the main grid that can cover all demand removes the threat of a monopoly that "
        "only a cap can hold",
        _PAPER,
        partial(_removes_threat, _LINKED, _ALONE),
        general=True,
    )
    yield Claim(
        "Such a link leaves a monopoly no mark-up",
        _OURS,
        _no_markup,
        explain=lambda _: "A monopoly can raise the price as far as the import price.",
    )
    yield Claim(
        "A link of 20 kW removes the threat too",
        _OURS,
        partial(_removes_threat, "an import link of 20", NONE),
        explain=lambda _: "The outsiders and the link together cannot cover the peak.",
    )
    for remedy, (unit, (_, middle, _), _) in REMEDIES.items():
        case = f"{remedy} of {middle:g}"
        text = f"{remedy.capitalize()} ({unit[0].lower()}{unit[1:]}: {middle:g})"
        yield Claim(f"{text} lowers the mark-up", _OURS, partial(_more, "markup", NONE, case))
        yield Claim(f"{text} raises welfare", _OURS, partial(_more, "welfare_gain", case, NONE))
    yield Claim(
        "A cap of 0.06, below many DERs' costs, lowers welfare",
        _OURS,
        partial(_more, "welfare_gain", NONE, "a price cap of 0.06"),
    )


def _draw(study: Study[Any], rows: pd.DataFrame, name: str) -> None:
    label, caption = _FIGURES[name]
    data = means(rows[rows.remedy.ne("") | rows.case.eq(NONE)], ["case", "remedy"], name)
    figure, panels = plots.panels(len(REMEDIES), sharey=name != "welfare_gain")
    for panel, (remedy, (unit, levels, _)) in zip(panels, REMEDIES.items(), strict=True):
        names = {NONE: "No remedy"} | {f"{remedy} of {level:g}": f"{level:g}" for level in levels}
        own = data[data.case.isin(names)]
        plots.bars(panel, own.assign(level=own.case.map(names), series="mean"), "level", "series")
        ticks = [
            f"{names[case]}\n({round(mean, 1) + 0:g}%)"
            for case, mean in own[["case", "mean"]].to_numpy()
        ]
        panel.set_xticks(range(len(own)), ticks)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(title=remedy.capitalize(), xlabel=_AXES.get(remedy, unit))
    if name == "unserved":  # an interval may reach below 0, but unserved demand cannot
        panels[0].set_ylim(bottom=0)
    for panel in panels[::3]:
        panel.set_ylabel(label)
    key = (
        f"{caption} With no remedy the cap is {_CAP:g} per kWh, and the coalition has "
        f"{_SHARE:.0%} of production. Remedies grow stronger to the right."
    )
    key += " Each panel has its own scale." * (name == "welfare_gain")
    plots.legend(figure, key=key, names={"mean": "Mean, also given in brackets"})
    study.figure(name, figure, data, caption)


def conduct(study: Study[Any]) -> None:
    """Try each remedy alone at three strengths, on the same markets."""
    repeats = study.repeats(12, 3)
    rows = _rows(study, {}, repeats)
    variants = [Variant(what, how, _rows(study, keys, repeats)) for what, how, keys in _TRIALS]
    for name in _FIGURES:
        _draw(study, rows, name)
    study.table("runs", rows.drop(columns="method"))
    judge(study, _claims(), rows, variants)
    note_variants(study, variants)
    study.notes.append(
        "The market is synthetic. Welfare counts unserved demand at "
        f"{_LOST_LOAD_PER_KWH} per kWh, and leaves out what a link or a store costs to build."
    )
