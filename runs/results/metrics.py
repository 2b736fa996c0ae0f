"""The papers' metrics for any set of DERs, and the summary's figures on market power."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dermarket.agents.setup import Setup
from dermarket.grid.errors import InputError, suggest
from dermarket.runs.results.record import RunRecord
from dermarket.runs.results.welfare import local_kw

LEVELISED_COST = "levelised_cost_per_kwh"
_ENDINGS = ("fixed", "stable", "stable_if_rivals_hold", "cycling", "out_of_budget")  # best first


def paper_metrics(result: RunRecord, ders: Iterable[str] | None = None) -> pd.DataFrame:
    """Return m_u, m_c_total, m_c_mean and m_w, with a row for each period.

    m_u is the buyers' mean price, and m_c the total or mean profit of all DERs. m_w is the mean
    payout of the DERs with the ids `ders`, or by default of those that sell in the period.
    """
    prices, rows = result.prices, _by_der(result.dispatch)
    chosen = rows.delivered_kw > 0
    if ders is not None:
        ids, known = [ders] if isinstance(ders, str) else list(ders), result.scenario.setup.ders.ids
        for der in sorted(set(ids).difference(known), key=str):
            raise InputError(f"there is no DER '{der}'. {suggest(str(der), known)}")
        chosen = rows.der.isin(ids)
    supplied_kw = local_kw(prices, "supplied_kw")
    paid = (prices.price_per_kwh * supplied_kw).groupby(prices.period).sum()
    table = pd.DataFrame(
        {
            "m_u": paid / supplied_kw.groupby(prices.period).sum(),
            "m_c_total": rows.groupby("period").payout.sum(),
            "m_c_mean": rows.groupby("period").payout.mean(),
            "m_w": rows[chosen].groupby("period").payout.mean(),
        }
    )
    return table.where(prices.groupby("period").converged.all(), axis=0).reset_index()


def levelised_table(setup: Setup, totals: pd.DataFrame) -> pd.DataFrame:
    """Return the income per kWh sold of each DER that has a levelised cost, and whether it is less.

    Income is revenue after any sharing. A DER with no income at all is below any cost but zero,
    unless it served its own load.
    """
    cost = setup.ders.extras[LEVELISED_COST]
    income, own_use = totals.payout + totals.cost, pd.Series(False, totals.index)
    if "paid" in totals:
        income = totals.revenue + (totals.payout - totals.profit)
        own_use = totals.load_kwh > totals.bought_kwh * (1 + 1e-9)
    table = totals[["der", "sold_kwh"]].assign(income=income)
    table["income_per_kwh"] = table.income / table.sold_kwh.where(table.sold_kwh > 0)
    table[LEVELISED_COST] = cost
    idle = (table.sold_kwh == 0) & (table.income <= 0) & (cost > 0) & ~own_use
    table["below"] = (table.income_per_kwh < cost * (1 - 1e-9)) | idle
    return table[np.isfinite(cost)].reset_index(drop=True)


def coalition_summary(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return the summary keys of clusters, coalitions and levelised costs that a run has."""
    figures: dict[str, Any] = {}
    if LEVELISED_COST in setup.ders.extras:
        below = levelised_table(setup, tables["der_totals"]).below
        figures["below_levelised_cost"] = int(below.sum())
    if "market_power" in tables:
        power = tables["market_power"]
        open_cost, extra_cost = power.open_buyer_cost.sum(), power.buyer_extra_cost.sum()
        numbers = {
            "markup": extra_cost / open_cost if open_cost > 0 else np.nan,
            "buyer_extra_cost": extra_cost,
            "welfare_lost": power.welfare_lost.sum(),
            **power[["hhi", "mean_seller_payout", "mean_member_payout"]].mean(),
        }
        if "coalition_results" in tables:
            numbers |= power.filter(["member_gain", "outsider_gain"]).sum().to_dict()
        if "withholding" in tables:  # an open market could not sell the same energy in each period
            numbers = {key: numbers[key] for key in numbers if key == "hhi" or "payout" in key}
        figures |= {key: float(v) if np.isfinite(v) else None for key, v in numbers.items()}
    if "coalitions" in tables:
        endings, power = set(tables["prices"].get("formation", ())), tables.get("market_power")
        results = tables.get("coalition_results")
        figures |= {
            "formation": next((end for end in reversed(_ENDINGS) if end in endings), None),
            "moves": len(tables["coalitions"].drop_duplicates(["period", "utility", "move"])),
            "final_members": None
            if power is None
            else int(power.members[power.period == power.period.max()].sum()),
            "pivotal_periods": 0 if results is None else results.period[results.pivotal].nunique(),
        }
    if "loyalty" in tables:
        needed = tables["loyalty"].patience_needed
        figures["patience_needed"] = None if needed.isna().any() else float(needed.max())
    if "probes" in tables:
        figures["probes"] = len(tables["probes"])
    if "cheating" in tables:
        cheating = tables["cheating"]
        figures |= {"cheats": len(cheating), "cheats_caught": int(cheating.caught.sum())}
    return figures


def _by_der(dispatch: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each period and DER, however many utilities it supplies."""
    if dispatch.utility.nunique() <= 1:
        return dispatch
    sums = {"delivered_kw": "sum", "payout": "sum", "coalition": "first"}
    return dispatch.groupby(["period", "der"], sort=False, as_index=False).agg(sums)
