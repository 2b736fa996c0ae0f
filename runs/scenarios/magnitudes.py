"""Numbers that are valid, but so far from the others that their unit is probably wrong."""

from collections.abc import Iterator

import numpy as np

from dermarket.agents.setup import Setup

_LOWEST_VOLTS = 200  # as kV, only a transmission grid has this
_LEAST_KW_PER_KV = 10  # far less than such a grid carries
_TIMES_DEARER = 30


def magnitude_warnings(setup: Setup) -> Iterator[str]:
    """Warn of volts given as kV, and of a market price per MWh given as one per kWh."""
    if setup.grid is not None and len(setup.grid.voltage_kv):
        kv = float(setup.grid.voltage_kv.min())
        peak_kw = float(np.sum([buyer.demand_kw for buyer in setup.buyers], axis=0).max())
        peak_kw += float(np.sum(setup.ders.own_columns.get("load_kw", 0.0)))
        if kv >= _LOWEST_VOLTS and 0 < peak_kw < _LEAST_KW_PER_KV * kv:
            yield (
                f"A grid of {kv:g} kV loses next to nothing at {peak_kw:,.6g} kW. If those are "
                f"volts, set voltage_kv to {kv / 1000:g}."
            )
    if (upstream := setup.upstream) and upstream.import_limit_kw:
        price, cap = float(upstream.import_price_per_kwh.max()), setup.settings.market.price_cap
        if price > cap:
            yield (
                f"The import price reaches {price:g} per kWh, and nothing is imported above "
                f"market.price_cap, {cap:g}. Raise the cap, or check the price's unit."
            )
    if setup.response and (prices := setup.response.market_price_per_kwh) is not None:
        own = np.append(setup.ders.cost_per_kwh, setup.response.suppliers.terms.price_per_kwh)
        if 0 < _TIMES_DEARER * own.max() < (usual := float(np.median(prices))):
            yield (
                f"The market price is usually {usual:g} per kWh, but no DER or supplier asks more "
                f"than {own.max():g}. If it is per MWh or in cents, convert it, or set its `unit`."
            )
