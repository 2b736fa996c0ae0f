"""Botsis et al., "Demand Allocation in Local RES Electricity Market Among Multiple Microgrids"."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dermarket.grid.arrays import Floats
from dermarket.market.clearing.allocation.packing import best_fit, cut_rooms, split_in_turn
from dermarket.runs import Result, load_scenario, run
from dermarket.runs.studies import allocation_figures as figures
from dermarket.runs.studies import evidence, square, verdicts
from dermarket.runs.studies.allocation_claims import CLAIMS, COUNTS, PLACED, POOLED, SPLIT, WHOLE
from dermarket.runs.studies.evidence import DEFAULT, PRINTED, gather
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.verdicts import Variant, record
from dermarket.runs.studies.voltages import at_both_voltages, volts

SETTINGS = square.SquareSettings

_COST_RANGE = {"min": 0.11, "max": 0.16}
_MEAN_COST = 0.135
_DEVIATION = 0.2  # of the utilities' demands, as a share of their mean
_NARROW = 0.2 / 3**0.5  # that of demands spread evenly within 20% of their mean
_MEAN_OHM = square.OHM_PER_KM * 150 * 0.5214  # two points in a square are 0.5214 sides apart
_PAPERS_WAY = {POOLED: "pooled", PLACED: "by_place"}


def conduct(study: Study[square.SquareSettings]) -> None:
    """Redraw Figs. 3 to 7, and test the claims."""
    study.notes += [
        "Each period is one level of demand. The utilities' demands are evenly spaced quantiles "
        "of a normal whose deviation is 20% of its mean, and their places are random.",
        "Profits are at the paper's market price, the highest of any utility. profits.csv also "
        "has them at each utility's own price, which is what dermarket pays.",
    ]
    at_both_voltages(study, _at_one_voltage, CLAIMS)
    peak_kw = _totals_kw(study)[-1:]
    several = _setting(study, PLACED, DEFAULT, SPLIT, _demands_kw(peak_kw, COUNTS[-1], _DEVIATION))
    square.check_stated_voltage(
        study,
        "Eq. 1 and Section IV: up to 7 MW",
        square.square(study) | square.one_hour(peak_kw[0]),
        ("the number of utilities", f"{COUNTS[-1]} utilities share the demand, not one", several),
    )
    _worked_examples(study)


def _totals_kw(study: Study[Any]) -> Floats:
    return np.asarray(np.linspace(4, 7, 2 if study.quick else 3) * study.settings.ders)


def _market(study: Study[Any], periods: int) -> dict[str, Any]:
    keys = {"periods.count": periods, "profiles.wind": 1.0, "market.cost_gap": False}
    return square.square(study) | keys


def _at_one_voltage(study: Study[square.SquareSettings]) -> None:
    repeats = {PRINTED: study.repeats(20, 4), DEFAULT: study.repeats(7, 2)}  # ours takes longer
    rows = _rows(study, repeats)
    square.note_shortage(study, rows.unserved_kw)
    _note_repairs(study, rows, square.fewer(repeats[PRINTED]))
    figures.draw_profits(study, rows)
    demands_kw = _demands_kw(_totals_kw(study)[-1:], 4, _DEVIATION)
    peak = _market(study, 1) | {"seed": study.settings.seed}
    maps = {m: peak | _setting(study, PLACED, m, WHOLE, demands_kw) for m in repeats}
    figures.draw_map(study, {m: run(load_scenario("square-1000", k)) for m, k in maps.items()})
    variants = _variants(study, rows, repeats)
    verdicts.note_variants(study, variants)
    verdicts.judge(study, CLAIMS, rows, variants)


def _variants(study: Study[Any], rows: pd.DataFrame, repeats: Mapping[str, int]) -> list[Variant]:
    few = {method: square.fewer(count) for method, count in repeats.items()}
    if study.quick:
        del few[DEFAULT]
        study.notes.append("A quick study tests only the paper's algorithms on other inputs.")
    turns_on, change, capacities = square.OTHER_CAPACITIES
    flatter = _rows(study, few, [POOLED], {"ders.quadratic_cost": _quadratic_cost(study) / 10})
    return [
        Variant(turns_on, change, _rows(study, few, changes=capacities)),
        Variant(
            'our reading of a "variance of 20%" in demands',
            "the utilities' demands lie within 20% of their mean",
            _rows(study, few, deviation=_NARROW),
        ),
        Variant(
            "the unpublished quadratic cost",
            "the quadratic cost that is independent of place is a tenth",
            pd.concat([flatter, rows[(rows.costs == PLACED) & rows.method.isin(list(few))]]),
        ),
    ]


def _note_repairs(study: Study[Any], rows: pd.DataFrame, repeats: int) -> None:
    """Table III lets the largest residual demand choose first, so try equal demands too."""
    printed = rows[rows.method == PRINTED]
    if printed.repaired.any():
        equal = _rows(study, {PRINTED: repeats}, [PLACED], deviation=0)
        equal = equal[equal.case == WHOLE]
        study.notes.append(
            f"At {volts(study.settings.voltage_kv)}, the paper's algorithms left a utility short "
            f"and needed our repair in {printed.repaired.sum():.0f} periods. Verdicts and means "
            "as printed leave those out. With equal demands, Table III needed it in "
            f"{equal.repaired.sum():.0f} of {len(equal)} periods."
        )


def _rows(
    study: Study[Any],
    repeats: Mapping[str, int],
    kinds: Sequence[str] = (POOLED, PLACED),
    changes: dict[str, Any] | None = None,
    deviation: float = _DEVIATION,
) -> pd.DataFrame:
    totals_kw, parts = _totals_kw(study), []
    for method, runs in repeats.items():
        cases = [
            (
                {"costs": costs, "method": method, "case": supply, "utilities": count},
                _setting(study, costs, method, supply, _demands_kw(totals_kw, count, deviation))
                | (changes or {}),
            )
            for costs, supply, count in product(kinds, (SPLIT, WHOLE), COUNTS)
        ]
        parts.append(gather(study, cases, _market(study, len(totals_kw)), _measure, runs))
    rows = pd.concat(parts, ignore_index=True)
    # A period needed the repair even if that failed.
    rows["repaired"] = rows.repaired.mask((rows.method == PRINTED) & (rows.unserved_kw > 1e-6), 1.0)
    return rows.assign(demand_mw=totals_kw[rows.period] / 1000)


def _demands_kw(totals_kw: Floats, count: int, deviation: float) -> Floats:
    """Return a row for each utility: evenly spaced quantiles of a normal round the mean demand."""
    spread = ndtri((np.arange(count) + 0.5) / count)
    return np.outer((1 + deviation * spread / spread.std()) / count, totals_kw)


def _setting(
    study: Study[Any], costs: str, method: str, supply: str, demands_kw: Floats
) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "utilities": [
            {"id": f"utility {number}", "demand_kw": kw.tolist()}
            for number, kw in enumerate(demands_kw, 1)
        ],
        "market.supply": supply,
        "market.allocation": _PAPERS_WAY[costs] if method == PRINTED else "least_cost",
    }
    if costs == PLACED:
        return keys | {"ders.cost_per_kwh": _MEAN_COST}
    costs_keys = {"ders.cost_per_kwh": _COST_RANGE, "ders.quadratic_cost": _quadratic_cost(study)}
    return keys | {"grid": None} | costs_keys


def _quadratic_cost(study: Study[square.SquareSettings]) -> float:
    """The paper gives all DERs one quadratic term without naming it. This is a mean line's."""
    return _MEAN_COST * _MEAN_OHM / (1000 * study.settings.voltage_kv**2)


def _measure(result: Result) -> pd.DataFrame:
    """Return the totals of each level of demand."""
    prices, ders, own = result.prices, result.dispatch, result["allocation"].set_index("period")
    totals = ders.groupby("period")[["cost", "loss_kw", "delivered_kw"]].sum()
    bill = own.market_price_per_kwh * totals.delivered_kw
    rows = totals.assign(
        price=own.market_price_per_kwh,
        bill=bill,
        profit=bill - totals.cost,
        own_price_profit=ders.groupby("period").profit.sum(),
        adjusted_kw=own.adjusted_kw,
        repaired=own.repaired.astype(float),
        unserved_kw=prices.groupby("period").unserved_kw.sum(),
    )
    if result.scenario.setup.grid is None:
        return rows
    sales, _ = figures.sales_by_place(result)
    for place in ("nearest", "second"):
        sold_kw = sales.delivered_kw * (sales.utility == sales[place])
        rows[f"to_{place}"] = sold_kw.groupby(sales.period).sum() / totals.delivered_kw
    return rows


def _worked_examples(study: Study[Any]) -> None:
    sizes = np.array([4.0, 3, 2, 1])
    filled = np.bincount(best_fit(sizes, np.array([7.0, 5])), sizes)
    second = split_in_turn(np.array([2.0, 2, 3]), np.array([3.0, 4]))[1]
    wishes = np.full(3, 0.75)
    _, rooms = cut_rooms(wishes, np.array([3.0, 2, 1]), np.ones(3), 1.0)
    for what, section, found, stated in (
        ("best fit", "A", filled, [6.0, 4]),
        ("splitting a supply", "B", second, [1.0, 1]),
        ("rationing an overdrawn DER", "C", np.minimum(wishes, rooms), [0.75, 0.25, 0]),
    ):
        source = f"Section III.{section}: {stated}"
        record(study, f"The worked example of {what}", source, evidence.reproduces(found, stated))
