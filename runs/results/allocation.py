"""The figures that several utilities, several aggregators and a mark-up add to summary.json."""

import math
from collections.abc import Mapping

import pandas as pd

from dermarket.agents.setup import Setup


def allocation_metrics(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Return the figures that apply to this run. They replace others of the same name."""
    prices, hours = tables["prices"], setup.hours
    supplied_kwh, metrics = prices.supplied_kw * hours, {}
    if len(setup.buyers) > 1 or "allocation" in tables:
        highest = prices.groupby("period").price_per_kwh.transform("max")
        total_kwh = supplied_kwh.sum()
        mean = (highest * supplied_kwh).sum() / total_kwh if total_kwh else math.nan
        more = ((highest - prices.price_per_kwh) * supplied_kwh).sum()
        metrics["market_price_per_kwh"] = mean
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
