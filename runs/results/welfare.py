"""What loads and the upstream grid add to summary.json, and the welfare of a run."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dermarket.agents.setup import Setup

_OF_LOADS = {
    "demand_kw": ["bought_kw", "unserved_load_kw"],
    "supplied_kw": ["bought_kw"],
    "unserved_kw": ["unserved_load_kw"],
}


def local_kw(prices: pd.DataFrame, column: str) -> pd.Series:
    """Return a column of prices.csv for each market's utility and its DERs' loads together."""
    if "bought_kw" not in prices:
        return prices[column]
    return prices[column] * (prices.utility != "") + prices[_OF_LOADS[column]].sum(axis=1)


def traded_kw(prices: pd.DataFrame, column: str = "supplied_kw") -> pd.Series:
    """Return `local_kw` with the exports."""
    return local_kw(prices, column) + prices.reindex(columns=["export_kw"]).sum(axis=1)


def two_sided_metrics(
    metrics: Mapping[str, float], prices: pd.DataFrame, hours: float
) -> dict[str, float]:
    """Return the totals of all local buyers, given those of prices.csv and of the DERs' loads."""
    if "bought_kwh" not in metrics:
        return {}
    own, bought_kwh = prices[prices.utility != ""], metrics["bought_kwh"]
    supplied_kwh = own.supplied_kw.sum() * hours + bought_kwh
    unserved_kwh = own.unserved_kw.sum() * hours + metrics["unserved_load_kwh"]
    buyer_cost = (own.price_per_kwh * own.supplied_kw).sum() * hours + metrics["load_cost"]
    return {
        "mean_price_per_kwh": buyer_cost / supplied_kwh if supplied_kwh else math.nan,
        "demand_kwh": supplied_kwh + unserved_kwh,
        "supplied_kwh": supplied_kwh,
        "unserved_kwh": unserved_kwh,
        "loss_kwh": metrics["loss_kwh"] + metrics.get("import_loss_kwh", 0.0),
        "buyer_cost": buyer_cost,
    }


def welfare_metrics(metrics: Mapping[str, float]) -> dict[str, float]:
    """Return the exchange with the grid above, what all supply cost, and the value less that."""

    def total(*names: str) -> float:
        return sum(metrics.get(name, 0.0) for name in names)

    system_cost = total("der_cost", "import_cost", "supplier_pay") - total("export_revenue")
    return {
        "import_kwh": total("import_kwh", "supplier_kwh"),
        "export_kwh": total("export_kwh"),
        "system_cost": system_cost,
        "welfare": total("load_value") - system_cost - total("fees"),
    }


def floor_warnings(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[int]]:
    """Return a warning, with its periods, if the floor held the price above some seller's."""
    if setup.ders.planning:  # no floor holds a plan's prices
        return {}
    floor, upstream = setup.settings.market.price_floor, setup.upstream
    prices, cheapest = tables["prices"], setup.ders.cost_per_kwh.min(initial=floor)
    lowest, price_now, held = np.full(setup.periods, cheapest), prices.price_per_kwh, False
    if setup.flow and "operator" in tables:
        price_now = prices.period.map(tables["operator"].set_index("period").lowest_price_per_kwh)
    if upstream is not None:
        for price, limit_kw in zip(upstream[:2], upstream[2:4], strict=True):
            lowest = np.minimum(lowest, price if limit_kw else floor)
        # Where nobody else buys, an export price under the floor is what keeps sellers idle.
        exports = upstream.export_price_per_kwh[prices.period]
        closed = (cheapest < exports) & (exports < floor) & (upstream.export_limit_kw > 0)
        held = (prices.status == "no_demand") & closed
    stopped = (price_now <= floor + 1e-9) & (lowest[prices.period] < floor)
    held = held | (stopped & (prices.status == "cleared"))
    if not held.any():
        return {}
    text = (
        f"The price stopped at market.price_floor, {floor:g}, though some costs or upstream prices "
        "are lower. Sellers at the floor were cut alike, and nothing was exported below it. Lower "
        "the floor to let the price follow."
    )
    return {text: prices.period[held].unique().tolist()}
