"""The scenarios of Table III, and their operation costs: Fig. 8."""

from typing import Any

import pandas as pd

from dermarket.runs import Sweep
from dermarket.runs.studies import plots
from dermarket.runs.studies.evidence import Finding, vague
from dermarket.runs.studies.programs.selected import LOADS
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.verdicts import record
from dermarket.runs.trees.fit import PROGRAMS_GRID

KEYS = list(PROGRAMS_GRID)
_QUICK_GRID = PROGRAMS_GRID | {
    "vpp.supplier_cost": [0.8, 1.0],
    "vpp.idr_capacity": [1.2],
    "vpp.rtp_capacity": [1.0],
    "vpp.alpha_rtp": [0.05, 0.15],
}
# Fig. 8 does not say which values these keys have. They are the selected scenario's.
_FIXED = {
    "vpp.idr_capacity": 1.2,
    "vpp.rtp_capacity": 1,
    "vpp.alpha_dg": 0.3,
    "vpp.alpha_idr": 0.15,
}
_MEASURES = ["operation_cost", "load_kwh", "dg_kwh", "idr_kwh", "rtp_kwh", "supplier_kwh"]


def conduct(study: Study[Any]) -> Sweep:
    """Schedule every scenario once, since no total depends on the seed, and judge the costs."""
    swept = schedule(study, _QUICK_GRID if study.quick else PROGRAMS_GRID)
    runs = swept.runs[swept.runs.converged]
    if study.quick:
        study.notes.append(f"Figs. 8 and 9 and their claims use {len(runs)} of the scenarios.")
    study.table("scenarios", runs[[*KEYS, *_MEASURES, "unserved_kwh", "rtp_revenue"]])
    _draw_costs(study, runs)
    judge_costs(study, runs)
    return swept


def schedule(study: Study[Any], vary: Any) -> Sweep:
    """Sweep the example without its tariffs."""
    return study.sweep("vpp", vary, {"output.record": "summary"})


def steps(runs: pd.DataFrame, key: str, measure: str) -> pd.Series:
    """Return the change in `measure` for each step up in `key`, with the other keys held."""
    ordered = runs.sort_values(key)
    return ordered.groupby([other for other in KEYS if other != key])[measure].diff().dropna()


def _draw_costs(study: Study[Any], runs: pd.DataFrame) -> None:
    shown = runs[(runs[list(_FIXED)] == pd.Series(_FIXED)).all(axis=1)]
    cases = shown.groupby(["vpp.dg_cost", "vpp.alpha_rtp"])
    figure, panels = plots.panels(len(cases), shown["vpp.alpha_rtp"].nunique(), sharey=True)
    for panel, ((dg_cost, alpha), rows) in zip(panels, cases, strict=True):
        plots.bars(panel, rows, "vpp.load", "vpp.supplier_cost", "operation_cost")
        panel.axhline(0, color="black", linewidth=0.8)
        title = f"Generators' cost × {dg_cost:g}\nPrice response up to {alpha:.0%} of the load"
        panel.set(title=title, xlabel="Factor on the load")
        panel.set(ylabel="Operator's cost less bills (m.u.)")
        panel.label_outer()
    limits = (
        f"Generators may cover {_FIXED['vpp.alpha_dg']:.0%} of the load, and paid reductions "
        f"{_FIXED['vpp.alpha_idr']:.0%}."
    )
    key = f"Below 0, the bills of consumers in price response exceed all costs. {limits}"
    names = {str(f): f"Suppliers' regular prices × {f:g}" for f in shown["vpp.supplier_cost"]}
    plots.legend(figure, key=key, names=names)
    caption = f"The operation cost. {limits}"
    study.figure("fig8", figure, shown[[*KEYS, "operation_cost"]], caption)


def judge_costs(study: Study[Any], runs: pd.DataFrame) -> None:
    """Judge what the text says of Fig. 8, on every scenario."""
    by_load = steps(runs, "vpp.load", "operation_cost")
    falls = by_load[by_load <= 0]
    gross = steps(runs.assign(gross=runs.operation_cost + runs.rtp_revenue), "vpp.load", "gross")
    study.claim(
        "More demand always raises the operation cost (V-C)",
        "always",
        f"in {len(by_load) - len(falls):,} of {len(by_load):,} steps of load; the change runs "
        f"from {by_load.min():,.1f} to {by_load.max():,.1f}",
        falls.empty,
        "Eq. 3 takes off the RTP consumers' bills, which grow with the load, and each α lets more "
        f"cheap power in. Without those bills the cost rises in {(gross > 0).sum():,} of the "
        "steps. The paper shows only some scenarios.",
        LOADS if falls.empty != (gross > 0).all() else "",
    )
    supplier, dg = (
        steps(runs, f"vpp.{k}_cost", "operation_cost").mean() for k in ("supplier", "dg")
    )
    ours = f"a step of 0.2 adds {supplier:,.1f} on average, and in DG cost {dg:,.1f}"
    claim = "The suppliers' cost has a large influence on the operation cost (V-C)"
    record(study, claim, "large", vague(Finding(ours, bool(supplier > 0)), "large"))
