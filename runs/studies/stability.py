"""Our own study: how large a coalition lasts when DERs may leave, and what it costs the buyer."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from pydantic import Field

from dermarket.market.settings import Count, Positive
from dermarket.runs import Result, load_scenario, run
from dermarket.runs.studies import evidence, verdicts
from dermarket.runs.studies.evidence import BOTH, Finding, by_repeat, exceeds, means
from dermarket.runs.studies.plots import bars, legend, lines, panels
from dermarket.runs.studies.square import fewer, one_hour
from dermarket.runs.studies.study import Study, StudySettings
from dermarket.runs.studies.verdicts import Claim, Variant


class StabilitySettings(StudySettings):
    """The settings of the study of stability."""

    ders: Count = Field(default=10, ge=4, le=12)
    """How many DERs. The nucleolus takes at most 12."""
    exit_fee: Positive = 0.05
    """What a leaver pays under the contract `exit fee`. In the open market a DER earns 0.07."""


SETTINGS = StabilitySettings

_OPEN, _FEE, _BINDING = _CONTRACTS = "open", "exit fee", "binding"
_ALL, _NOBODY = _STARTS = "all", "nobody"
_RULES = ("production", "gain", "shapley", "nucleolus")
_SCARCITIES = (0.2, 0.4, 0.6, 0.8)
_CAPS = (0.12, 0.2, 0.5, 1.0)
_MEAN_KW = 15
_DERS = {"cost_per_kwh": {"min": 0.03, "max": 0.05}, "quadratic_cost": 0.002}
_AXES = {"members": "Members at the end", "markup_percent": "Buyer's extra cost, %"}
_SHARING = {
    "production": "Production: profit is shared by what each would supply.",
    "gain": "Gain: each keeps its open-market profit, and only the gain is shared.",
    "shapley": "Shapley: each gets what it adds on average.",
    "nucleolus": "Nucleolus: the least content group is made as content as can be.",
}
_NAMES = {_OPEN: "Free to leave", _FEE: "A leaver pays a fee", _BINDING: "A leaver needs consent"}
_OURS = "None: our own hypothesis"


class _Case(NamedTuple):
    """The defaults are the centre, from which each figure changes one thing."""

    contract: str
    start: str
    rule: str = "gain"
    scarcity: float = 0.4  # demand over the expected capacity
    cap: float = 0.2


def conduct(study: Study[StabilitySettings]) -> None:
    """Draw the size and cost of the coalition that lasts, and test our hypotheses."""
    study.notes.append(
        f"The {study.settings.ders} DERs are synthetic, with energy costs of 0.03 to 0.05 per kWh, "
        "a quadratic cost of 0.002 and no grid. Unless varied, they share by `gain`, demand is 40% "
        "of their expected capacity, and the cap is 0.2 per kWh."
    )
    step = 3 if study.quick else 1  # only the two ends
    factors: dict[str, Sequence[Any]] = {
        "rule": _RULES[:2] if study.quick else _RULES,
        "scarcity": _SCARCITIES[::step],
        "cap": _CAPS[::step],
    }
    cases = dict.fromkeys(
        _Case(contract, start, **{factor: level})
        for factor, levels in factors.items()
        for level, contract, start in product(levels, _CONTRACTS, _STARTS)
    )
    games = [case for case in cases if case.rule in _RULES[2:]]  # these take far longer
    parts = (
        ([case for case in cases if case not in games], study.repeats(20, 5)),
        (games, study.repeats(8, 2)),
    )
    rows = pd.concat([_rows(study, *part) for part in parts if part[0]], ignore_index=True)
    if rows.groupby("rule").repeat.nunique().nunique() > 1:
        study.notes.append("shapley and nucleolus have fewer repeats: see `n` in rule.csv.")
    study.table("endings", rows.drop(columns="method"))
    if unsettled := int((rows.ending != "stable").sum()):
        study.notes.append(
            f"In {unsettled} of {len(rows)} runs the moves did not end. Their last membership "
            "counts in the means. endings.csv lists them."
        )
    _draw(study, rows, "rule", "sharing rule", "")
    _draw(study, rows, "scarcity", "scarcity", "Demand as a share of expected capacity")
    _draw(study, rows, "cap", "price cap", "Price cap, EUR/kWh")
    variants = _variants(study, rows, [case for case in cases if case not in games])
    centres = _other_centres(rows)
    verdicts.note_variants(study, [*variants, *centres])
    verdicts.judge(study, _contract_claims(study.settings.ders), rows, [*variants, *centres])
    verdicts.judge(study, _market_claims(), rows, variants)
    _closed_form(study)


def _variants(
    study: Study[StabilitySettings], rows: pd.DataFrame, cases: list[_Case]
) -> list[Variant]:
    """Return the rows with another fee, and with other costs."""
    repeats = study.repeats(20, 5)
    charged = [case for case in cases if case == _Case(_FEE, case.start)]
    fee = {"coalitions.exit_fee": study.settings.exit_fee / 10}
    cheap = pd.concat([rows[rows.contract != _FEE], _rows(study, charged, repeats, fee)])
    flatter = _rows(study, cases, fewer(repeats), {"ders.quadratic_cost": 0.0002})
    return [
        Variant("the fee that we chose", "the exit fee is a tenth", cheap),
        Variant("the costs that we chose", "the quadratic cost is a tenth", flatter),
    ]


def _other_centres(rows: pd.DataFrame) -> list[Variant]:
    """Return the rows at the lowest and highest scarcity and cap, each as if it were the centre."""
    return [
        Variant(
            f"the {factor} that we chose",
            f"the {factor} is {level:g}",
            _along(rows[rows[factor] == level], factor).assign(**_Case._field_defaults),
        )
        for factor in ("scarcity", "cap")
        for level in (rows[factor].min(), rows[factor].max())
    ]


def _rows(
    study: Study[StabilitySettings],
    cases: list[_Case],
    repeats: int,
    changes: dict[str, Any] | None = None,
) -> pd.DataFrame:
    settings = [
        (case._asdict() | {"method": BOTH}, _keys(study.settings, case) | (changes or {}))
        for case in cases
    ]
    market = {"grid": None, "engine.mode": "fleet", "ders": _DERS | {"count": study.settings.ders}}
    return evidence.gather(study, settings, market, _measure, repeats)


def _keys(settings: StabilitySettings, case: _Case) -> dict[str, Any]:
    block = {
        "formation": "contracts" if case.contract == _BINDING else "open",
        "exit_fee": settings.exit_fee if case.contract == _FEE else None,
        "sharing": case.rule,
        "production_share": 1.0 if case.start == _ALL else None,
    }
    market = {"mechanism": "coalition", "price_cap": case.cap}
    demand_kw = case.scarcity * _MEAN_KW * settings.ders
    return one_hour(demand_kw) | {"coalitions": block, "market": market}


def _measure(result: Result) -> dict[str, Any]:
    summary = result.summary
    return {
        "ending": summary["formation"],
        "members": summary["final_members"],
        "pivotal": summary["pivotal_periods"],
        "markup_percent": 100 * summary["markup"],
        "welfare_lost": summary["welfare_lost"],
    }


def _along(rows: pd.DataFrame, factor: str = "", **fixed: str) -> pd.DataFrame:
    """Return the rows in which nothing but `factor`, contract and start is off the centre."""
    wanted = {key: value for key, value in _Case._field_defaults.items() if key != factor} | fixed
    return rows[(rows[list(wanted)] == pd.Series(wanted)).all(axis=1)]


def _draw(study: Study[Any], rows: pd.DataFrame, factor: str, name: str, axis: str) -> None:
    figure, grid = panels(4, 2, sharey="row")
    keys = ["start", "contract", factor]
    tables = {
        measure: means(_along(rows, factor), keys, measure) for measure in (*_AXES, "pivotal")
    }
    for panel, (measure, start) in zip(grid, product(_AXES, _STARTS), strict=True):
        data = tables[measure][tables[measure].start == start]
        if axis:
            lines(panel, data, factor, "contract", clip_on=False)
        else:
            bars(panel, data.assign(rule=data.rule.str.capitalize()), factor, "contract")
        panel.set(
            title=f"At first, {start} {'are members' if start == _ALL else 'is a member'}",
            xlabel=axis or name.capitalize(),
            ylabel=_AXES[measure],
        )
    for panel in grid:
        panel.set_ylim(bottom=0)
    key = [
        f"{study.settings.ders} synthetic DERs may join or leave one coalition.",
        "The extra cost is over that of the open market.",
        *([] if axis else [_SHARING[rule] for rule in rows.rule.unique()]),
    ]
    legend(figure, 2, " ".join(key), _NAMES)
    caption = f"The coalition that lasts, and what it costs the buyer, by {name} and contract."
    study.figure(factor, figure, pd.concat(tables.values()), caption)


def _more(measure: str, factor: str, rows: pd.DataFrame, **fixed: str) -> Finding:
    """Find whether `measure` is higher at the last level of `factor` than at the first."""
    table = by_repeat(_along(rows, factor, **fixed), measure, factor)
    names = table.rename(columns=lambda level: f"{factor} {level}").sort_index(axis=1)
    return exceeds(names, names.columns[-1], names.columns[0])


def _beats_open(measure: str, contract: str, start: str, rows: pd.DataFrame) -> Finding:
    return exceeds(by_repeat(_along(rows, start=start), measure, "contract"), contract, _OPEN)


def _all_stay(count: int, rows: pd.DataFrame) -> Finding:
    own = _along(rows, "rule", contract=_OPEN, start=_ALL)
    found = evidence.never("somebody left", own.members < count, "runs")
    return found._replace(ours=f"{found.ours}, and {own.members.mean():.1f} of {count} stayed")


def _free_riding(rows: pd.DataFrame) -> str:
    found = _beats_open("members", _BINDING, _ALL, rows)
    text = (
        f"A leaver gets the high price without holding back. Where it needs consent: {found.ours}."
    )
    return text if found.holds else ""


def _few_suffice(rows: pd.DataFrame) -> str:
    found = _more("pivotal", "scarcity", rows, contract=_OPEN, start=_ALL)
    text = f"With scarce supply even a small coalition is pivotal. The share that is: {found.ours}."
    return text if found.holds else ""


def _rule_matters(rows: pd.DataFrame) -> Finding:
    table = by_repeat(_along(rows, "rule", contract=_OPEN, start=_ALL), "members", "rule")
    return evidence.lowest(table, "production")


def _only_if_pivotal(rows: pd.DataFrame) -> Finding:
    table = by_repeat(
        rows.assign(kind=rows.pivotal.map({0: "others", 1: "pivotal"})), "markup_percent", "kind"
    )
    return exceeds(table, "pivotal", "others")


def _all_end(rows: pd.DataFrame) -> Finding:
    return evidence.never("they did not", rows.ending != "stable", "runs")


def _where_they_cycle(rows: pd.DataFrame) -> str:
    counts = rows[rows.ending != "stable"].groupby(["ending", "rule", "contract"]).size()
    kinds = (f"{n} {ending} ({rule}, {contract})" for (ending, rule, contract), n in counts.items())
    return f"By sharing rule and contract: {', '.join(kinds)}."


def _contract_claims(count: int) -> Iterable[Claim]:
    yield Claim(
        "DERs prefer the largest coalition, so with open membership all stay",
        f"{_OURS}, prompted by Coalition's Section VIII.B, in which nobody may leave",
        partial(_all_stay, count),
        explain=_free_riding,
    )
    for text, *comparison in (
        ("An exit fee keeps more members", "members", _FEE, _ALL),
        ("Binding contracts cost the buyer more", "markup_percent", _BINDING, _ALL),
        ("Binding contracts also gather more members from nobody", "members", _BINDING, _NOBODY),
    ):
        yield Claim(text, _OURS, partial(_beats_open, *comparison))


def _market_claims() -> Iterable[Claim]:
    for text, measure, factor, explain in (
        ("Scarcity raises the buyer's extra cost", "markup_percent", "scarcity", None),
        ("Scarcity keeps more members", "members", "scarcity", _few_suffice),
        ("A higher cap keeps more members", "members", "cap", None),
        ("A higher cap raises the buyer's extra cost", "markup_percent", "cap", None),
    ):
        test = partial(_more, measure, factor, contract=_OPEN, start=_ALL)
        yield Claim(text, _OURS, test, explain=explain)
    yield Claim("Sharing by production keeps the fewest members", _OURS, _rule_matters)
    yield Claim("A pivotal coalition costs the buyer more than others", _OURS, _only_if_pivotal)
    yield Claim("The moves always end", _OURS, _all_end, explain=_where_they_cycle, general=True)


def _closed_form(study: Study[Any]) -> None:
    """Among n alike DERs with cost bx², k members bring the price 2bDn / (n² − k²), and 3 stay."""
    count, b, demand_kw, stay = 10, 0.001, 200, 3
    ders = {"count": count, "capacity_kw": 1000, "cost_per_kwh": 0, "quadratic_cost": b}
    keys = {
        "ders": ders,
        "grid": None,
        "market.mechanism": "coalition",
        "coalitions.formation": "open",
    }
    result = run(load_scenario("square-1000", one_hour(demand_kw) | keys))
    price = 2 * b * demand_kw * count / (count**2 - stay**2)
    found = [result.summary["final_members"], result.prices.price_per_kwh[0]]
    text = "Of ten identical DERs with spare capacity, exactly three join"
    source = f"None: the closed form gives {stay} members and a price of {price:.8f}"
    verdicts.record(study, text, source, evidence.reproduces(found, [stay, price]))
