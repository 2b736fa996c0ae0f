"""What several utilities, several aggregators and a mark-up add to summary.json."""

import math
from collections.abc import Mapping

import pandas as pd

from dermarket.agents.setup import Setup
from dermarket.market.clearing.allocation.subsets import most_ders
from dermarket.runs.results.welfare import local_kw, traded_kw

_NOTABLE_GAP = 0.01


def market_price(setup: Setup, prices: pd.DataFrame) -> pd.Series:
    """Return each period's highest price. With two sides, that of a market in which some buy."""
    price = prices.price_per_kwh
    if setup.two_sided:  # an idle market's price of 0 would hide negative ones
        price = price.where(traded_kw(prices, "demand_kw") > 0)
    return price.groupby(prices.period).max()


def allocation_metrics(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Return the figures that apply to this run. They replace others of the same name."""
    prices, hours = tables["prices"], setup.hours
    supplied_kwh, metrics = local_kw(prices, "supplied_kw") * hours, {}
    if len(setup.buyers) > 1 or "allocation" in tables:
        highest = prices.period.map(market_price(setup, prices))
        total_kwh = supplied_kwh.sum()
        mean = (highest * supplied_kwh).sum() / total_kwh if total_kwh else math.nan
        more = ((highest - prices.price_per_kwh) * supplied_kwh).sum()
        metrics["market_price_per_kwh"] = mean
        if not setup.has_demand_orders:  # or else not all that buyers get is the DERs' to sell
            metrics["der_profit_at_market_price"] = tables["der_totals"].profit.sum() + more
    if "allocation" in tables:
        rows = tables["allocation"]
        excess, bound = rows.excess_cost.sum(skipna=False), rows.bound_cost.sum()
        metrics["adjusted_kwh"] = rows.adjusted_kw.sum() * hours
        metrics["cost_gap"] = excess / bound if bound else 0.0 if excess == 0 else math.nan
    if "exchanges" in tables:
        rows = tables["exchanges"]
        metrics["exchanged_kwh"] = rows.delivered_kw[rows.seller != rows.buyer].sum() * hours
    if "retail_price_per_kwh" in prices:
        markup = ((prices.retail_price_per_kwh - prices.price_per_kwh) * supplied_kwh).sum()
        share = setup.settings.market.markup_to_ders
        metrics["buyer_cost"] = (prices.retail_price_per_kwh * supplied_kwh).sum()
        metrics["markup_to_ders"] = share * markup
        metrics["markup_to_aggregator"] = (1 - share) * markup
    return metrics


def allocation_warnings(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[int]]:
    """Return a warning, with its periods, if `least_cost` may be well above the least cost."""
    if "allocation" not in tables or setup.settings.market.allocation != "least_cost":
        return {}
    rows = tables["allocation"]
    rows = rows[~rows.optimal & (rows.excess_cost > _NOTABLE_GAP * rows.bound_cost.abs() + 1e-9)]
    if rows.empty:
        return {}
    gap = f"up to {rows.cost_gap.max():.2%} more than"
    if not (rows.bound_cost > 0).all():
        gap = f"up to {rows.excess_cost.max():.6g} more a period than"
    utilities = len(setup.buyers)
    text = (
        f"The assignment of whole DERs is not proven to be the cheapest, and costs {gap} if "
        "DERs could split their sales. The best lies between the two, and its prices may differ. "
        "Quote cost and bound_cost in allocation.csv as a range, or set market.supply to "
        f"divisible. With {utilities} utilities, only markets of up to {most_ders(utilities)} DERs "
        "are solved exactly."
    )
    return {text: rows.period.tolist()}
