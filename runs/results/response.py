"""What summary.json says of a run with consumers."""

import math

import pandas as pd

from dermarket.agents.setup import Setup

_POWERS = ("load", "dg", "supplier")
_MONEY = ("operation_cost", "dg_pay", "supplier_pay", "dr_pay")


def response_metrics(setup: Setup, prices: pd.DataFrame) -> dict[str, float]:
    """Return the figures that a run with consumers adds or replaces, over its scheduled periods."""
    if setup.response is None:
        return {}
    is_day = setup.response.market_price_per_kwh is not None

    def total(column: str) -> float:
        return float(prices[column].sum()) if column in prices else math.nan

    programs = ("reduction", "curtailment", "shift_out", "sold") if is_day else ("idr", "rtp")
    money = ("market_revenue",) if is_day else ("rtp_revenue", "bills")
    figures = {f"{name}_kwh": total(f"{name}_kw") * setup.hours for name in _POWERS + programs}
    figures |= {name: total(name) for name in _MONEY + money}
    if is_day:
        figures["shifted_kwh"] = figures.pop("shift_out_kwh")
        figures["balance"] = figures["market_revenue"] - figures["dg_pay"] - figures["dr_pay"]
    # The price in prices.csv is a signal, or the pool's. It is not what the operator pays.
    bought_kwh, paid = figures["dg_kwh"] + figures["supplier_kwh"], figures["dg_pay"]
    paid += figures["supplier_pay"]
    return figures | {
        "buyer_cost": paid,
        "mean_price_per_kwh": paid / bought_kwh if bought_kwh else math.nan,
    }


def response_counts(setup: Setup) -> dict[str, int]:
    """Return how many consumers and suppliers there are, if there are consumers."""
    if setup.response is None:
        return {}
    return {"consumers": len(setup.response.consumers), "suppliers": len(setup.response.suppliers)}
