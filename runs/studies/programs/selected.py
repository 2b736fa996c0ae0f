"""The selected scenario's schedule and bills: Figs. 3, 4 and 6.

The totals of a type do not depend on how the seed splits it, so one run gives them.
"""

from typing import Any

import numpy as np
import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies import plots
from dermarket.runs.studies.names import plain
from dermarket.runs.studies.programs.inputs import without_fuel_cells
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.variants import example_table, run_variant

_SCHEDULE_ONLY = {"vpp.compare_tariffs": False}
_SOURCES = {"regular": "suppliers", "additional": "suppliers", "dg": "DG"}
LOADS = "the load of each type of consumer, which we had to assume"


def conduct(study: Study[Any]) -> None:
    """Draw and judge the selected scenario, and the two that differ from it in α IDR."""
    seed = study.settings.seed
    results = {
        alpha: run_variant("vpp", seed, _SCHEDULE_ONLY | {"vpp.alpha_idr": alpha})
        for alpha in (0, 0.15, 0.3)
    }
    selected = results[0.15]
    probe = run_variant(
        "vpp", seed, _SCHEDULE_ONLY, ders=without_fuel_cells(example_table("vpp", "ders"))
    )
    _draw_schedule(study, selected["schedule"])
    _judge_schedule(study, selected, probe)
    medium = _medium_commerce(selected)
    _draw_medium_commerce(study, medium)
    judge_medium_commerce(study, medium)
    bills = _bills(results)
    _draw_bills(study, bills)
    judge_bills(study, bills)


def _draw_schedule(study: Study[Any], schedule: pd.DataFrame) -> None:
    rows = schedule[schedule.scheduled_kw > 0]
    source = rows.program.map(lambda name: _SOURCES.get(name, name.upper()))
    dg, dr = rows[source == "DG"], rows[source.isin(["IDR", "RTP"])]
    parts = {
        "All resources": rows.scheduled_kw.groupby(source, sort=False).sum(),
        "DG by type": dg.scheduled_kw.set_axis(dg["type"]),
        "DR by consumer type": dr.scheduled_kw.set_axis(source[dr.index] + " " + dr["type"]),
    }
    figure, panels = plots.panels(len(parts))
    for number, (panel, (title, kw)) in enumerate(zip(panels, parts.items(), strict=True)):
        names = [plain(name).replace(": ", ":\n") for name in kw.index]
        panel.bar_label(panel.barh(names, kw, color=plots.shade(number)), fmt=" {:,.0f}")
        panel.set(title=plain(title), xlabel="Scheduled power (kW)", xlim=(0, 1.3 * kw.max()))
        panel.locator_params(axis="x", nbins=4)
        panel.invert_yaxis()
        panel.grid(False, axis="y")
    key = (
        "The middle and right panels break down the left one. Paid reduction: consumers are paid "
        "to use less. Price response: their price is raised, so they use less."
    )
    plots.footnote(figure, key)
    data = pd.concat(parts, names=["panel", "resource"]).reset_index()
    study.figure("fig3", figure, data, "The schedule of the selected scenario.")


def _judge_schedule(study: Study[Any], selected: Result, probe: Result) -> None:
    cost = selected.summary["operation_cost"]
    study.claim(
        "The selected scenario's operation cost (V)",
        "1056.8",
        f"{cost:.1f}",
        abs(cost - 1056.8) <= 0.1,
        "The cost is net of the RTP consumers' bills. Without the fuel cells, which the paper "
        f"does not schedule, it is {probe.summary['operation_cost']:.1f}.",
        LOADS,
    )
    schedule = selected["schedule"].query("scheduled_kw > 0")
    for program, claim, paper, cause in (
        (
            "dg",
            "The types of DG that are scheduled (Table IV)",
            {"wind", "chp", "msw", "hydro", "biomass"},
            "At Table II's prices fuel cells are the second cheapest, and displace biomass. Why "
            "the paper leaves them out is not established.",
        ),
        (
            "idr",
            "Only small and medium commerce are scheduled in IDR (V-B)",
            {"SC", "MC"},
            "Not established.",
        ),
    ):
        ours = set(schedule["type"][schedule.program == program])
        study.claim(claim, ", ".join(sorted(paper)), ", ".join(sorted(ours)), ours == paper, cause)


def _medium_commerce(selected: Result) -> pd.DataFrame:
    """Return our RTP schedule, and the paper's: the same total in equal reductions."""
    terms = example_table("vpp", "consumers").set_index("type").loc["MC"]
    rows = selected["consumers"].query("type == 'MC'").sort_values("load_kw")
    load_kw, price = rows.load_kw, terms.price_per_kwh
    ours = rows[["consumer", "load_kw", "rtp_kw", "rise_per_kwh"]].assign(
        rank=np.arange(len(rows)) + 1,
        most_kw=load_kw * min(terms.rtp_kw / load_kw.sum(), 1),
    )
    equal_kw = rows.rtp_kw.mean()
    equal = ours.assign(rtp_kw=equal_kw, rise_per_kwh=equal_kw * price / terms.elasticity / load_kw)
    both = pd.concat([ours.assign(schedule="least cost"), equal.assign(schedule="equal (paper)")])
    return both.assign(revenue=(both.load_kw - both.rtp_kw) * (price + both.rise_per_kwh))


def _draw_medium_commerce(study: Study[Any], medium: pd.DataFrame) -> None:
    figure, (power, rise) = plots.panels(2)
    plots.lines(power, medium, "rank", "schedule", "rtp_kw")
    plots.lines(rise, medium, "rank", "schedule", "rise_per_kwh")
    most = medium.drop_duplicates("rank")
    power.plot(most["rank"], most.most_kw, color="grey", linestyle=":", label="most possible")
    label = "Medium businesses, from least load to most"
    power.set(xlabel=label, ylabel="Reduction (kW)", ylim=(0, None))
    rise.set(xlabel=label, ylabel="Price rise (m.u./kWh)", ylim=(0, None))
    names = {
        "least cost": "Ours: least cost",
        "equal (paper)": "Equal cuts, as the paper describes",
    }
    names["most possible"] = "The most that it could reduce"
    key = "The operator raises each medium business's price, so that it uses less."
    plots.legend(figure, key=key, names=names)
    study.figure("fig4", figure, medium, "Medium commerce under real-time pricing.")


def judge_medium_commerce(study: Study[Any], medium: pd.DataFrame) -> None:
    """Judge what the text says of Fig. 4."""
    ours = medium[medium.schedule == "least cost"]
    lost = ours.revenue.sum() - medium.revenue[medium.schedule != "least cost"].sum()
    cause = (
        "Where no limit binds, eq. 3 is least when consumers of one price and elasticity get the "
        "same rise, and so "
        f"reduce in proportion to load. The same total in equal reductions costs {lost:.1f} more."
    )
    limits = "each consumer's unpublished limits in eqs. 13 to 15"
    for claim, paper, values, unit in (
        ("Medium commerce all reduce by the same power", "equal", ours.rtp_kw, "kW"),
        ("Medium commerce each get their own price rise", "distinct", ours.rise_per_kwh, "a kWh"),
    ):
        equal = np.ptp(values) <= 1e-6 * values.max()
        found = f"from {values.min():.4g} to {values.max():.4g} {unit}"
        study.claim(f"{claim} (Fig. 4)", paper, found, equal == (paper == "equal"), cause, limits)


def _bills(results: dict[float, Result]) -> pd.DataFrame:
    columns = ["load_kw", "idr_kw", "rtp_kw", "pay", "bill"]
    totals = {
        alpha: result["consumers"].groupby("type", sort=False)[columns].sum()
        for alpha, result in results.items()
    }
    return pd.concat(totals, names=["alpha_idr"]).reset_index()


def _draw_bills(study: Study[Any], bills: pd.DataFrame) -> None:
    figure, (panel,) = plots.panels()
    plots.bars(panel, bills.assign(type=bills["type"].map(plain)), "type", "alpha_idr", "bill")
    panel.axhline(0, color="black", linewidth=0.8)
    panel.set(xlabel="Consumer type", ylabel="Total bill, less pay for reducing (m.u.)")
    names = {str(share): f"Up to {share:.0%}" if share else "None" for share in bills.alpha_idr}
    key = (
        "Below 0, consumers are paid more than they pay. The colour is the share of the whole "
        "load that paid reductions may cover."
    )
    plots.legend(figure, key=key, names=names)
    study.figure("fig6", figure, bills, "Consumers' bills, less their pay for reducing.")


def judge_bills(study: Study[Any], bills: pd.DataFrame) -> None:
    """Judge what the text says of Fig. 6."""
    bill, idr_kw, load_kw = (
        bills.pivot(index="type", columns="alpha_idr", values=name)
        for name in ("bill", "idr_kw", "load_kw")
    )

    def ours(kind: str) -> str:
        return ", ".join(f"{value:.1f} at α IDR {a:g}" for a, value in bill.loc[kind].items())

    for kind, name in (("SC", "Small commerce"), ("DM", "Domestic consumers")):
        study.claim(
            f"{name} can make a profit from IDR (Fig. 6)",
            "a bill below 0 at α IDR 0.15 or 0.3",
            ours(kind),
            bill.loc[kind, [0.15, 0.3]].min() < 0,
            "This type gives at most "
            f"{idr_kw.loc[kind].max():,.0f} of {load_kw.loc[kind, 0]:,.0f} kW, and at Table I's "
            "prices a profit takes more than half.",
            LOADS,
        )
    medium = bill.loc["MC"]
    study.claim(
        "Medium commerce's bill is positive at α IDR 0.15 (Fig. 6)",
        "above 0",
        ours("MC"),
        medium[0.15] > 0,
        turns_on=LOADS,
    )
    study.claim(
        "Medium commerce's bill is lowest at α IDR 0.15 (Fig. 6)",
        "below the bills at 0 and at 0.3",
        ours("MC"),
        medium[0.15] < min(medium[0], medium[0.3]),
        "At Table I's prices medium commerce comes before domestic consumers, so a higher α IDR "
        f"takes more from it: {idr_kw.loc['MC', 0.3]:,.0f} kW at 0.3, against "
        f"{idr_kw.loc['MC', 0.15]:,.0f} kW.",
    )
