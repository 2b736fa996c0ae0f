"""The runs of the Remuneration study."""

from typing import Any, NamedTuple

import pandas as pd

from dermarket.runs import Result
from dermarket.runs.studies.evidence import DEFAULT, PRINTED
from dermarket.runs.studies.study import Study
from dermarket.runs.studies.variants import run_variant

PERIOD = 12  # the one that the paper reports, and in which the example has its market price
SHORTAGE = range(4)
MARKET_PRICE_PER_KWH = 0.0976
TABLE_1 = pd.DataFrame(
    {
        "program": ["dr"] * 5 + ["dg"] * 5,
        "group": [*range(5)] * 2,
        "scheduled_kw": [6.09, 9.49, 4.04, 17.18, 3.55, 30.73, 250.58, 16.02, 37.72, 114.21],
        "members": [1, 1, 1, 2, 1, 2, 3, 4, 2, 7],
        "tariff_per_kwh": [0.05] * 5 + [0.03, 0.05, 0.06, 0.03, 0.05],
    }
)
_AS_PRINTED = {
    "grid": None,
    "remuneration.bus": None,
    "remuneration.features": ["scheduled_kw", "cost_per_hour"],
    "remuneration.scaling": "none",
}
_METHODS: dict[str, dict[str, Any]] = {PRINTED: _AS_PRINTED, DEFAULT: {}}
_NO_COMPARISON = {"remuneration.comparison_supply_kw": 0}


class Days(NamedTuple):
    """Only the groups, and so the pay and the bids, depend on the seed."""

    first: dict[str, Result]  # each method with the first seed
    periods: pd.DataFrame  # a row for each method, repeat and period
    no_shortage: Result
    replayed: Result  # the paper's Table 1, with one resource for each group


def run_days(study: Study[Any]) -> Days:
    """Run the campus by both methods, and the variants that single claims need."""
    seed, probe = study.settings.seed, _AS_PRINTED | _NO_COMPARISON
    options = {"measure": measure_periods, "repeats": study.repeats(20, 2)}
    runs = study.sweep("campus", list(_METHODS.values()), _NO_COMPARISON, **options).runs
    runs = runs[runs.converged]
    return Days(
        {name: run_variant("campus", seed, changes) for name, changes in _METHODS.items()},
        runs.assign(method=runs.setting.map(dict(enumerate(_METHODS)))),
        run_variant("campus", seed, probe | {"profiles.shortage": [1] * 24}),
        replay_table(),
    )


def measure_periods(result: Result) -> pd.DataFrame:
    """Return each period's financial balance."""
    prices = result.prices.set_index("period")
    pay = prices.dg_pay + prices.dr_pay
    columns = {
        "market_price_per_kwh": prices.price_per_kwh,
        "sold_kw": prices.sold_kw,
        "pay": pay,
        "revenue": prices.market_revenue,
        "profit": prices.market_revenue - pay,
    }
    return pd.DataFrame(columns).fillna(0).rename_axis("period").reset_index()


def replay_table() -> Result:
    """Run a period whose load takes all the energy of the paper's Table 1, at its tariffs."""
    rows = TABLE_1.assign(id=TABLE_1.program + TABLE_1.group.astype(str)).set_index("program")
    dg, dr = (rows.loc[name, ["id", "scheduled_kw", "tariff_per_kwh"]] for name in ("dg", "dr"))
    flexible = dr.set_axis(["id", "load_kw", "reduction_price_per_kwh"], axis=1)
    fixed = pd.DataFrame({"id": ["rest"], "load_kw": dg.scheduled_kw.sum()})
    period = {
        "periods.count": 1,
        "profiles": {},
        "suppliers": None,
        "remuneration.market_price_per_kwh": MARKET_PRICE_PER_KWH,
    }
    return run_variant(
        "campus",
        0,
        _AS_PRINTED | _NO_COMPARISON | period,
        ders=dg.set_axis(["id", "capacity_kw", "cost_per_kwh"], axis=1),
        consumers=pd.concat([flexible.assign(reduction_share=1), fixed]),
    )
